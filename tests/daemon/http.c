/* The HTTP client, between a stand-in for the transfer and a mock server on loopback. */
#include "daemon/http/client.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>

#include "daemon/http/byteranges.h"
#include "proto/base.h"
#include "tests/support/unit.h"

enum {
    SYMBOL = 1000,
    SYMBOLS = 1500,
    LENGTH = SYMBOLS * SYMBOL - 123,
};

enum manner {
    HONEST,
    ONE_RANGE_ONLY,
    NO_RANGES,
    FIRST_RANGE_ONLY,
    BACKWARDS,
    MERGING,
    REDIRECTING,
    REFUSING_SEVERAL,
    CLOSING_ON_SEVERAL,
    GARBLING_SEVERAL,
    ONE_AT_A_TIME,
    UNAVAILABLE,
    STALLING,
    GARBLING,
    MISSING,
    LONGER,
    LONGER_WITHOUT_RANGES,
    COMPRESSING,
    REDIRECTING_TO_A_FILE,
    REDIRECTING_FOR_EVER,
    MANNERS
};

struct transfer {
    struct byte_range ranges[SYMBOLS];
    size_t count;
    uint64_t wanted;
    uint64_t delivered;
    bool lacks[SYMBOLS];
    void *fetch;
    bool cancels;
    bool ended;
    enum fetch_result result;
};

static uint8_t content[LENGTH];
static struct transfer the_transfer;
static enum manner manner;
static int refusal; /* the status for several ranges */
static struct timeval delay;
static uint64_t served;
static unsigned requests;
static unsigned under_way;
static unsigned most_under_way;
static bool busy;

static char url[64];
static struct settings settings = {.repair_url = url, .timeout = 100 * SECOND};
static struct event_base *base;
static struct evhttp *server;
static struct http *http;

void transfer_fetched(struct transfer *transfer, uint64_t offset, struct span bytes)
{
    ck_assert(!transfer->ended && !busy);
    ck_assert_uint_eq(offset % SYMBOL, 0);
    ck_assert(bytes.size % SYMBOL == 0 || offset + bytes.size == LENGTH);
    ck_assert(memcmp(bytes.data, content + offset, bytes.size) == 0);
    for (uint64_t at = offset; at < offset + bytes.size; at += SYMBOL) {
        ck_assert(transfer->lacks[at / SYMBOL] || manner == NO_RANGES);
        if (transfer->lacks[at / SYMBOL])
            transfer->delivered += min64(SYMBOL, LENGTH - at);
        transfer->lacks[at / SYMBOL] = false;
    }
    if (transfer->cancels) {
        http_origin(http).cancel(http, transfer->fetch);
        transfer->ended = true;
    }
}

void transfer_fetch_ended(struct transfer *transfer, enum fetch_result result)
{
    ck_assert(!transfer->ended);
    transfer->ended = true;
    transfer->result = result;
}

/* The server */

static size_t read_ranges(struct evhttp_request *request, struct byte_range *ranges)
{
    const char *header = evhttp_find_header(evhttp_request_get_input_headers(request), "Range");
    size_t count = 0;
    for (char *at = strchr(header, '='); *at; count++) {
        ranges[count].offset = strtoull(at + 1, &at, 10);
        ranges[count].size = strtoull(at + 1, &at, 10) + 1 - ranges[count].offset;
    }
    ck_assert_uint_le(count, 200);
    return count;
}

static const char *content_range(struct byte_range range)
{
    static char text[64];
    snprintf(text, sizeof text, "bytes %" PRIu64 "-%" PRIu64 "/%d", range.offset,
             range.offset + range.size - 1, LENGTH + (manner == LONGER));
    return text;
}

static void add_part(struct evbuffer *body, struct byte_range range)
{
    evbuffer_add_printf(body, "\r\n--x\r\nContent-Type: a/b\r\ncontent-range: %s\r\n\r\n",
                        manner == GARBLING_SEVERAL ? "bytes 9-1/*" : content_range(range));
    evbuffer_add(body, content + range.offset, range.size);
}

