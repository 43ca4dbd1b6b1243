/* The byte ranges that one fetch wants: asks for them in order, and finds them in any answer. */
#ifndef DAEMON_HTTP_BYTERANGES_H
#define DAEMON_HTTP_BYTERANGES_H

#include "proto/receive/storage.h"

enum {
    /* Within the defaults of nginx (8 KiB a header) and Apache (200 ranges). */
    WANTED_RANGES_IN_A_REQUEST = 200,
    WANTED_HEADER_SIZE = 4000,
};

struct wanted {
    struct byte_range *ranges; /* what is left of each, from `next` on */
    size_t count;
    size_t next;

    /* The start of a symbol that the network has cut in two. */
    uint8_t *carry;
    size_t carried;
    size_t symbol_size;

    void (*deliver)(void *context, uint64_t offset, struct span symbols);
    void *context;
};

/* With the symbol size and the callback set. Whatever the result, wanted_free() follows. */
bool wanted_init(struct wanted *wanted, const struct byte_range *ranges, size_t count);
void wanted_free(struct wanted *wanted);

bool wanted_is_done(const struct wanted *wanted);

/* The offset of the next byte that is wanted, which only grows; UINT64_MAX when done. */
uint64_t wanted_offset(const struct wanted *wanted);

/* Writes what follows "Range: bytes=" for at most `most` ranges, and returns their number. */
size_t wanted_ask(const struct wanted *wanted, size_t most, char header[WANTED_HEADER_SIZE]);

/* Bytes of the file. Those that come out of turn are passed over, and will be asked for again. */
void wanted_take(struct wanted *wanted, uint64_t offset, struct span bytes);

/* The body of a response, as it streams in: the whole file, one range, or multipart/byteranges. */

enum http_body_result {
    HTTP_BODY_GOOD,
    HTTP_BODY_MALFORMED,
    HTTP_BODY_OTHER_LENGTH, /* the server's file is not the one that was announced */
};

/* With only the length set, it reads multipart/byteranges. */
struct http_body {
    uint64_t length; /* of the file */
    bool single;

    struct byte_range part; /* what is left of it */
    bool in_part;
    uint64_t framing; /* bytes since the last part */
    size_t line_length;
    char line[128];
};

void http_body_expect_whole(struct http_body *body);
enum http_body_result http_body_expect_range(struct http_body *body, const char *content_range);

enum http_body_result http_body_take(struct http_body *body, struct span bytes,
                                     struct wanted *wanted);

#endif
