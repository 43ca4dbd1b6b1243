/* The byte ranges that one request wants: asks for them in order, and finds them in any answer. */
#ifndef DAEMON_HTTP_BYTERANGES_H
#define DAEMON_HTTP_BYTERANGES_H

#include "proto/receive/storage.h"

enum {
    /* Within the defaults of nginx (8 KiB a header) and Apache (200 ranges). */
    WANTED_RANGES_IN_A_REQUEST = 200,
    WANTED_HEADER_SIZE = 4000,
};

struct wanted {
    struct byte_range *ranges; /* borrowed; each shrinks to what is left of it */
    size_t count;
    size_t next;

    /* The start of a symbol that the network has cut in two. */
    uint8_t *carry;
    size_t carried;
    size_t symbol_size;

    void (*deliver)(void *context, uint64_t offset, struct span symbols);
    void *context;
};

/* With the symbol size and the callback set. No range is empty. Whatever the result, wanted_free()
 * follows. */
bool wanted_init(struct wanted *wanted, struct byte_range *ranges, size_t count);
void wanted_free(struct wanted *wanted);

bool wanted_is_done(const struct wanted *wanted);

/* These write what follows "Range: bytes=", and let go of the ranges that they leave out. The first
 * lists as many as fit. The second makes one range of those that lie at most `gap` apart. */
void wanted_ask_each(struct wanted *wanted, char header[WANTED_HEADER_SIZE]);
void wanted_ask_joined(struct wanted *wanted, uint64_t gap, char header[WANTED_HEADER_SIZE]);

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
