/* The order in which files are offered: of completion, with priority, and when they come back. */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/supply/watch/watch.h"
#include "tests/daemon/supply/rig.h"

#define AWAIT_FILES(first, names)                             \
    do {                                                      \
        RIG_AWAIT(strlen(rig_files(first)) >= strlen(names)); \
        ck_assert_str_eq(rig_files(first), names);            \
    } while (0)

static void put_later(const char *path, const char *earlier)
{
    await_later_timestamp(earlier, 0);
    put_text(path, "x");
}

static void retire_for(const char *name, enum fate fate, enum cause cause)
{
    rig_retire_as(rig_find(name), NULL, (struct disposition){fate, cause});
}

/* Completion */

START_TEST(a_backlog_goes_by_change_time_and_each_directory_before_its_contents)
{
    put_text("in/z/deep/1", "x");
    put_later("in/y", "in/z/deep/1");
    put_later("in/z/0", "in/y");
    put_later("in/a", "in/z/0");
    ck_assert(rig_start("--watch in"));
    AWAIT_FILES(0, "z z/deep z/deep/1 y z/0 a ");
    for (size_t i = 0; i < rig.count; i++)
        ck_assert(rig.added[i].entry.ordered && !rig.added[i].entry.priority);
}
END_TEST

static int create_numbered(const char *stem, unsigned number)
{
    char path[32];
    snprintf(path, sizeof path, "%s%u", stem, number);
    return open(path, O_WRONLY | O_CREAT, 0644);
}

/* Mostly the two end in one tick of the clock. Of several such pairs, some are sure to. */
START_TEST(a_playlist_in_a_backlog_does_not_overtake_the_segment_that_ended_just_before)
{
    static const uint8_t bytes[100 * KIB];
    put_text("in/list", "x");
    struct statx status;
    if (statx(AT_FDCWD, "in/list", 0, STATX_BTIME, &status) != 0 ||
        !(status.stx_mask & STATX_BTIME)) {
        printf("skipped: the file system keeps no birth times\n");
        return;
    }
    for (unsigned n = 1; n <= 4; n++) {
        int list = create_numbered("in/l", n);
        int segment = create_numbered("in/s", n);
        put_text("clock", "x");
        await_later_timestamp("clock", 0);
        ck_assert(write(segment, bytes, sizeof bytes) > 0 &&
                  write(list, bytes, _i ? 20 * KIB : 1) > 0);
        ck_assert(close(segment) == 0 && close(list) == 0);
        put_text("clock", "x");
        await_later_timestamp("clock", 0);
    }
    ck_assert(rig_start("--watch in"));
    AWAIT_FILES(0, "list s1 l1 s2 l2 s3 l3 s4 l4 ");
}
END_TEST

START_TEST(files_go_as_they_were_closed_or_moved_in_whenever_they_were_written)
{
    put_text("moved", "x");
    put_text("tree/b", "x");
    put_later("tree/a", "tree/b");
    ck_assert(mkdir("in", 0755) == 0 && rig_start("--watch in"));
    rig_drain();
    int slow = open("in/slow", O_WRONLY | O_CREAT, 0644);
    int open_still = open("in/open", O_WRONLY | O_CREAT, 0644);
    ck_assert(write(slow, "x", 1) == 1 && write(open_still, "x", 1) == 1);
    put_later("in/quick", "in/slow");
    ck_assert(close(slow) == 0 && rename("tree", "in/tree") == 0);
    ck_assert_int_eq(rename("moved", "in/moved"), 0);
    put_text("in/last", "x");
    ck_assert_int_eq(chmod("in/quick", 0600), 0);
    RIG_AWAIT(rig_find("last"));
    ck_assert_str_eq(rig_files(0), "quick slow tree tree/b tree/a moved last ");
}
END_TEST

