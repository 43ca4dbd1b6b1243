#include "proto/location.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

enum {
    MAX_PART_LENGTH = 255,
    MAX_TARGET_LENGTH = 4095,
};

static bool is_letter(char c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
}

static bool is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static bool is_alphanumeric_or(char c, const char *others)
{
    return is_letter(c) || is_digit(c) || (c && strchr(others, c));
}

char *location_escape(const char *path)
{
    static const char digits[] = "0123456789ABCDEF";
    char *text = malloc(3 * strlen(path) + 1);
    if (!text)
        return NULL;
    char *out = text;
    for (; *path; path++) {
        if (is_alphanumeric_or(*path, "/-._~")) {
            *out++ = *path;
        } else {
            *out++ = '%';
            *out++ = digits[(unsigned char)*path >> 4];
            *out++ = digits[*path & 0x0f];
        }
    }
    *out = '\0';
    return text;
}

static int hex_value(char c)
{
    if (is_digit(c))
        return c - '0';
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'f' ? (c | 0x20) - 'a' + 10 : -1;
}

/* The byte of the escape at the start of the text, or -1 if there is none. */
static int escaped_byte(const char *text)
{
    if (text[0] != '%' || hex_value(text[1]) < 0 || hex_value(text[2]) < 0)
        return -1;
    return hex_value(text[1]) << 4 | hex_value(text[2]);
}

static char *unescape_in_place(char *text, const char **fault)
{
    if (!text)
        return NULL;
    char *out = text;
    for (const char *in = text; *in;) {
        int byte = escaped_byte(in);
        if (byte == 0)
            *fault = "its name holds a NUL";
        *out++ = byte > 0 ? (char)byte : *in;
        in += byte > 0 ? 3 : 1;
    }
    *out = '\0';
    return text;
}

char *location_unescape(const char *text, const char **fault)
{
    return unescape_in_place(strdup(text), fault);
}

/* RFC 3986, section 3.1. */
static const char *skip_scheme(const char *uri)
{
    const char *end = uri;
    while (is_alphanumeric_or(*end, "+-."))
        end++;
    return is_letter(*uri) && *end == ':' ? end + 1 : uri;
}

char *location_to_path(const char *uri, const char **fault)
{
    const char *path = skip_scheme(uri);
    if (path[0] == '/' && path[1] == '/')
        path += 2 + strcspn(path + 2, "/?#");
    if (*path == '/')
        path++;
    return unescape_in_place(strndup(path, strcspn(path, "?#")), fault);
}

struct part {
    const char *name;
    size_t length;
};

/* Steps *rest past the part and its slash, and to NULL after the last part. */
static struct part next_part(const char **rest)
{
    struct part part = {*rest, strcspn(*rest, "/")};
    *rest = part.name[part.length] ? part.name + part.length + 1 : NULL;
    return part;
}

/* In any letter case, since some file systems ignore it. */
static bool part_is(struct part part, const char *name)
{
    return part.length == strlen(name) && strncasecmp(part.name, name, part.length) == 0;
}

static const char *part_fault(struct part part, size_t depth)
{
    if (part.length == 0)
        return depth == 1 ? "its path is absolute" : "its path has an empty part";
    if (part_is(part, ".") || part_is(part, ".."))
        return "its path has a \".\" or \"..\" part";
    if (part.length > MAX_PART_LENGTH)
        return "a part of its path is longer than 255 bytes";
    if (depth == 1 && part_is(part, STAGING_DIRECTORY))
        return "its path leads into " STAGING_DIRECTORY;
    return NULL;
}

const char *path_fault(const char *path, const struct path_limits *limits)
{
    if (!*path)
        return "its path is empty";
    if (strlen(path) > limits->max_length)
        return "its path is longer than max-path-length";
    for (size_t depth = 1; path; depth++) {
        const char *fault = part_fault(next_part(&path), depth);
        if (fault)
            return fault;
        if (depth > limits->max_depth)
            return "its path is deeper than max-path-depth";
    }
    return NULL;
}

static size_t parent_count(const char *path)
{
    size_t count = 0;
    for (; *path; path++)
        count += *path == '/';
    return count;
}

/* Any name in a target may itself be a link. So nobody can tell where a ".." after it leads, or
 * whether it is the top, where the staging directory is. */
const char *link_fault(const char *path, const char *target)
{
    if (!target || !*target)
        return "the link has no target";
    if (*target == '/')
        return "the link's target is absolute";
    if (strlen(target) > MAX_TARGET_LENGTH)
        return "the link's target is longer than 4095 bytes";

    size_t parents = parent_count(path);
    for (bool descended = false; target;) {
        struct part part = next_part(&target);
        if (part_is(part, STAGING_DIRECTORY))
            return "the link's target leads into " STAGING_DIRECTORY;
        if (!part_is(part, ".."))
            descended = descended || (part.length && !part_is(part, "."));
        else if (descended)
            return "the link's target has \"..\" after a name";
        else if (parents-- == 0)
            return "the link's target is outside the receive directory";
    }
    return NULL;
}
