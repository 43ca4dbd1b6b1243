#include "daemon/http/request.h"

#include <stdlib.h>
#include <strings.h>

#include "proto/base.h"

#define PROTOCOLS "http,https"

enum {
    STATUS_OK = 200,
    STATUS_PARTIAL_CONTENT = 206,
    STATUS_REQUEST_TIMEOUT = 408,
    STATUS_TOO_MANY_REQUESTS = 429,
    STATUS_SERVER_ERRORS = 500,

    MAX_REDIRECTS = 8,
    STALLED_BYTES_PER_SECOND = 128,
    FRAMING_OF_A_PART = 1024,
};

struct request {
    struct request_config config;
    CURL *easy;
    struct wanted wanted;
    struct http_body body;
    size_t range_count;
    struct byte_range rest; /* of the file, if that comes whole */

    bool asks_several;
    bool answered;
    bool gets_whole_file;
    bool has_delivered;
    bool paused;
    bool cut_off; /* by us, with the outcome's result */
    struct request_outcome outcome;
};

/* Returns false, to end the transfer. */
static bool cut_off(struct request *request, enum request_result result, const char *why)
{
    request->cut_off = true;
    request->outcome.result = result;
    snprintf(request->outcome.why, sizeof request->outcome.why, "%s", why);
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
    char why[64];
    snprintf(why, sizeof why, "the server answers with status %ld", status);
    bool passing = status == STATUS_REQUEST_TIMEOUT || status == STATUS_TOO_MANY_REQUESTS ||
                   status >= STATUS_SERVER_ERRORS;
    return cut_off(request, passing ? REQUEST_TRY_AGAIN : REQUEST_HOPELESS, why);
}

/* Another request would bring the file from its start again, so this one takes all the rest. */
static bool accept_whole_file(struct request *request)
{
    curl_off_t length = -1;
    curl_easy_getinfo(request->easy, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    if (length >= 0 && (uint64_t)length != request->body.length)
        return accept_body(request, HTTP_BODY_OTHER_LENGTH);
    uint64_t first = request->config.first_offset;
    request->rest = (struct byte_range){first, request->body.length - first};
    request->wanted.ranges = &request->rest;
    request->wanted.count = 1;
    request->gets_whole_file = true;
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

    /* The whole file, the first range alone, or one that spans them all. */
    const char *range = header(request, "Content-Range");
    if (request->asks_several && (status == STATUS_OK || range))
        return cut_off(request, REQUEST_TOO_MANY, "");
    if (status == STATUS_OK)
        return accept_whole_file(request);
    return !range || accept_body(request, http_body_expect_range(&request->body, range));
}

static bool take(struct request *request, struct span bytes)
{
    if (!request->answered && !accept_response(request))
        return false;
    request->outcome.bytes += bytes.size;
    uint64_t framing = (request->range_count + 1) * FRAMING_OF_A_PART;
    if (request->outcome.bytes > request->body.length + framing)
        return accept_body(request,
                           request->body.single ? HTTP_BODY_OTHER_LENGTH : HTTP_BODY_MALFORMED);
    if (!accept_body(request, http_body_take(&request->body, bytes, &request->wanted)))
        return false;
    bool rest_is_waste = wanted_is_done(&request->wanted) && request->body.in_part;
    return !rest_is_waste || cut_off(request, REQUEST_SERVED, "");
}

static size_t on_bytes(void *bytes, size_t one, size_t size, void *context)
{
    (void)one;
    struct request *request = context;
    request->paused = request->config.must_wait(request->config.owner);
    if (request->paused)
        return CURL_WRITEFUNC_PAUSE;
    return !request->cut_off && take(request, (struct span){bytes, size}) ? size : 0;
}

static void deliver(void *context, uint64_t offset, struct span symbols)
{
    struct request *request = context;
    request->has_delivered = true;
    request->config.deliver(request->config.owner, offset, symbols);
}

/* Without QUICK_EXIT, ending a request waits for the thread that looks up the server's name, or the
 * proxy's. With it, that thread is left to end by itself. */
static bool make_handle(struct request *request, const char *ranges)
{
    const struct request_config *config = &request->config;
    long seconds = (long)min64(divide_up(config->timeout, SECOND), 3600);
    CURL *easy = request->easy = curl_easy_init();
    return easy && !curl_easy_setopt(easy, CURLOPT_URL, config->url) &&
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
           !curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L) &&
           !curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_bytes) &&
           !curl_easy_setopt(easy, CURLOPT_WRITEDATA, request) &&
           !curl_easy_setopt(easy, CURLOPT_PRIVATE, config->owner);
}