#if HAVE_BUNDLES
START_TEST(a_bundle_does_not_overtake_a_file_that_goes_alone)
{
    put_text("in/1", "x");
    put_later("in/2", "in/1");
    await_later_timestamp("in/2", 0);
    put_random("in/3", MIB);
    put_later("in/4", "in/3");
    put_later("in/5", "in/4");
    rig_skip_time(2 * SECOND);
    ck_assert(rig_start("--watch --bundle in"));
    AWAIT_FILES(0, "1 2 3 4 5 ");
    const struct entry *last = &rig.added[rig.count - 1].entry;
    ck_assert(rig.count == 3 && last->kind == ENTRY_BUNDLE && last->ordered && last->version);
}
END_TEST

/* With bundles, a file waits for the end of the second of its modification time. */
START_TEST(a_file_that_waits_for_its_times_is_not_overtaken)
{
    ck_assert(mkdir("in", 0755) == 0 && rig_start("--watch --bundle in"));
    rig_drain();
    put_text("marker", "x");
    ck_assert_int_eq(utimensat(AT_FDCWD, "marker", (struct timespec[]){{1, 0}, {1, 0}}, 0), 0);
    put_text("in/data", "x");
    ck_assert_int_eq(rename("marker", "in/marker"), 0);
    AWAIT_FILES(0, "data marker ");
}
END_TEST
#endif

/* Files that come back */

static void start_with_three(void)
{
    put_text("in/c", "x");
    put_later("in/b", "in/c");
    put_later("in/a", "in/b");
    ck_assert(rig_start("--watch in"));
    AWAIT_FILES(0, "c b a ");
}

/* It is found and packed, and waits for the sender. */
static void put_unwanted(const char *path)
{
    rig.wants_at_most = rig.count;
    put_text(path, "x");
    rig_wake("in");
    rig_skip_time(SECOND);
    rig_wake("in");
}

START_TEST(deferred_files_go_again_when_asked_in_their_first_order_and_before_new_ones)
{
    start_with_three();
    uint64_t version = rig_find("b")->entry.version;
    retire_for("a", FATE_WITHDRAWN, CAUSE_DEFERRED);
    retire_for("c", FATE_WITHDRAWN, CAUSE_DEFERRED);
    put_text("in/d", "x");
    AWAIT_FILES(3, "d ");
    ck_assert_str_eq(rig_held("in/c"), "an expected receiver is away");

    put_unwanted("in/e");
    retire_for("d", FATE_WITHDRAWN, CAUSE_DEFERRED);
    retire_for("b", FATE_WITHDRAWN, CAUSE_DEFERRED);
    supply_offer_again(rig.supply);
    rig.wants_at_most = 0;
    AWAIT_FILES(4, "c b a d e ");
    ck_assert(rig_find("b")->entry.version == version && !*rig_held("in/c") && rig_finish());
}
END_TEST

START_TEST(blocked_files_stay_ahead_of_later_ones)
{
    start_with_three();
    put_unwanted("in/d");
    retire_for("a", FATE_FAILED, CAUSE_FIREWALL);
    retire_for("c", FATE_FAILED, CAUSE_FIREWALL);
    rig.wants_at_most = 0;
    RIG_AWAIT(strstr(rig_held("in/c"), "has not reached its receivers") || rig.count > 3);
    rig_skip_time(2 * SECOND);
    rig_wake("in");
    AWAIT_FILES(3, "c a d ");
}
END_TEST

START_TEST(a_file_that_a_receiver_could_not_store_goes_again_and_holds_nobody_up)
{
    start_with_three();
    retire_for("c", FATE_FAILED, CAUSE_NO_SPACE);
    retire_for("b", FATE_FAILED, CAUSE_NO_PERMISSION);
    retire_for("a", FATE_REFUSED, CAUSE_BAD_NAME);
    put_text("in/d", "x");
    RIG_AWAIT(rig_find("d"));
    ck_assert(strstr(rig_held("in/c"), "could not store it") || rig_count("c") == 2);
    rig_skip_time(2 * SECOND);
    rig_wake("in");
    RIG_AWAIT(rig_count("c") == 2 && rig_count("b") == 2);
    ck_assert(rig_find("c") < rig_find("b") && rig_count("a") == 1);
}
END_TEST

