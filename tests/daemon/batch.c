/* From a batch to an reader, over loopback unicast. */
#include "daemon/net/batch.h"

#include <errno.h>
#include <net/if.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/net/udp.h"
#include "tests/support/unit.h"

enum {
    FULL_SIZE = 1472,
    DATAGRAMS = 60, /* they fit the smallest usual socket buffer */
};

static struct batch batch;
static struct udp_reader *reader;
static struct udp_target target;
static int out;
static int in;

static size_t sizes[DATAGRAMS];
static size_t taken;
static uint64_t last_arrival;

static void take(void *context, const struct datagram *datagram)
{
    (void)context;
    uint8_t expected[FULL_SIZE];
    unit_fill(&(uint64_t){taken}, expected, sizeof expected);
    ck_assert_uint_eq(datagram->size, sizes[taken++]);
    ck_assert_mem_eq(datagram->data, expected, datagram->size);
    ck_assert_uint_eq(datagram->interface, if_nametoindex("lo"));
    ck_assert(address_same_host(&datagram->from, &target.to));
    last_arrival = datagram->arrival;
}

static void set_up(void)
{
    union endpoint name;
    address_parse_host(&target.to, "127.0.0.1");
    socklen_t size = address_to_endpoint(&target.to, &name);
    out = udp_open(AF_INET);
    in = udp_open(AF_INET);
    ck_assert_int_eq(bind(in, &name.any, size), 0);
    ck_assert_int_eq(getsockname(in, &name.any, &size), 0);
    target.to = address_of(&name);
    udp_prepare_to_read(in, AF_INET);
    reader = udp_reader_new(take, NULL);
    batch.segmenting = true;
}

static void tear_down(void)
{
    free(reader);
}

static void fill_batch(unsigned percent_short)
{
    uint64_t random = unit_seed();
    for (size_t i = 0; i < DATAGRAMS; i++) {
        bool is_short = unit_random(&random) % 100 < percent_short;
        sizes[i] = is_short ? 1 + unit_random(&random) % FULL_SIZE : FULL_SIZE;
        unit_fill(&(uint64_t){i}, batch_room(&batch, FULL_SIZE), sizes[i]);
        batch_add(&batch, sizes[i]);
    }
}

/* Returns the number of messages. */
static uint64_t receive_all(void)
{
    uint64_t messages = 0;
    while (taken < DATAGRAMS && poll(&(struct pollfd){in, POLLIN, 0}, 1, 60000) == 1)
        messages += udp_read(reader, in).messages;
    ck_assert_uint_eq(taken, DATAGRAMS);
    return messages;
}

START_TEST(datagrams_of_any_sizes_arrive_whole_and_in_order)
{
    batch.segmenting = _i & 1;
    udp_set(in, SOL_UDP, UDP_GRO, _i & 2);
    fill_batch(_i & 4 ? 90 : 15);
    ck_assert_int_eq(batch_send(&batch, out, &target), 0);
    receive_all();
}
END_TEST

START_TEST(datagrams_of_one_size_cross_the_kernel_in_few_pieces)
{
    fill_batch(0);
    ck_assert_int_eq(batch_send(&batch, out, &target), 0);
    ck_assert_uint_eq(receive_all(), 2);
}
END_TEST

START_TEST(a_path_that_refuses_segmentation_loses_nothing)
{
    ck_assert(udp_set(out, SOL_SOCKET, SO_NO_CHECK, true));
    fill_batch(0);
    ck_assert_int_eq(batch_send(&batch, out, &target), 0);
    ck_assert(!batch.segmenting);
    ck_assert_uint_eq(receive_all(), DATAGRAMS);
}
END_TEST

START_TEST(what_cannot_be_sent_is_kept_for_the_next_try)
{
    fill_batch(15);
    struct udp_target nowhere = target;
    nowhere.interface = INT32_MAX;
    ck_assert_int_eq(batch_send(&batch, out, &nowhere), ENODEV);
    ck_assert_int_eq(batch_send(&batch, out, &target), 0);
    receive_all();
}
END_TEST

/* The kernel starts a moment after it is asked to, and until then stamps a datagram as it is read.
 */
static bool stamps_on_arrival(void)
{
    union endpoint name;
    socklen_t size = address_to_endpoint(&target.to, &name);
    ck_assert_int_eq(sendto(out, "", 0, 0, &name.any, size), 0);
    ck_assert_int_eq(poll(&(struct pollfd){in, POLLIN, 0}, 1, -1), 1);
    usleep(MILLISECOND);
    uint64_t before_reading = clock_read(CLOCK_REALTIME);

    struct udp_control control;
    struct msghdr message = {.msg_control = &control, .msg_controllen = sizeof control};
    ck_assert_int_eq(recvmsg(in, &message, 0), 0);
    const struct cmsghdr *stamp = CMSG_FIRSTHDR(&message);
    ck_assert(stamp && stamp->cmsg_type == SCM_TIMESTAMPNS);
    return clock_microseconds(*(const struct timespec *)CMSG_DATA(stamp)) < before_reading;
}

START_TEST(a_datagram_that_is_read_late_keeps_its_time_of_arrival)
{
    while (!stamps_on_arrival())
        continue;
    fill_batch(0);
    uint64_t before = clock_now();
    ck_assert_int_eq(batch_send(&batch, out, &target), 0);
    uint64_t after = clock_now();
    usleep(400 * MILLISECOND);
    uint64_t began = clock_now();
    receive_all();
    uint64_t ended = clock_now();

    /* Nothing counts as older than a second, and the reader may be held up between two clocks. */
    ck_assert_uint_ge(last_arrival + MILLISECOND, before);
    ck_assert_uint_le(last_arrival, max64(after, ended - SECOND) + (ended - began) + MILLISECOND);
}
END_TEST

START_TEST(a_batch_never_outgrows_its_buffer)
{
    static const size_t largest[] = {548, 1472, 8972, 65507};
    uint8_t *room;
    while ((room = batch_room(&batch, largest[_i]))) {
        ck_assert(room + largest[_i] <= batch.data + sizeof batch.data);
        ck_assert_uint_lt(batch.count, BATCH_DATAGRAMS);
        batch_add(&batch, largest[_i]);
    }
    ck_assert_uint_ge(batch.count, 4);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, datagrams_of_any_sizes_arrive_whole_and_in_order, 0, 8);
    tcase_add_test(tests, datagrams_of_one_size_cross_the_kernel_in_few_pieces);
    tcase_add_test(tests, a_path_that_refuses_segmentation_loses_nothing);
    tcase_add_test(tests, what_cannot_be_sent_is_kept_for_the_next_try);
    tcase_add_test(tests, a_datagram_that_is_read_late_keeps_its_time_of_arrival);
    tcase_add_loop_test(tests, a_batch_never_outgrows_its_buffer, 0, 4);
}
