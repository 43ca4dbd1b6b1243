/* Runs a watch on a thread of its own, whenever there is something for it to do. Every call here is
 * made on the event loop, as are the host's, and none waits for the disk. */
#ifndef DAEMON_SUPPLY_WATCH_WATCHER_H
#define DAEMON_SUPPLY_WATCH_WATCHER_H

#include <event2/event.h>

#include "conf/settings.h"
#include "daemon/supply/held_files.h"
#include "daemon/supply/scan/local_file.h"

struct watcher_host {
    void *context;

    /* How many more such files it wants. */
    size_t (*room)(void *context, bool has_priority);

    /* Takes over a file, as watch_scan() gives them. `scanned` follows the last of a scan. */
    void (*found)(void *context, struct local_file *file);
    void (*scanned)(void *context);
};

struct watcher;

/* This alone looks at the paths itself. Logs why it returns NULL. */
struct watcher *watcher_new(struct event_base *base, const struct settings *settings,
                            const struct watcher_host *host);

/* Begins the first scan, or any that there is new cause for. It is cheap, and calls only `room`. */
void watcher_pump(struct watcher *watcher);

/* These take effect after watcher_pump(). The first two are as in watch.h, and the file is taken
 * over. */
void watcher_retry(struct watcher *watcher, struct local_file *file);
void watcher_resume(struct watcher *watcher);
void watcher_reload(struct watcher *watcher, const struct settings *settings);

/* What has been found but not yet given to the host is to wait for the retries so far. */
void watcher_recall(struct watcher *watcher);

/* As of the last scan. The pointer is good until the watcher is freed. */
const struct held_files *watcher_held(const struct watcher *watcher);

/* Does not wait long for a scan that is stuck. The host is not called again. */
void watcher_stop(struct watcher *watcher);
void watcher_free(struct watcher *watcher);

#endif
