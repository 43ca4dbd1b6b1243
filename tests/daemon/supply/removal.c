/* remove-sent and move-sent, against writers, crashes and failing disks. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/supply/scan/timestamps.h"
#include "tests/daemon/supply/rig.h"

#define LARGE (5 * MIB)

/* "far" leads to /dev/shm, which is a file system of its own, so a move there is a copy. */
static const char *const ways[] = {"--remove-sent tree", "--move-sent near tree",
                                   "--move-sent far tree"};
static char far[] = "/dev/shm/freshet-test-XXXXXX";

/* Runs before each of the calls below that a worker makes. Unless it returns 0, the call fails with
 * that error. */
static int (*_Atomic before_call)(const char *call, int fd);

static bool fails(const char *call, int fd)
{
    static _Thread_local bool is_inside;
    int (*hook)(const char *, int) = before_call;
    if (!hook || is_inside || gettid() == getpid())
        return false;
    is_inside = true;
    errno = hook(call, fd);
    is_inside = false;
    return errno != 0;
}

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): the linker's names */
#define WRAP(call, fd, parameters, arguments)                   \
    int __real_##call parameters;                               \
    int __wrap_##call parameters;                               \
    int __wrap_##call parameters                                \
    {                                                           \
        return fails(#call, fd) ? -1 : __real_##call arguments; \
    }
WRAP(close, fd, (int fd), (fd))
WRAP(fsync, fd, (int fd), (fd))
WRAP(mkdir, -1, (const char *path, mode_t mode), (path, mode))
WRAP(rename, -1, (const char *from, const char *to), (from, to))
WRAP(renameat2, -1, (int at, const char *from, int to_at, const char *to, unsigned flags),
     (at, from, to_at, to, flags))
WRAP(unlinkat, -1, (int at, const char *name, int flags), (at, name, flags))
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static int shell(const char *command)
{
    return system(command); /* NOLINT(cert-env33-c) */
}

static void make_far(void)
{
    ck_assert(mkdtemp(far) && symlink(far, "far") == 0 && setenv("FAR", far, 1) == 0);
}

static void remove_far(void)
{
    before_call = NULL;
    rig_finish();
    ck_assert_int_eq(shell("rm -r \"$FAR\""), 0);
}

static bool holds(const char *path, const char *text)
{
    char content[64] = "";
    int fd = open(path, O_RDONLY);
    return fd >= 0 && read(fd, content, sizeof content - 1) >= 0 && close(fd) == 0 &&
           strcmp(content, text) == 0;
}

static bool has_litter(void)
{
    return shell("find . far/ -name '.freshet*' | grep -q .") == 0;
}

static void await_digests(void)
{
    for (size_t i = 0; i < rig.count; i++)
        RIG_AWAIT(rig.added[i].entry.digest != DIGEST_FOLLOWS);
}

/* Returns whether nothing failed. */
static bool deliver_all(void)
{
    await_digests();
    supply_stop(rig.supply);
    for (size_t i = 0; i < rig.count; i++)
        rig_retire(&rig.added[i], true);
    return rig_finish();
}

/* The first byte. Its page is dirty, so that writing it leaves the times alone. */
static volatile char *map(const char *path)
{
    int fd = open(path, O_RDWR);
    volatile char *byte = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    ck_assert(byte != MAP_FAILED && close(fd) == 0);
    *byte = *byte;
    return byte;
}

static void change_and_unmap(volatile char *byte)
{
    *byte = (char)(*byte + 1);
    ck_assert_int_eq(munmap((void *)byte, 1), 0);
}

/* Writers */

START_TEST(a_file_with_a_writer_stays_and_is_counted)
{
    put_text("tree/closed", "1");
    put_text("tree/mapped", "2");
    put_text("tree/open", "3");
    map("tree/mapped");
    ck_assert_int_ge(open("tree/open", O_WRONLY), 0);
    rig_list(ways[_i]);
    ck_assert(deliver_all() && rig.left_behind == 2 && rig_logged("open for writing"));
    ck_assert(!exists("tree/closed") && exists("tree/mapped") && exists("tree/open"));
}
END_TEST

START_TEST(a_change_that_the_times_do_not_show_keeps_the_file)
{
    put_text("tree/small", "1");
    put_random("tree/large", LARGE);
    volatile char *small = map("tree/small");
    volatile char *large = map("tree/large");
    rig_list(_i < 3 ? ways[_i] : "--bundle --remove-sent tree");
    await_digests();
    change_and_unmap(small);
    change_and_unmap(large);
    ck_assert(deliver_all() && rig.left_behind == 2 && !has_litter());
    ck_assert(holds("tree/small", "2") && exists("tree/large"));
}
END_TEST

START_TEST(on_tmpfs_a_large_file_is_compared_since_a_whole_write_may_go_unseen)
{
    put_random("far/changed", LARGE);
    put_random("far/same", LARGE);
    rig_list("--remove-sent far/changed far/same");
    await_digests();
    change_and_unmap(map("far/changed"));
    ck_assert(deliver_all() && exists("far/changed") && !exists("far/same"));
}
END_TEST

START_TEST(a_large_file_is_not_read_again_where_its_times_can_tell)
{
    put_random("tree/large", LARGE);
    rig_list(ways[_i]);
    await_digests();
    uint64_t before = rig_bytes_read();
    ck_assert(deliver_all() && !exists("tree/large"));
    ck_assert(rig_bytes_read() - before < MIB || !timestamps_show_all_writes(open(".", O_RDONLY)));
}
END_TEST

START_TEST(a_large_file_is_not_announced_in_the_tick_in_which_it_was_written)
{
    struct stat status;
    put_text("file", "");
    ck_assert(truncate("file", LARGE) == 0 && stat("file", &status) == 0);
    rig_list("file");
    ck_assert_uint_ge(clock_read(CLOCK_REALTIME),
                      clock_microseconds(status.st_ctim) + TIMESTAMPS_FINE_TICK);
}
END_TEST

START_TEST(versions_that_a_mapping_makes_have_different_tags)
{
    put_random("file", LARGE);
    volatile char *byte = map("file");
    rig_list("file");
    uint64_t tag = rig.added[0].entry.tag;
    change_and_unmap(byte);
    rig_list("file");
    ck_assert_uint_ne(rig.added[0].entry.tag, tag);
}
END_TEST

/* The kernel refuses the lease to anyone but the owner, so only root can arrange this. */
START_TEST(without_a_lease_the_writers_in_proc_and_the_content_decide)
{
    if (geteuid() != 0)
        return;
    put_text("tree/closed", "1");
    put_text("tree/mapped", "2");
    put_text("tree/open", "3");
    put_random("tree/changed", LARGE);
    map("tree/mapped");
    volatile char *byte = map("tree/changed");
    ck_assert_int_ge(open("tree/open", O_WRONLY), 0);
    ck_assert(chmod(".", 0777) == 0 && chmod("tree", 0777) == 0 && chmod("far", 0777) == 0);
    rig_skip_time(10 * SECOND);
    ck_assert_int_eq(seteuid(65534), 0);
    rig_list(ways[_i]);
    await_digests();
    change_and_unmap(byte);
    ck_assert(deliver_all() && seteuid(0) == 0);
    ck_assert(!exists("tree/closed") && exists("tree/mapped") && exists("tree/open") &&
              exists("tree/changed"));
}
END_TEST

/* Races with the last check */

static bool takes_file_away(const char *call)
{
    return strcmp(call, "renameat2") == 0 || (strcmp(call, "rename") == 0 && exists("near"));
}

/* A blocking open() would wait for the lease, and then have the file wherever that has gone. */
static int open_for_writing(const char *call, int fd)
{
    (void)fd;
    if (takes_file_away(call)) {
        before_call = NULL;
        ck_assert(open("tree/file", O_WRONLY | O_NONBLOCK) < 0 && errno == EAGAIN);
    }
    return 0;
}

static int replace(const char *call, int fd)
{
    (void)fd;
    if (takes_file_away(call)) {
        before_call = NULL;
        ck_assert_int_eq(rename("later", "tree/file"), 0);
    }
    return 0;
}

START_TEST(a_writer_that_comes_at_the_last_moment_finds_its_file_in_place)
{
    put_text("tree/file", "sent");
    rig_list(ways[_i]);
    before_call = open_for_writing;
    ck_assert(deliver_all() && rig.left_behind == 1 && holds("tree/file", "sent") && !has_litter());
}
END_TEST

START_TEST(a_file_that_takes_the_name_at_the_last_moment_stays)
{
    put_text("later", "else");
    put_text("tree/file", "sent");
    ck_assert(_i < 3 || (unlink("tree/file") == 0 && symlink("sent", "tree/file") == 0));
    rig_list(ways[_i % 3]);
    before_call = replace;
    ck_assert(deliver_all() && holds("tree/file", "else") && !has_litter());
}
END_TEST

START_TEST(what_a_crash_has_left_aside_is_put_back_and_sent)
{
    static const char *const starts[] = {"--remove-sent tree", "--remove-sent tree/file tree/taken",
                                         "--watch --move-sent near tree"};
    put_text("tree/.freshet-removing/file", "1");
    put_text("tree/.freshet-removing/taken", "2");
    put_text("tree/taken", "3");
    ck_assert(rig_start(starts[_i]));
    RIG_AWAIT(rig_find(_i ? "file" : "tree/file"));
    ck_assert(holds("tree/file", "1") && holds("tree/taken.~1~", "2") && holds("tree/taken", "3"));
    ck_assert(!has_litter());
}
END_TEST

/* Keeps what a crash at this moment would leave. */
static int copy_tree(const char *call, int fd)
{
    (void)fd;
    if (strcmp(call, "unlinkat") == 0) {
        before_call = NULL;
        ck_assert_int_eq(shell("cp -a tree crashed"), 0);
    }
    return 0;
}

START_TEST(a_watch_finishes_a_removal_that_a_crash_has_cut_short_unless_the_file_is_another)
{
    static const char *const mishaps[] = {
        "true",
        "cp -p file ../../old && printf 2 >file && touch -r ../../old file",
        "sed -i 1s/1/2/ .freshet-removing",
    };
    put_text("tree/file", "1");
    ck_assert(rig_start("--watch --remove-sent tree"));
    RIG_AWAIT(rig.count);
    before_call = copy_tree;
    ck_assert(deliver_all() && chdir("crashed/.freshet-removing") == 0);
    ck_assert(shell(mishaps[_i]) == 0 && chdir("../..") == 0);

    ck_assert(rig_start("--watch --remove-sent crashed"));
    rig_drain();
    ck_assert(exists("crashed/file") == (_i > 0) && !has_litter());
}
END_TEST

START_TEST(a_sent_directory_that_can_take_no_files_is_refused_by_the_check_and_at_the_start)
{
    static const char *const cases[][2] = {
        {"file", "file: move-sent cannot put files there: Not a directory"},
        {"file/below", "Not a directory"},
        {"dangling", "No such file"},
        {"new/deep", NULL},
    };
    put_text("file", "");
    ck_assert(mkdir("tree", 0755) == 0 && symlink("nowhere", "dangling") == 0);
    struct settings settings = {.paths = {(char *[]){(char[]){"tree"}}, 1},
                                .move_sent = (char *)cases[_i / 2][0],
                                .check = _i % 2};
    const char *message = cases[_i / 2][1];
    ck_assert(supply_check(&settings) == !message && (!message || rig_logged(message)));
    ck_assert(!exists("new") && !has_litter());

    settings.move_sent = settings.check ? (char *)"tree/sent" : (char *)"/proc/sent";
    ck_assert(!supply_check(&settings));
}
END_TEST

/* Links */

START_TEST(taking_one_hard_link_away_does_not_disturb_the_other)
{
    put_text("tree/a", "1");
    ck_assert_int_eq(link("tree/a", "tree/b"), 0);
    rig_list(ways[_i]);
    rig_retire(rig_find("tree/a"), true);
    RIG_AWAIT(!exists("tree/a"));
    ck_assert(rig_content(rig_find("tree/b")));
    ck_assert(deliver_all() && !exists("tree/b") && !rig.left_behind);
}
END_TEST

START_TEST(a_file_is_moved_even_onto_a_hard_link_to_itself)
{
    put_text("near/file", "1");
    ck_assert_int_eq(link("near/file", "file"), 0);
    rig_list("--move-sent near file");
    ck_assert(deliver_all() && !exists("file") && holds("near/file", "1"));
}
END_TEST

START_TEST(a_link_that_was_named_goes_and_its_target_stays)
{
    put_text("target", "1");
    ck_assert_int_eq(symlink("target", "link"), 0);
    rig_list(_i ? "--move-sent near link" : "--remove-sent link");
    ck_assert(deliver_all() && !exists("link") && holds("target", "1"));
    ck_assert(!_i || holds("near/link", "1"));
}
END_TEST

START_TEST(a_move_replaces_its_namesake_but_never_a_file_that_is_to_be_sent)
{
    put_text("near/a", "old");
    put_text("near/in/a", "1");
    put_text("near/in/in/b", "2");
    put_text("near/in/b", "unsent");
    ck_assert(rig_start("--watch --move-sent near near/in"));
    RIG_AWAIT(rig_find("a") && rig_find("in/b"));
    rig_retire(rig_find("a"), true);
    rig_retire(rig_find("in/b"), true);
    ck_assert(!rig_finish() && rig_logged("leads back into"));
    ck_assert(holds("near/a", "1") && holds("near/in/b", "unsent") && holds("near/in/in/b", "2"));
}
END_TEST

/* Disks */

static struct stat synced[64];
static size_t synced_count;
static size_t synced_before_removal;

static int note_syncs(const char *call, int fd)
{
    if (strcmp(call, "fsync") == 0 && synced_count < 64)
        ck_assert_int_eq(fstat(fd, &synced[synced_count++]), 0);
    if (takes_file_away(call) && !synced_before_removal)
        synced_before_removal = synced_count;
    return 0;
}

static bool was_synced(const char *path)
{
    struct stat status;
    ck_assert_int_eq(stat(path, &status), 0);
    for (size_t i = 0; i < synced_before_removal; i++)
        if (synced[i].st_dev == status.st_dev && synced[i].st_ino == status.st_ino)
            return true;
    return false;
}

START_TEST(the_target_and_its_directories_are_synced_before_the_original_goes)
{
    put_text("tree/sub/file", "1");
    rig_list(ways[_i]);
    before_call = note_syncs;
    ck_assert(deliver_all() && !exists("tree/sub/file") && chdir(_i == 1 ? "near" : "far") == 0);
    ck_assert(was_synced("tree/sub/file") && was_synced("tree/sub") && was_synced("tree") &&
              was_synced(".") && was_synced(".."));
}
END_TEST

static int calls_to_go;

/* Only closing a file that was written can fail. */
static int fail_one_call(const char *call, int fd)
{
    if (strcmp(call, "close") == 0 && (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY)
        return 0;
    return --calls_to_go == 0 ? EIO : 0;
}

START_TEST(whichever_call_fails_the_original_stays_and_no_litter)
{
    for (int n = 1; calls_to_go <= 0; n++) {
        ck_assert_int_eq(shell("rm -rf near far/tree"), 0);
        put_text("tree/sub/file", "1");
        rig_list(ways[_i]);
        calls_to_go = n;
        before_call = fail_one_call;
        bool sound = deliver_all();
        before_call = NULL;
        bool has_failed = calls_to_go <= 0;
        ck_assert_msg(sound != has_failed && holds("tree/sub/file", "1") == has_failed &&
                          rig.left_behind == has_failed && !has_litter(),
                      "call %d", n);
        ck_assert(!exists("near") || exists("near/tree/sub/file"));
    }
}
END_TEST

static int have_no_room(const char *call, int fd)
{
    (void)fd;
    return strcmp(call, "mkdir") == 0 ? ENOSPC : 0;
}

START_TEST(files_are_removed_from_a_full_disk)
{
    put_text("tree/file", "1");
    rig_list("--remove-sent tree");
    before_call = have_no_room;
    ck_assert(deliver_all() && !exists("tree/file"));
}
END_TEST

/* Watching */

START_TEST(a_file_that_was_left_for_a_writer_goes_again_when_that_closes_it)
{
    put_text("in/file", "1");
    ck_assert(rig_start("--watch --remove-sent in"));
    RIG_AWAIT(rig.count == 1);
    int fd = open("in/file", O_WRONLY);
    rig_retire(&rig.added[0], true);
    RIG_AWAIT(rig_logged("open for writing"));
    ck_assert(rig.count == 1 && close(fd) == 0);
    RIG_AWAIT(rig.count == 2);
    ck_assert(deliver_all() && !exists("in/file") && !rig.left_behind);
}
END_TEST

static int refuse_renames(const char *call, int fd)
{
    (void)fd;
    return strncmp(call, "rename", strlen("rename")) == 0 ? EIO : 0;
}

START_TEST(a_watch_tries_a_failed_removal_again_and_does_not_send_the_file_twice)
{
    put_text("in/a", "1");
    put_text("in/changed", "1");
    ck_assert(rig_start(_i ? "--watch --move-sent near in" : "--watch --remove-sent in"));
    RIG_AWAIT(rig_find("a") && rig_find("changed"));
    before_call = refuse_renames;
    rig_retire(rig_find("a"), true);
    rig_retire(rig_find("changed"), true);
    RIG_AWAIT(supply_left_behind(rig.supply) == 2);
    ck_assert(rig_logged("in/a: cannot be") && exists("in/a"));

    /* Moved out and in again, it is to be sent again first. */
    await_later_timestamp("in/changed", 0);
    ck_assert(rename("in/changed", "out") == 0 && rename("out", "in/changed") == 0);
    before_call = NULL;
    RIG_AWAIT(!exists("in/a") && rig_count("changed") == 2);
    rig_drain();
    ck_assert(rig_count("a") == 1 && exists("in/changed") && (!_i || holds("near/a", "1")));
    ck_assert(rig_finish() && !rig.left_behind);
}
END_TEST

START_TEST(a_watch_sends_a_version_that_has_the_times_of_the_last)
{
    put_random("far/file", LARGE);
    ck_assert(rig_start("--watch far"));
    RIG_AWAIT(rig.count == 1);
    change_and_unmap(map("far/file"));
    RIG_AWAIT(rig.count == 2);
    ck_assert_uint_ne(rig.added[0].entry.tag, rig.added[1].entry.tag);
}
END_TEST

#if HAVE_BUNDLES
START_TEST(with_bundles_the_next_version_is_of_a_later_second)
{
    put_text("in/file", "1");
    ck_assert(rig_start(_i ? "--bundle --watch in" : "--bundle --remove-sent in/file"));
    RIG_AWAIT(rig.count == 1);
    ck_assert_int_gt(time(NULL), rig.added[0].entry.attributes.mtime);
}
END_TEST
#endif

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_checked_fixture(tests, make_far, remove_far);
    tcase_add_loop_test(tests, a_file_with_a_writer_stays_and_is_counted, 0, 3);
    tcase_add_loop_test(tests, a_change_that_the_times_do_not_show_keeps_the_file, 0,
                        3 + HAVE_BUNDLES);
    tcase_add_test(tests, on_tmpfs_a_large_file_is_compared_since_a_whole_write_may_go_unseen);
    tcase_add_loop_test(tests, a_large_file_is_not_read_again_where_its_times_can_tell, 0, 2);
    tcase_add_test(tests, a_large_file_is_not_announced_in_the_tick_in_which_it_was_written);
    tcase_add_test(tests, versions_that_a_mapping_makes_have_different_tags);
    tcase_add_loop_test(tests, without_a_lease_the_writers_in_proc_and_the_content_decide, 0, 3);
    tcase_add_loop_test(tests, a_writer_that_comes_at_the_last_moment_finds_its_file_in_place, 0,
                        3);
    tcase_add_loop_test(tests, a_file_that_takes_the_name_at_the_last_moment_stays, 0, 6);
    tcase_add_loop_test(tests, what_a_crash_has_left_aside_is_put_back_and_sent, 0, 3);
    tcase_add_loop_test(
        tests, a_watch_finishes_a_removal_that_a_crash_has_cut_short_unless_the_file_is_another, 0,
        3);
    tcase_add_loop_test(
        tests, a_sent_directory_that_can_take_no_files_is_refused_by_the_check_and_at_the_start, 0,
        8);
    tcase_add_loop_test(tests, taking_one_hard_link_away_does_not_disturb_the_other, 0, 3);
    tcase_add_test(tests, a_file_is_moved_even_onto_a_hard_link_to_itself);
    tcase_add_loop_test(tests, a_link_that_was_named_goes_and_its_target_stays, 0, 2);
    tcase_add_test(tests, a_move_replaces_its_namesake_but_never_a_file_that_is_to_be_sent);
    tcase_add_loop_test(tests, the_target_and_its_directories_are_synced_before_the_original_goes,
                        1, 3);
    tcase_add_loop_test(tests, whichever_call_fails_the_original_stays_and_no_litter, 0, 3);
    tcase_add_test(tests, files_are_removed_from_a_full_disk);
    tcase_add_test(tests, a_file_that_was_left_for_a_writer_goes_again_when_that_closes_it);
    tcase_add_loop_test(
        tests, a_watch_tries_a_failed_removal_again_and_does_not_send_the_file_twice, 0, 2);
    tcase_add_test(tests, a_watch_sends_a_version_that_has_the_times_of_the_last);
#if HAVE_BUNDLES
    tcase_add_loop_test(tests, with_bundles_the_next_version_is_of_a_later_second, 0, 2);
#endif
}
