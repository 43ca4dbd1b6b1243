/*
 * One receiver's file of what it publishes, in order: the write-ahead log of its commits, and the
 * queue of its `exec` command. It may have any length, and none of it is kept in memory.
 * docs/storage.md has the format.
 *
 * A record is appended before its file is renamed, and is *settled* afterwards. Meanwhile the file
 * is *pinned*: it has a name in the staging directory that only this queue's owner removes. So
 * after a crash, a pin that is still there shows that the rename has not happened.
 *
 * One thread at a time writes records, and one other takes them. A lock guards the state, and is
 * held over the disk's work; only queue_length() is for the event loop. The functions return false
 * or NULL with errno on failure.
 */
#ifndef DAEMON_STORE_PUBLISH_QUEUE_H
#define DAEMON_STORE_PUBLISH_QUEUE_H

#include "daemon/store/publish/receipts.h"

#define QUEUE_PREFIX "queue-"

struct queue;

/* Hashes, by which a receiver knows its queue again. `command` is 0 without one. */
struct queue_owner {
    uint64_t receiver;
    uint64_t command;
};

enum queue_state {
    QUEUE_INTENDED = 1, /* it may or may not have been published */
    QUEUE_VOID,         /* it was not */
    QUEUE_WAITING,      /* it was, and the command has yet to finish with it */
    QUEUE_DONE,
};

struct queue_record {
    enum queue_state state;
    bool runs_command;
    uint64_t number; /* from queue_number() */
    uint64_t boot;   /* of the host, when it was written */
    struct receipt receipt;
    const char *path;

    uint64_t offset;     /* the queue's own */
    bool is_left_behind; /* it was published before queue_move() */
};

/* A new queue has no file until it needs one. The second claims one that is there: EBUSY if its
 * owner is alive, EPROTO if it is damaged or of a later version, and EINVAL if the name is not a
 * queue's. queue_recover() follows. Both borrow the staging directory. */
struct queue *queue_new(struct staging *staging);
struct queue *queue_open(struct staging *staging, const char *name);

/* Removes the file if it has neither records nor a command. */
void queue_close(struct queue *queue);

const char *queue_name(const struct queue *queue);
struct queue_owner queue_owner(const struct queue *queue);
bool queue_set_owner(struct queue *queue, struct queue_owner owner);

/* How many records are waiting. */
uint64_t queue_length(const struct queue *queue);

/* Writing */

uint64_t queue_number(struct queue *queue);
struct staged_file queue_pin(const struct queue *queue, uint64_t number);

/* Appends durably. The second stores the states that the same records have by then, of which none
 * is INTENDED; if any is VOID, durably too. */
bool queue_append(struct queue *queue, struct queue_record *records, size_t count);
bool queue_settle(struct queue *queue, const struct queue_record *records, size_t count);

/* After a crash or a failure, some records may be unsettled. Their pins must then stay, and nothing
 * is appended before queue_recover() has succeeded. */
bool queue_needs_recovery(const struct queue *queue);

/* Both call back for each such record. In the second, that sets its state; the pins are removed. */
typedef void queue_visitor(void *context, struct queue_record *record);
bool queue_scan(struct queue *queue, queue_visitor *visit, void *context);
bool queue_recover(struct queue *queue, queue_visitor *decide, void *context);

/* Compacting drops all records but those that wait, so their receipts must be durable first. It is
 * worth its cost in a busy queue less often than in an idle one. */
bool queue_is_worth_compacting(struct queue *queue, bool is_idle);
bool queue_compact(struct queue *queue);

/* Whether its file has been removed, or is in a former staging directory. The second then writes it
 * anew, like queue_compact(). What waits in `other`, if that is not NULL, is taken over. */
bool queue_is_misplaced(const struct queue *queue);
bool queue_move(struct queue *queue, struct queue *other);

/* What a path's latest record has come to. */
enum queue_standing {
    QUEUE_HAS_NOTHING,
    QUEUE_HAS_WAITING,
    QUEUE_HAS_FAILED,
};

enum queue_standing queue_standing(struct queue *queue, const char *path);

/* Taking */

/* The first record that waits, whose path the caller frees. ENODATA if there is none. */
bool queue_first(struct queue *queue, struct queue_record *record);

/* Whether a later record with the same path is waiting. */
bool queue_is_superseded(struct queue *queue, const struct queue_record *record);

/* Takes that first record off the queue. This lasts once queue_sync() has followed. */
bool queue_remove_first(struct queue *queue, const struct queue_record *record, bool has_failed);
bool queue_sync(struct queue *queue);

#endif