static void reply(struct evhttp_request *request, int status, const char *field, const char *value)
{
    if (field)
        evhttp_add_header(evhttp_request_get_output_headers(request), field, value);
    served += evbuffer_get_length(evhttp_request_get_output_buffer(request));
    evhttp_send_reply(request, status, "Status", NULL);
}

static void serve_ranges(struct evhttp_request *request)
{
    struct evbuffer *body = evhttp_request_get_output_buffer(request);
    struct byte_range ranges[SYMBOLS] = {0};
    size_t count = read_ranges(request, ranges);
    if (manner == MERGING)
        ranges[0].size = ranges[count - 1].offset + ranges[count - 1].size - ranges[0].offset;

    if (manner == REFUSING_SEVERAL && count > 1) {
        reply(request, refusal, NULL, NULL);
    } else if (manner == CLOSING_ON_SEVERAL && count > 1) {
        struct evhttp_connection *connection = evhttp_request_get_connection(request);
        shutdown(bufferevent_getfd(evhttp_connection_get_bufferevent(connection)), SHUT_RDWR);
        reply(request, 500, NULL, NULL);
    } else if (manner == GARBLING) {
        reply(request, 206, "Content-Range", "bytes 9-1/*");
    } else if (manner == NO_RANGES || manner == LONGER_WITHOUT_RANGES ||
               (manner == ONE_RANGE_ONLY && count > 1)) {
        evbuffer_add(body, content, LENGTH);
        evbuffer_add(body, "!", manner == LONGER_WITHOUT_RANGES);
        reply(request, 200, NULL, NULL);
    } else if (count == 1 || manner == FIRST_RANGE_ONLY || manner == MERGING) {
        evbuffer_add(body, content + ranges[0].offset, ranges[0].size);
        reply(request, 206, "Content-Range", content_range(ranges[0]));
    } else {
        for (size_t i = 0; i < count; i++)
            add_part(body, ranges[manner == BACKWARDS ? count - 1 - i : i]);
        evbuffer_add_printf(body, "\r\n--x--\r\n");
        reply(request, 206, "Content-Type", "multipart/byteranges; boundary=x");
    }
}

static void serve_late(evutil_socket_t fd, short what, void *request)
{
    (void)fd, (void)what;
    under_way--;
    serve_ranges(request);
}

static void serve(struct evhttp_request *request, void *context)
{
    (void)context;
    const char *uri = evhttp_request_get_uri(request);
    bool moved = strcmp(uri, "/moved") == 0;
    if (!moved)
        ck_assert_str_eq(uri, "/files/a%20b/%23%3F%25%FF?token=1");

    requests++;
    if (manner == REDIRECTING_FOR_EVER || (manner == REDIRECTING && !moved))
        reply(request, 302, "Location", "/moved");
    else if (manner == REDIRECTING_TO_A_FILE)
        reply(request, 302, "Location", "file:///dev/null");
    else if (manner == COMPRESSING)
        reply(request, 200, "Content-Encoding", "gzip");
    else if (manner == UNAVAILABLE || manner == MISSING)
        reply(request, manner == MISSING ? 404 : 503, NULL, NULL);
    else if (manner == ONE_AT_A_TIME && under_way)
        reply(request, 429, NULL, NULL);
    else if (manner != STALLING &&
             event_base_once(base, -1, EV_TIMEOUT, serve_late, request, &delay) == 0)
        most_under_way = (unsigned)max64(most_under_way, ++under_way);
}

/* The client */

static bool is_busy(void *context)
{
    (void)context;
    return busy;
}

static void changed(void *context)
{
    (void)context;
}

static void choose_ranges(struct transfer *transfer, unsigned percent)
{
    uint64_t random = unit_seed();
    for (size_t i = 0; i < SYMBOLS; i++) {
        transfer->lacks[i] = i == SYMBOLS - 1 || unit_random(&random) % 100 < percent;
        if (!transfer->lacks[i])
            continue;
        if (i == 0 || !transfer->lacks[i - 1])
            transfer->ranges[transfer->count++].offset = i * SYMBOL;
        uint64_t size = min64(SYMBOL, LENGTH - i * SYMBOL);
        transfer->ranges[transfer->count - 1].size += size;
        transfer->wanted += size;
    }
}

