/* The receive directory is the one that its path leads to, whoever owns it and however full it is.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

int real_fstat(int fd, struct stat *status) __asm__("__real_fstat64");
int real_fchmod(int fd, mode_t mode) __asm__("__real_fchmod");
int real_fstatvfs(int fd, struct statvfs *status) __asm__("__real_fstatvfs64");
int real_renameat(int from, const char *old, int to, const char *new) __asm__("__real_renameat");
ssize_t real_pwritev(int fd, const struct iovec *pieces, int count,
                     off_t offset) __asm__("__real_pwritev64");

int spy_fstat(int fd, struct stat *status) __asm__("__wrap_fstat64");
int spy_fchmod(int fd, mode_t mode) __asm__("__wrap_fchmod");
int spy_fchown(int fd, uid_t user, gid_t group) __asm__("__wrap_fchown");
int spy_fstatvfs(int fd, struct statvfs *status) __asm__("__wrap_fstatvfs64");
int spy_renameat(int from, const char *old, int to, const char *new) __asm__("__wrap_renameat");
int spy_renameat2(int from, const char *old, int to, const char *new,
                  unsigned flags) __asm__("__wrap_renameat2");
ssize_t spy_pwritev(int fd, const struct iovec *pieces, int count,
                    off_t offset) __asm__("__wrap_pwritev64");

static enum {
    OURS,
    SQUASHED,
    FORCED_WITH_MODES,
    STRANGERS
} owner;
static bool forbids_set_gid;
static atomic_bool is_other_device; /* the former staging directory */
static atomic_bool moves_at_rename;

/* The disk is full for as long as this file is there, once so many bytes have been written. */
static char ballast[PATH_MAX];
static atomic_long room;
static int full_error;

int spy_fstat(int fd, struct stat *status)
{
    int result = real_fstat(fd, status);
    if (result == 0 && owner != OURS && (owner != STRANGERS || S_ISDIR(status->st_mode)))
        status->st_uid = geteuid() + 1;
    if (result == 0 && owner == FORCED_WITH_MODES)
        status->st_mode |= 0755;
    return result;
}

int spy_fchmod(int fd, mode_t mode)
{
    errno = EPERM;
    return owner == FORCED_WITH_MODES || (forbids_set_gid && mode & S_ISGID)
               ? -1
               : real_fchmod(fd, mode);
}

int spy_fchown(int fd, uid_t user, gid_t group)
{
    (void)fd, (void)user, (void)group;
    errno = EPERM;
    return -1;
}

int spy_fstatvfs(int fd, struct statvfs *status)
{
    int result = real_fstatvfs(fd, status);
    if (full_error == ENOSPC && exists(ballast))
        status->f_bfree = status->f_bavail = 0;
    return result;
}

ssize_t spy_pwritev(int fd, const struct iovec *pieces, int count, off_t offset)
{
    long size = (long)pieces->iov_len;
    if (full_error && exists(ballast) && atomic_fetch_sub(&room, size) < size) {
        errno = full_error;
        return -1;
    }
    return real_pwritev(fd, pieces, count, offset);
}

int spy_renameat(int from, const char *old, int to, const char *new)
{
    errno = EXDEV;
    return is_other_device && from != to ? -1 : real_renameat(from, old, to, new);
}

int spy_renameat2(int from, const char *old, int to, const char *new, unsigned flags)
{
    (void)flags;
    if (atomic_exchange(&moves_at_rename, false) &&
        (rename("in", "old") != 0 || mkdir("in", 0755) != 0))
        abort();
    return real_renameat(from, old, to, new);
}

enum {
    RENAMED,
    RELINKED,
    RENAMED_ONLY,
    REMOVED,
    CHANGES
};

static void prepare_change(int change)
{
    ck_assert(change != RELINKED || (mkdir("old", 0755) == 0 && symlink("old", "in") == 0));
}

static void make_change(int change)
{
    if (change == RELINKED) {
        ck_assert(mkdir("new", 0755) == 0 && symlink("new", "link") == 0 &&
                  rename("link", "in") == 0);
        return;
    }
    ck_assert_int_eq(rename("in", "old"), 0);
    if (change == REMOVED)
        remove_tree("old");
    ck_assert(change == RENAMED_ONLY || mkdir("in", 0755) == 0);
}

