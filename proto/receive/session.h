/*
 * The life of one session: it is active until the sender closes it or falls silent; it is then
 * ending, while what can be finished still is; and once it has ended it is remembered for a while,
 * so that stray packets begin no new one.
 */
#ifndef PROTO_RECEIVE_SESSION_H
#define PROTO_RECEIVE_SESSION_H

#include "proto/receive/root_set.h"
#include "proto/receive/transfer_table.h"

enum session_result {
    SESSION_PENDING,
    SESSION_SUCCEEDED,
    SESSION_FAILED,
};

struct session_status {
    enum session_result result; /* known once it has ended, or has all and has said so */
    bool accepted;              /* it has announced something that we trust */
    bool ended;
    bool timed_out;
    bool is_idle;      /* its sender is heard, and has nothing for us yet */
    bool was_finished; /* by an earlier process */
    bool has_more_to_announce;
    bool will_end; /* its sender is freshet, and no endless carousel */
    struct session_key key;
    const struct root_set *roots;
    bool holds_packets;
    uint64_t began;
    uint64_t last_heard;
    uint64_t packets;
    uint64_t progress; /* useful packets and delivered objects */
    uint64_t last_progress;
};

struct session;

struct session *session_new(const struct receiver_env *env, struct transfer_table *transfers,
                            struct session_id id);

/* Storage keeps what it has of the open files. If the user knows the session as one that is under
 * way, they are told `why`, unless that is NULL. */
void session_free(struct session *session, const char *why);

bool session_has_id(const struct session *session, const struct session_id *id);
struct session_status session_status(const struct session *session);
void session_visit(const struct session *session, const struct receiver_visitor *visitor);

/* Storage has yet to take some of its packets, or to answer. */
bool session_is_busy(const struct session *session);

/* The sender has said which objects are all, and each is delivered or given up. */
bool session_is_complete(const struct session *session);

/* Packets. `poll` is the one that the packet carries, or NULL. */

/* Whether a sealed datagram with this counter has come before, or is of no more use. Call it once
 * for each. Without a seal it is false. */
bool session_is_replay(struct session *session, uint64_t counter);

/* Another session has begun. If it is from the same host, this one's sender may have been
 * restarted, and until it is heard again it publishes no ordered file: that may be out of date. */
void session_note_newer(struct session *session, const struct session_id *newer);

/* Whether the packet is from a new incarnation of the sender, or goes on after we took the session
 * to be over. A new session should then take this one's place. */
bool session_is_superseded(const struct session *session, const struct packet *packet,
                           const struct poll *poll);

enum session_input {
    SESSION_INPUT_DONE,
    SESSION_INPUT_HELD, /* which may have taken more memory than held packets may have */
    SESSION_INPUT_FDT,  /* make room for new files, and go on with session_input_fdt() */
    SESSION_INPUT_MALFORMED,
};

enum session_input session_input(struct session *session, const struct address *from,
                                 const struct packet *packet, const struct poll *poll, size_t size);

/* With `output_is_taken`, another session has the one stream, and this one is not accepted. False
 * if the packet is malformed. */
bool session_input_fdt(struct session *session, const struct packet *packet, bool output_is_taken);

void session_drop_oldest_packet(struct session *session);

/* The host's sockets have dropped so many datagrams. */
void session_count_overflow(struct session *session, uint64_t dropped);

/* Time */

/* No more datagrams will come, as at the end of a capture. */
void session_end_input(struct session *session);

/* The receiver leaves the session for this cause, and tells the sender unless that knows all. */
void session_stop(struct session *session, enum cause cause);

/* Returns when to call again, or 0 if the session is to be freed. */
uint64_t session_tick(struct session *session);

#endif
