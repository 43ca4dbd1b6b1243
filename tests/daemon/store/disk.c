/* Durability, faults of the disk, and limits. The linker wraps the calls that are watched. */
#include <errno.h>
#include <glob.h>
#include <linux/magic.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

ssize_t real_pwritev(int fd, const struct iovec *pieces, int count,
                     off_t offset) __asm__("__real_pwritev64");

int spy_fsync(int fd) __asm__("__wrap_fsync");
int spy_fdatasync(int fd) __asm__("__wrap_fdatasync");
int spy_syncfs(int fd) __asm__("__wrap_syncfs");
int spy_fstatfs(int fd, struct statfs *status) __asm__("__wrap_fstatfs64");
int spy_renameat2(int from, const char *old, int to, const char *new,
                  unsigned flags) __asm__("__wrap_renameat2");
ssize_t spy_pwritev(int fd, const struct iovec *pieces, int count,
                    off_t offset) __asm__("__wrap_pwritev64");

/* A letter for each sync of a File, Directory, Ledger or whole file System, and each Rename. */
static char calls[4096];
static atomic_size_t call_count;
static atomic_size_t writes;
static atomic_int write_error;
static atomic_int sync_error;
static atomic_bool writes_are_short;
static atomic_bool has_mount_point;
static pthread_mutex_t sync_gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t write_gate = PTHREAD_MUTEX_INITIALIZER;

static void pass(pthread_mutex_t *gate)
{
    pthread_mutex_lock(gate);
    pthread_mutex_unlock(gate);
}

static int note_sync(char letter)
{
    pass(&sync_gate);
    calls[call_count++ % sizeof calls] = letter;
    errno = sync_error;
    return errno ? -1 : 0;
}

int spy_fsync(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 ? note_sync(S_ISDIR(status.st_mode) ? 'D' : 'F') : -1;
}

int spy_fdatasync(int fd)
{
    return fd < 0 ? -1 : note_sync('L');
}

int spy_syncfs(int fd)
{
    return fd < 0 ? -1 : note_sync('S');
}

/* Whatever the tests run on. */
int spy_fstatfs(int fd, struct statfs *status)
{
    *status = (struct statfs){.f_type = EXT4_SUPER_MAGIC};
    return fd < 0 ? -1 : 0;
}

int spy_renameat2(int from, const char *old, int to, const char *new, unsigned flags)
{
    (void)flags;
    errno = EXDEV;
    if (has_mount_point && from != to)
        return -1;
    calls[call_count++ % sizeof calls] = 'R';
    return renameat(from, old, to, new);
}

ssize_t spy_pwritev(int fd, const struct iovec *pieces, int count, off_t offset)
{
    pass(&write_gate);
    writes++;
    errno = write_error;
    if (errno)
        return -1;
    if (writes_are_short)
        return pwrite(fd, pieces->iov_base, min64(pieces->iov_len, 700), offset);
    return real_pwritev(fd, pieces, count, offset);
}

static size_t count_calls(const char *letters)
{
    size_t count = 0;
    for (size_t i = 0; i < call_count; i++)
        count += strchr(letters, calls[i]) != NULL;
    return count;
}

static size_t count_paths(const char *pattern)
{
    glob_t found;
    size_t count = glob(pattern, 0, NULL, &found) == 0 ? found.gl_pathc : 0;
    globfree(&found);
    return count;
}

static struct transfer *numbered_file(int number, size_t size)
{
    char path[32];
    snprintf(path, sizeof path, "d%d/f%d", number / 100, number);
    return random_file(path, size, 1);
}

START_TEST(data_and_ledger_are_synced_before_the_rename_and_the_directory_after)
{
    rig.settings.trust.count = _i;
    ck_assert_int_eq(deliver(random_file("first", 10, 1)), OUTCOME_PUBLISHED);
    call_count = 0;
    struct transfer *file = random_file("file", 10, 1);
    file->entry.serial = 1;
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    calls[call_count] = '\0';
    ck_assert_str_eq(calls, _i ? "FLRD" : "FRD");
}
END_TEST

START_TEST(files_share_their_syncs_and_a_slow_sync_holds_up_no_symbols)
{
    enum {
        FILES = 300
    };
    struct transfer *files[FILES];
    ck_assert(rig_start());
    pthread_mutex_lock(&sync_gate);
    for (int i = 0; i < FILES; i++) {
        files[i] = numbered_file(i, 100);
        ck_assert(transfer_open(files[i]));
        transfer_send(files[i]);
        transfer_request_finish(files[i]);
    }
    struct transfer *large = random_file("large", LARGE, 1);
    ck_assert(transfer_open(large));
    transfer_send(large);
    rig_settle_hashing();
    ck_assert_int_ge(status_of(rig_staged_path("data")).st_size, LARGE);
    pthread_mutex_unlock(&sync_gate);

    ck_assert_int_eq(transfer_finish(large), OUTCOME_PUBLISHED);
    for (int i = 0; i < FILES; i++)
        ck_assert(files[i]->ended && is_delivered(files[i]));
    ck_assert_uint_ge(count_calls("S"), 1);
    ck_assert_uint_lt(count_calls("FDS"), FILES / 4);
}
END_TEST

