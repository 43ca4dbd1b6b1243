#include "daemon/store/publish/hook.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/phrase.h"
#include "proto/location.h"

#define STOP_GRACE (10 * SECOND)
#define RETRY_DELAY (5 * SECOND)
#define POLL_INTERVAL (20 * MILLISECOND)
#define SYNC_INTERVAL SECOND

/* A signal to all of a service's processes may reach the command first. */
#define SIGNAL_SKEW (250 * MILLISECOND)

struct hook {
    int root;
    struct staging *staging;
    struct queue *queue;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;

    /* Under the lock. */
    struct string_list command;
    bool is_checked; /* whether it names a program */
    char *directory;
    char *former;
    struct publication *const *held;
    size_t held_count;
    bool has_thread;
    bool has_ended; /* the thread */
    bool is_woken;
    bool is_running; /* from a record's start until it is off the queue */
    bool is_stalled;
    bool is_stopping;
    pid_t child; /* and its process group; it has not been reaped */
    bool is_interrupted;
    uint64_t failures;

    /* The thread's own. */
    uint64_t in_use_since; /* of the first record's path, by some other command */
    uint64_t unsynced_since;
    int last_error;
};

/* One run of the command. */
struct hook_call {
    struct queue_record record;
    struct string_list words; /* the last is the absolute path */
    int path_lock;
};

static void free_words(struct string_list *words)
{
    for (size_t i = 0; words->items && i < words->count; i++)
        free(words->items[i]);
    free(words->items);
    *words = (struct string_list){0};
}

/* With room for one more, and a NULL. */
static bool copy_words(struct string_list *copy, const struct string_list *words)
{
    *copy = (struct string_list){calloc(words->count + 2, sizeof *copy->items), 0};
    for (; copy->items && copy->count < words->count; copy->count++)
        if (!(copy->items[copy->count] = strdup(words->items[copy->count])))
            break;
    if (copy->items && copy->count == words->count)
        return true;
    free_words(copy);
    return false;
}

/* With the lock held. */
static void wait_for(struct hook *hook, const bool *flag, uint64_t duration)
{
    uint64_t end = clock_now() + duration;
    struct timespec deadline = {(time_t)(end / SECOND), (long)(end % SECOND * 1000)};
    while (!*flag && pthread_cond_timedwait(&hook->changed, &hook->lock, &deadline) == 0)
        continue;
}

static void wake(struct hook *hook)
{
    hook->is_woken = true;
    pthread_cond_broadcast(&hook->changed);
}

/* The command */

/* As posix_spawnp() will look for it. */
static bool is_runnable(const char *program)
{
    const char *rest = getenv("PATH");
    if (strchr(program, '/'))
        return access(program, X_OK) == 0;
    for (rest = rest ? rest : "/bin:/usr/bin";; rest++) {
        int length = (int)strcspn(rest, ":");
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%.*s%s%s", length, rest, length ? "/" : "", program);
        if (access(path, X_OK) == 0)
            return true;
        rest += length;
        if (!*rest)
            return false;
    }
}

static void check_command(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    char *program =
        hook->command.count && !hook->is_checked ? strdup(hook->command.items[0]) : NULL;
    hook->is_checked = true;
    pthread_mutex_unlock(&hook->lock);
    if (program && !is_runnable(program))
        log_file(SEVERITY_WARNING, program, "exec names no program that can be run");
    free(program);
}

/* The command starts with ordinary signals and no input, in a process group that a Ctrl-C does not
 * reach. Its output goes to standard error, since standard output may carry a report. */
static bool spawn(pid_t *child, char *const argv[], int path_lock)
{
    sigset_t none;
    sigset_t all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
                                              POSIX_SPAWN_SETPGROUP);

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    int error = posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    if (!error)
        error = posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);
    if (!error && path_lock >= 0) /* which clears close-on-exec */
        error = posix_spawn_file_actions_adddup2(&actions, path_lock, path_lock);
    if (!error)
        error = posix_spawnp(child, argv[0], &actions, &attributes, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    errno = error;
    return error == 0;
}

