#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/daemon/supply/rig.h"

START_TEST(contents_arrive_without_the_directory_s_name_and_once)
{
    put_text("in/old", "1");
    ck_assert(rig_start("--watch in/"));
    RIG_AWAIT(rig_find("old"));
    put_text("in/new/deep/file", "2");
    put_text("outside/moved/file", "3");
    put_text("in/.freshet/work", "4");
    ck_assert(rename("outside/moved", "in/moved") == 0 && link("in/old", "in/linked") == 0);
    RIG_AWAIT(rig_find("new/deep/file") && rig_find("moved/file") && rig_find("linked"));
    rig_await_markers("in");
    ck_assert_uint_eq(rig.count, 9);
    ck_assert(!rig.ended && rig_finish());
}
END_TEST

/* The kernel grants a write lease only if there is no other descriptor. */
static bool is_open_elsewhere(const char *path)
{
    int fd = open(path, O_RDONLY);
    ck_assert(fd >= 0 && fcntl(fd, F_SETSIG, SIGURG) == 0);
    bool is_refused = fcntl(fd, F_SETLEASE, F_WRLCK) != 0;
    close(fd);
    return is_refused;
}

START_TEST(a_file_on_offer_does_not_keep_its_file_system_busy)
{
    put_text("in/file", "sound");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig_find("file"));
    for (int times = 0; times < 2; times++) {
        ck_assert_mem_eq(rig_content(rig_find("file")), "sound", 5);
        RIG_AWAIT(!is_open_elsewhere("in/file"));
    }
    ck_assert(!rig_find("file")->withdrawn_for && rig_finish());
}
END_TEST

START_TEST(a_file_that_is_being_written_goes_once_it_is_closed)
{
    mkdir("in", 0755);
    int early = open("in/early", O_WRONLY | O_CREAT, 0644);
    ck_assert(write(early, "half", 4) == 4 && rig_start("--watch in"));
    rig_await_markers("in");
    int late = open("in/late", O_WRONLY | O_CREAT, 0644);
    ck_assert(write(late, "half", 4) == 4);
    rig_await_markers("in");
    ck_assert(!rig_find("early") && !rig_find("late"));

    ck_assert(write(early, "more", 4) == 4 && close(early) == 0 && close(late) == 0);
    RIG_AWAIT(rig_find("early") && rig_find("late"));
    rig_await_markers("in");
    ck_assert(rig_count("early") == 1 && rig_count("late") == 1);
    ck_assert_mem_eq(rig_content(rig_find("early")), "halfmore", 8);
}
END_TEST

START_TEST(a_new_version_displaces_the_old_and_that_is_no_failure)
{
    put_text("in/file", "first");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig.count == 1);
    put_text("in/file", "second");
    if (_i)
        ck_assert_ptr_null(rig_content(&rig.added[0]));
    RIG_AWAIT(rig.count == 2);
    ck_assert(rig.added[0].withdrawn_for == CAUSE_SUPERSEDED && !rig.added[1].entry.withdrawn);
    ck_assert_mem_eq(rig_content(&rig.added[1]), "second", 6);
    rig_await_markers("in");
    ck_assert(rig_count("file") == 2 && rig_finish());
}
END_TEST

START_TEST(a_file_that_leaves_is_withdrawn_as_deleted)
{
    put_text("in/file", "1");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig.count == 1);
    ck_assert(rig_content(&rig.added[0]) && unlink("in/file") == 0);
    if (_i)
        ck_assert_ptr_null(rig_content(&rig.added[0]));
    RIG_AWAIT(rig.added[0].entry.withdrawn);
    ck_assert(rig.added[0].withdrawn_for == CAUSE_DELETED && !*rig.skipped && rig_finish());
}
END_TEST