START_TEST(a_file_that_is_published_during_a_stop_is_answered)
{
    struct transfer *file = random_file("file", 10, 1);
    ck_assert(transfer_open(file));
    transfer_send(file);
    pthread_mutex_lock(&sync_gate);
    transfer_request_finish(file);
    rig_settle_hashing();
    pthread_mutex_unlock(&sync_gate);
    rig_interrupt();
    ck_assert(file->ended && file->outcome == OUTCOME_PUBLISHED && is_delivered(file));
}
END_TEST

START_TEST(interleaved_blocks_are_written_in_large_pieces)
{
    struct transfer *file = random_file("file", 4000000, 4);
    ck_assert(transfer_open(file));
    for (uint32_t i = 0; i < 4000; i++) {
        struct placement placement = placement_of(file, i % 4, i / 4);
        struct span symbol = {file->bytes + placement.slot * SYMBOL_SIZE, SYMBOL_SIZE};
        ck_assert(rig.storage.write(rig.storage.context, file->handle, &placement, symbol));
    }
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
    ck_assert_uint_lt(writes, 60);
}
END_TEST

START_TEST(a_few_symbols_reach_the_disk_without_being_pushed)
{
    struct transfer *file = random_file("file", LARGE, 1);
    ck_assert(transfer_open(file));
    transfer_write_source(file, 0, 0, 3);
    while (store_backlog(rig.store) > 0 || writes == 0)
        event_base_loop(rig.base, EVLOOP_ONCE);
    ck_assert_int_eq(status_of(rig_staged_path("data")).st_size, 3 * SYMBOL_SIZE);
}
END_TEST

