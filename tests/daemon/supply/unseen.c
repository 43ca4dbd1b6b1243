/* Watching where leases or events fail, and the versions that outlast a sender. */
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "daemon/supply/scan/writers.h"
#include "tests/daemon/supply/rig.h"

/* Set before the supply starts. */
static bool is_foreign; /* the files are another user's, whose processes cannot be examined */
static bool is_nfs;     /* and no change raises an event */
static _Atomic int open_error;

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): the linker's names */
enum lease __real_lease_take(int fd);
enum lease __wrap_lease_take(int fd);
enum lease __wrap_lease_take(int fd)
{
    return is_foreign || is_nfs ? LEASE_UNAVAILABLE : __real_lease_take(fd);
}

bool __real_visible_writers_have(struct visible_writers *writers, const struct file_version *file);
bool __wrap_visible_writers_have(struct visible_writers *writers, const struct file_version *file);
bool __wrap_visible_writers_have(struct visible_writers *writers, const struct file_version *file)
{
    return !is_foreign && !is_nfs && __real_visible_writers_have(writers, file);
}

uint32_t __real_file_system_of(int fd);
uint32_t __wrap_file_system_of(int fd);
uint32_t __wrap_file_system_of(int fd)
{
    return is_nfs ? NFS_SUPER_MAGIC : __real_file_system_of(fd);
}

int __real_inotify_add_watch(int fd, const char *path, uint32_t mask);
int __wrap_inotify_add_watch(int fd, const char *path, uint32_t mask);
int __wrap_inotify_add_watch(int fd, const char *path, uint32_t mask)
{
    return __real_inotify_add_watch(fd, path, is_nfs ? IN_ATTRIB : mask);
}