START_TEST(a_fifo_is_skipped_once_however_much_it_is_used)
{
    ck_assert(mkdir("in", 0755) == 0 && mkfifo("in/fifo", 0600) == 0 && rig_start("--watch in"));
    rig_await_markers("in");
    int fd = open("in/fifo", O_RDWR);
    ck_assert(write(fd, "1", 1) == 1 && futimens(fd, NULL) == 0 && close(fd) == 0);
    rig_await_markers("in");
    ck_assert_str_eq(rig.skipped, "fifo:unsupported ");
}
END_TEST

START_TEST(a_file_that_could_not_leave_the_host_is_offered_again_after_a_pause)
{
    static const enum cause causes[] = {CAUSE_FIREWALL, CAUSE_UNREACHABLE, CAUSE_PORT_CLOSED};
    put_text("in/file", "1");
    put_text("in/refused", "2");
    ck_assert(rig_start("--watch --remove-sent in"));
    RIG_AWAIT(rig.count == 2);
    rig_retire_as(rig_find("refused"), NULL, (struct disposition){FATE_REFUSED, CAUSE_TOO_LARGE});
    for (size_t tries = 1; tries < 8; tries++) {
        rig_retire_as(rig_find("file"), NULL, (struct disposition){FATE_FAILED, causes[tries % 3]});
        rig_drain();
        if (tries == 7) {
            rig_skip_time(3 * SECOND);
            rig_wake("in");
            ck_assert_uint_eq(rig_count("file"), tries);
        }
        rig_skip_time(60 * SECOND);
        rig_wake("in");
        RIG_AWAIT(rig_count("file") == tries + 1);
    }
    ck_assert(rig_count("refused") == 1 && exists("in/file"));
}
END_TEST

START_TEST(a_renamed_directory_is_withdrawn_and_followed_under_its_new_name)
{
    put_text("in/before/file", "1");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig_find("before/file"));
    ck_assert_int_eq(rename("in/before", "in/after"), 0);
    RIG_AWAIT(rig_find("after/file"));
    ck_assert(rig_find("before")->entry.withdrawn && rig_find("before/file")->entry.withdrawn);
    put_text("in/after/more", "2");
    RIG_AWAIT(rig_find("after/more"));
}
END_TEST

START_TEST(a_watched_directory_that_is_made_anew_is_watched_again)
{
    put_text("in/first", "1");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig_find("first"));
    ck_assert(_i ? rename("in", "away") == 0 : unlink("in/first") == 0 && rmdir("in") == 0);
    put_text("in/second", "2");
    RIG_AWAIT(rig_find("second") && rig_find("first")->entry.withdrawn);
}
END_TEST

/* cp -a, tar and rsync keep a directory to themselves until they have filled it. */
START_TEST(a_directory_goes_again_when_its_mode_changes_but_not_its_contents)
{
    ck_assert(mkdir("in", 0755) == 0 && mkdir("in/sub", 0700) == 0 && rig_start("--watch in"));
    rig_await_markers("in");
    put_text("in/sub/file", "1");
    ck_assert_int_eq(utimensat(AT_FDCWD, "in/sub", NULL, 0), 0);
    rig_await_markers("in");
    ck_assert_uint_eq(rig_count("sub"), 1);

    ck_assert_int_eq(chmod("in/sub", 0755), 0);
    RIG_AWAIT(rig_find("sub")->entry.attributes.mode == 0755);
    rig_await_markers("in");
    ck_assert(rig_count("sub/file") == 1 && !rig_find("sub/file")->entry.withdrawn);
}
END_TEST

static void draw_attention_to(const char *path)
{
    ck_assert_int_eq(chmod(path, 0644), 0);
    rig_await_markers("in");
}

START_TEST(a_file_that_is_withdrawn_over_a_passing_hard_link_goes_again)
{
    put_text("in/file", "1");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig.count == 1);
    ck_assert_int_eq(link("in/file", "snapshot"), 0);
    draw_attention_to("in/file");
    ck_assert_int_eq(unlink("snapshot"), 0);
    draw_attention_to("in/file");
    ck_assert_ptr_null(rig_content(&rig.added[0]));
    RIG_AWAIT(rig_count("file") == 2);
}
END_TEST