static bool prepare(struct request *request)
{
    const struct request_config *config = &request->config;
    if (!wanted_init(&request->wanted, config->ranges, config->count))
        return false;
    char ranges[WANTED_HEADER_SIZE];
    if (config->one_range)
        wanted_ask_joined(&request->wanted, config->gap, ranges);
    else
        wanted_ask_each(&request->wanted, ranges);
    request->range_count = request->wanted.count;
    request->asks_several = !config->one_range && request->range_count > 1;
    return make_handle(request, ranges);
}

struct request *request_new(const struct request_config *config)
{
    struct request *request = malloc(sizeof *request);
    if (!request)
        return NULL;
    *request = (struct request){
        .config = *config,
        .wanted = {.symbol_size = config->symbol_size, .deliver = deliver, .context = request},
        .body.length = config->length,
    };
    if (prepare(request))
        return request;
    request_free(request);
    return NULL;
}

void request_free(struct request *request)
{
    if (!request)
        return;
    curl_easy_cleanup(request->easy);
    wanted_free(&request->wanted);
    free(request);
}

CURL *request_handle(const struct request *request)
{
    return request->easy;
}

size_t request_range_count(const struct request *request)
{
    return request->range_count;
}

bool request_gets_whole_file(const struct request *request)
{
    return request->gets_whole_file;
}

bool request_resume(struct request *request)
{
    if (!request->paused || request->config.must_wait(request->config.owner))
        return true;
    request->paused = false;
    curl_easy_pause(request->easy, CURLPAUSE_CONT);
    return !request->cut_off;
}

static void judge_ending(struct request *request, CURLcode code)
{
    if (code == CURLE_UNSUPPORTED_PROTOCOL)
        cut_off(request, REQUEST_HOPELESS, "the server redirects to something other than HTTP");
    else if (code == CURLE_TOO_MANY_REDIRECTS || code == CURLE_URL_MALFORMAT)
        cut_off(request, REQUEST_HOPELESS, curl_easy_strerror(code));
    else if (code != CURLE_OK)
        cut_off(request, REQUEST_TRY_AGAIN, curl_easy_strerror(code));
    else if (request->gets_whole_file && !wanted_is_done(&request->wanted))
        cut_off(request, REQUEST_TRY_AGAIN, "the server's answer ends early");
    else if (!request->has_delivered)
        cut_off(request, REQUEST_TRY_AGAIN, "the server sends other bytes than were asked for");
}

static uint64_t time_until(const struct request *request, CURLINFO moment)
{
    curl_off_t microseconds = 0;
    curl_easy_getinfo(request->easy, moment, &microseconds);
    return (uint64_t)microseconds;
}

struct request_outcome request_judge(struct request *request, CURLcode code)
{
    struct request_outcome *outcome = &request->outcome;
    if (code == CURLE_OK && !request->answered)
        accept_response(request);
    if (!request->cut_off)
        judge_ending(request, code);

    /* Servers refuse several ranges in every way there is, so only asking for one can tell. */
    long sent = 0;
    curl_easy_getinfo(request->easy, CURLINFO_REQUEST_SIZE, &sent);
    if (wanted_is_done(&request->wanted) && outcome->result != REQUEST_HOPELESS)
        outcome->result = REQUEST_SERVED;
    else if (request->asks_several && sent > 0)
        outcome->result = REQUEST_TOO_MANY;

    outcome->waited = time_until(request, CURLINFO_STARTTRANSFER_TIME_T);
    outcome->receiving =
        max64(time_until(request, CURLINFO_TOTAL_TIME_T), outcome->waited) - outcome->waited;
    return *outcome;
}
