#include "daemon/supply/watch/completion.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/inotify.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/supply/scan/timestamps.h"

/* Long enough for a writer to rename the temporary file that it has just closed. */
#define QUIET (100 * MILLISECOND)

/* Where the kernel will not say whether a file has writers, silence has to do: this long, if the
 * file is known to have had one. */
#define SILENCE_IF_UNCLOSED (600 * SECOND)

/* A file that others wait for is looked at so often, since a write would let them pass. */
#define LONGEST_WAIT (200 * MILLISECOND)

#define TRY_INTERVAL (20 * MILLISECOND)
#define WRITERS_LIFETIME SECOND

void completion_checker_clear(struct completion_checker *checker)
{
    visible_writers_clear(&checker->writers);
}

/* Events */

void completion_take_event(struct completion *completion, uint32_t mask)
{
    enum writing before = completion->writing;
    if (mask & (IN_CLOSE_WRITE | IN_MOVED_TO))
        completion->writing = WRITING_FINISHED;
    else if (mask & IN_CREATE)
        completion->writing = WRITING_CREATED;
    else if (mask & IN_OPEN && before == WRITING_CREATED)
        completion->writing = WRITING_OPENED;
    else if (mask & IN_MODIFY && before != WRITING_UNCLOSED)
        completion->writing = before == WRITING_OPENED ? WRITING_UNCLOSED : WRITING_MODIFIED;
}

void completion_forget_events(struct completion *completion)
{
    completion->writing = WRITING_UNKNOWN;
}

void completion_suspect_writer(struct completion *completion)
{
    if (completion->writing != WRITING_FINISHED)
        completion->writing = WRITING_UNCLOSED;
}

void completion_restart(struct completion *completion)
{
    completion->seen = clock_now();
    completion->due = completion->seen + QUIET;
    completion->tries = 0;
}

bool completion_is_unclosed(const struct completion *completion, const struct file_version *version)
{
    switch (completion->writing) {
    case WRITING_OPENED:
        return version->size == 0;
    case WRITING_MODIFIED: /* A write sets both times to the same. */
        return io_same_time(version->modified, version->changed);
    case WRITING_UNCLOSED:
        return true;
    case WRITING_UNKNOWN:
    case WRITING_CREATED:
    case WRITING_FINISHED:
        break;
    }
    return false;
}

/* Checks */

static struct verdict wait_for(struct completion *completion, uint64_t delay, const char *why)
{
    completion->due = clock_now() + min64(delay, LONGEST_WAIT);
    return (struct verdict){delay ? READY_SOON : READY_NOW, .why = why};
}

/* For what should pass in a moment, and must not hold up the others for ever if it does not. */
static struct verdict try_again(struct completion *completion, const char *why)
{
    if (completion->tries >= WRITERS_SILENCE / TRY_INTERVAL)
        return (struct verdict){READY_UNKNOWN, .why = why};
    completion->tries++;
    return wait_for(completion, TRY_INTERVAL, why);
}

/* What was read before a file was closed would still show its writer. */
static bool has_visible_writer(const struct completion *completion,
                               struct completion_checker *checker,
                               const struct file_version *version)
{
    uint64_t now = clock_now();
    bool may_have_left =
        completion->writing == WRITING_FINISHED && checker->writers_read < completion->seen;
    if (now - checker->writers_read >= WRITERS_LIFETIME ||
        (may_have_left && visible_writers_have(&checker->writers, version))) {
        visible_writers_clear(&checker->writers);
        checker->writers_read = now;
    }
    return visible_writers_have(&checker->writers, version);
}

/* The time until it has been left alone so long. A server's clock may be wrong either way, so there
 * it counts from when this host saw the change. */
static uint64_t delay_for_silence(const struct completion *completion, bool is_remote,
                                  const struct file_version *version, uint64_t silence)
{
    if (!is_remote || !timestamps_delay(version, TIMESTAMPS_MAX_SKEW))
        return timestamps_delay(version, silence);
    uint64_t now = clock_now();
    return max64(completion->seen + timestamps_tick(version) + silence, now) - now;
}

static struct verdict check_open_file(struct completion *completion,
                                      struct completion_checker *checker, int fd,
                                      const struct file_version *version)
{
    if (checker->device != version->device)
        checker->is_remote = writers_may_be_remote(fd);
    checker->device = version->device;
    bool is_remote = checker->is_remote;

    enum lease lease = lease_take(fd);
    if (lease == LEASE_REFUSED ||
        (lease == LEASE_UNAVAILABLE && has_visible_writer(completion, checker, version)))
        return (struct verdict){READY_UNKNOWN, .why = "a program has it open for writing"};
    if (completion_is_unclosed(completion, version)) {
        if (lease != LEASE_HELD &&
            delay_for_silence(completion, is_remote, version, SILENCE_IF_UNCLOSED))
            return (struct verdict){READY_UNKNOWN, .why = "its writer has not closed it"};
        completion->writing = WRITING_FINISHED;
    }

    bool is_certain =
        completion->writing == WRITING_FINISHED || (lease == LEASE_HELD && !is_remote);
    uint64_t delay =
        delay_for_silence(completion, is_remote, version, is_certain ? 0 : WRITERS_SILENCE);
    if (checker->bundles)
        delay = max64(delay, timestamps_delay_for_bundle(version));
    return wait_for(completion, delay,
                    is_certain ? NULL : "it has just changed, and may have a writer out of sight");
}

struct verdict completion_check(struct completion *completion, struct completion_checker *checker,
                                const char *path, const struct file_version *version)
{
    /* A link whose other name has gone was a rename. */
    if (completion->writing == WRITING_CREATED ||
        (completion->writing == WRITING_OPENED && version->size))
        completion->writing = version->links == 1 ? WRITING_FINISHED : WRITING_UNKNOWN;

    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (fd < 0 && errno == EAGAIN) /* This has asked a file server to give it up. */
        return try_again(completion, "another program has a lease on it");
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        io_close(&fd);
        return (struct verdict){READY_UNKNOWN, .error = errno};
    }
    /* NFS answers stat() from its cache, and asks the server when the file is opened. */
    struct file_version fresh = file_version_of(&status);
    struct verdict verdict = file_version_equal(version, &fresh)
                                 ? check_open_file(completion, checker, fd, version)
                                 : try_again(completion, "it keeps changing");
    io_close(&fd);
    return verdict;
}
