/* The body of a response, as it streams in: the whole file, one range, or multipart/byteranges. */
#ifndef DAEMON_HTTP_BODY_H
#define DAEMON_HTTP_BODY_H

#include "daemon/http/wanted.h"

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
