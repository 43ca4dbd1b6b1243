/* Nothing is confirmed before it is synced, or after a failure that may have cost it. */
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <linux/magic.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

int real_close(int fd) __asm__("__real_close");
int real_openat(int at, const char *name, int flags, ...) __asm__("__real_openat64");

int spy_close(int fd) __asm__("__wrap_close");
int spy_fsync(int fd) __asm__("__wrap_fsync");
int spy_fdatasync(int fd) __asm__("__wrap_fdatasync");
int spy_syncfs(int fd) __asm__("__wrap_syncfs");
int spy_sync_file_range(int fd, off_t offset, off_t size,
                        unsigned flags) __asm__("__wrap_sync_file_range");
int spy_fadvise(int fd, off_t offset, off_t size, int advice) __asm__("__wrap_posix_fadvise64");
int spy_fstatfs(int fd, struct statfs *status) __asm__("__wrap_fstatfs64");
int spy_openat(int at, const char *name, int flags, ...) __asm__("__wrap_openat64");
int spy_renameat2(int from, const char *old, int to, const char *new,
                  unsigned flags) __asm__("__wrap_renameat2");

/* Each call is noted as "CALL PATH", with the path from the top of the rig. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char calls[8192][80];
static size_t call_count;
static const char *doomed; /* one call that matches this pattern fails */
static int spared;         /* so many come before it */
static atomic_bool is_fuse;
static atomic_bool has_no_room_for_marks;
static atomic_bool has_mount_point;

static int note(const char *call, int fd)
{
    char link[32];
    char path[PATH_MAX] = {0};
    size_t top = strlen(rig.top);
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (top == 0 || readlink(link, path, sizeof path - 1) < 0 || strncmp(path, rig.top, top) != 0)
        return 0;
    pthread_mutex_lock(&lock);
    char *text = calls[call_count++ % COUNT(calls)];
    snprintf(text, sizeof *calls, "%.10s .%.60s", call, path + top);
    bool fails = doomed && fnmatch(doomed, text, 0) == 0 && spared-- == 0;
    if (fails)
        doomed = NULL;
    pthread_mutex_unlock(&lock);
    if (fails)
        errno = EIO;
    return fails ? -1 : 0;
}

int spy_close(int fd)
{
    int status = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY ? 0 : note("close", fd);
    return real_close(fd) | status;
}

int spy_fsync(int fd)
{
    return note("fsync", fd);
}

int spy_fdatasync(int fd)
{
    return note("fsync", fd);
}

int spy_syncfs(int fd)
{
    return note("syncfs", fd);
}

int spy_sync_file_range(int fd, off_t offset, off_t size, unsigned flags)
{
    (void)offset, (void)size;
    return note(flags == SYNC_FILE_RANGE_WRITE ? "writeback" : "wait", fd);
}

int spy_fadvise(int fd, off_t offset, off_t size, int advice)
{
    return offset == 0 && size == 0 && advice == POSIX_FADV_DONTNEED ? note("drop", fd) : 0;
}

int spy_fstatfs(int fd, struct statfs *status)
{
    *status = (struct statfs){.f_type = is_fuse ? FUSE_SUPER_MAGIC : EXT4_SUPER_MAGIC};
    return fd < 0 ? -1 : 0;
}

int spy_renameat2(int from, const char *old, int to, const char *new, unsigned flags)
{
    (void)flags;
    errno = EXDEV;
    return has_mount_point && from != to ? -1 : renameat(from, old, to, new);
}

int spy_openat(int at, const char *name, int flags, ...)
{
    if (!has_no_room_for_marks || !(flags & O_CREAT) || !strstr(name, "unsynced"))
        return real_openat(at, name, flags, 0600);
    errno = ENOSPC;
    return -1;
}

static void fail_later(const char *pattern, int after)
{
    pthread_mutex_lock(&lock);
    doomed = pattern;
    spared = after;
    pthread_mutex_unlock(&lock);
}

static void fail_next(const char *pattern)
{
    fail_later(pattern, 0);
}

