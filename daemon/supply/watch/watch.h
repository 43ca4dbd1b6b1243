/*
 * Follows the roots, and yields each version of each file once, when it is complete and in the
 * order of completion. A directory comes before its contents. inotify shows most changes at once,
 * and a periodic rescan shows the rest.
 *
 * It remembers every name under the roots, except the far end of a backlog that is being removed.
 * One thread at a time, and it waits for the disk.
 */
#ifndef DAEMON_SUPPLY_WATCH_WATCH_H
#define DAEMON_SUPPLY_WATCH_WATCH_H

#include "daemon/supply/held_files.h"
#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/scan/roots.h"

enum {
    WATCH_WINDOW = 1 << 17
};

struct watch;

/* Takes over the roots, which are resolved, unless it logs why it returns NULL. If files are
 * removed, it remembers one to two `window`s of those that wait. */
struct watch *watch_new(const struct settings *settings, struct roots *roots, size_t window);
void watch_free(struct watch *watch);

/* Takes them over, in place of the earlier ones. */
void watch_set_roots(struct watch *watch, struct roots *roots);

/*
 * Yields this file again, ahead of new ones, unless it has a later version. Its error says when:
 *
 *   0                   at once
 *   FILE_WAS_WITHDRAWN  at once, unless this version has come back before
 *   FILE_HAS_WRITER     when that has closed it
 *   FILE_WAS_DEFERRED   after watch_resume()
 *   FILE_WAS_BLOCKED    after a pause, for which later files wait too
 *   any other           after a pause, which grows each time
 */
void watch_retry(struct watch *watch, const struct local_file *file);
void watch_resume(struct watch *watch);

struct watch_result {
    /* Of local_file, and the caller's. What cannot be read has an error, and a name that was
     * yielded and has left has FILE_HAS_GONE. */
    struct deque files;
    bool wants_room[2]; /* as below: more would have come */
    uint64_t due;       /* of the next scan, unless the descriptor is readable sooner */
};

/* Takes in what has happened, and yields at most so many files without priority and with it. It
 * returns soon, however much there is to do. */
struct watch_result watch_scan(struct watch *watch, const size_t room[2]);
int watch_descriptor(const struct watch *watch);

/* Adds to the list, which is for held_files_clear(). */
void watch_list_held(const struct watch *watch, struct held_files *held);

#endif
