/* One GET for the next of the wanted ranges, and what to make of its response. */
#ifndef DAEMON_HTTP_REQUEST_H
#define DAEMON_HTTP_REQUEST_H

#include "daemon/http/byteranges.h"
#include "daemon/http/libcurl.h"

enum request_result {
    REQUEST_SERVED,    /* with some of what was wanted, at least */
    REQUEST_TOO_MANY,  /* the server takes only one range at a time */
    REQUEST_TRY_AGAIN, /* `why` */
    REQUEST_HOPELESS,  /* `why` */
};

struct request {
    /* The caller's to set, with body.length. The rest starts as zeros. */
    struct wanted *wanted;
    bool (*must_wait)(void *owner);
    void *owner;
    struct http_body body;

    CURL *easy;
    size_t ranges;
    uint64_t first_offset;
    uint64_t received;
    bool answered;
    bool paused;
    bool cut_off; /* by us, with this result */
    enum request_result result;
    char why[CURL_ERROR_SIZE];
};

/* Makes the handle, for the caller to run. The request must then stay where it is. `timeout` is
 * for the connection, and again for any stall. */
bool request_prepare(struct request *request, const char *url, size_t most_ranges,
                     uint64_t timeout);

/* Goes on after must_wait() has held it up. Not from inside libcurl's callbacks. */
void request_resume(struct request *request);

enum request_result request_judge(struct request *request, CURLcode code);

#endif
