/* Each file is handed over once: to the exec command, and to a consumer that takes it away. */
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

#define NOTE "printf '%s=%s ' \"${1##*/}\" \"$(cat \"$1\")\" >>calls"
#define TAKE NOTE "; rm \"$1\""
#define GATE ": >began; until [ -e go ] || [ ! -e log ]; do sleep 0.01; done; "

int spy_renameat2(int from, const char *old, int to, const char *new,
                  unsigned flags) __asm__("__wrap_renameat2");

int spy_fsync(int fd) __asm__("__wrap_fsync");
int spy_fdatasync(int fd) __asm__("__wrap_fdatasync");
int spy_syncfs(int fd) __asm__("__wrap_syncfs");
int real_timedwait(pthread_cond_t *condition, pthread_mutex_t *lock,
                   const struct timespec *deadline) __asm__("__real_pthread_cond_timedwait");
int spy_timedwait(pthread_cond_t *condition, pthread_mutex_t *lock,
                  const struct timespec *deadline) __asm__("__wrap_pthread_cond_timedwait");

static enum {
    LIVES,
    DIES_BEFORE_RENAME,
    DIES_AFTER_RENAME
} doom;
static bool has_mount_point;
static atomic_bool is_impatient;

/* No power is cut here, so the disk is spared. */
int spy_fsync(int fd)
{
    return fcntl(fd, F_GETFD) < 0 ? -1 : 0;
}

int spy_fdatasync(int fd)
{
    return spy_fsync(fd);
}

int spy_syncfs(int fd)
{
    return spy_fsync(fd);
}

int spy_timedwait(pthread_cond_t *condition, pthread_mutex_t *lock, const struct timespec *deadline)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return is_impatient && deadline->tv_sec > now.tv_sec + 1
               ? ETIMEDOUT
               : real_timedwait(condition, lock, deadline);
}

int spy_renameat2(int from, const char *old, int to, const char *new, unsigned flags)
{
    (void)flags;
    errno = EXDEV;
    if (has_mount_point && from != to)
        return -1;
    int result = doom == DIES_BEFORE_RENAME ? 0 : renameat(from, old, to, new);
    if (doom != LIVES)
        raise(SIGKILL);
    return result;
}

static bool calls_are(const char *text)
{
    return *text ? holds("calls", text, strlen(text)) : !exists("calls");
}

static void await_hook(void)
{
    while (store_awaits_hook(rig.store))
        usleep(1000);
}

static void await_file(const char *path)
{
    while (!exists(path))
        usleep(1000);
}

static void await_log(const char *text)
{
    while (!rig_logged(text))
        event_base_loop(rig.base, EVLOOP_NONBLOCK), usleep(1000);
}

static struct transfer *version_of(const char *path, const char *text, uint64_t version)
{
    struct transfer *file = file_of(path, text, strlen(text), 1);
    file->entry.version = version;
    return file;
}

static void begin_delivery(struct transfer *file)
{
    ck_assert(transfer_open(file));
    transfer_send(file);
    transfer_request_finish(file);
}

/* The caller goes on as a receiver that is going to be killed, or once that has happened. */
static bool is_doomed_receiver(void)
{
    pid_t child = fork();
    if (child == 0)
        return event_reinit(rig.base) == 0;
    int status;
    ck_assert(waitpid(child, &status, 0) == child && WIFSIGNALED(status));
    return false;
}

static off_t size_of_queue(void)
{
    glob_t found;
    ck_assert(glob("in/.freshet/queue-????????????????", 0, NULL, &found) == 0);
    ck_assert_uint_eq(found.gl_pathc, 1);
    off_t size = status_of(found.gl_pathv[0]).st_size;
    globfree(&found);
    return size;
}

/* The command */

static void run_for_each(const char *script)
{
    static const char *words[] = {"sh", "-c", NULL, "hook"};
    words[2] = script;
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
}

