/*
 * The receiver's parts, shared by the files that implement proto/receiver.h.
 *
 * A session knows its objects as bindings, each from a TOI to a transfer. Sessions that carry the
 * same content bind to the same transfer, and so add up their symbols.
 */
#ifndef PROTO_RECEIVE_STATE_H
#define PROTO_RECEIVE_STATE_H

#include "proto/fdt.h"
#include "proto/map.h"
#include "proto/receive/assembly.h"
#include "proto/receive/block.h"
#include "proto/receive/codebook.h"
#include "proto/receive/holding.h"
#include "proto/receive/reporter.h"
#include "proto/receiver.h"

enum {
    RECENT_INSTANCES = 32
};

enum transfer_state {
    TRANSFER_AWAITING_OTI,
    TRANSFER_OPENING,
    TRANSFER_RECEIVING,
    TRANSFER_FINISHING,
    TRANSFER_RESTING, /* storage has failed or had no room, and will be tried again */
};

enum block_state {
    BLOCK_OPEN,
    BLOCK_FINISHED,
    BLOCK_SUSPECT, /* finished, in a file that has failed its digest */
    BLOCK_AUDITING,
};

struct transfer {
    struct receiver *receiver;
    struct entry entry;
    const struct freshet_code *code;
    struct binding *bindings;
    struct transfer *namesake; /* the next with the same hash of its path */
    bool ordered;              /* finished only after all the objects before it */

    enum transfer_state state;
    void *file;
    uint32_t questions; /* to storage, that await their answers */
    uint64_t retry_at;
    uint64_t taken_at_retry;
    unsigned wasted_tries; /* that took symbols, and failed */

    uint8_t *block_states;
    struct block **blocks; /* NULL unless open with some symbols */
    uint32_t unfinished;
    uint32_t first_unfinished;
    uint64_t next_spare;
    uint64_t symbols_held;  /* up to the length of each block */
    uint64_t symbols_taken; /* ever */
    uint64_t misfits;       /* packets that contradict the OTI */
    uint64_t began;
    uint64_t last_symbol;

    unsigned wrong_digests;
    bool audit_failed;   /* to find the fault the last time */
    const char *trouble; /* what to blame if it stays incomplete */

    void *fetch;
    uint64_t fetch_at; /* 0 until it is due */
    uint64_t taken_at_fetch;
    unsigned fetch_failures;
};

struct binding {
    struct interval tois;
    struct session *session;
    struct transfer *transfer;
    struct binding *next; /* of the same transfer */
};

enum session_state {
    SESSION_ACTIVE,
    SESSION_ENDING, /* nothing more will come; what can be finished still is */
    SESSION_ENDED,  /* remembered, so that stray packets begin no new one */
};

struct session {
    struct receiver *receiver;
    struct address source;
    uint64_t tsi;
    bool checked; /* its set-up datagrams have CRCs, and a run number */
    uint32_t run;

    enum session_state state;
    bool accepted;
    bool concluded; /* its result has been counted */
    bool timed_out;
    const char *why_ended;
    uint64_t began;
    uint64_t ending_at;
    uint64_t last_heard;
    uint64_t sweep_at;

    uint64_t progress; /* useful symbols and finished objects */
    uint64_t last_progress;
    uint64_t failures;
    uint64_t failed_toi;
    bool stream_open;

    struct deque assemblies;
    uint64_t recent_instances[RECENT_INSTANCES];
    size_t instance_count;
    const char *last_refusal;

    struct deque bindings;
    size_t crowd; /* the count of bindings when an entry last met a limit */
    uint64_t crowded_at;
    bool complete_fdt;

    /* A freshet sender numbers its objects without gaps, and `known` has those announced. */
    uint64_t first_toi;
    uint64_t end_toi;
    struct deque known;

    /* For any other sender: what each recent TOI was, and each recent path's FDT instance. */
    struct map history;

    struct holding holding;
    bool must_replay;
    struct reporter reporter;
};

struct receiver {
    struct receiver_config config;
    struct receiver_host host;
    uint64_t now;
    uint64_t id;
    uint64_t random;
    uint64_t counters[COUNTERS];

    struct deque sessions;
    struct session *latest;
    struct map by_path;
    struct codebook codebook;
    struct vote *vote;

    size_t objects;
    size_t memory; /* apart from what is held */
    size_t held;
    size_t questions;
    size_t fetches;
    uint8_t backlog;
    uint64_t bytes;
    uint64_t bytes_finished;
    uint64_t bytes_published;
    uint64_t complained_at;