int __real_open64(const char *path, int flags, mode_t mode);
int __wrap_open64(const char *path, int flags, mode_t mode);
int __wrap_open64(const char *path, int flags, mode_t mode)
{
    if (!open_error || strcmp(path, "in/bad") != 0)
        return __real_open64(path, flags, mode);
    errno = open_error;
    return -1;
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static void start(void)
{
    mkdir("in", 0755);
    ck_assert(rig_start("--watch in"));
    rig_drain();
}

static void pass(uint64_t seconds)
{
    rig_skip_time(seconds * SECOND);
    rig_wake("in");
}

/* A second passes at each turn, and with it a rescan and a poll. */
#define HASTEN(condition)                                             \
    for (uint64_t since = 0; !(condition) && rig_is_patient(&since);) \
    pass(1)

/* Without a lease */

START_TEST(a_file_that_sftp_renames_goes_at_once_even_if_it_is_empty)
{
    is_foreign = true;
    start();
    put_text("upload", _i ? "content" : "");
    ck_assert(link("upload", "in/file") == 0 && unlink("upload") == 0);
    put_text("in/marker", "");
    RIG_AWAIT(rig_find("marker"));
    ck_assert_str_eq(rig_names(), "file marker ");
}
END_TEST

START_TEST(an_upload_in_place_that_pauses_is_held_back_says_why_and_holds_nobody_up)
{
    static const char *const written[] = {"", "half", "half"};
    is_foreign = true;
    start();
    if (_i == 2)
        put_text("in/file", "old");
    RIG_AWAIT(_i < 2 || rig.count);
    size_t before = rig.count;
    int fd = open("in/file", O_WRONLY | O_CREAT | O_TRUNC, 0644);
    ck_assert_int_ge(write(fd, written[_i], strlen(written[_i])), 0);
    RIG_AWAIT(strstr(rig_held("in/file"), "has not closed it"));
    ck_assert(!rig_logged("held back"));
    HASTEN(rig_logged("in/file: held back: its writer has not closed it"));
    put_text("in/other", "");
    RIG_AWAIT(rig_find("other"));
    ck_assert(write(fd, "rest", 4) == 4 && close(fd) == 0);
    RIG_AWAIT(rig.count == before + 2);
    ck_assert_str_eq(rig_files(before), "other file ");
    ck_assert_uint_eq(supply_held_files(rig.supply)->count, 0);
}
END_TEST

START_TEST(a_later_file_waits_for_one_that_only_silence_can_show_to_be_complete)
{
    is_foreign = true;
    put_text("in/data", "x");
    await_later_timestamp("in/data", 0);
    start();
    put_text("in/marker", "");
    RIG_AWAIT(rig.count || strstr(rig_held("in/data"), "out of sight"));
    HASTEN(rig.count == 2);
    ck_assert_str_eq(rig_names(), "data marker ");
}
END_TEST

START_TEST(what_another_host_writes_goes_in_order_once_it_has_stopped_changing)
{
    is_nfs = true;
    start();
    put_text("in/growing", "x");
    put_text("in/.nfs000000000003a1f200000001", "deleted");
    put_text("in/sub/b", "x");
    await_later_timestamp("in/sub/b", 0);
    put_text("in/a", "x");
    int fd = open("in/growing", O_WRONLY | O_APPEND);
    for (uint64_t since = 0; !rig_find("a") && rig_is_patient(&since); pass(1)) {
        await_later_timestamp("in/growing", 0);
        ck_assert_int_eq(write(fd, "x", 1), 1);
    }
    ck_assert_str_eq(rig_names(), "sub sub/b a ");
    ck_assert_int_eq(unlink("in/a"), 0);
    HASTEN(rig_find("growing") && rig_find("a")->entry.withdrawn);
    ck_assert_uint_eq(rig_find("growing")->entry.length, lseek(fd, 0, SEEK_END));
}
END_TEST

/* Without an event */

START_TEST(a_write_through_another_link_goes_once_its_mapping_has_ended)
{
    put_text("in/file", "1");
    ck_assert_int_eq(link("in/file", "other"), 0);
    start();
    RIG_AWAIT(rig.count);
    int fd = open("other", O_RDWR);
    char *byte = mmap(NULL, 1, PROT_WRITE, MAP_SHARED, fd, 0);
    ck_assert(byte != MAP_FAILED && close(fd) == 0);
    *byte = '2';
    HASTEN(strstr(rig_held("in/file"), "open for writing"));
    ck_assert(rig.count == 1 && munmap(byte, 1) == 0);
    HASTEN(rig.count == 2);
    ck_assert_mem_eq(rig_content(&rig.added[1]), "2", 1);
}
END_TEST

START_TEST(mounts_that_come_and_go_are_followed)
{
    const char *point = _i ? "in" : "in/stick";
    if (unshare(CLONE_NEWNS) != 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0) {
        printf("skipped: mounting needs root\n");
        return;
    }
    put_text("in/stick/under", "1");
    start();
    RIG_AWAIT(rig_file("stick/under"));
    ck_assert_int_eq(mount("tmpfs", point, "tmpfs", 0, NULL), 0);
    put_text("in/stick/over", "2");
    HASTEN(rig_file("stick/over") && !rig_file("stick/under"));
    ck_assert_int_eq(umount2(point, MNT_DETACH), 0);
    HASTEN(!rig_file("stick/over") && rig_file("stick/under"));
}
END_TEST

START_TEST(a_later_file_waits_while_a_file_server_gives_up_its_lease)
{
    put_text("in/data", "x");
    await_later_timestamp("in/data", 0);
    put_text("in/marker", "");
    int fd = open("in/data", O_RDONLY);
    ck_assert(fcntl(fd, F_SETSIG, SIGURG) == 0 && fcntl(fd, F_SETLEASE, F_WRLCK) == 0);
    start();
    RIG_AWAIT(strstr(rig_held("in/data"), "has a lease"));
    ck_assert_int_eq(close(fd), 0);
    RIG_AWAIT(rig.count == 2);
    ck_assert_str_eq(rig_names(), "data marker ");
}
END_TEST

START_TEST(an_unreadable_file_is_skipped_once_holds_nobody_up_and_goes_when_it_can)
{
    put_text("in/bad", "x");
    put_text("in/good", "x");
    open_error = ESTALE;
    start();
    RIG_AWAIT(rig_find("good") && *rig.skipped);
    ck_assert_str_eq(rig_held("in/bad"), "it cannot be read: Stale file handle");
    pass(3);
    pass(5);
    open_error = 0;
    HASTEN(rig_find("bad"));
    ck_assert_str_eq(rig.skipped, "bad:unreadable ");
}
END_TEST

/* Versions */

static uint64_t version_at_start(const char *words)
{
    ck_assert(rig_start(words));
    RIG_AWAIT(rig_file("file"));
    return rig_file("file")->version;
}

START_TEST(a_version_outlasts_a_restart_but_not_a_touch_or_a_return_from_the_sent_directory)
{
    put_text("in/file", "x");
    uint64_t first = version_at_start("--watch in");
    ck_assert(first && version_at_start("--rounds forever in/file") == first);
    ck_assert_uint_eq(version_at_start("--rounds 2 in/file"), 0);

    ck_assert(rename("in/file", "sent") == 0 && rename("sent", "in/file") == 0);
    uint64_t second = version_at_start("--watch in");
    ck_assert_int_eq(utimensat(AT_FDCWD, "in/file", NULL, 0), 0);
    RIG_AWAIT(rig.count == 2);
    ck_assert(second != first && rig.added[1].entry.version != second);
}
END_TEST

START_TEST(a_hard_link_that_comes_and_goes_makes_no_new_version)
{
    put_text("in/file", "x");
    uint64_t version = version_at_start("--watch in");
    rig_drain();
    ck_assert(link("in/file", "snapshot") == 0 && unlink("snapshot") == 0);
    HASTEN(rig.count == 2);
    ck_assert_uint_eq(rig.added[1].entry.version, version);
}
END_TEST

/* Released: receivers have stored these. */
START_TEST(a_version_is_computed_as_it_always_was)
{
    struct file_version version = {7, 8, 1000, 1, {1797847200, 5}, {1797847201, 6}};
    ck_assert_uint_eq(file_version_number(&version), 0xfc6cd4b52624aba8);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, a_file_that_sftp_renames_goes_at_once_even_if_it_is_empty, 0, 2);
    tcase_add_loop_test(
        tests, an_upload_in_place_that_pauses_is_held_back_says_why_and_holds_nobody_up, 0, 3);
    tcase_add_test(tests, a_later_file_waits_for_one_that_only_silence_can_show_to_be_complete);
    tcase_add_test(tests, what_another_host_writes_goes_in_order_once_it_has_stopped_changing);
    tcase_add_test(tests, a_write_through_another_link_goes_once_its_mapping_has_ended);
    tcase_add_loop_test(tests, mounts_that_come_and_go_are_followed, 0, 2);
    tcase_add_test(tests, a_later_file_waits_while_a_file_server_gives_up_its_lease);
    tcase_add_test(tests, an_unreadable_file_is_skipped_once_holds_nobody_up_and_goes_when_it_can);
    tcase_add_test(
        tests, a_version_outlasts_a_restart_but_not_a_touch_or_a_return_from_the_sent_directory);
    tcase_add_test(tests, a_hard_link_that_comes_and_goes_makes_no_new_version);
    tcase_add_test(tests, a_version_is_computed_as_it_always_was);
}
