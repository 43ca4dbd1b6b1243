/* Streams, standard output, and the command that is run for each file. */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

enum sink {
    SINK_PIPE,
    SINK_SOCKET,
    SINK_FILE,
    SINKS,
};

/* Returns the end to read from. */
static int receive_to_output(enum sink sink)
{
    static char dash[] = "-";
    rig.settings.directory = dash;
    ck_assert(mkdir("tmp", 0700) == 0 && setenv("TMPDIR", "tmp", 1) == 0);
    int ends[2];
    if (sink == SINK_PIPE) {
        ck_assert_int_eq(pipe(ends), 0);
    } else if (sink == SINK_SOCKET) {
        ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    } else {
        ends[1] = open("output", O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
        ends[0] = open("output", O_RDONLY | O_CLOEXEC);
    }
    fflush(stdout);
    ck_assert(dup2(ends[1], STDOUT_FILENO) >= 0 && close(ends[1]) == 0);
    return ends[0];
}

static void assert_output(int fd, const char *expected)
{
    char text[64] = {0};
    ck_assert_int_ge(read(fd, text, sizeof text - 1), 0);
    ck_assert_str_eq(text, expected);
}

START_TEST(a_stream_appears_in_a_directory_when_it_ends)
{
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(2, 0, "another", false)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(1, 4, "two", false)), OUTCOME_PUBLISHED);
    ck_assert(!exists("in/stream"));
    ck_assert_int_eq(deliver(chunk(1, 7, "", true)), OUTCOME_PUBLISHED);
    ck_assert(holds("in/stream", "one two", 7));
    rig_stop();
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_chunk_that_does_not_continue_its_stream_is_refused)
{
    int output = _i ? receive_to_output(SINK_PIPE) : -1;
    ck_assert_int_eq(deliver(chunk(1, 4, "late", false)), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(chunk(1, 5, "gap", true)), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(chunk(2, 4, "foreign", true)), OUTCOME_REFUSED);
    ck_assert(rig_logged("the stream has come to byte 4, but this chunk is for 5"));
    ck_assert_int_eq(deliver(chunk(1, 4, "two", true)), OUTCOME_PUBLISHED);
    if (_i)
        assert_output(output, "one two");
    else
        ck_assert(holds("in/stream", "one two", 7));
}
END_TEST

