#include "conf/tidy.h"

#include <ctype.h>
#include <string.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"

enum {
    MAX_KEYS = 256
};

struct key {
    const char *name;
    int size;
    int line;
};

struct tidy {
    const char *at;
    int line;
    FILE *out;
    char *why;
    struct key keys[MAX_KEYS];
    size_t key_count;
};

static bool starts(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static bool starts_comment(const char *text)
{
    return *text == '#' || starts(text, "//") || starts(text, "/*");
}

static bool starts_curly_quote(const char *text)
{
    static const char *const quotes[] = {"\u201c", "\u201d", "\u201e", "\u2018",
                                         "\u2019", "\u201a", "\u00ab", "\u00bb"};
    for (size_t i = 0; i < sizeof quotes / sizeof *quotes; i++)
        if (starts(text, quotes[i]))
            return true;
    return false;
}

static bool refuse_curly_quote(struct tidy *tidy)
{
    return text_refuse(tidy->why, "curly quotes do not mark a string; use straight ones: \"");
}

static bool refuse_unexpected(struct tidy *tidy, const char *wanted)
{
    if (starts_curly_quote(tidy->at))
        return refuse_curly_quote(tidy);
    char rest[QUOTED_SIZE / 4];
    snprintf(rest, sizeof rest, "%.*s", (int)strcspn(tidy->at, "\n"), tidy->at);
    return text_refuse(tidy->why, "expected %s, but found %s", wanted,
                       *rest ? text_quoted(rest).text : "no more on the line");
}

static void step(struct tidy *tidy)
{
    if (*tidy->at++ == '\n') {
        fputc('\n', tidy->out);
        tidy->line++;
    }
}

/* A comment that holds the start of another was left open, and has swallowed settings. */
static bool skip_block_comment(struct tidy *tidy)
{
    const char *end = strstr(tidy->at + 2, "*/");
    for (const char *at = tidy->at + 2; end && at < end; at++)
        if (starts(at, "/*") && strchr(" \t\n;", at[-1]))
            end = NULL;
    if (!end)
        return text_refuse(tidy->why, "the comment that starts here has no */ of its own");
    while (tidy->at < end + 2)
        step(tidy);
    return true;
}

/* Steps over blanks and comments, up to the end of the line. */
static bool skip_blanks(struct tidy *tidy)
{
    while (starts(tidy->at = text_skip_blanks(tidy->at), "/*"))
        if (!skip_block_comment(tidy))
            return false;
    if (starts_comment(tidy->at))
        tidy->at += strcspn(tidy->at, "\n");
    return true;
}

static bool skip_lines(struct tidy *tidy)
{
    while (skip_blanks(tidy)) {
        if (*tidy->at != '\n')
            return true;
        step(tidy);
    }
    return false;
}

/* Copies a string's contents. Only between double quotes does a backslash start an escape. */
static bool copy_string(struct tidy *tidy, const char *end, bool has_escapes)
{
    fputc('"', tidy->out);
    while (tidy->at < end) {
        size_t size = text_character(tidy->at).size;
        if (size == 0)
            return text_refuse(tidy->why,
                               "the byte 0x%02x is not UTF-8; save the file as UTF-8, or write "
                               "\\x%02x in quotes",
                               (unsigned char)*tidy->at, (unsigned char)*tidy->at);
        if (has_escapes && (starts(tidy->at, "\\x00") || starts(tidy->at, "\\X00")))
            return text_refuse(tidy->why, "a string cannot hold \\x00");
        if (has_escapes && starts(tidy->at, "\\\\"))
            size = 2;
        else if (!has_escapes && strchr("\\\"", *tidy->at))
            fputc('\\', tidy->out);
        fwrite(tidy->at, 1, size, tidy->out);
        tidy->at += size;
    }
    fputc('"', tidy->out);
    return true;
}

static bool read_quoted(struct tidy *tidy)
{
    char quote = *tidy->at++;
    bool curly = false;
    const char *end = tidy->at;
    for (; *end != quote; end++) {
        if (!*end || *end == '\n')
            return curly ? refuse_curly_quote(tidy)
                         : text_refuse(tidy->why, "a string lacks its closing quote");
        curly |= starts_curly_quote(end);
        end += quote == '"' && (starts(end, "\\\"") || starts(end, "\\\\"));
    }
    if (!copy_string(tidy, end, quote == '"'))
        return false;
    tidy->at++;
    return true;
}

/* Tells [ff15::1]:3400 from a list. */
static bool starts_ipv6_endpoint(const char *text)
{
    return *text == '[' && starts(text + 1 + strspn(text + 1, "0123456789abcdefABCDEF:."), "]:");
}

/* In a word, as in a URL or a/b*, the marks of a comment are text. */
static const char *end_of_bare(const char *text, const char *stops)
{
    if (starts_ipv6_endpoint(text))
        text = strchr(text, ']') + 1;
    while (*text && !strchr(stops, *text) && !starts_curly_quote(text)) {
        const char *next = text_skip_blanks(text);
        if (next > text && starts_comment(next))
            break;
        text = next > text ? next : text + 1;
    }
    return text;
}

/* libconfig lets a comma end a setting, but in 1,5M or a,b it was not meant so. */
static bool comma_ends_setting(const char *comma)
{
    const char *next = text_skip_blanks(comma + 1);
    if (!*next || *next == '\n' || starts_comment(next))
        return true;
    const char *sign = text_skip_blanks(next + strspn(next, NAME_CHARACTERS));
    return isalpha((unsigned char)*next) && (*sign == '=' || *sign == ':');
}

static bool read_bare(struct tidy *tidy, bool in_list)
{
    const char *end = end_of_bare(tidy->at, in_list ? "\n;,=\"{}[]()" : "\n;,=\"{}");
    size_t size = text_trimmed_size(tidy->at, end - tidy->at);
    if (size == 0)
        return refuse_unexpected(tidy, "a value");
    if (*end == '=' || *end == '"')
        return text_refuse(tidy->why, "a value runs into %c; a quote or a semicolon is missing",
                           *end);
    if (*end == ',' && !in_list && !comma_ends_setting(end))
        return text_refuse(tidy->why, "a comma is unclear here; write a list as [\"a\", \"b\"], "
                                      "and a number as 1500 or 1.5");
    return copy_string(tidy, tidy->at + size, false);
}

static bool read_item(struct tidy *tidy, bool in_list)
{
    return *tidy->at == '"' || *tidy->at == '\'' ? read_quoted(tidy) : read_bare(tidy, in_list);
}

static bool read_list(struct tidy *tidy)
{
    int first_line = tidy->line;
    char closer = *tidy->at++ == '[' ? ']' : ')';
    fputc('[', tidy->out);
    for (bool first = true; skip_lines(tidy); first = false) {
        if (*tidy->at == closer) {
            tidy->at++;
            fputc(']', tidy->out);
            return true;
        }
        fputs(first ? "" : ",", tidy->out);
        if (*tidy->at && (!read_item(tidy, true) || !skip_lines(tidy)))
            return false;
        if (!*tidy->at) {
            tidy->line = first_line;
            return text_refuse(tidy->why, "the list that starts here lacks its %c", closer);
        }
        if (*tidy->at != closer && *tidy->at != ',')
            return refuse_unexpected(tidy, "a comma or the end of the list");
        tidy->at += *tidy->at == ',';
    }
    return false;
}

/* A value may start on the next line only if it could not be taken for a key. */
static bool read_value(struct tidy *tidy, const struct key *key)
{
    if (!skip_lines(tidy))
        return false;
    if (!*tidy->at || *tidy->at == ';' ||
        (tidy->line > key->line && isalpha((unsigned char)*tidy->at))) {
        tidy->line = key->line;
        return text_refuse(tidy->why, "\"%.*s\" has no value", key->size, key->name);
    }
    if (*tidy->at == '{')
        return text_refuse(tidy->why, "settings are not grouped; write them without \"%.*s = {\"",
                           key->size, key->name);
    bool list = *tidy->at == '(' || (*tidy->at == '[' && !starts_ipv6_endpoint(tidy->at));
    return list ? read_list(tidy) : read_item(tidy, false);
}

static bool refuse_key(struct tidy *tidy)
{
    if (starts(tidy->at, "@include"))
        return text_refuse(tidy->why, "@include is not supported; keep the settings in one file");
    if (*tidy->at == ';')
        return text_refuse(tidy->why, "stray semicolon; a comment starts with #");
    if (starts(tidy->at, "--"))
        return text_refuse(tidy->why, "a setting is written without dashes: name = value;");
    return refuse_unexpected(tidy, "a setting, as name = value;");
}

static bool read_key(struct tidy *tidy, struct key *key)
{
    *key = (struct key){tidy->at, (int)strspn(tidy->at, NAME_CHARACTERS), tidy->line};
    if (!isalpha((unsigned char)*tidy->at))
        return refuse_key(tidy);
    for (const struct key *old = tidy->keys; old < tidy->keys + tidy->key_count; old++)
        if (old->size == key->size && memcmp(old->name, key->name, key->size) == 0)
            return text_refuse(tidy->why, "\"%.*s\" is given twice, first on line %d", key->size,
                               key->name, old->line);
    if (tidy->key_count == MAX_KEYS)
        return text_refuse(tidy->why, "more than %d settings", MAX_KEYS);
    tidy->keys[tidy->key_count++] = *key;
    tidy->at += key->size;
    return true;
}

static bool read_setting(struct tidy *tidy)
{
    struct key key;
    if (!read_key(tidy, &key))
        return false;
    fprintf(tidy->out, "%.*s=", key.size, key.name);
    if (!skip_blanks(tidy))
        return false;
    if (*tidy->at != '=' && *tidy->at != ':')
        return refuse_unexpected(tidy, "= after the setting's name");
    tidy->at++;
    if (!read_value(tidy, &key) || !skip_blanks(tidy))
        return false;
    fputc(';', tidy->out);

    if (*tidy->at == ';' || (*tidy->at == ',' && comma_ends_setting(tidy->at)))
        tidy->at++;
    else if (*tidy->at && *tidy->at != '\n' && !isalpha((unsigned char)*tidy->at))
        return refuse_unexpected(tidy, "; after the value (a list goes in brackets)");
    return true;
}

bool tidy_config(const char *text, FILE *out, int *line, char why[REASON_SIZE])
{
    struct tidy tidy = {.at = text, .line = 1, .out = out, .why = why};
    why[0] = '\0';
    bool valid = skip_lines(&tidy);
    while (valid && *tidy.at)
        valid = read_setting(&tidy) && skip_lines(&tidy);
    *line = tidy.line;
    return valid;
}