static struct transfer *signed_file(const char *path, const char *text, uint64_t serial)
{
    struct transfer *file = file_of(path, text, strlen(text), 1);
    file->entry.serial = file->entry.version = serial;
    return file;
}

START_TEST(files_the_ledger_and_the_receipts_follow_the_path)
{
    rig.settings.trust.count = 1;
    prepare_change(_i);
    ck_assert_int_eq(deliver(signed_file("before", "5", 5)), OUTCOME_PUBLISHED);
    make_change(_i);
    ck_assert(deliver(signed_file("after", "6", 6)) == OUTCOME_PUBLISHED &&
              holds("in/after", "6", 1));
    ck_assert(rig_logged(_i == RENAMED_ONLY ? "has been made anew" : "was replaced, moved or"));
    rig_stop();
    ck_assert_int_eq(deliver(signed_file("before", "4", 4)), OUTCOME_REFUSED);
    ck_assert(deliver(signed_file("before", "5", 5)) == OUTCOME_IN_PLACE && !exists("in/before"));
}
END_TEST

START_TEST(a_file_under_way_goes_on_into_the_new_directory)
{
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    transfer_complete(file, 0);
    rig_settle();
    make_change(RENAMED);
    is_other_device = _i & 1;
    ck_assert(_i < 2 || deliver(file_of("other", "x", 1, 1)) == OUTCOME_PUBLISHED);
    transfer_complete(file, 1);
    ck_assert(transfer_finish(file) == OUTCOME_PUBLISHED && is_delivered(file));
    rig_stop();
    ck_assert(unlink("old/.freshet/lock") == 0 && rmdir("old/.freshet") == 0 && rmdir("old") == 0);
}
END_TEST

START_TEST(nothing_is_confirmed_in_a_directory_that_has_moved_during_the_commit)
{
    moves_at_rename = true;
    ck_assert(deliver(signed_file("file", "1", 1)) == OUTCOME_FAILED && !exists("old/file"));
    ck_assert(deliver(signed_file("file", "1", 1)) == OUTCOME_PUBLISHED && exists("in/file"));
}
END_TEST