START_TEST(removing_a_file_does_not_withdraw_its_namesake_from_another_path)
{
    put_text("one/file", "1");
    ck_assert(mkdir("two", 0755) == 0 && rig_start("--watch one two"));
    RIG_AWAIT(rig.count == 1);
    put_text("two/file", "2");
    RIG_AWAIT(rig.count == 2);
    ck_assert_int_eq(unlink("one/file"), 0);
    rig_await_markers("one");
    ck_assert(rig.added[0].entry.withdrawn && !rig.added[1].entry.withdrawn);
}
END_TEST

static unsigned long queue_limit(void)
{
    char text[32] = "";
    int fd = open("/proc/sys/fs/inotify/max_queued_events", O_RDONLY);
    ck_assert(read(fd, text, sizeof text - 1) > 0 && close(fd) == 0);
    return strtoul(text, NULL, 10);
}

START_TEST(after_an_overflow_nothing_is_missed_and_nothing_repeated)
{
    put_text("in/sub/kept", "1");
    put_text("in/sub/removed", "2");
    put_text("in/noise", "3");
    ck_assert(rig_start("--watch in"));
    RIG_AWAIT(rig_find("sub/kept") && rig_find("sub/removed"));
    rig_await_markers("in");
    rig_drain(); /* so that no scan empties the kernel's queue meanwhile */
    for (unsigned long i = queue_limit(); i > 0; i--)
        close(open(i % 2 ? "in/noise" : "in/marker0", O_WRONLY));
    put_text("in/sub/missed", "4");
    unlink("in/sub/removed");
    RIG_AWAIT(rig_find("sub/missed") && rig_find("sub/removed")->entry.withdrawn);
    ck_assert(rig_logged("scanning the watched paths again") && rig_count("sub/kept") == 1);
}
END_TEST

START_TEST(a_reload_adds_and_removes_paths_and_a_bad_one_changes_nothing)
{
    put_text("one/a", "1");
    put_text("two/b", "2");
    put_text("three/c", "3");
    ck_assert(rig_start("--watch one two"));
    RIG_AWAIT(rig.count == 2);
    rig_reload("--watch missing");
    rig_reload("--watch two three/c");
    RIG_AWAIT(rig_find("c") && rig_find("a")->entry.withdrawn);
    put_text("one/ignored", "4");
    rig_await_markers("two");
    ck_assert(rig_count("b") == 1 && !rig_find("b")->entry.withdrawn && !rig_find("ignored"));
    put_text("three/c", "later");
    RIG_AWAIT(rig_count("c") == 2);
}
END_TEST

START_TEST(a_name_that_was_removed_once_sent_can_be_used_again)
{
    put_text("in/file", "1");
    ck_assert(rig_start("--watch --remove-sent in"));
    RIG_AWAIT(rig.count == 1);
    rig_retire(&rig.added[0], true);
    RIG_AWAIT(!exists("in/file"));
    put_text("in/file", "1");
    RIG_AWAIT(rig.count == 2);
}
END_TEST

#if HAVE_BUNDLES
static void start_with_bundle(const char *words)
{
    put_text("in/a", "1");
    put_text("in/b", "2");
    rig_skip_time(2 * SECOND);
    ck_assert(rig_start(words));
    RIG_AWAIT(rig.count);
    ck_assert_int_eq(rig.added[0].entry.kind, ENTRY_BUNDLE);
}

START_TEST(a_changed_member_goes_alone_and_is_not_removed_with_its_bundle)
{
    start_with_bundle("--watch --bundle --remove-sent in");
    put_text("in/a", "later");
    RIG_AWAIT(rig_find("a"));
    const struct entry *bundle = &rig.added[0].entry;
    ck_assert(!bundle->withdrawn && rig.count == 2);
    ck_assert(entry_withdraws_member(bundle, 0) && !entry_withdraws_member(bundle, 1));
    rig_retire(&rig.added[0], true);
    ck_assert(rig_finish() && exists("in/a") && !exists("in/b") && !rig_logged("not removed"));
}
END_TEST