static char *join(const char *directory, const char *path)
{
    char *joined;
    return asprintf(&joined, "%s/%s", strcmp(directory, "/") != 0 ? directory : "", path) < 0
               ? NULL
               : joined;
}

/* A file that was published before the receive directory was moved away may have gone with it. If
 * the store has yet to notice that, its root is still the directory that has moved. */
static bool choose_words(struct hook *hook, struct hook_call *call)
{
    char root[PATH_MAX];
    io_locate(hook->root, root);
    pthread_mutex_lock(&hook->lock);
    bool has_words = hook->command.count > 0 && copy_words(&call->words, &hook->command);
    char *path = join(hook->directory, call->record.path);
    const char *elsewhere = call->record.is_left_behind && hook->former ? hook->former : root;
    char *former = *elsewhere ? join(elsewhere, call->record.path) : NULL;
    pthread_mutex_unlock(&hook->lock);

    bool has_moved = path && former && access(path, F_OK) != 0 && access(former, F_OK) == 0;
    free(has_moved ? path : former);
    path = has_moved ? former : path;
    if (has_words && path)
        call->words.items[call->words.count++] = path;
    else
        free(path);
    errno = ENOMEM;
    return has_words && path;
}

/* Returns false if a stop has cut the command short. Only its waitid() can be cancelled. */
static bool await_exit(struct hook *hook, pid_t child, int *status)
{
    pthread_mutex_lock(&hook->lock);
    hook->child = child;
    hook->is_stalled = false;
    pthread_mutex_unlock(&hook->lock);
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    waitid(P_PID, (id_t)child, &(siginfo_t){0}, WEXITED | WNOWAIT);
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);

    pthread_mutex_lock(&hook->lock);
    hook->child = 0;
    waitpid(child, status, WNOHANG);
    int signal = WIFSIGNALED(*status) ? WTERMSIG(*status) : WEXITSTATUS(*status) - 128;
    bool was_told_to_stop = signal == SIGTERM || signal == SIGINT || signal == SIGKILL;
    if (was_told_to_stop)
        wait_for(hook, &hook->is_stopping, SIGNAL_SKEW);
    bool is_cut_short = hook->is_interrupted || (was_told_to_stop && hook->is_stopping);
    pthread_mutex_unlock(&hook->lock);
    return !is_cut_short;
}

/* The queue. Each step returns how long to wait before the next. */

static uint64_t stall(struct hook *hook, const char *path, const char *action)
{
    int error = errno;
    if (error != hook->last_error)
        result_failure(path, action);
    hook->last_error = error;
    pthread_mutex_lock(&hook->lock);
    hook->is_stalled = true;
    pthread_mutex_unlock(&hook->lock);
    return RETRY_DELAY;
}

static void sync_queue(struct hook *hook)
{
    if (hook->unsynced_since && !queue_sync(hook->queue))
        result_failure(STAGING_DIRECTORY, "sync the queue of the exec command");
    hook->unsynced_since = 0;
}

static uint64_t remove_first(struct hook *hook, const struct queue_record *record, bool has_failed)
{
    pthread_mutex_lock(&hook->lock);
    hook->failures += has_failed;
    hook->is_stalled = false;
    pthread_mutex_unlock(&hook->lock);
    if (!queue_remove_first(hook->queue, record, has_failed))
        result_failure(record->path, "note how the exec command has ended");
    hook->in_use_since = 0;
    if (!hook->unsynced_since)
        hook->unsynced_since = clock_now();
    if (clock_now() - hook->unsynced_since >= SYNC_INTERVAL)
        sync_queue(hook);
    return 0;
}