START_TEST(the_command_still_gets_the_files_that_were_waiting)
{
    static const char *words[] = {
        "sh", "-c",
        ": >began; until [ -e go ] || [ ! -e log ]; do sleep 0.01; done; cat \"$0\" >>calls"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    prepare_change(RELINKED);
    deliver(file_of("a", "1", 1, 1));
    deliver(file_of("b", "2", 1, 1));
    while (!exists("began"))
        usleep(1000);
    make_change(RELINKED);
    deliver(file_of("c", "3", 1, 1));
    plant("go", "", 0);
    ck_assert(rig_stop() && holds("calls", "123", 3));
    ck_assert(unlink("in") == 0 && symlink("old", "in") == 0);
    ck_assert(rig_start() && rig_stop() && holds("calls", "123", 3));
}
END_TEST

START_TEST(the_command_finds_a_file_that_has_only_just_been_moved_with_its_directory)
{
    static const char script[] = "until [ -e go ] || [ ! -e log ]; do sleep 0.01; done; "
                                 "cat \"$0\" >>calls; [ -e old ] || mv in old";
    static const char *words[] = {"sh", "-c", script};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    deliver(file_of("a", "1", 1, 1));
    deliver(file_of("b", "2", 1, 1));
    plant("go", "", 0);
    ck_assert(rig_stop() && holds("calls", "12", 2));
}
END_TEST

START_TEST(a_queue_on_a_disk_that_is_mounted_late_is_taken_up)
{
    static const char *words[] = {"./command"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    ck_assert(deliver(file_of("a", "1", 1, 1)) == OUTCOME_PUBLISHED && !rig_stop());
    static const char script[] = "#!/bin/sh\ncat \"$1\" >>calls\n";
    plant("command", script, strlen(script));
    ck_assert(chmod("command", 0700) == 0 && rename("in", "disk") == 0 && rig_start());
    ck_assert(rename("in", "hidden") == 0 && rename("disk", "in") == 0);
    ck_assert_int_eq(deliver(file_of("b", "2", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert(rig_stop() && holds("calls", "12", 2));
}
END_TEST

START_TEST(the_queue_outlasts_the_removal_of_the_staging_directory_or_a_part_of_it)
{
    static const char *words[] = {"./no-such-program", "-c", "cat \"$0\" >>calls"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    ck_assert_int_eq(deliver(file_of("a", "1", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(rename(_i ? "in/.freshet" : "in/.freshet/lock", "gone"), 0);
    remove_tree("gone");
    ck_assert(transfer_open(file_of("b", "2", 1, 1)));
    while (!rig_logged(".freshet was removed"))
        event_base_loop(rig.base, EVLOOP_ONCE);
    rig_interrupt();
    words[0] = "sh";
    ck_assert(rig_start() && rig_stop() && holds("calls", "1", 1));
}
END_TEST

START_TEST(a_file_system_may_decide_the_owner_but_no_stranger_may_own_the_work)
{
    owner = SQUASHED + _i;
    ck_assert(rig_start() == (owner != STRANGERS));
    ck_assert(owner == STRANGERS ? rig_logged(".freshet is owned by user")
                                 : deliver(file_of("file", "x", 1, 1)) == OUTCOME_PUBLISHED);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_staging_directory_stays_shared_only_as_far_as_the_receive_directory_is)
{
    forbids_set_gid = true;
    ck_assert(mkdir("in", 0) == 0 && chmod("in", _i ? 02775 : 02755) == 0);
    ck_assert(mkdir("in/.freshet", 0) == 0 && chmod("in/.freshet", 02770) == 0 && rig_start());
    ck_assert_uint_eq(status_of("in/.freshet").st_mode & 07777, _i ? 02770 : 0700);
}
END_TEST

static void abandon_work(void)
{
    struct transfer *file = random_file("abandoned", 2 * LARGE, 1);
    ck_assert(transfer_open(file));
    transfer_send(file);
    transfer_close(file, true);
    rig_settle();
    snprintf(ballast, sizeof ballast, "%s", rig_staged_path("data"));
}

START_TEST(abandoned_work_gives_way_on_a_full_disk_but_not_to_an_announcement)
{
    static const uint8_t zeros[LARGE];
    abandon_work();
    if (_i % 2)
        rig_stop();
    struct transfer *file =
        _i / 2 == 0 ? random_file("file", LARGE, 1) : gzip_file("file", zeros, LARGE);
    if (_i / 2 == 2 && HAVE_BUNDLES)
        file = bundle_of_files((const char *[]){"file", NULL});
    room = _i / 2 ? (long)file->entry.transfer_length : 0;
    full_error = _i % 2 ? ENOSPC : EDQUOT;
    ck_assert(transfer_open(file) && exists(ballast));
    transfer_send(file);
    ck_assert(transfer_finish(file) == OUTCOME_PUBLISHED && exists("in/file"));
    ck_assert(rig_logged("abandoned work, as the disk is short") && !rig_logged("cannot"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, files_the_ledger_and_the_receipts_follow_the_path, 0, CHANGES);
    tcase_add_loop_test(tests, a_file_under_way_goes_on_into_the_new_directory, 0, 4);
    tcase_add_test(tests, nothing_is_confirmed_in_a_directory_that_has_moved_during_the_commit);
    tcase_add_test(tests, the_command_still_gets_the_files_that_were_waiting);
    tcase_add_loop_test(
        tests, the_queue_outlasts_the_removal_of_the_staging_directory_or_a_part_of_it, 0, 2);
    tcase_add_test(tests,
                   the_command_finds_a_file_that_has_only_just_been_moved_with_its_directory);
    tcase_add_test(tests, a_queue_on_a_disk_that_is_mounted_late_is_taken_up);
    tcase_add_loop_test(tests, a_file_system_may_decide_the_owner_but_no_stranger_may_own_the_work,
                        0, 3);
    tcase_add_loop_test(
        tests, a_staging_directory_stays_shared_only_as_far_as_the_receive_directory_is, 0, 2);
    tcase_add_loop_test(tests, abandoned_work_gives_way_on_a_full_disk_but_not_to_an_announcement,
                        0, 6);
}
