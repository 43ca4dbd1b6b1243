#include "daemon/store/publish/hook.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <sys/wait.h>
#include <unistd.h>

#include "daemon/store/result.h"
#include "proto/base.h"

#define MAX_QUEUE_BYTES (8 * MIB)

struct hook_call {
    STAILQ_ENTRY(hook_call) link;
    size_t size;
    char path[]; /* absolute */
};

struct hook {
    const char *directory;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;

    /* Under the lock. */
    char **command; /* with room for the path and a NULL */
    size_t words;
    STAILQ_HEAD(, hook_call) calls; /* the first may be running */
    size_t bytes;                   /* that the calls take */
    bool started;                   /* the thread, which is done for the first call */
    bool closing;
    uint64_t failures;
};

static void free_words(char **words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        free(words[i]);
    free(words);
}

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

bool hook_set_command(struct hook *hook, const struct string_list *command)
{
    if (command->count && !is_runnable(command->items[0]))
        log_file(SEVERITY_WARNING, command->items[0], "exec names no program that can be run");
    char **words = calloc(command->count + 2, sizeof *words);
    if (!words)
        return false;
    for (size_t i = 0; i < command->count; i++) {
        words[i] = strdup(command->items[i]);
        if (!words[i]) {
            free_words(words, i);
            return false;
        }
    }
    pthread_mutex_lock(&hook->lock);
    free_words(hook->command, hook->words);
    hook->command = words;
    hook->words = command->count;
    pthread_mutex_unlock(&hook->lock);
    return true;
}

/* The command starts with ordinary signals and no input. Its output goes to standard error, since
 * standard output may carry a report. Returns an error number. */
static int spawn(pid_t *child, char *const argv[])
{
    sigset_t none;
    sigset_t all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    int error = posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    if (!error)
        error = posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);
    if (!error)
        error = posix_spawnp(child, argv[0], &actions, &attributes, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return error;
}

/* With the lock held. Returns 0 if there is nothing to wait for. */
static pid_t start(struct hook *hook, char *path)
{
    if (hook->words == 0)
        return 0;
    pid_t child;
    hook->command[hook->words] = path;
    int error = spawn(&child, hook->command);
    if (!error)
        return child;
    char action[256];
    snprintf(action, sizeof action, "run %s for it", hook->command[0]);
    errno = error;
    result_failure(path, action);
    hook->failures++;
    return 0;
}

/* The only place where the thread can be cancelled. Returns whether the command succeeded. */
static bool await_exit(pid_t child, const char *path)
{
    int status = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    waitpid(child, &status, 0);
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    if (WIFSIGNALED(status))
        log_file(SEVERITY_WARNING, path, "the exec command died of signal %d", WTERMSIG(status));
    else if (WEXITSTATUS(status) != 0)
        log_file(SEVERITY_WARNING, path, "the exec command exited with %d", WEXITSTATUS(status));
    return status == 0;
}

static void drop_first(struct hook *hook)
{
    struct hook_call *call = STAILQ_FIRST(&hook->calls);
    STAILQ_REMOVE_HEAD(&hook->calls, link);
    hook->bytes -= call->size;
    free(call);
}

static void *make_calls(void *context)
{
    struct hook *hook = context;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    pthread_mutex_lock(&hook->lock);
    while (!hook->closing) {
        struct hook_call *call = STAILQ_FIRST(&hook->calls);
        if (!call) {
            pthread_cond_wait(&hook->changed, &hook->lock);
            continue;
        }
        pid_t child = start(hook, call->path);
        pthread_mutex_unlock(&hook->lock);
        bool failed = child && !await_exit(child, call->path);
        pthread_mutex_lock(&hook->lock);
        hook->failures += failed;
        drop_first(hook);
    }
    pthread_mutex_unlock(&hook->lock);
    return NULL;
}

static bool enqueue(struct hook *hook, const char *path)
{
    size_t length = strlen(hook->directory) + 1 + strlen(path) + 1;
    if (!hook->started)
        hook->started = pthread_create(&hook->thread, NULL, make_calls, hook) == 0;
    if (!hook->started || hook->bytes + length > MAX_QUEUE_BYTES)
        return false;
    struct hook_call *call = malloc(sizeof *call + length);
    if (!call)
        return false;
    call->size = sizeof *call + length;
    snprintf(call->path, length, "%s/%s", strcmp(hook->directory, "/") != 0 ? hook->directory : "",
             path);
    STAILQ_INSERT_TAIL(&hook->calls, call, link);
    hook->bytes += call->size;
    pthread_cond_signal(&hook->changed);
    return true;
}

void hook_queue(struct hook *hook, const char *path)
{
    pthread_mutex_lock(&hook->lock);
    if (hook->words > 0 && !enqueue(hook, path)) {
        log_file(SEVERITY_ERROR, path, "the exec command is not run for it: too many are waiting");
        hook->failures++;
    }
    pthread_mutex_unlock(&hook->lock);
}

bool hook_is_busy(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    bool busy = !STAILQ_EMPTY(&hook->calls);
    pthread_mutex_unlock(&hook->lock);
    return busy;
}

uint64_t hook_failures(struct hook *hook)
{
    pthread_mutex_lock(&hook->lock);
    uint64_t failures = hook->failures;
    pthread_mutex_unlock(&hook->lock);
    return failures;
}

struct hook *hook_new(const char *directory)
{
    /* A parent may have left it ignored, and the kernel would then discard each exit status. */
    signal(SIGCHLD, SIG_DFL);
    struct hook *hook = malloc(sizeof *hook);
    if (hook)
        *hook = (struct hook){directory, .lock = PTHREAD_MUTEX_INITIALIZER,
                              .changed = PTHREAD_COND_INITIALIZER,
                              .calls = STAILQ_HEAD_INITIALIZER(hook->calls)};
    return hook;
}

void hook_free(struct hook *hook)
{
    if (!hook)
        return;
    pthread_mutex_lock(&hook->lock);
    hook->closing = true;
    pthread_cond_signal(&hook->changed);
    pthread_mutex_unlock(&hook->lock);
    if (hook->started) {
        pthread_cancel(hook->thread);
        pthread_join(hook->thread, NULL);
    }

    for (const struct hook_call *call; (call = STAILQ_FIRST(&hook->calls)); drop_first(hook))
        log_file(SEVERITY_WARNING, call->path, "stopping before the exec command is done with it");
    free_words(hook->command, hook->words);
    pthread_cond_destroy(&hook->changed);
    pthread_mutex_destroy(&hook->lock);
    free(hook);
}
