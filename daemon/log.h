/*
 * The one way to the operator: standard error, or the journal when that is where it leads.
 *
 * Any thread may log. Control characters and bytes that are not UTF-8 are escaped in the whole
 * line, so a name from the network can be passed as it is. Lines past the set rate are counted and
 * left out.
 */
#ifndef DAEMON_LOG_H
#define DAEMON_LOG_H

#include <stdbool.h>
#include <stdint.h>

#define PRINTF_LIKE(at) __attribute__((format(printf, (at), (at) + 1)))

enum severity {
    SEVERITY_ERROR,
    SEVERITY_WARNING,
    SEVERITY_INFO,
    SEVERITY_DEBUG, /* shown with --verbose */
};

/* Each severity has the rate to itself, so that chatter cannot hide an error. 0 is no limit. */
void log_configure(bool verbose, uint64_t lines_per_second);

/* Between these no call waits for the log's reader: lines queue up, and past a limit are counted
 * and left out. Closing waits while the reader makes progress. If it returns false the reader is
 * stuck, and nothing more is logged. */
void log_open(void);
bool log_close(void);

PRINTF_LIKE(2) void log_line(enum severity severity, const char *format, ...);

/* The line begins with the path, which the journal also gets as a field. */
PRINTF_LIKE(3) void log_file(enum severity severity, const char *path, const char *format, ...);

/* An error that names a lost file. Such lines come all at once after a cut, and there is no other
 * record of them; so they may also use the allowance of up to a thousand quiet seconds. */
PRINTF_LIKE(2) void log_loss(const char *path, const char *format, ...);

/* Returns false. */
static inline bool log_out_of_memory(void)
{
    log_line(SEVERITY_ERROR, "out of memory");
    return false;
}

/* Keeps a line at the foot of a terminal, below all others. An empty text removes it. */
void log_footer(const char *text);

#endif
