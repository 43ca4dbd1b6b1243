/* Reads the settings and the trusted keys anew, on a thread, since their disk may be slow. */
#ifndef DAEMON_RELOADER_H
#define DAEMON_RELOADER_H

#include <event2/event.h>

#include "daemon/keys.h"

/* The arguments are read again for a reload. The settings last as long as the process. */
struct invocation {
    int argc;
    char *const *argv;
    const struct settings *settings;
};

/* Of `keys`, only the trusted ones are read. The callee may swap those for its own. Both are NULL
 * if something was wrong, which has been logged. */
typedef void reloader_done(void *context, const struct settings *fresh, struct keys *keys);

struct reloader;

struct reloader *reloader_new(struct event_base *base, const struct invocation *invocation,
                              reloader_done *done, void *context);

/* It does not wait long for a reading that is under way. */
void reloader_free(struct reloader *reloader);

/* If a reading is under way, another follows it. */
void reloader_start(struct reloader *reloader);

#endif
