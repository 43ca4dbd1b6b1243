/*
 * The receiving side, without I/O: any number of sessions, from freshet or another FLUTE sender.
 *
 * All calls come from one thread, and none from inside a callback. After any call that changes
 * something, the answers in transfer.h too, the host calls receiver_tick() before it sleeps.
 */
#ifndef PROTO_RECEIVE_RECEIVER_H
#define PROTO_RECEIVE_RECEIVER_H

#include "proto/account.h"
#include "proto/location.h"
#include "proto/notice.h"
#include "proto/receive/code_cache.h"
#include "proto/receive/history.h"
#include "proto/receive/storage.h"
#include "proto/seal.h"
#include "proto/signature.h"

#define ANY_TSI UINT64_MAX

struct receiver_limits {
    size_t sessions;
    size_t objects;
    size_t fdt_size;
    size_t fdt_depth;
    uint64_t file_size;
    struct path_limits path;
    size_t memory; /* for the protocol's own tables and for data that awaits its announcement */
};

/* What the pointers refer to must outlive the receiver. The keys in *trust may change. */
struct receiver_config {
    uint64_t seed; /* random, and different in every process */
    const char *name;

    /* By these a sender knows a receiver that was restarted from one more receiver. */
    uint32_t directory_id; /* the same in every process that fills the same directory; or 0 */
    uint64_t started;

    uint64_t tsi;
    uint64_t timeout;
    bool silent;
    bool once;
    bool in_order; /* one session only, and its files are finished in the order they were sent */

    /* Sessions that this host has just finished, and is not to take for the next. */
    const struct session_key *finished;
    size_t finished_count;

    struct receiver_limits limits;
    const struct trust *trust;
    struct seal *seal;
};

struct receiver_host {
    struct storage storage;
    struct origin origin; /* without functions if there is none */

    void *context;
    void (*send)(void *context, const struct address *to, struct span datagram);
    void (*notice)(void *context, const struct notice *notice);

    struct code_preparer codes; /* without a function, matrices are prepared at once */
};

struct receiver;

struct receiver *receiver_new(const struct receiver_config *config,
                              const struct receiver_host *host);

/* What an earlier process has stored goes in before the first datagram. */
struct history *receiver_history(struct receiver *receiver);

/* The process is about to end. Tells the senders, so that they do not wait, and completes the
 * account of what was missed. From now on the host only asks for results. */
void receiver_stop(struct receiver *receiver, uint64_t now);

/* Closes the files that are open, and keeps their work. */
void receiver_free(struct receiver *receiver);

/* `arrival` is when the datagram reached this host. The datagram is overwritten. */
void receiver_input(struct receiver *receiver, uint64_t arrival, const struct address *from,
                    uint8_t *datagram, size_t size);

/* How this host keeps up: the datagrams that its sockets have dropped since the last call, and how
 * full its fullest queue is, from 0 to 1. */
void receiver_set_pressure(struct receiver *receiver, uint64_t dropped, double backlog);

/* How full storage's queue of writes is, likewise. Decoding may wait for that to fall, so a host
 * that tells of a rise must also tell of the fall. */
void receiver_set_write_backlog(struct receiver *receiver, double backlog);

/* No more datagrams will come, as at the end of a capture. What can be finished still is. */
void receiver_end_input(struct receiver *receiver);

/* Does what is due, and returns when to call again, which may be NEVER. It is cheap. */
uint64_t receiver_tick(struct receiver *receiver, uint64_t now);

/* Some request to storage awaits its answer. A host that reads a capture can pause while this
 * holds, and so never outrun the disk. */
bool receiver_is_waiting(const struct receiver *receiver);

enum verdict {
    VERDICT_PENDING,
    VERDICT_COMPLETE,   /* a sender has said what was all, and that is in place or was kept */
    VERDICT_INCOMPLETE, /* the notices have said why */
};

/* It stays pending unless the receiver runs `once` or its input has ended. */
enum verdict receiver_verdict(const struct receiver *receiver);

/* The session that has completed the receiver, if its sender may go on for a while, and then send
 * another. Else NULL. */
const struct session_key *receiver_finished_session(const struct receiver *receiver);

/* Progress. Pointers in it are good until the next call that changes the receiver. */

struct receiver_progress {
    const uint64_t *counters; /* by enum counter */
    const struct account *account;
    uint64_t sessions;     /* now */
    uint64_t idle_senders; /* that are heard, and have nothing for us yet */
    bool passes_over;      /* it has met a session that this host had just finished */
    uint64_t open_files;
    uint64_t bytes;    /* of all files that were announced */
    bool totals_known; /* no more will be */
    uint64_t bytes_done;
    uint64_t bytes_published; /* neither unfinished nor already in place */
};

struct session_progress {
    struct address source;
    uint64_t tsi;
    bool accepted; /* it has announced something that we trust */
    uint64_t last_heard;
    uint64_t packets;
    uint64_t lost;
};

struct file_progress {
    const char *path; /* raw bytes from the network */
    uint64_t bytes;
    uint64_t bytes_done;
    uint64_t began; /* when its first symbol came, or 0 */
};

struct receiver_visitor {
    void *context;
    void (*session)(void *context, const struct session_progress *session);
    void (*file)(void *context, const struct file_progress *file); /* of the session before it */
};

void receiver_progress(const struct receiver *receiver, struct receiver_progress *progress);
void receiver_visit(const struct receiver *receiver, const struct receiver_visitor *visitor);

#endif