enum {
    WINDOW = 8,
    BACKLOG = 100
};

static void put_numbered(unsigned number)
{
    char path[32];
    snprintf(path, sizeof path, "in/%u", number * 37 % 101);
    put_text(path, "x");
    await_later_timestamp(path, 0);
}

/* Returns how many files have come, and removes them. */
static unsigned take_numbered(struct watch *watch, size_t room, unsigned first)
{
    struct watch_result result = watch_scan(watch, (size_t[]){room, 0});
    unsigned count = 0;
    for (size_t i = 0; i < result.files.count; i++) {
        const struct local_file *file = deque_at(&result.files, i);
        if (file->error == FILE_HAS_GONE)
            continue;
        ck_assert_uint_eq(strtoul(file->at.name, NULL, 10), (first + count++) * 37 % 101);
        ck_assert_int_eq(unlink(file->path), 0);
    }
    deque_clear(&result.files, local_file_free);
    return count;
}

START_TEST(a_backlog_that_is_being_removed_goes_a_window_at_a_time_and_in_order)
{
    ck_assert_int_eq(mkdir("in", 0755), 0);
    for (unsigned i = 0; i < BACKLOG / 2; i++)
        put_numbered(i);
    struct settings settings = {
        .paths = {(char *[]){(char[]){"in"}}, 1}, .watch = true, .remove_sent = true};
    struct roots *roots = roots_new(&settings);
    ck_assert(roots_resolve(roots));
    struct watch *watch = watch_new(&settings, roots, WINDOW);
    take_numbered(watch, 0, 0);
    for (unsigned i = BACKLOG / 2; i < BACKLOG; i++)
        put_numbered(i);

    uint64_t since = 0;
    for (unsigned taken = 0; taken < BACKLOG && rig_is_patient(&since); poll(NULL, 0, 10)) {
        unsigned count = take_numbered(watch, BACKLOG, taken);
        ck_assert_uint_lt(count, 2 * WINDOW);
        taken += count;
    }
    watch_free(watch);
}
END_TEST

/* Priority */

START_TEST(a_run_sends_files_with_priority_first_and_their_directories_once)
{
    put_text("tree/a", "x");
    put_text("tree/b/late", "x");
    put_text("tree/b/x.hot", "x");
    put_text("tree/c/late", "x");
    put_text("tree/hot/any", "x");
    put_text("y.hot", "x");
    rig_list(_i ? "--bundle --priority *.hot --priority /tree/hot/ tree y.hot"
                : "--priority *.hot --priority /tree/hot/ tree y.hot");
    ck_assert_str_eq(rig_files(0), "tree tree/b tree/b/x.hot tree/hot tree/hot/any y.hot "
                                   "tree/a tree/b/late tree/c tree/c/late ");
    ck_assert_uint_eq(rig.count, _i ? 2 : 10);
    for (size_t i = 0; i < rig.count; i++) {
        ck_assert(rig.added[i].entry.priority == (i < (_i ? 1 : 6)));
        ck_assert(!rig.added[i].entry.ordered && !rig.added[i].entry.version);
    }
}
END_TEST

START_TEST(a_watched_file_with_priority_goes_first_and_while_no_others_are_wanted)
{
    put_text("in/old", "x");
    put_later("in/hot/first", "in/old");
    ck_assert(rig_start("--watch --priority hot/ in"));
    AWAIT_FILES(0, "hot hot/first old ");
    put_unwanted("in/waits");
    put_text("in/hot/second", "x");
    AWAIT_FILES(3, "hot/second ");
    ck_assert(rig.added[3].entry.priority && !rig.added[2].entry.priority);

    rig_reload("--watch --priority *.new in");
    rig_drain();
    put_text("in/hot/third", "x");
    put_text("in/a.new", "x");
    AWAIT_FILES(4, "a.new ");
}
END_TEST