static size_t count_calls(const char *pattern)
{
    size_t count = 0;
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < min64(call_count, COUNT(calls)); i++)
        count += fnmatch(pattern, calls[i], 0) == 0;
    pthread_mutex_unlock(&lock);
    return count;
}

static void assert_fails(struct transfer *transfer, enum outcome outcome)
{
    ck_assert_int_eq(deliver(transfer), outcome);
    ck_assert_int_eq(transfer->cause, CAUSE_IO_ERROR);
}

static struct transfer *deep_entry(int kind)
{
    if (kind == 0)
        return file_of("a/b/x", "x", 1, 1);
    return kind == 1 ? directory_at("a/b/x") : link_at("a/b/x", "y");
}

START_TEST(an_entry_is_synced_with_the_directories_that_lead_to_it)
{
    bool is_in_place = _i / 3;
    if (is_in_place) {
        ck_assert_int_eq(deliver(deep_entry(_i % 3)), OUTCOME_PUBLISHED);
        rig_stop();
        call_count = 0;
    }
    ck_assert_int_eq(deliver(deep_entry(_i % 3)),
                     is_in_place ? OUTCOME_IN_PLACE : OUTCOME_PUBLISHED);
    ck_assert(count_calls("fsync .") && count_calls("fsync ./in"));
    ck_assert(count_calls("fsync ./in/a") && count_calls("fsync ./in/a/b"));
    ck_assert(_i == 0 || _i % 3 == 2 || count_calls("fsync ./in/a/b/x"));
}
END_TEST

static const struct {
    const char *call;
    size_t size;
    bool gzip;
} mishaps[] = {
    {"close */.freshet/*.0", 10, false},
    {"fsync */.freshet/*.0", 10, false},
    {"close *.data", LARGE, false},
    {"fsync *.data", LARGE, false},
    {"writeback *.data", LARGE, false},
    {"close */.freshet/*.0", LARGE, true},
    {"writeback */.freshet/*.0", LARGE, true},
};

