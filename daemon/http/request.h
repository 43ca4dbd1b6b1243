/* One GET for some ranges of a file, and what to make of its response. */
#ifndef DAEMON_HTTP_REQUEST_H
#define DAEMON_HTTP_REQUEST_H

#include "daemon/http/byteranges.h"
#include "daemon/http/libcurl.h"

struct request_config {
    const char *url;
    uint64_t length; /* of the file */
    size_t symbol_size;
    uint64_t timeout; /* for the connection, and again for any stall */

    /* Borrowed, and none is empty. Each shrinks as its symbols are delivered. */
    struct byte_range *ranges;
    size_t count;

    bool one_range; /* the server is asked for one, which joins those at most `gap` apart */
    uint64_t gap;

    /* If the server sends the whole file, all of it is delivered from this symbol on. */
    uint64_t first_offset;

    void (*deliver)(void *owner, uint64_t offset, struct span symbols);
    bool (*must_wait)(void *owner);
    void *owner; /* also the handle's CURLINFO_PRIVATE */
};

enum request_result {
    REQUEST_SERVED,   /* with some of what was wanted, at least */
    REQUEST_TOO_MANY, /* ranges, perhaps: it has asked for several, and not got them all */
    REQUEST_TRY_AGAIN,
    REQUEST_HOPELESS,
};

struct request_outcome {
    enum request_result result;
    char why[128];      /* of the last two */
    uint64_t waited;    /* for the response to begin */
    uint64_t receiving; /* from then on */
    uint64_t bytes;
};

struct request;

/* NULL for want of memory. The caller runs the handle, and takes it back before freeing. */
struct request *request_new(const struct request_config *config);
void request_free(struct request *request);
CURL *request_handle(const struct request *request);

/* How many of the ranges it has asked for, from the first. */
size_t request_range_count(const struct request *request);

/* The server has ignored the range, and is sending the whole file. */
bool request_gets_whole_file(const struct request *request);

/* Goes on after must_wait() has held it up. Not from inside libcurl's callbacks. False if that has
 * ended the request, of which libcurl will not tell. */
bool request_resume(struct request *request);

struct request_outcome request_judge(struct request *request, CURLcode code);

#endif
