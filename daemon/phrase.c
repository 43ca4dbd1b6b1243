#include "daemon/phrase.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "conf/text.h"
#include "proto/base.h"

size_t phrase_escape(char *out, size_t room, const char *raw)
{
    size_t used = 0;
    for (const char *at = raw; *at;) {
        size_t length = text_printable_size(at);
        if (used + (length ? length : strlen("\\xNN")) >= room)
            break;
        if (length) {
            memcpy(out + used, at, length);
            used += length;
            at += length;
        } else {
            used += (size_t)snprintf(out + used, room - used, "\\x%02x", (uint8_t)*at++);
        }
    }
    out[used] = '\0';
    return used;
}

static struct phrase scaled(double value, double step, const char *const units[])
{
    size_t unit = 0;
    for (; value >= 999.5 && units[unit + 1]; unit++)
        value /= step;

    struct phrase phrase;
    int decimals = unit == 0 ? 0 : (value < 99.95) + (value < 9.995);
    snprintf(phrase.text, sizeof phrase.text, "%.*f %s", decimals, value, units[unit]);
    return phrase;
}

struct phrase phrase_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", NULL};
    return scaled((double)bytes, 1024, units);
}

struct phrase phrase_rate(uint64_t bits_per_second)
{
    static const char *const units[] = {"bit/s", "kbit/s", "Mbit/s", "Gbit/s", NULL};
    return scaled((double)bits_per_second, 1000, units);
}

struct phrase phrase_duration(uint64_t microseconds)
{
    struct phrase phrase;
    uint64_t minutes = microseconds / SECOND / 60;
    if (microseconds < MILLISECOND)
        snprintf(phrase.text, sizeof phrase.text, "%g ms", (double)microseconds / MILLISECOND);
    else if (microseconds < SECOND)
        snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 " ms", microseconds / MILLISECOND);
    else if (minutes < 2)
        snprintf(phrase.text, sizeof phrase.text, "%.3g s", (double)microseconds / SECOND);
    else if (minutes < 60)
        snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 " min %" PRIu64 " s", minutes,
                 microseconds / SECOND % 60);
    else
        snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 " h %" PRIu64 " min", minutes / 60,
                 minutes % 60);
    return phrase;
}

struct phrase phrase_count(uint64_t count, const char *noun)
{
    struct phrase phrase;
    snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 " %s%s", count, noun,
             count == 1 ? "" : "s");
    return phrase;
}
