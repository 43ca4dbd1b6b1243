#include "conf/text.h"

#include <ctype.h>
#include <iconv.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

enum {
    ESCAPE_SIZE = 8
};

bool text_refuse(char why[REASON_SIZE], const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(why, REASON_SIZE, format, arguments);
    va_end(arguments);
    return false;
}

void text_append(char *buffer, size_t size, const char *format, ...)
{
    size_t used = strlen(buffer);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(buffer + used, size - used, format, arguments);
    va_end(arguments);
}

struct character text_character(const char *text)
{
    static const uint32_t least[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    static const struct character none;
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] < 0x80)
        return (struct character){bytes[0], bytes[0] != 0};
    if (bytes[0] < 0xc0 || bytes[0] > 0xf4)
        return none;

    size_t size = 2 + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    uint32_t point = bytes[0] & 0x7f >> size;
    for (size_t i = 1; i < size; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return none;
        point = point << 6 | (bytes[i] & 0x3f);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    bool valid = point >= least[size] && point <= 0x10ffff && !surrogate;
    return valid ? (struct character){point, size} : none;
}

size_t text_printable_size(const char *text)
{
    struct character character = text_character(text);
    uint32_t point = character.point;
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool reorders = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    return control || reorders ? 0 : character.size;
}

static size_t blank_size(const char *text)
{
    /* No-break, thin, zero-width and narrow spaces, and a byte-order mark. */
    static const char *const blanks[] = {" ",      "\t",     "\f",     "\u00a0",
                                         "\u2009", "\u200b", "\u202f", "\ufeff"};
    for (size_t i = 0; i < sizeof blanks / sizeof *blanks; i++)
        if (strncmp(text, blanks[i], strlen(blanks[i])) == 0)
            return strlen(blanks[i]);
    return 0;
}

const char *text_skip_blanks(const char *text)
{
    while (blank_size(text) > 0)
        text += blank_size(text);
    return text;
}

size_t text_trimmed_size(const char *text, size_t size)
{
    size_t kept = 0;
    for (size_t at = 0; at < size;) {
        size_t blank = blank_size(text + at);
        if (blank > 0)
            at += blank;
        else
            kept = ++at;
    }
    return kept;
}

/* Spells the first character of `text`, and returns what follows it. */
static const char *escape(const char *text, char spelling[ESCAPE_SIZE])
{
    unsigned char first = *text;
    size_t size = text_printable_size(text);
    if (size == 0) {
        snprintf(spelling, ESCAPE_SIZE, "\\x%02x", first);
        return text + 1;
    }
    snprintf(spelling, ESCAPE_SIZE, "%s%.*s", strchr("\"\\", first) ? "\\" : "", (int)size, text);
    return text + size;
}

void text_print_quoted(const char *text, FILE *out)
{
    fputc('"', out);
    for (char spelling[ESCAPE_SIZE]; *text; fputs(spelling, out))
        text = escape(text, spelling);
    fputc('"', out);
}

struct quoted text_quoted(const char *text)
{
    struct quoted quoted = {"\""};
    while (*text && strlen(quoted.text) < QUOTED_SIZE - ESCAPE_SIZE - sizeof "...\"") {
        char spelling[ESCAPE_SIZE];
        text = escape(text, spelling);
        text_append(quoted.text, QUOTED_SIZE, "%s", spelling);
    }
    text_append(quoted.text, QUOTED_SIZE, "%s\"", *text ? "..." : "");
    return quoted;
}

/* Without a byte-order mark the zeros give UTF-16 away, since a file starts in ASCII. */
static const char *wide_encoding(const char *bytes, size_t size)
{
    if (size >= 4 && (memcmp(bytes, "\xff\xfe\0", 4) == 0 || memcmp(bytes, "\0\0\xfe\xff", 4) == 0))
        return bytes[0] ? "UTF-32LE" : "UTF-32BE";
    if (size >= 2 && (memcmp(bytes, "\xff\xfe", 2) == 0 || (bytes[0] && !bytes[1])))
        return "UTF-16LE";
    if (size >= 2 && (memcmp(bytes, "\xfe\xff", 2) == 0 || (!bytes[0] && bytes[1])))
        return "UTF-16BE";
    return NULL;
}

/* `text` has room for twice *size bytes, and *size becomes the number written. */
static bool convert(const char *encoding, const char *bytes, char *text, size_t *size)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return false;
    char *from = (char *)bytes;
    char *to = text;
    size_t room = 2 * *size;
    bool converted = iconv(converter, &from, size, &to, &room) != (size_t)-1;
    iconv_close(converter);
    *size = to - text;
    return converted;
}

static void unify_line_ends(char *text)
{
    char *to = text;
    for (const char *from = text; *from; from++) {
        if (*from != '\r')
            *to++ = *from;
        else if (from[1] != '\n')
            *to++ = '\n';
    }
    *to = '\0';
}

static bool decode(const char *bytes, size_t size, char *text, char why[REASON_SIZE])
{
    const char *encoding = wide_encoding(bytes, size);
    if (!encoding)
        memcpy(text, bytes, size);
    else if (!convert(encoding, bytes, text, &size))
        return text_refuse(why, "starts as %s but does not go on so; save it as UTF-8", encoding);
    if (memchr(text, '\0', size))
        return text_refuse(why, "holds a zero byte, so it is not a text file");
    unify_line_ends(text);
    return true;
}

char *text_decode(const char *bytes, size_t size, char why[REASON_SIZE])
{
    char *text = calloc(size + 1, 2);
    if (!text) {
        text_refuse(why, "out of memory");
    } else if (!decode(bytes, size, text, why)) {
        free(text);
        return NULL;
    }
    return text;
}

/* Finding the name that a misspelt word was meant to be */

enum {
    MAX_WORD = 32,
    MIN_PART = 3,
};

static bool alike(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b) || (a == '_' && b == '-');
}

/* The fewest insertions, deletions, replacements and swaps of neighbours that turn a into b. */
static size_t edit_distance(const char *a, size_t a_size, const char *b, size_t b_size)
{
    size_t cost[MAX_WORD + 1][MAX_WORD + 1];
    for (size_t i = 0; i <= a_size; i++) {
        for (size_t j = 0; j <= b_size; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            size_t least = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            least = MIN(least, cost[i - 1][j - 1] + !alike(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && alike(a[i - 1], b[j - 2]) && alike(a[i - 2], b[j - 1]))
                least = MIN(least, cost[i - 2][j - 2] + 1);
            cost[i][j] = least;
        }
    }
    return cost[a_size][b_size];
}

/* As recv is of receive, or addr of address. */
static bool abbreviates(const char *typed, const char *name)
{
    if (!alike(*typed, *name))
        return false;
    for (; *name; name++)
        typed += alike(*typed, *name);
    return !*typed;
}

void suggestion_offer(struct suggestion *suggestion, const char *name)
{
    const char *typed = suggestion->typed;
    size_t typed_size = strlen(typed);
    size_t name_size = strlen(name);
    if (typed_size > MAX_WORD || name_size > MAX_WORD)
        return;

    size_t distance = edit_distance(typed, typed_size, name, name_size);
    bool slip = distance <= (MAX(typed_size, name_size) + 1) / 3;
    bool part = MIN(typed_size, name_size) >= MIN_PART &&
                (abbreviates(typed, name) || strcasestr(name, typed) || strcasestr(typed, name));
    if ((slip || part) && (!suggestion->best || distance < suggestion->distance)) {
        suggestion->best = name;
        suggestion->distance = distance;
    }
}
