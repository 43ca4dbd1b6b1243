#include "conf/pattern.h"

#include <assert.h>
#include <ctype.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

/* A literal, a wildcard or a class: the bytes that it takes. */
struct token {
    uint8_t bytes[(UCHAR_MAX + 1) / CHAR_BIT];
    bool repeats; /* any number of them, or none */
};

struct pattern {
    bool is_exception;
    bool only_directories;
    size_t last_parts; /* it is held against so many of the name's parts, or if 0 against all */
    bool floats;       /* it may begin at any part */
    bool slash_before; /* the name gets one, for a pattern that begins with two stars */
    bool slash_after;  /* a directory's name gets one, for a pattern that ends in three */
    struct token *tokens;
    size_t count;
};

struct patterns {
    size_t count;
    struct pattern items[];
};

/* Reading */

/* What is left of a pattern's text. */
struct cursor {
    const char *at;
    const char *end;
    const char *fault;
};

static void admit(struct token *token, unsigned first, unsigned last)
{
    for (unsigned byte = first; byte <= last; byte++)
        token->bytes[byte / CHAR_BIT] |= (uint8_t)(1U << byte % CHAR_BIT);
}

static void bar_slash(struct token *token)
{
    token->bytes['/' / CHAR_BIT] &= (uint8_t) ~(1U << '/' % CHAR_BIT);
}

static bool skip(struct cursor *cursor, char expected)
{
    bool is_there = cursor->at < cursor->end && *cursor->at == expected;
    cursor->at += is_there;
    return is_there;
}

static unsigned read_escaped(struct cursor *cursor)
{
    skip(cursor, '\\');
    if (cursor->at < cursor->end)
        return (unsigned char)*cursor->at++;
    cursor->fault = "ends in a backslash, which escapes nothing";
    return 0;
}

/* Such as [:alpha:]. False if the text is none, and so stands for itself. */
static bool read_named_class(struct cursor *cursor, struct token *token)
{
    static const struct {
        const char *text;
        int (*has)(int byte);
    } classes[] = {
        {"[:alnum:]", isalnum}, {"[:alpha:]", isalpha}, {"[:blank:]", isblank},
        {"[:cntrl:]", iscntrl}, {"[:digit:]", isdigit}, {"[:graph:]", isgraph},
        {"[:lower:]", islower}, {"[:print:]", isprint}, {"[:punct:]", ispunct},
        {"[:space:]", isspace}, {"[:upper:]", isupper}, {"[:xdigit:]", isxdigit},
    };
    const char *text = cursor->at;
    const char *close = strchr(text, ']');
    if (!close || close - text < 3 || text[0] != '[' || text[1] != ':' || close[-1] != ':')
        return false;
    cursor->at = close + 1;
    for (size_t i = 0; i < sizeof classes / sizeof *classes; i++) {
        if (strncmp(text, classes[i].text, strlen(classes[i].text)) != 0)
            continue;
        for (int byte = 0; byte <= SCHAR_MAX; byte++)
            if (classes[i].has(byte))
                admit(token, byte, byte);
        return true;
    }
    cursor->fault = "names an unknown class of characters";
    return true;
}

/* After the bracket that opens it. */
static void read_class(struct cursor *cursor, struct token *token)
{
    bool is_negated = skip(cursor, '!') || skip(cursor, '^');
    unsigned previous = 0; /* that may begin a range */
    do {
        if (cursor->at == cursor->end) {
            cursor->fault = "has a [ without its ]; write \\[ for the character itself";
        } else if (previous && cursor->end - cursor->at > 1 && cursor->at[1] != ']' &&
                   skip(cursor, '-')) {
            admit(token, previous, read_escaped(cursor));
            previous = 0;
        } else if (read_named_class(cursor, token)) {
            previous = 0;
        } else {
            previous = read_escaped(cursor);
            admit(token, previous, previous);
        }
    } while (!cursor->fault && !skip(cursor, ']'));

    for (size_t i = 0; is_negated && i < sizeof token->bytes; i++)
        token->bytes[i] ^= UCHAR_MAX;
    bar_slash(token);
}

/* A backslash escapes only in a pattern that has wildcards. */
static struct token read_token(struct cursor *cursor, bool has_wildcards)
{
    struct token token = {.repeats = skip(cursor, '*')};
    if (token.repeats || skip(cursor, '?')) {
        admit(&token, 0, UCHAR_MAX);
        if (!token.repeats || !skip(cursor, '*'))
            bar_slash(&token);
        while (token.repeats && skip(cursor, '*'))
            continue;
    } else if (skip(cursor, '[')) {
        read_class(cursor, &token);
    } else {
        unsigned byte = has_wildcards ? read_escaped(cursor) : (unsigned char)*cursor->at++;
        admit(&token, byte, byte);
    }
    return token;
}