    bool input_ended;
    enum verdict result;     /* of the sessions that have concluded */
    uint64_t redeemed_until; /* when the latest successful one began */
    bool failed_for_good;
    enum verdict verdict;
};

/* budget.c: limits, and who gives way when one is reached */

bool budget_take(struct receiver *receiver, size_t bytes);
bool budget_take_for_file(struct receiver *receiver, size_t bytes);
void budget_give(struct receiver *receiver, size_t bytes);
void budget_hold(struct session *session, const struct packet *packet);

/* These two may free any session but `keep`. */
bool budget_admit_session(struct receiver *receiver);
void budget_relieve(struct receiver *receiver, const struct session *keep);

/* session.c: a session's life */

struct session *session_new(struct receiver *receiver, const struct address *source, uint64_t tsi);
void session_free(struct session *session);
void session_tell(const struct session *session, struct notice notice);
void session_advance(struct session *session);
void session_take_poll(struct session *session, const struct packet *packet,
                       const struct poll *poll);
void session_end(struct session *session, const char *why);

/* Storage has yet to take some of its packets, or to answer. */
bool session_is_working(const struct session *session);

/* Returns when to call again, or 0 if the session is to be freed. */
uint64_t session_tick(struct session *session);

/* data.c: from packets to symbols, at once or from holding */

void data_take(struct session *session, const struct packet *packet);
void data_replay(struct session *session);

/* announcement.c: from FDT packets to entries. False if the packet is malformed. */

bool announcement_take(struct session *session, const struct packet *packet);
void announcement_clear(struct session *session);

/* entries.c: which entries are new, the same, superseded or refused */

/* False if some entry has met a limit, and is worth reading again later. */
bool entries_take(struct session *session, const struct fdt *fdt, uint32_t instance);
bool entries_include(const struct session *session, uint64_t toi);
void entries_clear(struct session *session);

/* objects.c: bindings, until they are settled */

/* Returns how many of the TOIs were not known. */
uint64_t objects_learn_tois(struct session *session, struct interval tois);

/* Fails for want of memory. */
bool objects_bind(struct session *session, const struct entry *entry, struct interval tois,
                  const struct freshet_code *code);
void objects_unbind(struct binding *binding, bool keep);

/* It may show that another sender has the same file, and so free the transfer. */
void objects_learn_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE]);
void objects_fail(struct session *session, uint64_t toi);
void objects_settle(struct binding *binding, bool in_place);
void objects_abandon(struct binding *binding);
void objects_miss_below(struct session *session, uint64_t toi);
uint64_t objects_settled_toi(const struct session *session);
bool objects_are_complete(const struct session *session);
void objects_clear(struct session *session);

/* transfer.c: a file's life in storage */

struct transfer *transfer_new(struct receiver *receiver, const struct entry *entry,
                              const struct freshet_code *code);
void transfer_free(struct transfer *transfer, bool keep);
struct transfer *transfer_first_namesake(const struct receiver *receiver,
                                         const struct entry *entry);

/* These may end the transfer, and so free it and its bindings. Opening returns false if the
 * transfer has to wait for room. */
bool transfer_open(struct transfer *transfer);
void transfer_learn_oti(struct transfer *transfer, const struct packet *packet);

void transfer_set_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE]);
void transfer_offer_attributes(struct transfer *transfer, const struct entry *entry);
void transfer_ask(struct transfer *transfer);
void transfer_answered(struct transfer *transfer);
bool transfer_is_ready(const struct transfer *transfer);
void transfer_finish(struct transfer *transfer);
void transfer_finish_if_ready(struct transfer *transfer);
uint64_t transfer_bytes_done(const struct transfer *transfer);

/* collect.c: a file's symbols, block by block */

bool collect_begin(struct transfer *transfer);
void collect_end(struct transfer *transfer);
enum use collect_symbol(struct transfer *transfer, uint32_t number, uint32_t esi,
                        struct span symbol);
void collect_resume(struct transfer *transfer);

/* The symbols to ask for. */
uint32_t collect_lacking(const struct transfer *transfer, uint32_t number);

/* After a wrong digest: has the blocks audited if that can help, and else starts again. */
void collect_suspect(struct transfer *transfer);
void collect_discard_all(struct transfer *transfer);

/* fetch.c: the missing symbols from the origin */

bool fetch_is_possible(const struct transfer *transfer);

/* Multicast has no more to give. Returns when to call again. */
uint64_t fetch_when_due(struct transfer *transfer);

/* answer.c: sends a report if it is this receiver's turn, and it has something to say */

void answer_poll(struct session *session);

#endif
