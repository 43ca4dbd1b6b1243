#include "daemon/log.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <linux/magic.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <syslog.h>
#include <unistd.h>
#if HAVE_SYSTEMD
#include <systemd/sd-journal.h>
#endif

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/phrase.h"
#include "daemon/writer_thread.h"

enum {
    SEVERITIES = SEVERITY_DEBUG + 1,
    PATH_SIZE = 2048,
    MESSAGE_SIZE = 4096,
    FOOTER_SIZE = 256,
    RESERVE_SECONDS = 1000,
};

#define ERASE_LINE "\r\033[K"

/* What may wait for a reader that is behind, and how long the exit waits for one that is stuck. */
#define BACKLOG_SIZE (4 * MIB)
#define CLOSING_PATIENCE (2 * SECOND)

/* Something to write. Only as much of it is copied as the strings take. */
struct record {
    bool to_journal;
    uint8_t priority;

    /* The text, and then for the journal the file's path, which may be empty. */
    char strings[PATH_SIZE + MESSAGE_SIZE + 2 * FOOTER_SIZE + PATH_MAX];
};

/* The lines of one severity in the current second. */
struct rate_limit {
    uint64_t since;
    uint64_t written;
    uint64_t left_out;
};

/* A process has one standard error, so this is the daemon's only global state. */
static struct {
    pthread_mutex_t lock;
    bool verbose;
    bool to_journal;
    uint64_t lines_per_second;
    struct rate_limit rate_limits[SEVERITIES];
    uint64_t reserve_full_at; /* when the lines of log_loss() will have been made up for */
    char footer[FOOTER_SIZE];
    struct writer_thread *writer; /* or NULL, and then lines are written at once */
    uint64_t unwritten;           /* lines for which it has had no room */
    bool is_stuck;                /* it could not be closed */
} logger = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* The variable alone is not enough: it is inherited by programs whose output is redirected. */
static bool leads_to_journal(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    if (!stream || fstat(STDERR_FILENO, &status) < 0)
        return false;
    char ours[64];
    snprintf(ours, sizeof ours, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(stream, ours) == 0;
}

/* A write to one of these only fills the page cache. */
static bool leads_to_local_file(void)
{
    struct stat status;
    struct statfs system;
    if (fstat(STDERR_FILENO, &status) < 0 || !S_ISREG(status.st_mode) ||
        fstatfs(STDERR_FILENO, &system) < 0)
        return false;
    switch ((uint32_t)system.f_type) {
    case BTRFS_SUPER_MAGIC:
    case EXT4_SUPER_MAGIC:
    case OVERLAYFS_SUPER_MAGIC:
    case TMPFS_MAGIC:
    case XFS_SUPER_MAGIC:
        return true;
    default:
        return false;
    }
}

static void write_to_journal(int priority, const char *path, const char *message)
{
#if HAVE_SYSTEMD
    if (sd_journal_send("MESSAGE=%s", message, "PRIORITY=%d", priority, "SYSLOG_IDENTIFIER=freshet",
                        path[0] ? "FRESHET_FILE=%s" : NULL, path, NULL) >= 0)
        return;
#endif
    (void)path;
    dprintf(STDERR_FILENO, "<%d>%s\n", priority, message);
}

/* Not through stderr, whose lock a stuck thread would hold for ever. */
static void write_record(struct span bytes)
{
    struct record record;
    memcpy(&record, bytes.data, bytes.size);
    size_t length = strlen(record.strings);
    if (record.to_journal)
        write_to_journal(record.priority, record.strings + length + 1, record.strings);
    else
        io_write_stream(STDERR_FILENO, record.strings, length);
}

/* The record has its text. False if it is lost. */
static bool submit(struct record *record, const char *path)
{
    char *after = record->strings + strlen(record->strings) + 1;
    int length = snprintf(after, PATH_MAX, "%.*s", PATH_MAX - 1, path ? path : "");
    struct span bytes = {(uint8_t *)record, (size_t)(after + length + 1 - (char *)record)};
    if (logger.writer)
        return writer_thread_add(logger.writer, bytes);
    if (!logger.is_stuck)
        write_record(bytes);
    return true;
}

static bool submit_line(enum severity severity, const char *path, const char *message)
{
    static const uint8_t priorities[SEVERITIES] = {LOG_ERR, LOG_WARNING, LOG_INFO, LOG_DEBUG};
    struct record record;
    record.to_journal = logger.to_journal;
    record.priority = priorities[severity];
    size_t room = sizeof record.strings - PATH_MAX;
    if (logger.to_journal)
        snprintf(record.strings, room, "%s", message);
    else
        snprintf(record.strings, room, "%sfreshet: %s\n%s", logger.footer[0] ? ERASE_LINE : "",
                 message, logger.footer);
    return submit(&record, logger.to_journal ? path : NULL);
}

static void own_up_to_unwritten(void)
{
    if (!logger.unwritten)
        return;
    char message[128];
    snprintf(message, sizeof message, "%s left out of the log, since it was not being read",
             phrase_count(logger.unwritten, "line").text);
    if (submit_line(SEVERITY_WARNING, NULL, message))
        logger.unwritten = 0;
}

static void write_line(enum severity severity, const char *path, const char *message)
{
    own_up_to_unwritten();
    if (logger.unwritten || !submit_line(severity, path, message))
        logger.unwritten++;
}

static void renew_allowance(enum severity severity, uint64_t now)
{
    struct rate_limit *limit = &logger.rate_limits[severity];
    if (limit->left_out) {
        char message[128];
        snprintf(message, sizeof message, "%s left out of the log; see max-log-rate",
                 phrase_count(limit->left_out, "line").text);
        write_line(severity, NULL, message);
    }
    *limit = (struct rate_limit){.since = now};
}

static bool admit(enum severity severity)
{
    if (severity == SEVERITY_DEBUG && !logger.verbose)
        return false;
    struct rate_limit *limit = &logger.rate_limits[severity];
    uint64_t now = clock_now();
    if (now - limit->since >= SECOND)
        renew_allowance(severity, now);
    if (logger.lines_per_second && limit->written >= logger.lines_per_second) {
        limit->left_out++;
        return false;
    }
    limit->written++;
    return true;
}

static bool take_from_reserve(void)
{
    uint64_t now = clock_now();
    if (!logger.lines_per_second || logger.reserve_full_at > now + RESERVE_SECONDS * SECOND)
        return false;
    logger.reserve_full_at =
        max64(logger.reserve_full_at, now) + divide_up(SECOND, logger.lines_per_second);
    return true;
}

__attribute__((format(printf, 4, 0))) static void log_formatted(enum severity severity,
                                                                bool is_loss, const char *path,
                                                                const char *format,
                                                                va_list arguments)
{
    int error = errno;
    pthread_mutex_lock(&logger.lock);
    if ((is_loss && take_from_reserve()) || admit(severity)) {
        char raw[MESSAGE_SIZE];
        errno = error; /* for %m */
        vsnprintf(raw, sizeof raw, format, arguments);

        char message[PATH_SIZE + MESSAGE_SIZE];
        size_t used = 0;
        if (path) {
            used = phrase_escape(message, PATH_SIZE, path);
            used += phrase_escape(message + used, sizeof message - used, ": ");
        }
        phrase_escape(message + used, sizeof message - used, raw);
        write_line(severity, path, message);
    }
    pthread_mutex_unlock(&logger.lock);
    errno = error;
}

void log_configure(bool verbose, uint64_t lines_per_second)
{
    pthread_mutex_lock(&logger.lock);
    logger.verbose = verbose;
    logger.lines_per_second = lines_per_second;
    logger.to_journal = leads_to_journal();
    for (enum severity severity = 0; severity <= SEVERITY_DEBUG; severity++)
        renew_allowance(severity, clock_now());
    pthread_mutex_unlock(&logger.lock);
}

void log_line(enum severity severity, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_formatted(severity, false, NULL, format, arguments);
    va_end(arguments);
}

void log_file(enum severity severity, const char *path, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_formatted(severity, false, path, format, arguments);
    va_end(arguments);
}

void log_loss(const char *path, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_formatted(SEVERITY_ERROR, true, path, format, arguments);
    va_end(arguments);
}

void log_footer(const char *text)
{
    pthread_mutex_lock(&logger.lock);
    if (text[0] || logger.footer[0]) {
        phrase_escape(logger.footer, sizeof logger.footer, text);
        struct record record = {0};
        snprintf(record.strings, sizeof record.strings, ERASE_LINE "%s", logger.footer);
        submit(&record, NULL);
    }
    pthread_mutex_unlock(&logger.lock);
}

void log_open(void)
{
    pthread_mutex_lock(&logger.lock);
    if (!logger.writer && !leads_to_local_file())
        logger.writer = writer_thread_new("log", BACKLOG_SIZE, write_record);
    pthread_mutex_unlock(&logger.lock);
}

bool log_close(void)
{
    pthread_mutex_lock(&logger.lock);
    if (logger.writer) {
        logger.is_stuck = !writer_thread_close(logger.writer, CLOSING_PATIENCE);
        logger.writer = NULL;
        own_up_to_unwritten();
    }
    bool is_read = !logger.is_stuck;
    pthread_mutex_unlock(&logger.lock);
    return is_read;
}
