/* Ordered entries appear in the order in which they were finished, also after a setback. */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

ssize_t real_pread(int fd, void *bytes, size_t size, off_t offset) __asm__("__real_pread64");

int spy_fsync(int fd) __asm__("__wrap_fsync");
ssize_t spy_pread(int fd, void *bytes, size_t size, off_t offset) __asm__("__wrap_pread64");
int spy_renameat2(int from, const char *old, int to, const char *new,
                  unsigned flags) __asm__("__wrap_renameat2");

static char renames[64];   /* the first letter of each name */
static atomic_char doomed; /* its next rename fails */
static pthread_mutex_t rename_gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t hash_gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t sync_gate = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool is_renaming;
static atomic_bool is_syncing; /* a regular file */

static void pass(pthread_mutex_t *gate)
{
    pthread_mutex_lock(gate);
    pthread_mutex_unlock(gate);
}

int spy_fsync(int fd)
{
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode)) {
        is_syncing = true;
        pass(&sync_gate);
    }
    return 0;
}

ssize_t spy_pread(int fd, void *bytes, size_t size, off_t offset)
{
    if (size == 128 * KIB)
        pass(&hash_gate);
    return real_pread(fd, bytes, size, offset);
}

int spy_renameat2(int from, const char *old, int to, const char *new, unsigned flags)
{
    (void)flags;
    is_renaming = true;
    pass(&rename_gate);
    if (new[0] == doomed) {
        doomed = 0;
        errno = EIO;
        return -1;
    }
    renames[strlen(renames)] = new[0];
    return renameat(from, old, to, new);
}

static struct transfer *received(struct transfer *transfer)
{
    transfer->entry.ordered = true;
    ck_assert(transfer_open(transfer));
    transfer_send(transfer);
    return transfer;
}

static void finish_all(struct transfer **files)
{
    for (; files[1]; files++)
        transfer_request_finish(*files);
    ck_assert_int_eq(transfer_finish(*files), OUTCOME_PUBLISHED);
}

START_TEST(small_files_wait_for_a_large_one_unless_they_have_priority)
{
    struct transfer *urgent = file_of("urgent", "u", 1, 1);
    urgent->entry.priority = true;
    pthread_mutex_lock(&hash_gate);
    struct transfer *files[] = {
        received(random_file("large", LARGE, 1)), received(file_of("empty", "", 0, 1)),
        received(directory_at("directory")), received(link_at("symlink", "x")), NULL};
    for (struct transfer **at = files; *at; at++)
        transfer_request_finish(*at);
    ck_assert_int_eq(transfer_finish(received(urgent)), OUTCOME_PUBLISHED);
    ck_assert(!exists("in/empty") && !exists("in/directory") && !exists("in/symlink"));
    pthread_mutex_unlock(&hash_gate);
    ck_assert_int_eq(transfer_finish(received(file_of("small", "s", 1, 1))), OUTCOME_PUBLISHED);
    ck_assert(exists("in/directory") && exists("in/symlink"));
    ck_assert_str_eq(renames, "ules");
}
END_TEST

START_TEST(files_behind_a_corrupt_one_are_postponed_and_keep_their_content)
{
    struct transfer *bad = random_file("bad", 100, 1);
    bad->bytes[0] ^= 1;
    struct transfer *files[] = {received(bad), received(random_file("large", LARGE, 1)),
                                received(file_of("small", "s", 1, 1)), NULL};
    for (struct transfer **at = files; *at; at++)
        transfer_request_finish(*at);
    rig_await(&bad->ended);
    ck_assert(bad->outcome == OUTCOME_CORRUPT && files[1]->is_postponed && files[2]->is_postponed);
    if (_i) /* or else they are finished again while they are still being verified */
        ck_assert_int_eq(deliver(file_of("unordered", "u", 1, 1)), OUTCOME_PUBLISHED);

    bad->bytes[0] ^= 1;
    rig.storage.discard(rig.storage.context, bad->handle, 0);
    transfer_send(bad);
    finish_all(files);
    ck_assert_str_eq(renames, _i ? "ubls" : "bls");
    ck_assert(is_delivered(files[0]) && is_delivered(files[1]) && is_delivered(files[2]));
}
END_TEST

