/* The body of a response, as it streams in: the whole file, one range, or multipart/byteranges. */
#ifndef DAEMON_HTTP_BODY_H
#define DAEMON_HTTP_BODY_H

#include "daemon/http/wanted.h"

enum body_result {
    BODY_GOOD,
    BODY_MALFORMED,
    BODY_OTHER_LENGTH, /* the server's file is not the one that was announced */
};

/* With only the length set, it reads multipart/byteranges. */
struct body {
    uint64_t length; /* of the file */
    bool single;

    struct byte_range part; /* what is left of it */
    bool in_part;
    uint64_t framing; /* bytes since the last part */
    size_t line_length;
    char line[128];
};

void body_expect_whole(struct body *body);
enum body_result body_expect_range(struct body *body, const char *content_range);

enum body_result body_take(struct body *body, struct span bytes, struct wanted *wanted);

#endif