START_TEST(the_command_gets_each_published_file_as_data_one_at_a_time)
{
    run_for_each("mkdir busy && until [ -e go ] || [ ! -e log ]; do sleep 0.01; done && "
                 "printf '%s|' \"$1\" \"$(cat \"$1\")\" >> calls; rmdir busy");
    deliver(file_of("-a; $(touch injected)\n", "one", 3, 1));
    deliver(directory_at("d"));
    deliver(link_at("d/link", "b"));
    deliver(file_of("d/b", "two", 3, 1));
    deliver(file_of("d/b", "two", 3, 1));
    plant("go", "", 0);
    ck_assert(rig_stop());
    char expected[3 * PATH_MAX];
    snprintf(expected, sizeof expected, "%s/in/-a; $(touch injected)\n|one|%s/in/d/b|two|", rig.top,
             rig.top);
    ck_assert(holds("calls", expected, strlen(expected)) && !exists("injected"));
}
END_TEST

START_TEST(a_command_that_fails_or_cannot_start_is_reported_and_counted)
{
    run_for_each("kill -TERM $$");
    deliver(file_of("a", "a", 1, 1));
    ck_assert(!rig_stop() && rig_logged("in/a: the exec command died of signal 15"));

    ck_assert(rig_start());
    static char missing[] = "./no-such-program";
    rig.settings.exec = (struct string_list){(char *[]){missing}, 1};
    ck_assert(!rig_logged("exec names no program"));
    store_reload(rig.store, &rig.settings);
    await_log("./no-such-program: exec names no program that can be run");
    deliver(file_of("b", "b", 1, 1));
    ck_assert(!rig_stop() && rig_logged("cannot run ./no-such-program for it: No such file"));

    /* It has not run, so the file waits for a command that can. */
    run_for_each(NOTE);
    ck_assert(rig_start() && rig_stop() && calls_are("b=b "));
}
END_TEST

START_TEST(each_command_that_does_not_succeed_is_counted)
{
    signal(SIGCHLD, SIG_IGN);
    run_for_each(". \"$1\"");
    deliver(file_of("succeeds", "exit 0", 6, 1));
    deliver(file_of("fails", "exit 3", 6, 1));
    deliver(file_of("dies", "kill $$", 7, 1));
    await_hook();
    ck_assert_uint_eq(store_failed_hooks(rig.store), 2);
}
END_TEST

/* The first command is running when the stop comes, and ends only after that. */
static void stop_with_a_backlog(const char *script)
{
    static char whole[256];
    snprintf(whole, sizeof whole,
             "[ -e began ] || { : >began; until [ -e go ]; do sleep 0.01; done; sleep 0.2; }; %s",
             script);
    run_for_each(whole);
    deliver(file_of("a", "1", 1, 1));
    deliver(file_of("b", "2", 1, 1));
    deliver(file_of("c", "3", 1, 1));
    await_file("began");
    plant("go", "", 0);
    ck_assert(rig_interrupt() && exists("calls") && !rig_logged("stopping before"));
}

START_TEST(a_stop_lets_the_command_finish_and_the_next_start_runs_the_rest)
{
    stop_with_a_backlog(TAKE);
    if (_i)
        run_for_each(NOTE);
    ck_assert(rig_start() && rig_stop() && calls_are("a=1 b=2 c=3 "));
    ck_assert(rig_start() && rig_stop() && calls_are("a=1 b=2 c=3 "));
    ck_assert_int_eq(size_of_queue(), 28);
}
END_TEST

START_TEST(a_stop_ends_a_command_that_hangs_and_the_next_start_runs_it_again)
{
    run_for_each(GATE NOTE);
    deliver(file_of("a", "1", 1, 1));
    await_file("began");
    is_impatient = true;
    ck_assert(rig_interrupt() && rig_logged("giving the exec command") &&
              rig_logged("stopping before"));
    plant("go", "", 0);
    ck_assert(rig_start() && rig_stop() && calls_are("a=1 "));
}
END_TEST

START_TEST(receivers_that_share_a_directory_keep_to_their_own_queues)
{
    run_for_each("echo wrong >>calls");
    ck_assert(rig_start());
    struct store *other = rig.store;
    run_for_each("./no-such-program");
    rig.settings.exec.count = 1;
    rig.settings.exec.items += 2;
    ck_assert(rig_start() && deliver(file_of("a", "1", 1, 1)) == OUTCOME_PUBLISHED);
    ck_assert(!rig_stop());
    store_free(other);

    run_for_each("echo wrong >>calls");
    ck_assert(rig_start() && rig_stop());
    rig.settings.exec.count = 0;
    ck_assert(rig_start() && rig_stop() && calls_are(""));
    ck_assert(rig_logged("for the exec command of another receiver"));
    run_for_each(NOTE);
    ck_assert(rig_start() && rig_stop() && calls_are("a=1 "));
}
END_TEST

