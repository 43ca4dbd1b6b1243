#include "proto/feedback.h"
#include "tests/support/unit.h"

/* The bytes are written out by hand from docs/feedback.md, since the wire must never change. */
static const uint8_t poll_bytes[] = {
    1, 0x0b, 0, 0, 0, 2, 0, 0, 0x13, 0x88, 0, 0, 3, 0, 0, 0,    4,    0,    0,
    0, 0,    0, 5, 0, 0, 0, 0, 0,    6,    0, 0, 0, 7, 1, 0xaa, 0xbb, 0xcc, 0x09,
};

static const uint8_t report_bytes[] = {
    0xf1, 2, 0, 0, 0,  0, 0,   1,   0,  0,  0, 2, 0, 0,  0,  0,  0, 0xaa, 0xbb, 0xcc, 0,  0,  0,
    9,    0, 0, 0, 20, 0, 0,   0,   21, 0,  0, 0, 4, 0,  0,  0,  5, 0,    0,    0,    6,  0,  0,
    0,    7, 0, 0, 0,  8, 0,   0,   0,  10, 0, 0, 0, 11, 12, 13, 0, 0,    0,    0,    0,  14, 0,
    0,    0, 0, 0, 15, 2, 'r', '1', 0,  0,  0, 0, 0, 0,  16, 0,  0, 0,    17,   0,    18, 0,  19,
};

START_TEST(a_poll_has_its_documented_bytes)
{
    struct poll poll;
    ck_assert(poll_read(&poll, (struct span){poll_bytes, sizeof poll_bytes}));
    ck_assert(poll.expecting && poll.roll_call && !poll.spread && poll.final);
    ck_assert(poll.number == 2 && poll.interval == 5000 && poll.turns == 3 && poll.heartbeat == 4);
    ck_assert(poll.oldest_toi == 5 && poll.frontier.toi == 6 && poll.frontier.block == 7);
    struct reader acks = reader_of(poll.acks);
    ck_assert_uint_eq(read_uint(&acks, POLL_ACK_SIZE), report_ack(0xaabbcc, 9));

    uint8_t bytes[POLL_BASE_SIZE + POLL_ACK_SIZE];
    struct writer writer = writer_of(bytes, sizeof bytes);
    poll_write(&writer, &poll);
    ck_assert_uint_eq(writer.size, sizeof bytes);
    ck_assert_mem_eq(bytes, poll_bytes, sizeof bytes);
}
END_TEST

START_TEST(a_report_has_its_documented_bytes)
{
    struct report report;
    ck_assert(report_read(&report, (struct span){report_bytes, sizeof report_bytes}));
    ck_assert(report.busy && !report.final && report.tsi == 1 && report.incarnation == 2);
    ck_assert(report.id == 0xaabbcc && report.number == 9 && report.poll == 4 && report.hold == 5);
    ck_assert(report.received == 6 && report.lost == 7 && report.lost_in_outages == 8);
    ck_assert(report.overflowed == 10 && report.progress == 11 && report.backlog == 12);
    ck_assert(report.burst == 13 && report.settled_toi == 14 && report.failed_toi == 15);
    ck_assert(report.directory_id == 20 && report.uptime == 21);
    ck_assert_str_eq(report.name, "r1");
    struct reader needs = reader_of(report.needs);
    struct need need;
    ck_assert(need_read(&needs, &need) && need.kind == NEED_SYMBOLS);
    ck_assert(need.id == 16 && need.block == 17 && need.blocks == 18 && need.count == 19);

    uint8_t bytes[sizeof report_bytes];
    struct writer writer = writer_of(bytes, sizeof bytes);
    report_write(&writer, &report);
    need_write(&writer, &need);
    ck_assert_mem_eq(bytes, report_bytes, sizeof bytes);
}
END_TEST

START_TEST(a_report_says_when_its_poll_arrived)
{
    static const uint8_t timing[NEED_SIZE] = {5, 0, 0, 0, 0, 1, 2, 0, 0, 0, 3};
    size_t head = sizeof report_bytes - NEED_SIZE;
    uint8_t timed[sizeof report_bytes];
    memcpy(timed, report_bytes, head);
    memcpy(timed + head, timing, sizeof timing);

    struct report report;
    ck_assert(report_read(&report, (struct span){report_bytes, sizeof report_bytes}));
    ck_assert(!report.timed && report.poll_arrival == 22000 - 5 && report.counted_poll == 4);
    ck_assert(report_read(&report, (struct span){timed, sizeof timed}) && !report.needs.size);
    ck_assert(report.timed && report.poll_arrival == 258 && report.counted_poll == 3);

    uint8_t bytes[sizeof timed];
    struct writer writer = writer_of(bytes, sizeof bytes);
    report_write(&writer, &report);
    ck_assert_mem_eq(bytes, timed, sizeof bytes);
}
END_TEST

START_TEST(a_message_that_is_cut_short_is_refused)
{
    struct poll poll;
    struct report report;
    for (size_t size = 0; size < sizeof poll_bytes; size++)
        ck_assert(!poll_read(&poll, (struct span){poll_bytes, size}));
    for (size_t size = 0; size < sizeof report_bytes; size++)
        ck_assert_int_eq(report_read(&report, (struct span){report_bytes, size}),
                         size == sizeof report_bytes - NEED_SIZE);
}
END_TEST

START_TEST(counters_keep_their_order_when_they_wrap)
{
    ck_assert(serial_after(0, UINT32_MAX) && serial_after(5, 4));
    ck_assert(!serial_after(UINT32_MAX, 0) && !serial_after(4, 4));
}
END_TEST

START_TEST(a_poll_ends_with_priority_and_deferral_only_where_there_is_any)
{
    static const uint8_t trailer[POLL_TRAILER_SIZE] = {
        [4] = 1, [5] = 2, [11] = 1, [12] = 3, [16] = 7};
    struct poll poll;
    ck_assert(poll_read(&poll, (struct span){poll_bytes, sizeof poll_bytes}));
    ck_assert(!poll.priority_toi && poll.deferral == DEFERRAL_NONE);
    poll.priority_toi = 0x102;
    poll.deferred_toi = 1;
    poll.deferral = DEFERRAL_OVER;
    poll.limiter = 7;

    uint8_t bytes[sizeof poll_bytes + sizeof trailer];
    struct writer writer = writer_of(bytes, sizeof bytes);
    poll_write(&writer, &poll);
    ck_assert_mem_eq(bytes + sizeof poll_bytes, trailer, sizeof trailer);
    ck_assert(poll_read(&poll, (struct span){bytes, sizeof bytes}));
    ck_assert(poll.priority_toi == 0x102 && poll.deferred_toi == 1 &&
              poll.deferral == DEFERRAL_OVER && poll.limiter == 7);

    bytes[sizeof poll_bytes + 12]++;
    ck_assert(poll_read(&poll, (struct span){bytes, sizeof bytes}));
    ck_assert_int_eq(poll.deferral, DEFERRAL_NONE);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, a_poll_ends_with_priority_and_deferral_only_where_there_is_any);
    tcase_add_test(tests, a_poll_has_its_documented_bytes);
    tcase_add_test(tests, a_report_has_its_documented_bytes);
    tcase_add_test(tests, a_report_says_when_its_poll_arrived);
    tcase_add_test(tests, a_message_that_is_cut_short_is_refused);
    tcase_add_test(tests, counters_keep_their_order_when_they_wrap);
}