/* A command that cannot be started has not run, so its file stays first in the queue. */
static uint64_t run(struct hook *hook, struct hook_call *call)
{
    pid_t child;
    if (!choose_words(hook, call))
        return stall(hook, call->record.path, "run the exec command for it");
    const char *path = call->words.items[call->words.count - 1];
    if (hook->in_use_since && access(path, F_OK) != 0 && errno == ENOENT) {
        log_file(SEVERITY_INFO, path, "an earlier exec command has taken it");
        return remove_first(hook, &call->record, false);
    }
    char action[256];
    snprintf(action, sizeof action, "run %s for it", call->words.items[0]);
    if (!spawn(&child, call->words.items, call->path_lock))
        return stall(hook, path, action);
    hook->last_error = 0;

    int status = 0;
    if (!await_exit(hook, child, &status)) {
        log_file(
            SEVERITY_WARNING, path,
            "stopping before the exec command is done with it; it runs again at the next start");
        io_close(&call->path_lock); /* which stays with any process that is left */
        return 0;
    }
    if (WIFSIGNALED(status))
        log_file(SEVERITY_WARNING, path, "the exec command died of signal %d", WTERMSIG(status));
    else if (WEXITSTATUS(status) != 0)
        log_file(SEVERITY_WARNING, path, "the exec command exited with %d", WEXITSTATUS(status));
    return remove_first(hook, &call->record, status != 0);
}

/* The command of a receiver that was killed may still be at work on it. */
static bool is_in_use(struct hook *hook, const char *path)
{
    if (!staging_path_is_locked(hook->staging, path))
        return false;
    if (!hook->in_use_since) {
        log_file(SEVERITY_INFO, path, "waiting for an earlier exec command to finish with it");
        hook->in_use_since = clock_now();
    }
    return clock_now() - hook->in_use_since < HOOK_PATIENCE;
}

static bool may_start(struct hook *hook, const char *path)
{
    pthread_mutex_lock(&hook->lock);
    bool may = !hook->is_stopping;
    for (size_t i = 0; i < hook->held_count && may; i++)
        may = strcmp(hook->held[i]->entry.path, path) != 0;
    pthread_mutex_unlock(&hook->lock);
    return may;
}

/* This locks the path and then looks whether it is held, and a commit does it the other way round.
 * So at least one of them sees the other. */
static uint64_t take_turn(struct hook *hook, struct hook_call *call)
{
    const char *path = call->record.path;
    if (is_in_use(hook, path))
        return POLL_INTERVAL;
    call->path_lock = staging_lock_path(hook->staging, path);
    if (!may_start(hook, path))
        return NEVER;
    if (queue_is_superseded(hook->queue, &call->record))
        return remove_first(hook, &call->record, false);
    return run(hook, call);
}

static uint64_t take_first(struct hook *hook)
{
    struct hook_call call = {.path_lock = -1};
    if (queue_first(hook->queue, &call.record)) {
        uint64_t delay = take_turn(hook, &call);
        staging_unlock_path(&call.path_lock);
        free_words(&call.words);
        free((char *)call.record.path);
        return delay;
    }
    if (errno == EBADMSG) {
        pthread_mutex_lock(&hook->lock);
        hook->failures++;
        pthread_mutex_unlock(&hook->lock);
    } else if (errno != ENODATA) {
        return stall(hook, STAGING_DIRECTORY, "read the queue of the exec command");
    }
    return NEVER;
}

static void *work(void *context)
{
    struct hook *hook = context;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    pthread_setname_np(pthread_self(), "exec");
    pthread_mutex_lock(&hook->lock);
    while (!hook->is_stopping) {
        bool has_command = hook->command.count > 0;
        hook->is_woken = false;
        pthread_mutex_unlock(&hook->lock);
        check_command(hook);
        uint64_t delay = has_command ? take_first(hook) : NEVER;
        if (delay > 0)
            sync_queue(hook);
        pthread_mutex_lock(&hook->lock);
        if (delay > 0 && delay != NEVER)
            wait_for(hook, &hook->is_woken, delay);
        while (delay == NEVER && !hook->is_woken)
            pthread_cond_wait(&hook->changed, &hook->lock);
    }
    pthread_mutex_unlock(&hook->lock);
    sync_queue(hook);
    pthread_mutex_lock(&hook->lock);
    hook->has_ended = true;
    pthread_cond_broadcast(&hook->changed);
    pthread_mutex_unlock(&hook->lock);
    return NULL;
}