START_TEST(a_name_that_is_published_again_while_it_waits_runs_once_at_the_later_place)
{
    run_for_each(GATE NOTE);
    deliver(version_of("first", "0", 1));
    deliver(version_of("list", "1", 2));
    deliver(version_of("data", "2", 3));
    ck_assert_int_eq(deliver(version_of("list", _i ? "1" : "3", 4)),
                     _i ? OUTCOME_IN_PLACE : OUTCOME_PUBLISHED);
    plant("go", "", 0);
    ck_assert(rig_stop() && calls_are(_i ? "first=0 data=2 list=1 " : "first=0 data=2 list=3 "));
}
END_TEST

START_TEST(a_later_version_is_not_renamed_under_the_command_even_of_a_killed_receiver)
{
    run_for_each(GATE TAKE);
    if (!_i || is_doomed_receiver()) {
        deliver(version_of("file", "old", 1));
        await_file("began");
        if (_i)
            raise(SIGKILL);
    }
    struct transfer *later = version_of("file", "later", 2);
    begin_delivery(later);
    await_log("file: waits for the exec command");
    ck_assert(!later->ended && holds("in/file", "old", 3));
    plant("go", "", 0);
    rig_await(&later->ended);
    ck_assert(rig_stop() && calls_are("file=old file=later "));
}
END_TEST

