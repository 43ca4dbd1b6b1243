/*
 * A supply in a scratch directory, with a stand-in for the sender that writes down what it is told.
 * Each test has its own process, so there is one rig.
 */
#ifndef TESTS_DAEMON_SUPPLY_RIG_H
#define TESTS_DAEMON_SUPPLY_RIG_H

#include "daemon/supply/supply.h"
#include "tests/support/unit.h"

enum {
    RIG_SYMBOL_SIZE = 1280,
    RIG_MAX_ADDED = 2048,
};

struct added_entry {
    struct entry entry;
    void *handle;
    unsigned changes; /* that the host had been told of before */
    enum cause withdrawn_for;
    bool retired;
};

struct sender {
    struct settings settings;
    struct freshet_code *code;
    struct supply *supply;
    bool refuses_files;
    size_t wants_at_most; /* entries in all; 0 for no limit */

    struct added_entry added[RIG_MAX_ADDED];
    size_t count;
    char skipped[1024]; /* for each, its name, a colon, a word for the cause and a space */
    bool has_failed;
    uint64_t left_behind; /* as of rig_finish() */
    unsigned changes;
    bool ended;
    unsigned changes_at_end;
    size_t stripes_filled;
};

extern struct sender rig;

void rig_add_fixture(TCase *tests);

/* The words after `freshet send -a ADDRESS`, separated by spaces. False if the supply refuses. */
bool rig_start(const char *words);
void rig_reload(const char *words);

/* Starts, and runs until the list of files has ended. */
void rig_list(const char *words);

/* False if a file has failed, or was left behind for an error. */
bool rig_finish(void);

/* Runs the event loop for a hundredth of a second at most. */
void rig_turn(void);

/* Lets the supply finish its jobs and act on them, a few times over, so that whatever it would do
 * next has happened. No job is under way afterwards. Not while it waits for standard input. */
void rig_drain(void);

/* Fails the test if that takes so long that it must be stuck. */
bool rig_is_patient(uint64_t *since);
#define RIG_AWAIT(condition)                                          \
    for (uint64_t since = 0; !(condition) && rig_is_patient(&since);) \
    rig_turn()

/* The latest entry of this name, or NULL; and how many there were. */
struct added_entry *rig_find(const char *name);
size_t rig_count(const char *name);

/* The names of all entries, with a space after each. */
const char *rig_names(void);

/* The same from this entry on, with the members of bundles in their place; and the latest entry or
 * member of this name. Both pass over what is withdrawn or retired. */
const char *rig_files(size_t first);
const struct entry *rig_file(const char *name);

/* Why the status says that this file is held back, or "". */
const char *rig_held(const char *path);

/* For showing that something does not happen under a watched directory. Once two new files have
 * come, every earlier event was examined, and what had to wait for quiet was examined again. */
void rig_await_markers(const char *directory);

/* Has the watch look at the clock now, by an event that sends nothing. */
void rig_wake(const char *directory);

/* All that is sent for an entry, as one run of source symbols; or NULL if that failed. It is good
 * until the next call. */
const uint8_t *rig_content(const struct added_entry *added);
void rig_retire(struct added_entry *added, bool delivered);

/* The member with this name ends in this way, and all others are received. NULL is every member. */
void rig_retire_as(struct added_entry *added, const char *name, struct disposition disposition);

/* Puts forward, by whole seconds, the supply's timers and the clock that it holds files' times
 * against. */
void rig_skip_time(uint64_t microseconds);

bool rig_logged(const char *text);
size_t rig_descriptors(void);

/* By this process, or 0 if the kernel does not count them. */
uint64_t rig_bytes_read(void);

/* Makes the directories too. */
void put_file(const char *path, const void *bytes, size_t size);
void put_text(const char *path, const char *text);

/* The bytes are good until the next call. */
const uint8_t *put_random(const char *path, size_t size);
bool exists(const char *path);

/* Waits until a change to a file would get a time over `gap` microseconds after the last one to
 * this path. The kernel's timestamps are coarse. */
void await_later_timestamp(const char *path, uint64_t gap);

#endif
