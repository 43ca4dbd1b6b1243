#include "daemon/http/body.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

#include "proto/base.h"

#define RANGE_FIELD "Content-Range:"

enum {
    MOST_FRAMING = 16384
};

static bool scan_word(const char **at, const char *word)
{
    *at += strspn(*at, " \t");
    if (strncasecmp(*at, word, strlen(word)) != 0)
        return false;
    *at += strlen(word);
    return true;
}

/* One that is too large becomes UINT64_MAX, which lies in no file. */
static bool scan_number(const char **at, uint64_t *number)
{
    *at += strspn(*at, " \t");
    if (!isdigit((uint8_t)(*at)[0]))
        return false;
    char *end;
    *number = strtoull(*at, &end, 10);
    *at = end;
    return true;
}

/* RFC 9110, section 14.4 */
static enum http_body_result read_content_range(struct http_body *body, const char *at)
{
    uint64_t first;
    uint64_t last;
    uint64_t length = body->length;
    if (!scan_word(&at, "bytes") || !scan_number(&at, &first) || !scan_word(&at, "-") ||
        !scan_number(&at, &last) || !scan_word(&at, "/") ||
        !(scan_word(&at, "*") || scan_number(&at, &length)))
        return HTTP_BODY_MALFORMED;
    if (length != body->length)
        return HTTP_BODY_OTHER_LENGTH;
    if (first > last || last >= length)
        return HTTP_BODY_MALFORMED;
    body->part = (struct byte_range){first, last - first + 1};
    return HTTP_BODY_GOOD;
}

void http_body_expect_whole(struct http_body *body)
{
    body->single = body->in_part = true;
    body->part = (struct byte_range){0, body->length};
}

enum http_body_result http_body_expect_range(struct http_body *body, const char *content_range)
{
    body->single = body->in_part = true;
    return read_content_range(body, content_range);
}

/* Each part states its size, so the boundary is never searched for, and may occur in the data. */
static enum http_body_result take_framing(struct http_body *body, char byte)
{
    if (++body->framing > MOST_FRAMING)
        return HTTP_BODY_MALFORMED;
    if (byte != '\n') {
        if (byte != '\r' && body->line_length + 1 < sizeof body->line)
            body->line[body->line_length++] = byte;
        return HTTP_BODY_GOOD;
    }
    body->line[body->line_length] = '\0';
    body->in_part = body->line_length == 0 && body->part.size > 0;
    body->line_length = 0;
    const char *at = body->line;
    return scan_word(&at, RANGE_FIELD) ? read_content_range(body, at) : HTTP_BODY_GOOD;
}

static void take_part(struct http_body *body, struct reader *reader, struct wanted *wanted)
{
    struct span bytes = read_span(reader, min64(reader->left, body->part.size));
    wanted_take(wanted, body->part.offset, bytes);
    body->part.offset += bytes.size;
    body->part.size -= bytes.size;
    body->in_part = body->part.size > 0;
    body->framing = 0;
}

enum http_body_result http_body_take(struct http_body *body, struct span bytes,
                                     struct wanted *wanted)
{
    enum http_body_result result = HTTP_BODY_GOOD;
    for (struct reader reader = reader_of(bytes); reader.left && result == HTTP_BODY_GOOD;) {
        if (body->in_part)
            take_part(body, &reader, wanted);
        else if (body->single)
            result = HTTP_BODY_OTHER_LENGTH;
        else
            result = take_framing(body, (char)read_uint(&reader, 1));
    }
    return result;
}
