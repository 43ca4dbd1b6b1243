/*
 * The order in which watched files go. Those that have had a turn and must go again come first, as
 * they came before. The others follow as they were completed: by inotify's events where there are
 * any, and else by change time. Files with priority wait in a line of their own.
 *
 * A backlog with a window keeps only the oldest files. Its owner forgets the others, and finds them
 * again when the window is used up.
 */
#ifndef DAEMON_SUPPLY_WATCH_BACKLOG_H
#define DAEMON_SUPPLY_WATCH_BACKLOG_H

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/util/heap.h"

/* Compared from the top down. Times are in nanoseconds. */
struct rank {
    uint64_t completed; /* 0 once it has had a turn */
    uint64_t changed;
    uint64_t tie; /* within a tick; or the turn */
};

/* A file's place. Start it with the name, and zeros. The rest is backlog.c's to write. */
struct place {
    struct heap_item item;
    const char *name; /* borrowed; it decides where the ranks are equal */
    struct rank rank;
    bool has_priority;
};

struct backlog;

/* A window of 0 keeps all files. Every place must have left before it is freed. */
struct backlog *backlog_new(size_t window);
void backlog_free(struct backlog *backlog);

/* These give a new rank, and take the place out of its line until it joins again. */

/* For a file that was found. It is no earlier than `floor`, nor than it was. */
void backlog_rank_by_time(struct backlog *backlog, struct place *place, const char *path,
                          const struct file_version *version, uint64_t floor);

/* For a file that an event has shown: after those of all earlier events. */
void backlog_rank_by_event(struct backlog *backlog, struct place *place,
                           const struct file_version *version, bool is_directory);

/* The `floor` for the contents of a directory that has just been moved in. */
uint64_t backlog_floor_by_event(struct backlog *backlog, const struct file_version *directory);

/* False if it lies beyond the window, and so has not joined. */
bool backlog_join(struct backlog *backlog, struct place *place, bool has_priority);
void backlog_leave(struct backlog *backlog, struct place *place);
bool backlog_is_in_line(const struct backlog *backlog, const struct place *place);

/* NULL if that line is empty. */
struct place *backlog_first(const struct backlog *backlog, bool has_priority);

/* Whether any file waits for its first turn. */
bool backlog_has_new(const struct backlog *backlog);

/* It leaves the line. Returns the number of its turn, which is never 0. */
uint64_t backlog_take_turn(struct backlog *backlog, struct place *place);

/* The turn that it has had, unless it was ranked anew since; or 0. */
uint64_t backlog_turn(const struct place *place);

/* A file that has had a turn waits outside the lines, until all such resume. */
void backlog_defer(struct backlog *backlog, struct place *place);
bool backlog_is_deferred(const struct backlog *backlog, const struct place *place);
const struct deque *backlog_deferred(const struct backlog *backlog); /* of place */
void backlog_resume(struct backlog *backlog);

/* Narrows the window if it has grown too full. The list is of the places that have had to leave. */
struct deque backlog_trim(struct backlog *backlog);

/* If the window is used up and files lie beyond it, opens it for all and returns true. `total`
 * is about the number of all files. */
bool backlog_reopen(struct backlog *backlog, size_t total);

#endif