START_TEST(staged_data_is_written_again_after_a_failed_close_or_sync)
{
    struct transfer *file = random_file("file", mishaps[_i].size, mishaps[_i].size / MIB + 1);
    if (mishaps[_i].gzip)
        file = gzip_file("file", file->bytes, LARGE);
    fail_next(mishaps[_i].call);
    ck_assert(transfer_open(file));
    for (uint32_t block = 0; block < file->entry.oti.partition.blocks; block++) {
        transfer_complete(file, block);
        rig_settle();
    }
    ck_assert(transfer_finish(file) == OUTCOME_FAILED && file->cause == CAUSE_IO_ERROR);
    rig_stop();
    ck_assert(!exists("in/file") && rig_staged(mishaps[_i].gzip ? "0" : "") == 0);
    ck_assert_int_eq(deliver(again(file)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(work_is_not_kept_if_any_close_fails_on_the_way_out)
{
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    transfer_write_source(file, 0, 0, 10);
    rig_settle();
    fail_later("close *.data", _i);
    rig_interrupt();
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(work_is_resumed_from_the_disk_and_not_from_the_page_cache)
{
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    transfer_complete(file, 0);
    rig_interrupt();
    fail_next(_i ? "wait *.data" : NULL);
    file = again(file);
    ck_assert(transfer_open(file) && count_calls("drop *.data"));
    ck_assert_uint_eq(file->restored_blocks, !_i);
}
END_TEST

enum {
    CROWD = 40 /* more than keep their descriptors */
};

static void begin_crowd(struct transfer *files[CROWD])
{
    for (int i = 0; i < CROWD; i++) {
        char path[16];
        snprintf(path, sizeof path, "%d", i);
        files[i] = random_file(path, 70000, 1);
        ck_assert(transfer_open(files[i]));
        transfer_write_source(files[i], 0, 0, 30);
    }
    rig_settle();
}

static enum outcome finish_one(struct transfer *file)
{
    transfer_write_source(file, 0, 30, 70);
    return transfer_finish(file);
}

START_TEST(an_error_is_not_lost_with_a_descriptor_that_had_to_make_room)
{
    struct transfer *files[CROWD];
    fail_next("close *.data");
    begin_crowd(files);
    ck_assert_int_eq(finish_one(files[0]), OUTCOME_FAILED);
    ck_assert_int_eq(finish_one(files[1]), OUTCOME_PUBLISHED);
    ck_assert_uint_eq(rig_staged("data"), CROWD - 2);
}
END_TEST

START_TEST(a_file_that_kept_no_descriptor_is_synced_in_a_way_that_misses_no_error)
{
    struct transfer *files[CROWD];
    is_fuse = _i;
    begin_crowd(files);
    for (int i = 0; i < CROWD - 1; i++)
        transfer_write_source(files[i], 0, 30, 31);
    rig_settle();
    ck_assert((count_calls("fsync *.data") > 0) == is_fuse);
    ck_assert_int_eq(finish_one(files[CROWD - 1]), OUTCOME_PUBLISHED);
    ck_assert_uint_eq(count_calls("syncfs *"), !is_fuse);
}
END_TEST

START_TEST(a_failed_syncfs_spoils_all_that_was_staged)
{
    struct transfer *files[CROWD];
    begin_crowd(files);
    fail_next("syncfs *");
    ck_assert_int_eq(finish_one(files[CROWD - 1]), OUTCOME_FAILED);
    ck_assert_int_eq(finish_one(files[CROWD - 2]), OUTCOME_FAILED);
    ck_assert_int_eq(deliver(again(files[CROWD - 1])), OUTCOME_PUBLISHED);
    rig_interrupt();
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_file_whose_directory_was_not_synced_is_published_again_and_the_command_runs)
{
    static const char *words[] = {"sh", "-c", "cat \"$0\" >> calls"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    has_no_room_for_marks = _i == 2;
    plant("in/file", "old", 3);
    fail_next("fsync ./in");
    assert_fails(file_of("file", "x", 1, 1), OUTCOME_FAILED);
    rig_stop();
    usleep(20000); /* past a tick of the file system's clock */
    rig.settings.existing = _i == 1 ? EXISTING_KEEP : EXISTING_REPLACE;
    ck_assert_int_eq(deliver(file_of("file", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert(has_no_room_for_marks || deliver(file_of("file", "x", 1, 1)) == OUTCOME_IN_PLACE);
    rig_stop();
    ck_assert(holds("calls", "x", 1));
}
END_TEST

START_TEST(a_failed_sync_of_a_directory_also_spoils_the_other_new_names_in_it)
{
    bool is_recent = _i == 0;
    ck_assert(mkdir("in", 0755) == 0 && symlink("y", "in/link") == 0);
    fail_next("fsync ./in");
    assert_fails(file_of("file", "x", 1, 1), OUTCOME_FAILED);
    rig_stop();
    struct timespec later[] = {{.tv_nsec = UTIME_OMIT}, {.tv_sec = time(NULL) + 3600}};
    ck_assert(is_recent || utimensat(AT_FDCWD, "in/.freshet/unsynced-recent", later, 0) == 0);
    ck_assert_int_eq(deliver(link_at("link", "y")),
                     is_recent ? OUTCOME_PUBLISHED : OUTCOME_IN_PLACE);
}
END_TEST

START_TEST(a_file_in_place_is_read_from_the_disk_and_replaced_if_its_sync_fails)
{
    static const char *const failures[] = {NULL, "wait ./in/file", "fsync ./in/file"};
    struct transfer *file = random_file("file", LARGE, 1);
    file->entry.attributes.has_mtime = false;
    file->entry.digest = _i / 3 ? DIGEST_NONE : DIGEST_KNOWN;
    plant("in/file", file->bytes, LARGE);
    fail_next(failures[_i % 3]);
    enum outcome outcome = deliver(file);
    if (_i == 5) {
        ck_assert_int_eq(outcome, OUTCOME_FAILED);
        outcome = deliver(again(file));
    }
    ck_assert_int_eq(outcome, _i % 3 ? OUTCOME_PUBLISHED : OUTCOME_IN_PLACE);
    ck_assert(count_calls("drop ./in/file") && is_delivered(file));
}
END_TEST

START_TEST(a_receive_directory_that_is_not_durable_confirms_nothing)
{
    ck_assert_int_eq(mkdir("in", 0755), 0);
    fail_next("fsync .");
    assert_fails(file_of("file", "x", 1, 1), OUTCOME_FAILED);
    ck_assert_int_eq(deliver(file_of("file", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_uint_eq(count_calls("fsync ."), 2);
}
END_TEST

START_TEST(a_new_receive_directory_that_cannot_be_synced_is_removed)
{
    static char deep[] = "in/a/b/";
    rig.settings.directory = deep;
    ck_assert_int_eq(mkdir("in", 0755), 0);
    fail_next("fsync ./in");
    ck_assert(!rig_start() && rmdir("in") == 0);
}
END_TEST

START_TEST(new_names_are_taken_back_after_a_failed_sync)
{
    ck_assert(mkdir("in", 0755) == 0 && mkdir("in/a", 0755) == 0);
    fail_next("fsync ./in/a");
    assert_fails(deep_entry(_i), OUTCOME_FAILED);
    ck_assert_int_eq(rmdir("in/a"), 0);
}
END_TEST

START_TEST(a_serial_whose_sync_failed_is_not_left_in_the_ledger)
{
    rig.settings.trust.count = 1;
    ck_assert(rig_start());
    fail_next("fsync */ledger");
    struct transfer *file = file_of("file", "x", 1, 1);
    file->entry.serial = 5;
    assert_fails(file, OUTCOME_FAILED);
    file = again(file);
    file->entry.serial = 4;
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_copy_to_another_file_system_is_checked)
{
    has_mount_point = true;
    fail_next(_i ? "close ./in/mount/*" : "fsync ./in/mount/*");
    assert_fails(file_of("mount/file", "x", 1, 1), OUTCOME_FAILED);
    ck_assert_int_eq(rmdir("in/mount"), 0);
}
END_TEST

START_TEST(a_stream_that_may_have_lost_data_is_given_up)
{
    static const char *const failures[] = {"close */*.1", "writeback */*.1", "fsync */*.1"};
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    fail_next(failures[_i]);
    assert_fails(chunk(1, 4, "two", true), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(chunk(1, 4, "two", true)), OUTCOME_REFUSED);
    ck_assert(!exists("in/stream"));
}
END_TEST

START_TEST(a_chunk_whose_staging_file_has_failed_can_come_again)
{
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    fail_next("wait */*.2");
    assert_fails(chunk(1, 4, "two", true), OUTCOME_FAILED);
    ck_assert_int_eq(deliver(chunk(1, 4, "two", true)), OUTCOME_PUBLISHED);
    ck_assert(holds("in/stream", "one two", 7));
}
END_TEST

START_TEST(standard_output_that_is_a_file_is_synced_before_the_end_is_confirmed)
{
    static const char *const failures[] = {"fsync ./output", "close ./output", "fsync .",
                                           "wait ./freshet-*"};
    static char dash[] = "-";
    rig.settings.directory = dash;
    int output = open("output", O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    fflush(stdout);
    ck_assert(setenv("TMPDIR", ".", 1) == 0 && dup2(output, STDOUT_FILENO) >= 0);
    ck_assert_int_eq(deliver(chunk(1, 0, "one ", false)), OUTCOME_PUBLISHED);
    fail_next(failures[_i]);
    assert_fails(chunk(1, 4, "two", true), OUTCOME_REFUSED);
    assert_fails(file_of("next", "x", 1, 1), OUTCOME_REFUSED);
}
END_TEST

static const char *const members[] = {"a", "b", "c", "d", "e", "f", "g", "h", "i", "j", NULL};

START_TEST(syncfs_is_not_trusted_on_fuse)
{
    is_fuse = _i;
    ck_assert_int_eq(deliver(bundle_of_files(members)), OUTCOME_PUBLISHED);
    ck_assert_uint_eq(count_calls("syncfs *"), !is_fuse);
    ck_assert_uint_eq(count_calls("fsync */.freshet/*"), is_fuse ? 10 : 0);
    ck_assert_uint_eq(count_calls("fsync ./in/?"), is_fuse ? 10 : 0);
}
END_TEST

START_TEST(a_member_whose_close_or_sync_fails_costs_no_other)
{
    is_fuse = true;
    fail_next(_i ? "close */*.2" : "fsync */*.2");
    struct transfer *bundle = bundle_of_files(members);
    assert_fails(bundle, OUTCOME_FAILED);
    ck_assert_str_eq(bundle->undelivered, "1 b;");
    ck_assert(bundle->bundle.published == 9 && !exists("in/b"));
}
END_TEST

/* With a command, each copy's directory is synced before its rename, and so between the two. */
START_TEST(a_failed_sync_below_a_mount_point_costs_the_names_that_came_before)
{
    static const char *words[] = {"true"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    has_mount_point = true;
    ck_assert(mkdir("in", 0755) == 0 && mkdir("in/mount", 0755) == 0);
    fail_later("fsync ./in/mount", 1);
    struct transfer *bundle = bundle_of_files((const char *[]){"mount/a", "mount/b", NULL});
    assert_fails(bundle, OUTCOME_FAILED);
    ck_assert(bundle->bundle.published == 0 && !exists("in/mount/a"));
}
END_TEST

START_TEST(nothing_is_published_from_a_bundle_whose_staging_file_has_failed)
{
    fail_next("wait */*.0");
    struct transfer *bundle = bundle_of_files(members);
    assert_fails(bundle, OUTCOME_FAILED);
    ck_assert(!bundle->unpacked && !exists("in/a"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, an_entry_is_synced_with_the_directories_that_lead_to_it, 0, 6);
    tcase_add_loop_test(tests, staged_data_is_written_again_after_a_failed_close_or_sync, 0,
                        COUNT(mishaps));
    tcase_add_loop_test(tests, work_is_not_kept_if_any_close_fails_on_the_way_out, 0, 2);
    tcase_add_loop_test(tests, work_is_resumed_from_the_disk_and_not_from_the_page_cache, 0, 2);
    tcase_add_test(tests, an_error_is_not_lost_with_a_descriptor_that_had_to_make_room);
    tcase_add_loop_test(
        tests, a_file_that_kept_no_descriptor_is_synced_in_a_way_that_misses_no_error, 0, 2);
    tcase_add_test(tests, a_failed_syncfs_spoils_all_that_was_staged);
    tcase_add_loop_test(
        tests, a_file_whose_directory_was_not_synced_is_published_again_and_the_command_runs, 0, 3);
    tcase_add_loop_test(tests, a_failed_sync_of_a_directory_also_spoils_the_other_new_names_in_it,
                        0, 2);
    tcase_add_loop_test(tests, a_file_in_place_is_read_from_the_disk_and_replaced_if_its_sync_fails,
                        0, 6);
    tcase_add_test(tests, a_receive_directory_that_is_not_durable_confirms_nothing);
    tcase_add_test(tests, a_new_receive_directory_that_cannot_be_synced_is_removed);
    tcase_add_loop_test(tests, new_names_are_taken_back_after_a_failed_sync, 0, 3);
    tcase_add_test(tests, a_serial_whose_sync_failed_is_not_left_in_the_ledger);
    tcase_add_loop_test(tests, a_copy_to_another_file_system_is_checked, 0, 2);
    tcase_add_loop_test(tests, a_stream_that_may_have_lost_data_is_given_up, 0, 3);
    tcase_add_test(tests, a_chunk_whose_staging_file_has_failed_can_come_again);
    tcase_add_loop_test(tests, standard_output_that_is_a_file_is_synced_before_the_end_is_confirmed,
                        0, 4);
    if (!HAVE_BUNDLES)
        return;
    tcase_add_loop_test(tests, syncfs_is_not_trusted_on_fuse, 0, 2);
    tcase_add_loop_test(tests, a_member_whose_close_or_sync_fails_costs_no_other, 0, 2);
    tcase_add_test(tests, a_failed_sync_below_a_mount_point_costs_the_names_that_came_before);
    tcase_add_test(tests, nothing_is_published_from_a_bundle_whose_staging_file_has_failed);
}