/* Keeps the tokens if the pattern has room for them. Returns the fault. */
static const char *read_pattern(struct pattern *pattern, const char *text)
{
    pattern->is_exception = strncmp(text, "+ ", 2) == 0;
    if (pattern->is_exception || strncmp(text, "- ", 2) == 0)
        text += 2;
    size_t length = strlen(text);
    if (length == 0 || length > MAX_PATTERN_LENGTH)
        return length ? "is longer than any path" : "is empty";
    pattern->only_directories = length > 1 && text[length - 1] == '/';
    length -= pattern->only_directories;

    struct cursor cursor = {text, text + length, NULL};
    bool is_anchored = skip(&cursor, '/');
    bool crosses_slashes = strstr(text, "**") != NULL;
    pattern->slash_before = strncmp(text, "**", 2) == 0;
    pattern->slash_after = length >= 3 && strncmp(cursor.end - 3, "***", 3) == 0;
    pattern->floats = !is_anchored && crosses_slashes && !pattern->slash_before;
    pattern->last_parts = !is_anchored && !crosses_slashes;
    for (size_t i = 0; pattern->last_parts && i < length; i++)
        pattern->last_parts += text[i] == '/';

    bool has_wildcards = strpbrk(text, "*?[") != NULL;
    while (cursor.at < cursor.end && !cursor.fault) {
        struct token token = read_token(&cursor, has_wildcards);
        if (pattern->tokens)
            pattern->tokens[pattern->count++] = token;
    }
    return cursor.fault;
}

const char *pattern_fault(const char *text)
{
    return read_pattern(&(struct pattern){0}, text);
}

struct patterns *patterns_new(const struct string_list *texts)
{
    size_t first = texts->count;
    while (first > 0 && strcmp(texts->items[first - 1], "!") != 0)
        first--;
    struct patterns *patterns =
        calloc(1, sizeof *patterns + (texts->count - first) * sizeof *patterns->items);
    for (size_t i = first; patterns && i < texts->count; i++) {
        assert(!pattern_fault(texts->items[i]));
        struct pattern *pattern = &patterns->items[patterns->count++];
        pattern->tokens = calloc(strlen(texts->items[i]), sizeof *pattern->tokens);
        if (!pattern->tokens) {
            patterns_free(patterns);
            return NULL;
        }
        read_pattern(pattern, texts->items[i]);
    }
    return patterns;
}

void patterns_free(struct patterns *patterns)
{
    for (size_t i = 0; patterns && i < patterns->count; i++)
        free(patterns->items[i].tokens);
    free(patterns);
}

/* Matching. All ways are followed at once: reached[i] says that the first i tokens can have taken
 * the bytes so far. */

static void pass_over_stars(const struct pattern *pattern, bool *reached)
{
    for (size_t i = 0; i < pattern->count; i++)
        reached[i + 1] |= reached[i] && pattern->tokens[i].repeats;
}

/* False if no way is left. */
static bool advance(const struct pattern *pattern, bool *reached, unsigned char byte)
{
    bool any = false;
    reached[pattern->count] = false;
    for (size_t i = pattern->count; i-- > 0;) {
        const struct token *token = &pattern->tokens[i];
        bool takes = reached[i] && token->bytes[byte / CHAR_BIT] >> byte % CHAR_BIT & 1;
        reached[i + 1] |= takes && !token->repeats;
        reached[i] = takes && token->repeats;
        any |= takes;
    }
    reached[0] |= pattern->floats && byte == '/';
    pass_over_stars(pattern, reached);
    return any || pattern->floats;
}

/* NULL if the name has fewer. */
static const char *last_parts(const char *name, size_t count)
{
    for (const char *at = name + strlen(name); at > name; at--)
        if (at[-1] == '/' && --count == 0)
            return at;
    return count == 1 ? name : NULL;
}

static bool matches(const struct pattern *pattern, const char *name, bool is_directory)
{
    if (pattern->last_parts)
        name = last_parts(name, pattern->last_parts);
    if (!name || (pattern->only_directories && !is_directory))
        return false;

    bool reached[MAX_PATTERN_LENGTH + 1];
    memset(reached, 0, (pattern->count + 1) * sizeof *reached);
    reached[0] = true;
    pass_over_stars(pattern, reached);
    if (pattern->slash_before)
        advance(pattern, reached, '/');
    for (; *name; name++)
        if (!advance(pattern, reached, (unsigned char)*name))
            return false;
    if (pattern->slash_after && is_directory)
        advance(pattern, reached, '/');
    return reached[pattern->count];
}

bool patterns_match(const struct patterns *patterns, const char *name, bool is_directory)
{
    for (size_t i = 0; i < patterns->count; i++)
        if (matches(&patterns->items[i], name, is_directory))
            return !patterns->items[i].is_exception;
    return false;
}