START_TEST(a_bundle_is_withdrawn_with_its_last_member)
{
    start_with_bundle("--watch --bundle in");
    ck_assert_int_eq(unlink("in/a"), 0);
    rig_await_markers("in");
    ck_assert(!rig.added[0].entry.withdrawn && unlink("in/b") == 0);
    RIG_AWAIT(rig.added[0].withdrawn_for == CAUSE_DELETED);
}
END_TEST

START_TEST(a_carousel_replaces_a_bundle_and_the_unchanged_members_stay_first_and_the_same)
{
    start_with_bundle("--watch --bundle --rounds forever in");
    uint64_t versions[] = {supply_member(rig.added[0].handle, 0)->version,
                           supply_member(rig.added[0].handle, 1)->version};
    put_text("in/a", "later");
    RIG_AWAIT(strcmp(rig_files(1), "b a ") == 0);
    ck_assert_int_eq(rig.added[0].withdrawn_for, CAUSE_SUPERSEDED);
    ck_assert(rig_file("a")->version != versions[0] && rig_file("b")->version == versions[1]);
}
END_TEST

START_TEST(bundles_that_share_a_name_do_not_displace_each_other_for_ever)
{
    put_text("one/sub/a", "1");
    put_text("two/sub/b", "2");
    rig_skip_time(2 * SECOND);
    ck_assert(rig_start("--watch --bundle --rounds forever one"));
    RIG_AWAIT(rig_file("sub/a"));
    rig_reload("--watch --bundle --rounds forever one two");
    RIG_AWAIT(rig_file("sub/b"));
    rig_await_markers("one");
    size_t count = rig.count;
    rig_await_markers("one");
    ck_assert(rig.count == count + 2 && rig_file("sub/a") && rig_file("sub/b") && rig_file("sub"));
}
END_TEST
#endif

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, contents_arrive_without_the_directory_s_name_and_once);
    tcase_add_test(tests, a_file_on_offer_does_not_keep_its_file_system_busy);
    tcase_add_test(tests, a_file_that_is_being_written_goes_once_it_is_closed);
    tcase_add_loop_test(tests, a_new_version_displaces_the_old_and_that_is_no_failure, 0, 2);
    tcase_add_loop_test(tests, a_file_that_leaves_is_withdrawn_as_deleted, 0, 2);
    tcase_add_test(tests, a_fifo_is_skipped_once_however_much_it_is_used);
    tcase_add_test(tests, a_file_that_could_not_leave_the_host_is_offered_again_after_a_pause);
    tcase_add_test(tests, a_renamed_directory_is_withdrawn_and_followed_under_its_new_name);
    tcase_add_loop_test(tests, a_watched_directory_that_is_made_anew_is_watched_again, 0, 2);
    tcase_add_test(tests, a_directory_goes_again_when_its_mode_changes_but_not_its_contents);
    tcase_add_test(tests, a_file_that_is_withdrawn_over_a_passing_hard_link_goes_again);
    tcase_add_test(tests, removing_a_file_does_not_withdraw_its_namesake_from_another_path);
    tcase_add_test(tests, after_an_overflow_nothing_is_missed_and_nothing_repeated);
    tcase_add_test(tests, a_reload_adds_and_removes_paths_and_a_bad_one_changes_nothing);
    tcase_add_test(tests, a_name_that_was_removed_once_sent_can_be_used_again);
#if HAVE_BUNDLES
    tcase_add_test(tests, a_changed_member_goes_alone_and_is_not_removed_with_its_bundle);
    tcase_add_test(tests, a_bundle_is_withdrawn_with_its_last_member);
    tcase_add_test(tests,
                   a_carousel_replaces_a_bundle_and_the_unchanged_members_stay_first_and_the_same);
    tcase_add_test(tests, bundles_that_share_a_name_do_not_displace_each_other_for_ever);
#endif
}