START_TEST(a_slow_disk_fills_the_queue_and_loses_nothing_that_was_taken)
{
    rig.settings.max_memory = 16 * MIB;
    struct transfer *file = random_file("file", 2 * LARGE, 1);
    ck_assert(transfer_open(file));
    pthread_mutex_lock(&write_gate);
    uint32_t taken = 0;
    for (struct placement placement = {0}; taken < k_of(file, 0);
         placement = placement_of(file, 0, ++taken)) {
        struct span symbol = {file->bytes + placement.slot * SYMBOL_SIZE, SYMBOL_SIZE};
        if (!rig.storage.write(rig.storage.context, file->handle, &placement, symbol))
            break;
    }
    ck_assert(taken > 3000 && taken < 4200 && store_backlog(rig.store) == 1);
    pthread_mutex_unlock(&write_gate);
    transfer_write_source(file, 0, taken, k_of(file, 0));
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(short_writes_are_completed)
{
    writes_are_short = true;
    ck_assert_int_eq(deliver(random_file("file", 200000, 2)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_full_disk_fails_the_file_until_there_is_room)
{
    struct transfer *file = random_file("file", _i ? LARGE : 10, 1);
    write_error = ENOSPC;
    ck_assert_int_eq(deliver(file), OUTCOME_FAILED);
    write_error = 0;
    ck_assert(!exists("in/file") && file->cause == CAUSE_NO_SPACE);
    ck_assert_int_eq(deliver(again(file)), OUTCOME_PUBLISHED);
    ck_assert(rig_logged("file: cannot ") && rig_logged("No space left on device"));
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_failed_sync_publishes_nothing)
{
    ck_assert_int_eq(deliver(random_file("first", 10, 1)), OUTCOME_PUBLISHED);
    sync_error = EIO;
    ck_assert_int_eq(deliver(random_file("file", 10, 1)), OUTCOME_FAILED);
    ck_assert(!exists("in/file") && rig_logged("file: cannot sync it to disk: Input/output"));
}
END_TEST

START_TEST(a_file_crosses_a_mount_point_whole)
{
    has_mount_point = true;
    struct transfer *file = random_file("mount/file", LARGE, 1);
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file) && status_of("in/mount/file").st_mtime == MTIME);
    ck_assert_ptr_nonnull(strstr(calls, "FR"));
    ck_assert(count_paths("in/mount/.fr*") == 0 && rig_staged("") == 0);
}
END_TEST

START_TEST(many_open_files_take_few_descriptors)
{
    enum {
        FILES = 150
    };
    struct transfer *files[FILES];
    ck_assert(rig_start());
    rig_settle(); /* since the first housekeeping opens the staging directory */
    size_t before = count_paths("/proc/self/fd/*");
    for (int i = 0; i < FILES; i++) {
        files[i] = numbered_file(i, 70000);
        ck_assert(transfer_open(files[i]));
        transfer_write_source(files[i], 0, 0, 30);
    }
    ck_assert_uint_eq(rig_staged("data"), FILES);
    ck_assert_uint_le(count_paths("/proc/self/fd/*") - before, 96);
    for (int i = 0; i < FILES; i++) {
        transfer_write_source(files[i], 0, 30, 70);
        ck_assert_int_eq(transfer_finish(files[i]), OUTCOME_PUBLISHED);
    }
    ck_assert_uint_eq(count_paths("/proc/self/fd/*"), before);
}
END_TEST

START_TEST(small_files_stay_in_memory_until_that_is_used_up)
{
    rig.settings.max_memory = 16 * MIB;
    enum {
        FILES = 50
    };
    struct transfer *files[FILES];
    for (int i = 0; i < FILES; i++) {
        files[i] = numbered_file(i, 60000);
        ck_assert(transfer_open(files[i]));
        transfer_send(files[i]);
        ck_assert(i > 20 || rig_staged("") == 0);
    }
    ck_assert_uint_ge(rig_staged(""), 15);
    for (int i = 0; i < FILES; i++)
        ck_assert_int_eq(transfer_finish(files[i]), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_block_that_cannot_fit_in_memory_is_refused_by_name)
{
    struct transfer *file = random_file("file", 1, 1);
    struct entry *entry = &file->entry;
    entry->oti.partition.symbol_size = 2000;
    entry->length = entry->transfer_length = entry->oti.partition.length =
        _i ? 110000000 : 82000000;
    ck_assert(transfer_open(file) == !_i);
    ck_assert(rig_logged("max-memory") == _i);
}
END_TEST

START_TEST(work_past_max_staging_is_turned_away_by_name)
{
    rig.settings.max_staging = 5 * MIB;
    struct transfer *huge = random_file("huge", 2 * LARGE, 1);
    ck_assert(!transfer_open(huge) && huge->outcome == OUTCOME_REFUSED);
    ck_assert(rig_logged("huge: refused: it takes 6291490 bytes, more than max-staging"));

    struct transfer *first = random_file("first", LARGE, 1);
    struct transfer *second = random_file("second", LARGE, 1);
    ck_assert(transfer_open(first));
    transfer_send(first);
    ck_assert_int_eq(deliver(second), OUTCOME_FAILED);
    ck_assert(rig_logged("second: no room now: unfinished work would pass max-staging"));
    ck_assert_int_eq(transfer_finish(first), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(again(second)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(files_arrive_again_after_the_staging_directory_was_removed)
{
    ck_assert_int_eq(deliver(random_file("before", 10, 1)), OUTCOME_PUBLISHED);

    /* Housekeeping may look at any moment, so the directory goes before the lock does. */
    ck_assert(rename("in/.freshet", "gone") == 0 && unlink("gone/lock") == 0 && rmdir("gone") == 0);
    while (!rig_logged(".freshet was removed"))
        event_base_loop(rig.base, EVLOOP_ONCE);
    ck_assert_int_eq(deliver(random_file("after", LARGE, 1)), OUTCOME_PUBLISHED);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, data_and_ledger_are_synced_before_the_rename_and_the_directory_after,
                        0, 2);
    tcase_add_test(tests, files_share_their_syncs_and_a_slow_sync_holds_up_no_symbols);
    tcase_add_test(tests, a_file_that_is_published_during_a_stop_is_answered);
    tcase_add_test(tests, interleaved_blocks_are_written_in_large_pieces);
    tcase_add_test(tests, a_few_symbols_reach_the_disk_without_being_pushed);
    tcase_add_test(tests, a_slow_disk_fills_the_queue_and_loses_nothing_that_was_taken);
    tcase_add_test(tests, short_writes_are_completed);
    tcase_add_loop_test(tests, a_full_disk_fails_the_file_until_there_is_room, 0, 2);
    tcase_add_test(tests, a_failed_sync_publishes_nothing);
    tcase_add_test(tests, a_file_crosses_a_mount_point_whole);
    tcase_add_test(tests, many_open_files_take_few_descriptors);
    tcase_add_test(tests, small_files_stay_in_memory_until_that_is_used_up);
    tcase_add_loop_test(tests, a_block_that_cannot_fit_in_memory_is_refused_by_name, 0, 2);
    tcase_add_test(tests, work_past_max_staging_is_turned_away_by_name);
    tcase_add_test(tests, files_arrive_again_after_the_staging_directory_was_removed);
}
