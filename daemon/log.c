#include "daemon/log.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>
#if HAVE_SYSTEMD
#include <systemd/sd-journal.h>
#endif

#include "daemon/clock.h"
#include "daemon/phrase.h"

enum {
    SEVERITIES = SEVERITY_DEBUG + 1,
    PATH_SIZE = 2048,
    MESSAGE_SIZE = 4096,
    FOOTER_SIZE = 256,
    RESERVE_SECONDS = 1000,
};

#define ERASE_LINE "\r\033[K"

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

static void write_to_journal(enum severity severity, const char *path, const char *message)
{
    static const int priorities[SEVERITIES] = {LOG_ERR, LOG_WARNING, LOG_INFO, LOG_DEBUG};
#if HAVE_SYSTEMD
    if (sd_journal_send("MESSAGE=%s", message, "PRIORITY=%d", priorities[severity],
                        "SYSLOG_IDENTIFIER=freshet", path ? "FRESHET_FILE=%s" : NULL, path,
                        NULL) >= 0)
        return;
#endif
    (void)path;
    fprintf(stderr, "<%d>%s\n", priorities[severity], message);
}

static void write_line(enum severity severity, const char *path, const char *message)
{
    if (logger.to_journal)
        write_to_journal(severity, path, message);
    else
        fprintf(stderr, "%sfreshet: %s\n%s", logger.footer[0] ? ERASE_LINE : "", message,
                logger.footer);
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
        fprintf(stderr, ERASE_LINE "%s", logger.footer);
    }
    pthread_mutex_unlock(&logger.lock);
}
