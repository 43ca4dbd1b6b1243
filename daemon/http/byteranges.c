#include "daemon/http/byteranges.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "proto/base.h"

/* So that a joined range leaves work for other connections. */
#define MAX_JOINED_SIZE MIB

bool wanted_init(struct wanted *wanted, struct byte_range *ranges, size_t count)
{
    wanted->ranges = ranges;
    wanted->count = count;
    wanted->carry = malloc(wanted->symbol_size);
    return wanted->carry != NULL;
}

void wanted_free(struct wanted *wanted)
{
    free(wanted->carry);
}

bool wanted_is_done(const struct wanted *wanted)
{
    return wanted->next == wanted->count;
}

/* The offset of the next byte that is wanted, which only grows; UINT64_MAX when done. */
static uint64_t wanted_offset(const struct wanted *wanted)
{
    return wanted_is_done(wanted) ? UINT64_MAX
                                  : wanted->ranges[wanted->next].offset + wanted->carried;
}

static uint64_t end_of(const struct byte_range *range)
{
    return range->offset + range->size;
}

void wanted_ask_each(struct wanted *wanted, char header[WANTED_HEADER_SIZE])
{
    static const size_t longest = sizeof ",18446744073709551615-18446744073709551615";
    size_t most = min64(wanted->count, WANTED_RANGES_IN_A_REQUEST);
    size_t asked = 0;
    for (size_t used = 0; asked < most && used + longest <= WANTED_HEADER_SIZE; asked++) {
        const struct byte_range *range = &wanted->ranges[asked];
        used += snprintf(header + used, longest, "%s%" PRIu64 "-%" PRIu64, asked ? "," : "",
                         range->offset, end_of(range) - 1);
    }
    wanted->count = asked;
}

void wanted_ask_joined(struct wanted *wanted, uint64_t gap, char header[WANTED_HEADER_SIZE])
{
    const struct byte_range *first = wanted->ranges;
    const struct byte_range *last = first;
    while (last + 1 < first + wanted->count && last[1].offset - end_of(last) <= gap &&
           end_of(last + 1) - first->offset <= MAX_JOINED_SIZE)
        last++;
    snprintf(header, WANTED_HEADER_SIZE, "%" PRIu64 "-%" PRIu64, first->offset, end_of(last) - 1);
    wanted->count = (size_t)(last + 1 - first);
}

static void deliver(struct wanted *wanted, struct span symbols)
{
    struct byte_range *range = &wanted->ranges[wanted->next];
    uint64_t offset = range->offset;
    range->offset += symbols.size;
    range->size -= symbols.size;
    wanted->next += range->size == 0;
    wanted->carried = 0;
    wanted->deliver(wanted->context, offset, symbols);
}

/* The bytes begin at wanted_offset(). Whole symbols are passed on from where they lie. */
static void take_some(struct wanted *wanted, struct span bytes)
{
    uint64_t left = wanted->ranges[wanted->next].size;
    size_t whole = bytes.size >= left ? left : bytes.size - bytes.size % wanted->symbol_size;
    if (!wanted->carried && whole) {
        deliver(wanted, (struct span){bytes.data, whole});
        return;
    }
    size_t symbol = min64(left, wanted->symbol_size);
    size_t size = min64(bytes.size, symbol - wanted->carried);
    memcpy(wanted->carry + wanted->carried, bytes.data, size);
    wanted->carried += size;
    if (wanted->carried == symbol)
        deliver(wanted, (struct span){wanted->carry, symbol});
}

void wanted_take(struct wanted *wanted, uint64_t offset, struct span bytes)
{
    for (uint64_t at; (at = wanted_offset(wanted)) >= offset && at - offset < bytes.size;)
        take_some(wanted, (struct span){bytes.data + (at - offset), bytes.size - (at - offset)});
}

/* The body of a response, as it streams in: the whole file, one range, or multipart/byteranges. */

#define RANGE_FIELD "Content-Range:"

enum {
    MAX_FRAMING = 16384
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
    if (++body->framing > MAX_FRAMING)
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