/* Other threads */

/* A thread inherits the signal mask, and signals belong to the event loop. */
static bool start_thread(struct hook *hook)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    hook->has_thread = pthread_create(&hook->thread, NULL, work, hook) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return hook->has_thread;
}

bool hook_set_command(struct hook *hook, const struct string_list *command)
{
    struct string_list copy;
    if (!copy_words(&copy, command))
        return false;
    pthread_mutex_lock(&hook->lock);
    bool is_set = hook->has_thread || command->count == 0 || start_thread(hook);
    free_words(is_set ? &hook->command : &copy);
    if (is_set)
        hook->command = copy;
    hook->is_checked = hook->is_stalled = false;
    wake(hook);
    pthread_mutex_unlock(&hook->lock);
    return is_set;
}

bool hook_set_directory(struct hook *hook, const char *directory, const char *former)
{
    char *copy = strdup(directory);
    if (!copy)
        return false;
    pthread_mutex_lock(&hook->lock);
    free(hook->directory);
    free(hook->former);
    hook->directory = copy;
    hook->former = former ? strdup(former) : NULL;
    pthread_mutex_unlock(&hook->lock);
    return true;
}

void hook_hold(struct hook *hook, struct publication *const *group, size_t count)
{
    pthread_mutex_lock(&hook->lock);
    hook->held = group;
    hook->held_count = count;
    pthread_mutex_unlock(&hook->lock);
}

void hook_release(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    hook->held_count = 0;
    if (queue_length(hook->queue) > 0)
        wake(hook);
    pthread_mutex_unlock(&hook->lock);
}

bool hook_is_busy(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    bool busy = hook->command.count > 0 && queue_length(hook->queue) > 0 && !hook->is_stalled &&
                !hook->is_stopping;
    pthread_mutex_unlock(&hook->lock);
    return busy;
}

uint64_t hook_failures(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    uint64_t failures = hook->failures + (hook->is_stalled ? queue_length(hook->queue) : 0);
    pthread_mutex_unlock(&hook->lock);
    return failures;
}

struct hook *hook_new(int root, struct staging *staging, struct queue *queue)
{
    /* A parent may have left it ignored, and the kernel would then discard each exit status. */
    signal(SIGCHLD, SIG_DFL);
    struct hook *hook = malloc(sizeof *hook);
    if (!hook)
        return NULL;
    *hook = (struct hook){root, staging, queue, .lock = PTHREAD_MUTEX_INITIALIZER};
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&hook->changed, &attributes);
    pthread_condattr_destroy(&attributes);
    return hook;
}

static void end_command(struct hook *hook, int signal)
{
    if (hook->child) {
        hook->is_interrupted = true;
        kill(-hook->child, signal);
    }
    wait_for(hook, &hook->has_ended, SECOND);
}

/* Even SIGKILL does not end a command that hangs in a file system. */
void hook_stop(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    bool joins = hook->has_thread && !hook->is_stopping;
    hook->is_stopping = true;
    wake(hook);
    if (joins) {
        wait_for(hook, &hook->has_ended, SECOND);
        if (hook->child)
            log_line(SEVERITY_INFO, "giving the exec command %s to finish",
                     phrase_duration(STOP_GRACE).text);
        wait_for(hook, &hook->has_ended, STOP_GRACE - SECOND);
        end_command(hook, SIGTERM);
        end_command(hook, SIGKILL);
    }
    pthread_mutex_unlock(&hook->lock);
    if (joins) {
        pthread_cancel(hook->thread);
        pthread_join(hook->thread, NULL);
    }
}

void hook_free(struct hook *hook)
{
    if (!hook)
        return;
    hook_stop(hook);
    free_words(&hook->command);
    free(hook->directory);
    free(hook->former);
    pthread_cond_destroy(&hook->changed);
    pthread_mutex_destroy(&hook->lock);
    free(hook);
}
