#include "daemon/http/request.h"

#include <strings.h>

#include "proto/base.h"

#define PROTOCOLS "http,https"

enum {
    STATUS_OK = 200,
    STATUS_PARTIAL_CONTENT = 206,
    STATUS_BAD_REQUEST = 400,
    STATUS_REQUEST_TIMEOUT = 408,
    STATUS_RANGE_NOT_SATISFIABLE = 416,
    STATUS_TOO_MANY_REQUESTS = 429,
    STATUS_SERVER_ERRORS = 500,

    MAX_REDIRECTS = 8,
    STALLED_BYTES_PER_SECOND = 128,
    FRAMING_OF_A_PART = 1024,
};

/* Returns false, to end the transfer. */
static bool cut_off(struct request *request, enum request_result result, const char *why)
{
    request->cut_off = true;
    request->result = result;
    snprintf(request->why, sizeof request->why, "%s", why);
    return false;
}

static bool accept_body(struct request *request, enum http_body_result result)
{
    if (result == HTTP_BODY_OTHER_LENGTH)
        return cut_off(request, REQUEST_HOPELESS, "the server's file has another length");
    return result == HTTP_BODY_GOOD ||
           cut_off(request, REQUEST_TRY_AGAIN, "the server's answer is malformed");
}

static const char *header(const struct request *request, const char *name)
{
    struct curl_header *found = NULL;
    bool known = curl_easy_header(request->easy, name, 0, CURLH_HEADER, -1, &found) == CURLHE_OK;
    return known ? found->value : NULL;
}

static bool refuse_status(struct request *request, long status)
{
    if (request->ranges > 1 &&
        (status == STATUS_BAD_REQUEST || status == STATUS_RANGE_NOT_SATISFIABLE))
        return cut_off(request, REQUEST_TOO_MANY, "");
    char why[64];
    snprintf(why, sizeof why, "the server answers with status %ld", status);
    bool passing = status == STATUS_REQUEST_TIMEOUT || status == STATUS_TOO_MANY_REQUESTS ||
                   status >= STATUS_SERVER_ERRORS;
    return cut_off(request, passing ? REQUEST_TRY_AGAIN : REQUEST_HOPELESS, why);
}

/* Many servers send the whole file for several ranges, and yet honour one. */
static bool accept_whole_file(struct request *request)
{
    curl_off_t length = -1;
    curl_easy_getinfo(request->easy, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    if (length >= 0 && (uint64_t)length != request->body.length)
        return accept_body(request, HTTP_BODY_OTHER_LENGTH);
    if (request->ranges > 1)
        return cut_off(request, REQUEST_TOO_MANY, "");
    http_body_expect_whole(&request->body);
    return true;
}

static bool accept_response(struct request *request)
{
    request->answered = true;
    long status = 0;
    curl_easy_getinfo(request->easy, CURLINFO_RESPONSE_CODE, &status);
    if (status != STATUS_OK && status != STATUS_PARTIAL_CONTENT)
        return refuse_status(request, status);

    const char *encoding = header(request, "Content-Encoding");
    if (encoding && strcasecmp(encoding, "identity") != 0)
        return cut_off(request, REQUEST_HOPELESS, "the server compresses the file unasked");
    if (status == STATUS_OK)
        return accept_whole_file(request);
    const char *range = header(request, "Content-Range");
    return !range || accept_body(request, http_body_expect_range(&request->body, range));
}

static bool take(struct request *request, struct span bytes)
{
    if (!request->answered && !accept_response(request))
        return false;
    request->received += bytes.size;
    if (request->received > request->body.length + (request->ranges + 1) * FRAMING_OF_A_PART)
        return accept_body(request,
                           request->body.single ? HTTP_BODY_OTHER_LENGTH : HTTP_BODY_MALFORMED);
    if (!accept_body(request, http_body_take(&request->body, bytes, request->wanted)))
        return false;
    bool rest_is_waste = wanted_is_done(request->wanted) && request->body.in_part;
    return !rest_is_waste || cut_off(request, REQUEST_SERVED, "");
}

static size_t on_bytes(void *bytes, size_t one, size_t size, void *context)
{
    (void)one;
    struct request *request = context;
    request->paused = request->must_wait(request->owner);
    if (request->paused)
        return CURL_WRITEFUNC_PAUSE;
    return !request->cut_off && take(request, (struct span){bytes, size}) ? size : 0;
}

bool request_prepare(struct request *request, const char *url, size_t most_ranges, uint64_t timeout)
{
    char ranges[WANTED_HEADER_SIZE] = "";
    request->ranges = wanted_ask(request->wanted, most_ranges, ranges);
    request->first_offset = wanted_offset(request->wanted);
    long seconds = (long)min64(divide_up(timeout, SECOND), 3600);

    CURL *easy = request->easy = curl_easy_init();
    return easy && !curl_easy_setopt(easy, CURLOPT_URL, url) &&
           !curl_easy_setopt(easy, CURLOPT_RANGE, ranges) &&
           !curl_easy_setopt(easy, CURLOPT_USERAGENT, "freshet/" FRESHET_VERSION) &&
           !curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, PROTOCOLS) &&
           !curl_easy_setopt(easy, CURLOPT_REDIR_PROTOCOLS_STR, PROTOCOLS) &&
           !curl_easy_setopt(easy, CURLOPT_FOLLOWLOCATION, 1L) &&
           !curl_easy_setopt(easy, CURLOPT_MAXREDIRS, (long)MAX_REDIRECTS) &&
           !curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT, seconds) &&
           !curl_easy_setopt(easy, CURLOPT_LOW_SPEED_TIME, seconds) &&
           !curl_easy_setopt(easy, CURLOPT_LOW_SPEED_LIMIT, (long)STALLED_BYTES_PER_SECOND) &&
           !curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L) &&
           !curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_bytes) &&
           !curl_easy_setopt(easy, CURLOPT_WRITEDATA, request) &&
           !curl_easy_setopt(easy, CURLOPT_PRIVATE, request->owner);
}

void request_resume(struct request *request)
{
    if (!request->paused || request->must_wait(request->owner))
        return;
    request->paused = false;
    curl_easy_pause(request->easy, CURLPAUSE_CONT);
}

enum request_result request_judge(struct request *request, CURLcode code)
{
    if (code == CURLE_OK && !request->answered)
        accept_response(request);
    if (request->cut_off)
        return request->result;

    if (code == CURLE_UNSUPPORTED_PROTOCOL)
        cut_off(request, REQUEST_HOPELESS, "the server redirects to something other than HTTP");
    else if (code == CURLE_TOO_MANY_REDIRECTS || code == CURLE_URL_MALFORMAT)
        cut_off(request, REQUEST_HOPELESS, curl_easy_strerror(code));
    else if (code != CURLE_OK)
        cut_off(request, REQUEST_TRY_AGAIN, curl_easy_strerror(code));
    else if (wanted_offset(request->wanted) == request->first_offset)
        cut_off(request, request->ranges > 1 ? REQUEST_TOO_MANY : REQUEST_TRY_AGAIN,
                "the server sends other bytes than were asked for");
    return request->result;
}