static void set_up(void)
{
    signal(SIGPIPE, SIG_IGN);
    setenv("no_proxy", "*", 1);
    unit_fill(&(uint64_t){unit_seed()}, content, LENGTH);
    base = event_base_new();
    server = evhttp_new(base);
    evhttp_set_gencb(server, serve, NULL);
    int fd = evhttp_bound_socket_get_fd(evhttp_bind_socket_with_handle(server, "127.0.0.1", 0));
    union endpoint name = {0};
    ck_assert_int_eq(getsockname(fd, &name.any, &(socklen_t){sizeof name}), 0);
    snprintf(url, sizeof url, "http://127.0.0.1:%u/files?token=1", ntohs(name.v4.sin_port));
    http = http_new(base, &settings, &(struct http_host){NULL, is_busy, changed});
}

static void tear_down(void)
{
    http_free(http);
    if (server)
        evhttp_free(server);
    event_base_free(base);
}

static void start_fetch(struct transfer *transfer, unsigned percent)
{
    char path[] = "a b/#?%\xff";
    struct entry entry = {.path = path, .transfer_length = LENGTH};
    entry.oti.partition.symbol_size = SYMBOL;
    choose_ranges(transfer, percent);
    transfer->fetch =
        http_origin(http).fetch(http, transfer, &entry, transfer->ranges, transfer->count);
    ck_assert_ptr_nonnull(transfer->fetch);
}

static void await_end(const struct transfer *transfer)
{
    while (!transfer->ended)
        event_base_loop(base, EVLOOP_ONCE);
}

static void run_a_while(void)
{
    event_base_loopexit(base, &(struct timeval){0, 200 * MILLISECOND});
    event_base_dispatch(base);
}

START_TEST(each_kind_of_server_gives_the_wanted_symbols_or_a_clear_refusal)
{
    manner = _i;
    if (manner == STALLING)
        settings.timeout = SECOND;
    refusal = 501;
    delay.tv_usec = manner == ONE_AT_A_TIME ? 20 * MILLISECOND : 0;
    start_fetch(&the_transfer, manner == HONEST || manner == ONE_AT_A_TIME ? 50 : 3);
    await_end(&the_transfer);

    enum fetch_result failure = manner < MISSING ? FETCH_TRY_AGAIN : FETCH_HOPELESS;
    ck_assert_int_eq(the_transfer.result, manner < UNAVAILABLE ? FETCH_DONE : failure);
    ck_assert_uint_eq(the_transfer.delivered, manner < UNAVAILABLE ? the_transfer.wanted : 0);
    if (manner == HONEST || manner == REDIRECTING)
        ck_assert_uint_le(served, the_transfer.wanted * 11 / 10);
    if (manner == ONE_RANGE_ONLY || manner == NO_RANGES)
        ck_assert_uint_le(served, 2 * LENGTH);
}
END_TEST

static const int refusals[] = {400, 403, 404, 413, 416, 431, 500, 503};

START_TEST(any_status_may_mean_that_there_were_too_many_ranges)
{
    manner = REFUSING_SEVERAL;
    refusal = refusals[_i];
    start_fetch(&the_transfer, 3);
    await_end(&the_transfer);
    ck_assert_uint_eq(the_transfer.delivered, the_transfer.wanted);
}
END_TEST

START_TEST(a_distant_server_is_asked_for_joined_ranges_and_several_at_once)
{
    manner = ONE_RANGE_ONLY;
    delay.tv_usec = 20 * MILLISECOND;
    start_fetch(&the_transfer, 10);
    await_end(&the_transfer);
    ck_assert_uint_eq(the_transfer.delivered, the_transfer.wanted);
    ck_assert_uint_lt(requests, the_transfer.count / 2);
    ck_assert_uint_gt(most_under_way, 1);
    ck_assert_uint_le(most_under_way, 6);
}
END_TEST