START_TEST(a_version_that_waits_for_the_command_holds_up_only_what_may_not_overtake_it)
{
    run_for_each(GATE TAKE);
    deliver(version_of("file", "old", 1));
    await_file("began");
    struct transfer *later = version_of("file", "later", 2);
    struct transfer *marker = version_of("marker", "m", 3);
    struct transfer *urgent = version_of("urgent", "u", 4);
    later->entry.ordered = marker->entry.ordered = urgent->entry.ordered = true;
    urgent->entry.priority = true;
    begin_delivery(later);
    begin_delivery(marker);
    ck_assert_int_eq(deliver(file_of("other", "o", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(urgent), OUTCOME_PUBLISHED);
    ck_assert(!later->ended && !exists("in/marker"));
    plant("go", "", 0);
    rig_await(&marker->ended);
    ck_assert(rig_stop() && calls_are("file=old other=o urgent=u file=later marker=m "));
}
END_TEST

START_TEST(a_command_that_outlives_its_receiver_runs_again_unless_it_takes_the_file)
{
    run_for_each(_i ? GATE TAKE : GATE NOTE);
    if (is_doomed_receiver()) {
        deliver(version_of("a", "1", 1));
        await_file("began");
        raise(SIGKILL);
    }
    ck_assert(rig_start());
    await_log("a: waiting for an earlier exec command");
    plant("go", "", 0);
    ck_assert(rig_stop() && calls_are(_i ? "a=1 " : "a=1 a=1 "));
}
END_TEST

START_TEST(a_command_that_has_failed_runs_again_only_when_the_file_is_asked_for_again)
{
    run_for_each(NOTE "; [ -e go ]");
    deliver(version_of("a", "1", 1));
    ck_assert(!rig_stop());
    ck_assert(deliver(version_of("a", "1", 1)) == OUTCOME_IN_PLACE && rig_stop());
    ck_assert(calls_are("a=1 "));

    rig.settings.once = _i;
    ck_assert(deliver(version_of("a", "1", _i ? 0 : 2)) == OUTCOME_IN_PLACE && !rig_stop());
    plant("go", "", 0);
    for (uint64_t version = 3; version < 5; version++)
        ck_assert(deliver(version_of("a", "1", _i ? 0 : version)) == OUTCOME_IN_PLACE &&
                  rig_stop());
    ck_assert(calls_are("a=1 a=1 a=1 "));
}
END_TEST

START_TEST(a_busy_queue_is_compacted_and_loses_nothing)
{
    enum {
        ROUNDS = 400
    };
    char path[4000];
    memset(path, 'n', sizeof path - 1);
    for (size_t at = 200; at < sizeof path - 1; at += 200)
        path[at] = '/';
    path[sizeof path - 1] = '\0';
    run_for_each(GATE NOTE);
    deliver(file_of("a", "1", 1, 1));
    deliver(file_of("b", "2", 1, 1));
    await_file("began");
    struct transfer *link = link_at(path, "x");
    for (link->entry.version = 1; link->entry.version <= ROUNDS; link->entry.version++)
        ck_assert_int_le(deliver(again(link)), OUTCOME_IN_PLACE);
    ck_assert_int_lt(size_of_queue(), MIB);
    deliver(file_of("c", "3", 1, 1));
    plant("go", "", 0);
    ck_assert(rig_stop() && calls_are("a=1 b=2 c=3 "));
}
END_TEST

/* Receipts */

START_TEST(a_version_that_was_taken_is_not_delivered_again_but_another_is)
{
    struct transfer *file =
        _i == 1 ? link_at("d/x", "y") : random_file("d/x", _i == 2 ? LARGE : 9, 1);
    file->entry.version = 7;
    if (_i == 3)
        ck_assert_int_eq(deliver(file_of("d/x", file->bytes, 9, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(file), _i == 3 ? OUTCOME_IN_PLACE : OUTCOME_PUBLISHED);
    ck_assert(unlink("in/d/x") == 0 && rmdir("in/d") == 0);
    for (int restarts = 0; restarts < 2; restarts++, rig_stop()) {
        file = again(file);
        ck_assert(deliver(file) == OUTCOME_IN_PLACE && file->opened == (_i == 1) &&
                  !exists("in/d"));
    }
    ck_assert(rig_logged("d/x: was delivered before and has been taken"));
    file = again(file);
    file->entry.version = _i == 2 ? 0 : 8;
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(other_content_in_the_same_version_is_delivered)
{
    ck_assert(deliver(version_of("x", "1", 7)) == OUTCOME_PUBLISHED && unlink("in/x") == 0);
    ck_assert_int_eq(deliver(version_of("x", "2", 7)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_file_that_was_taken_ends_as_soon_as_its_digest_has_come)
{
    struct transfer *file = random_file("x", LARGE, 1);
    file->entry.version = 7;
    ck_assert(deliver(file) == OUTCOME_PUBLISHED && unlink("in/x") == 0);
    file = again(file);
    file->entry.digest = DIGEST_FOLLOWS;
    ck_assert(transfer_open(file));
    rig.storage.set_digest(rig.storage.context, file->handle, file->entry.sha256);
    rig_await(&file->ended);
    ck_assert(file->outcome == OUTCOME_IN_PLACE && !exists("in/x"));
}
END_TEST

START_TEST(a_replay_leaves_a_file_that_the_consumer_has_changed)
{
    const char *changed = _i ? "new" : "longer";
    rig.settings.trust.count = 1;
    struct transfer *file = version_of("x", "pay", 7);
    file->entry.serial = 5;
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    plant("in/x", changed, strlen(changed));
    ck_assert(deliver(again(file)) == OUTCOME_IN_PLACE && holds("in/x", changed, strlen(changed)));
    file->entry.serial++;
    ck_assert_int_eq(deliver(again(file)), OUTCOME_PUBLISHED);
}
END_TEST

#if HAVE_BUNDLES
START_TEST(of_two_versions_in_one_bundle_the_later_gets_the_receipt)
{
    ck_assert_int_eq(deliver(file_of("a", "a", 1, 1)), OUTCOME_PUBLISHED);
    struct transfer *bundle =
        bundle_of_versions((const char *[]){"a", "./a", NULL}, (uint64_t[]){1, 2});
    bundle->entry.version = 9;
    ck_assert(deliver(bundle) == OUTCOME_PUBLISHED && unlink("in/a") == 0);
    ck_assert_int_eq(deliver(version_of("a", "./a", 2)), OUTCOME_IN_PLACE);
}
END_TEST

START_TEST(a_file_is_known_again_whether_it_comes_alone_or_in_a_bundle)
{
    ck_assert(deliver(version_of("a", "a", 0xa)) == OUTCOME_PUBLISHED && unlink("in/a") == 0);
    const char *paths[] = {"a", "b", "c", NULL};
    struct transfer *bundle = bundle_of_versions(paths, (uint64_t[]){0xa, 0xb, 0});
    bundle->entry.version = 9;
    ck_assert(deliver(bundle) == OUTCOME_PUBLISHED && bundle->bundle.published == 2);
    ck_assert(!exists("in/a") && unlink("in/b") == 0 && unlink("in/c") == 0);
    ck_assert_int_eq(deliver(version_of("b", "b", 0xb)), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(version_of("c", "c", 9)), OUTCOME_IN_PLACE);

    bundle = again(bundle);
    bundle->entry.version = 0;
    ck_assert(deliver(bundle) == OUTCOME_PUBLISHED && bundle->bundle.published == 3);
}
END_TEST
#endif

START_TEST(a_kill_at_the_rename_neither_loses_a_file_nor_hands_it_over_twice)
{
    bool was_renamed = _i & 1;
    bool is_taken_meanwhile = was_renamed && _i & 2;
    has_mount_point = _i & 4;
    run_for_each("echo run >>calls");
    if (is_doomed_receiver()) {
        doom = was_renamed ? DIES_AFTER_RENAME : DIES_BEFORE_RENAME;
        deliver(version_of("x", "1", 7));
        _exit(1);
    }
    ck_assert(exists("in/x") == was_renamed && (!is_taken_meanwhile || unlink("in/x") == 0));
    if (_i & 2) { /* another receiver clears up first */
        rig.settings.exec.count = 0;
        ck_assert(rig_start() && rig_staged("") <= 1 && rig_stop());
        run_for_each("echo run >>calls");
    }
    ck_assert(rig_start() && rig_stop() && calls_are(was_renamed ? "run\n" : ""));
    ck_assert_int_eq(deliver(version_of("x", "1", 7)),
                     was_renamed ? OUTCOME_IN_PLACE : OUTCOME_PUBLISHED);
    ck_assert(rig_stop() && calls_are("run\n") && exists("in/x") == !is_taken_meanwhile);
}
END_TEST

START_TEST(nothing_is_stored_without_a_version_or_a_command)
{
    ck_assert_int_eq(deliver(file_of("x", "1", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert(unlink("in/.freshet/lock") == 0 && rmdir("in/.freshet") == 0);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, the_command_gets_each_published_file_as_data_one_at_a_time);
    tcase_add_test(tests, a_command_that_fails_or_cannot_start_is_reported_and_counted);
    tcase_add_test(tests, each_command_that_does_not_succeed_is_counted);
    tcase_add_loop_test(tests, a_stop_lets_the_command_finish_and_the_next_start_runs_the_rest, 0,
                        2);
    tcase_add_test(tests, a_stop_ends_a_command_that_hangs_and_the_next_start_runs_it_again);
    tcase_add_test(tests, receivers_that_share_a_directory_keep_to_their_own_queues);
    tcase_add_loop_test(
        tests, a_name_that_is_published_again_while_it_waits_runs_once_at_the_later_place, 0, 2);
    tcase_add_loop_test(
        tests, a_later_version_is_not_renamed_under_the_command_even_of_a_killed_receiver, 0, 2);
    tcase_add_test(tests,
                   a_version_that_waits_for_the_command_holds_up_only_what_may_not_overtake_it);
    tcase_add_loop_test(
        tests, a_command_that_outlives_its_receiver_runs_again_unless_it_takes_the_file, 0, 2);
    tcase_add_loop_test(
        tests, a_command_that_has_failed_runs_again_only_when_the_file_is_asked_for_again, 0, 2);
    tcase_add_test(tests, a_busy_queue_is_compacted_and_loses_nothing);
    tcase_add_loop_test(tests, a_version_that_was_taken_is_not_delivered_again_but_another_is, 0,
                        4);
    tcase_add_test(tests, other_content_in_the_same_version_is_delivered);
    tcase_add_test(tests, a_file_that_was_taken_ends_as_soon_as_its_digest_has_come);
    tcase_add_loop_test(tests, a_replay_leaves_a_file_that_the_consumer_has_changed, 0, 2);
#if HAVE_BUNDLES
    tcase_add_test(tests, of_two_versions_in_one_bundle_the_later_gets_the_receipt);
    tcase_add_test(tests, a_file_is_known_again_whether_it_comes_alone_or_in_a_bundle);
#endif
    tcase_add_loop_test(tests, a_kill_at_the_rename_neither_loses_a_file_nor_hands_it_over_twice, 0,
                        8);
    tcase_add_test(tests, nothing_is_stored_without_a_version_or_a_command);
}