/* Those behind it are in the same commit, or wait for the next. */
START_TEST(files_behind_one_that_cannot_be_published_are_postponed)
{
    struct transfer *first = received(file_of("first", "1", 1, 1));
    struct transfer *files[] = {received(file_of("x", "2", 1, 1)),
                                received(file_of("y", "3", 1, 1)),
                                received(random_file("z", LARGE, 1)), NULL};
    files[1]->entry.version = 1;
    rig.storage.set_attributes(rig.storage.context, files[1]->handle, &files[1]->entry);
    doomed = 'x';
    pthread_mutex_lock(&rename_gate);
    transfer_request_finish(first);
    if (_i)
        transfer_request_finish(files[0]);
    while (!is_renaming)
        event_base_loop(rig.base, EVLOOP_NONBLOCK);
    for (struct transfer **at = files + _i; *at; at++)
        transfer_request_finish(*at);
    rig_settle_hashing();
    pthread_mutex_unlock(&rename_gate);
    rig_await(&files[0]->ended);
    ck_assert(files[0]->outcome == OUTCOME_FAILED && files[1]->is_postponed &&
              files[2]->is_postponed);

    files[0] = received(again(files[0]));
    finish_all(files);
    ck_assert_str_eq(renames, "fxyz");
    ck_assert(is_delivered(files[1]) && is_delivered(files[2]) && rig_staged("") == 0);
}
END_TEST

START_TEST(a_file_that_is_refused_or_withdrawn_holds_nobody_up)
{
    struct transfer *files[] = {received(random_file("gone", LARGE, 1)),
                                received(file_of("next", "n", 1, 1))};
    ck_assert(_i || mkdir("in/gone", 0755) == 0);
    transfer_request_finish(files[0]);
    transfer_request_finish(files[1]);
    if (_i)
        transfer_close(files[0], false);
    rig_await(&files[1]->ended);
    ck_assert_str_eq(renames, "n");
}
END_TEST

#if HAVE_BUNDLES
START_TEST(no_member_of_a_bundle_overtakes_one_that_has_failed)
{
    struct transfer *bundle = received(bundle_of_files((const char *[]){"a", "b", "c", NULL}));
    doomed = 'b';
    ck_assert_int_eq(transfer_finish(bundle), OUTCOME_FAILED);
    ck_assert_str_eq(bundle->undelivered, "1 b;2 c;");
    ck_assert_int_eq(deliver(again(bundle)), OUTCOME_PUBLISHED);
    ck_assert_str_eq(renames, "abc");
}
END_TEST
#endif

START_TEST(a_file_in_place_gets_its_new_time_only_in_its_turn)
{
    struct transfer *file = random_file("marker", 10, 1);
    plant("in/marker", file->bytes, 10);
    received(file);
    ck_assert_int_eq(deliver(file_of("other", "o", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_ne(status_of("in/marker").st_mtime, MTIME);
    ck_assert(transfer_finish(file) == OUTCOME_IN_PLACE &&
              status_of("in/marker").st_mtime == MTIME);

    file = again(file);
    transfer_request_open(file);
    rig_await(&file->ended);
    ck_assert_int_eq(file->outcome, OUTCOME_IN_PLACE);
}
END_TEST

START_TEST(a_file_that_was_found_in_place_is_not_published_as_well)
{
    plant("in/file", "x", 1);
    struct transfer *file = file_of("file", "x", 1, 1);
    pthread_mutex_lock(&sync_gate);
    ck_assert(transfer_open(file));
    while (!is_syncing)
        event_base_loop(rig.base, EVLOOP_NONBLOCK);
    transfer_send(file);
    transfer_request_finish(file);
    rig_settle_hashing();
    ck_assert_int_eq(unlink("in/file"), 0);
    pthread_mutex_unlock(&sync_gate);
    rig_await(&file->ended);
    rig_stop();
    ck_assert(file->outcome == OUTCOME_IN_PLACE && !exists("in/file"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_file_that_was_found_in_place_is_not_published_as_well);
    tcase_add_test(tests, small_files_wait_for_a_large_one_unless_they_have_priority);
    tcase_add_loop_test(tests, files_behind_a_corrupt_one_are_postponed_and_keep_their_content, 0,
                        2);
    tcase_add_loop_test(tests, files_behind_one_that_cannot_be_published_are_postponed, 0, 2);
    tcase_add_loop_test(tests, a_file_that_is_refused_or_withdrawn_holds_nobody_up, 0, 2);
#if HAVE_BUNDLES
    tcase_add_test(tests, no_member_of_a_bundle_overtakes_one_that_has_failed);
#endif
    tcase_add_test(tests, a_file_in_place_gets_its_new_time_only_in_its_turn);
}
