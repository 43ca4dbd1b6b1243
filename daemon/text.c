#include "daemon/text.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "proto/base.h"

static bool is_harmless(uint32_t point)
{
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool reorders = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return !control && !reorders && !surrogate && point <= 0x10ffff;
}

/* The length of the character here, or 0 if its first byte must be escaped. */
static size_t harmless_length(const uint8_t *at)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};

    if (at[0] < 0x80)
        return is_harmless(at[0]);
    if (at[0] < 0xc0 || at[0] >= 0xf8)
        return 0;
    size_t length = 2 + (at[0] >= 0xe0) + (at[0] >= 0xf0);
    uint32_t point = at[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (at[i] & 0x3f);
    }
    return point >= least[length] && is_harmless(point) ? length : 0;
}

size_t text_escape(char *out, size_t room, const char *raw)
{
    size_t used = 0;
    for (const uint8_t *at = (const uint8_t *)raw; *at;) {
        size_t length = harmless_length(at);
        if (used + (length ? length : strlen("\\xNN")) >= room)
            break;
        if (length) {
            memcpy(out + used, at, length);
            used += length;
            at += length;
        } else {
            used += (size_t)snprintf(out + used, room - used, "\\x%02x", *at++);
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

struct phrase text_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", NULL};
    return scaled((double)bytes, 1024, units);
}

struct phrase text_rate(uint64_t bits_per_second)
{
    static const char *const units[] = {"bit/s", "kbit/s", "Mbit/s", "Gbit/s", NULL};
    return scaled((double)bits_per_second, 1000, units);
}

struct phrase text_duration(uint64_t microseconds)
{
    struct phrase phrase;
    uint64_t minutes = microseconds / SECOND / 60;
    if (microseconds < SECOND)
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

struct phrase text_count(uint64_t count, const char *noun)
{
    struct phrase phrase;
    snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 " %s%s", count, noun,
             count == 1 ? "" : "s");
    return phrase;
}