/* A terabyte takes minutes to hash. */
START_TEST(a_file_with_priority_does_not_wait_while_a_huge_one_is_hashed)
{
    put_text("in/huge", "");
    ck_assert_int_eq(truncate("in/huge", (off_t)1 << 40), 0);
    ck_assert(rig_start(_i ? "--watch --priority hot --gzip in" : "--watch --priority hot in"));
    uint64_t before = rig_bytes_read();
    RIG_AWAIT(!before || rig_bytes_read() > before + MIB);
    put_text("hot", "");
    ck_assert(truncate("hot", 5 * MIB) == 0 && rename("hot", "in/hot") == 0);
    RIG_AWAIT(rig_find("hot") && rig_find("hot")->entry.digest == DIGEST_KNOWN);
    ck_assert(!rig_find("huge") || rig_find("huge")->entry.digest == DIGEST_FOLLOWS);
}
END_TEST

/* Exclusion */

START_TEST(a_run_leaves_what_is_excluded_alone_and_does_not_count_it)
{
    put_text("tree/a.part", "x");
    put_text("tree/tmp/inside", "x");
    put_text("tree/sub/tmp", "x");
    put_text("b.part", "x");
    ck_assert_int_eq(mkfifo("tree/fifo.part", 0600), 0);
    rig_list("--remove-sent --exclude *.part --exclude tmp/ tree b.part");
    ck_assert_str_eq(rig_names(), "tree tree/sub tree/sub/tmp ");
    rig_retire(&rig.added[2], true);
    ck_assert(!*rig.skipped && rig_finish() && !exists("tree/sub/tmp"));
    ck_assert(exists("tree/a.part") && exists("tree/tmp/inside") && exists("b.part"));
}
END_TEST

START_TEST(an_excluded_temporary_goes_once_it_is_renamed_and_a_reload_changes_the_choice)
{
    put_text("in/tmp/old", "x");
    ck_assert(rig_start("--watch --exclude .* --exclude /tmp/ in"));
    rig_drain();
    put_text("in/.upload", "x");
    put_text("in/tmp/new", "x");
    put_text("in/first", "x");
    AWAIT_FILES(0, "first ");
    ck_assert(rename("in/.upload", "in/a") == 0 && rename("in/tmp/new", "in/b") == 0);
    AWAIT_FILES(0, "first a b ");

    rig_reload("--watch --exclude a in");
    RIG_AWAIT(rig_find("tmp/old"));
    ck_assert_str_eq(rig_files(0), "first b tmp tmp/old ");
    ck_assert(!*rig.skipped && rig_finish());
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_backlog_goes_by_change_time_and_each_directory_before_its_contents);
    tcase_add_loop_test(
        tests, a_playlist_in_a_backlog_does_not_overtake_the_segment_that_ended_just_before, 0, 2);
    tcase_add_test(tests, files_go_as_they_were_closed_or_moved_in_whenever_they_were_written);
#if HAVE_BUNDLES
    tcase_add_test(tests, a_bundle_does_not_overtake_a_file_that_goes_alone);
    tcase_add_test(tests, a_file_that_waits_for_its_times_is_not_overtaken);
#endif
    tcase_add_test(tests,
                   deferred_files_go_again_when_asked_in_their_first_order_and_before_new_ones);
    tcase_add_test(tests, blocked_files_stay_ahead_of_later_ones);
    tcase_add_test(tests, a_file_that_a_receiver_could_not_store_goes_again_and_holds_nobody_up);
    tcase_add_test(tests, a_backlog_that_is_being_removed_goes_a_window_at_a_time_and_in_order);
    tcase_add_loop_test(tests, a_run_sends_files_with_priority_first_and_their_directories_once, 0,
                        1 + HAVE_BUNDLES);
    tcase_add_test(tests, a_watched_file_with_priority_goes_first_and_while_no_others_are_wanted);
    tcase_add_loop_test(tests, a_file_with_priority_does_not_wait_while_a_huge_one_is_hashed, 0, 2);
    tcase_add_test(tests, a_run_leaves_what_is_excluded_alone_and_does_not_count_it);
    tcase_add_test(tests,
                   an_excluded_temporary_goes_once_it_is_renamed_and_a_reload_changes_the_choice);
}