START_TEST(a_stream_does_not_become_a_file_past_max_file_size)
{
    rig.settings.max_file_size = 7 - _i;
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(1, 4, "two", true)), _i ? OUTCOME_REFUSED : OUTCOME_PUBLISHED);
    ck_assert(rig_logged("max-file-size") == _i && exists("in/stream") == !_i);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_stream_without_a_sender_goes_on_unless_it_has_had_to_give_way)
{
    rig.settings.max_staging = LARGE + 100 * KIB;
    static char text[200 * KIB + 1];
    memset(text, 'x', sizeof text - 1);
    ck_assert_int_eq(deliver(chunk(1, 0, text, false)), OUTCOME_PUBLISHED);
    rig.storage.abandon_stream(rig.storage.context, 1);
    ck_assert_int_eq(deliver(file_of("small", "1", 1, 1)), OUTCOME_PUBLISHED);
    if (_i)
        ck_assert_int_eq(deliver(random_file("large", LARGE, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(1, sizeof text - 1, "", true)),
                     _i ? OUTCOME_REFUSED : OUTCOME_PUBLISHED);
    ck_assert(_i ? rig_logged("start was removed") : holds("in/stream", text, sizeof text - 1));
    rig.storage.abandon_stream(rig.storage.context, 1);
    rig_stop();
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_flood_of_streams_does_not_push_out_a_longer_one)
{
    ck_assert_int_eq(deliver(chunk(1, 0, "real", false)), OUTCOME_PUBLISHED);
    for (uint64_t tag = 2; tag < 100; tag++)
        deliver(chunk(tag, 0, "x", false));
    ck_assert_uint_le(rig_staged(""), 64);
    ck_assert_int_eq(deliver(chunk(1, 4, "", true)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(only_verified_content_goes_to_standard_output_and_nothing_stays)
{
    int output = receive_to_output(_i);
    struct transfer *forged = file_of("forged", "bad", 3, 1);
    forged->bytes[0] = 'm';
    ck_assert_int_eq(deliver(directory_at("tree")), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(link_at("tree/link", "a")), OUTCOME_KEPT);
    ck_assert_int_eq(deliver(file_of("tree/a", "one ", 4, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(forged), OUTCOME_CORRUPT);
    ck_assert_int_eq(deliver(gzip_file("tree/b", "two", 3)), OUTCOME_PUBLISHED);
    assert_output(output, "one two");
    rig_stop();
    ck_assert_int_eq(rmdir("tmp"), 0);
}
END_TEST

START_TEST(a_slow_reader_gets_every_byte)
{
    int output = receive_to_output(_i);
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    transfer_send(file);
    transfer_request_finish(file);
    for (size_t done = 0; done < LARGE;) {
        event_base_loop(rig.base, EVLOOP_NONBLOCK);
        if (poll(&(struct pollfd){.fd = output, .events = POLLIN}, 1, 1) == 0)
            continue;
        uint8_t piece[50000];
        ssize_t size = read(output, piece, sizeof piece);
        ck_assert(size > 0 && memcmp(piece, file->bytes + done, (size_t)size) == 0);
        done += (size_t)size;
    }
    rig_await(&file->ended);
    ck_assert_int_eq(file->outcome, OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_reader_that_never_reads_does_not_keep_the_receiver_from_stopping)
{
    int output = receive_to_output(_i);
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    transfer_send(file);
    transfer_request_finish(file);
    while (poll(&(struct pollfd){.fd = output, .events = POLLIN}, 1, 1) == 0)
        event_base_loop(rig.base, EVLOOP_NONBLOCK);
    rig_stop();
    ck_assert(!file->ended && rmdir("tmp") == 0);
}
END_TEST

START_TEST(a_closed_pipe_is_an_error_and_no_signal)
{
    close(receive_to_output(_i));
    struct transfer *first = chunk(1, 0, "one", false);
    struct transfer *next = chunk(1, 3, "two", true);
    ck_assert(deliver(first) == OUTCOME_REFUSED && first->cause == CAUSE_OUTPUT_CLOSED);
    ck_assert(deliver(next) == OUTCOME_REFUSED && next->cause == CAUSE_OUTPUT_CLOSED);
    ck_assert(rig_logged("stream: cannot write it to standard output: Broken pipe"));
}
END_TEST

START_TEST(a_stream_is_in_place_only_if_the_file_that_stays_is_the_same)
{
    rig.settings.existing = EXISTING_KEEP;
    plant("in/stream", _i ? "one two" : "one 2wo", 7);
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(chunk(1, 4, "two", true)), _i ? OUTCOME_IN_PLACE : OUTCOME_KEPT);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_stream_appears_in_a_directory_when_it_ends);
    tcase_add_loop_test(tests, a_chunk_that_does_not_continue_its_stream_is_refused, 0, 2);
    tcase_add_loop_test(tests, a_stream_does_not_become_a_file_past_max_file_size, 0, 2);
    tcase_add_loop_test(tests, a_stream_without_a_sender_goes_on_unless_it_has_had_to_give_way, 0,
                        2);
    tcase_add_test(tests, a_flood_of_streams_does_not_push_out_a_longer_one);
    tcase_add_loop_test(tests, only_verified_content_goes_to_standard_output_and_nothing_stays, 0,
                        SINKS);
    tcase_add_loop_test(tests, a_slow_reader_gets_every_byte, 0, SINK_FILE);
    tcase_add_loop_test(tests, a_reader_that_never_reads_does_not_keep_the_receiver_from_stopping,
                        0, SINK_FILE);
    tcase_add_loop_test(tests, a_closed_pipe_is_an_error_and_no_signal, 0, SINK_FILE);
    tcase_add_loop_test(tests, a_stream_is_in_place_only_if_the_file_that_stays_is_the_same, 0, 2);
}