START_TEST(only_ranges_that_lie_close_are_joined)
{
    struct byte_range ranges[] = {{0, 10}, {15, 10}, {30, 10}, {46, 10}};
    struct wanted wanted = {.symbol_size = 5};
    char header[WANTED_HEADER_SIZE];
    ck_assert(wanted_init(&wanted, ranges, 4));
    wanted_ask_joined(&wanted, 5, header);
    ck_assert_str_eq(header, "0-39");
    ck_assert_uint_eq(wanted.count, 3);
    wanted_free(&wanted);
}
END_TEST

START_TEST(a_server_that_is_down_is_tried_again_later)
{
    evhttp_free(server);
    server = NULL;
    start_fetch(&the_transfer, 3);
    await_end(&the_transfer);
    ck_assert_int_eq(the_transfer.result, FETCH_TRY_AGAIN);
}
END_TEST

START_TEST(a_download_waits_while_the_disk_is_behind)
{
    busy = true;
    start_fetch(&the_transfer, 50);
    run_a_while();
    busy = false;
    http_resume(http);
    await_end(&the_transfer);
    ck_assert_uint_eq(the_transfer.delivered, the_transfer.wanted);
}
END_TEST

START_TEST(a_transfer_that_cancels_hears_no_more_and_holds_up_no_other)
{
    static struct transfer transfers[10];
    for (size_t i = 0; i < 10; i++) {
        transfers[i].cancels = i % 2 == 0;
        start_fetch(&transfers[i], 10);
    }
    for (size_t i = 0; i < 10; i++) {
        await_end(&transfers[i]);
        ck_assert_int_eq(transfers[i].delivered == transfers[i].wanted, !transfers[i].cancels);
    }
    run_a_while();
}
END_TEST

static void deliver(void *transfer, uint64_t offset, struct span symbols)
{
    transfer_fetched(transfer, offset, symbols);
}

START_TEST(a_response_may_be_cut_into_pieces_anywhere)
{
    choose_ranges(&the_transfer, 10);
    struct evbuffer *response = evbuffer_new();
    for (size_t i = 0; i < the_transfer.count; i++)
        add_part(response, the_transfer.ranges[i]);

    struct http_body body = {.length = LENGTH};
    struct wanted wanted = {.symbol_size = SYMBOL, .deliver = deliver, .context = &the_transfer};
    ck_assert(wanted_init(&wanted, the_transfer.ranges, the_transfer.count));
    uint8_t piece[3 * SYMBOL];
    uint64_t random = unit_seed();
    size_t most = _i ? sizeof piece : 4;
    for (int size; (size = evbuffer_remove(response, piece, 1 + unit_random(&random) % most)) > 0;)
        if (http_body_take(&body, (struct span){piece, size}, &wanted) != HTTP_BODY_GOOD)
            ck_abort();
    ck_assert_uint_eq(the_transfer.delivered, the_transfer.wanted);
    wanted_free(&wanted);
    evbuffer_free(response);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, each_kind_of_server_gives_the_wanted_symbols_or_a_clear_refusal, 0,
                        MANNERS);
    tcase_add_loop_test(tests, any_status_may_mean_that_there_were_too_many_ranges, 0,
                        sizeof refusals / sizeof *refusals);
    tcase_add_test(tests, a_distant_server_is_asked_for_joined_ranges_and_several_at_once);
    tcase_add_test(tests, only_ranges_that_lie_close_are_joined);
    tcase_add_test(tests, a_server_that_is_down_is_tried_again_later);
    tcase_add_test(tests, a_download_waits_while_the_disk_is_behind);
    tcase_add_test(tests, a_transfer_that_cancels_hears_no_more_and_holds_up_no_other);
    tcase_add_loop_test(tests, a_response_may_be_cut_into_pieces_anywhere, 0, 2);
}
