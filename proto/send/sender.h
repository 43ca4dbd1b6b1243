/*
 * The sending side of a session, without I/O. The host adds files, fills stripes with their
 * symbols, passes on what receivers say, and sends the datagrams that it is given.
 *
 * sender.c alone connects the other modules of this directory, and acts on what they return. None
 * of them is for use outside it.
 *
 * All calls come from one thread, and none from inside a callback. After any call that changes
 * something, sender_deadline() may be earlier and sender_wants_files() may be true.
 */
#ifndef PROTO_SEND_SENDER_H
#define PROTO_SEND_SENDER_H

#include <openssl/types.h>

#include "proto/account.h"
#include "proto/notice.h"
#include "proto/seal.h"
#include "proto/stripe.h"

/* What may change in flight. Rates are bits a second of IP datagrams. */
struct sender_tuning {
    uint64_t rate; /* 0 finds it from the receivers' reports */
    uint64_t min_rate;
    uint64_t max_rate;
    double loss;
};

/* What the pointers refer to must outlive the sender. */
struct sender_config {
    uint64_t seed; /* random, and different at every start */
    uint64_t tsi;
    bool tsi_reused;    /* the user chose it, so an earlier session may have had it */
    uint64_t unix_time; /* in seconds, when sender_new() is called */

    const struct freshet_code *code;
    const char *matrix; /* the text that the code was made from, if any */
    uint32_t mtu;
    uint32_t ip_overhead; /* IP and UDP headers */

    struct sender_tuning tuning;
    uint32_t inp;        /* the datagrams in a row whose loss an announcement must survive */
    uint64_t rounds;     /* 0 for ever */
    uint64_t outage;     /* the longest cut that a silent receiver must survive, or 0 */
    uint32_t max_repair; /* times a file's size, on demand */

    uint64_t timeout;
    uint64_t expect_count;
    char *const *expect_names; /* expect_count of them, or NULL */

    /* How long a file that everyone known has stays on offer to latecomers; may be NEVER. */
    uint64_t linger;

    /* The objects that stay on offer for latecomers, and for receivers that are away; 0 for the
     * usual number. A watching sender counts each file of a bundle, and has at most twice as many
     * for those who are behind. */
    size_t max_lingering;

    bool watches; /* files will come for ever */
    bool removes; /* the host lets go of what was delivered, so that must be beyond doubt */
    bool unicast; /* so the network may report that datagrams have not arrived */

    EVP_PKEY *signing_key;
    struct seal *seal;
};

static inline bool is_endless_carousel(const struct sender_config *config)
{
    return config->rounds == 0;
}

struct sender_host {
    void *context;

    /* Answered by sender_filled(). Until then the stripe is the host's, on any thread. */
    void (*fill)(void *context, struct stripe *stripe);

    /* The last word on a file: no stripe refers to it. There is a disposition for each member of a
     * bundle, and else one. A delivered file was confirmed by the receivers that are expected; if
     * none is, it has left this host in full, and no receiver is known to lack it. */
    void (*retire)(void *context, void *handle, const struct disposition *dispositions);

    /* Only if it `watches`. The files that were retired with CAUSE_DEFERRED are to be added again,
     * in their first order and before any that is new. The sender has just retired all others that
     * it had, so files that were found but not yet added must wait for these, too. */
    void (*offer_again)(void *context);

    /* The members of a bundle, in the order of its archive; NULL past the last. */
    const struct entry *(*member)(void *context, void *handle, size_t index);

    void (*notice)(void *context, const struct notice *notice);
};

struct sender;

/* NULL for want of memory, or if no FEC scheme carries the code. */
struct sender *sender_new(const struct sender_config *config, const struct sender_host *host,
                          uint64_t now);

/* Retires the files that are left, and so completes the account. The host must no longer be writing
 * to any stripe, and from now on only asks for progress. */
void sender_conclude(struct sender *sender, uint64_t now);

/* Concludes, if the host has not. */
void sender_free(struct sender *sender);

void sender_tune(struct sender *sender, const struct sender_tuning *tuning);

/* Files. Those added together share an announcement, so add many at a time. */

bool sender_wants_files(const struct sender *sender);

/* For entries with `priority`, which need not wait behind a backlog. */
bool sender_wants_priority_files(const struct sender *sender);

/* Copies the entry, and chooses its TOI and OTI. Returns the TOI, or 0 with the cause in *why. The
 * handle is the host's own, and comes back in stripes and in retire(). */
uint64_t sender_add(struct sender *sender, const struct entry *entry, void *handle,
                    const char **why);

/* These three ignore a file that was retired. */
void sender_set_digest(struct sender *sender, uint64_t toi, const uint8_t sha256[SHA256_SIZE]);
void sender_withdraw(struct sender *sender, uint64_t toi, enum cause cause);

/* The rest of the bundle stays on offer. Release 1.0 unpacks this member all the same, and may do
 * so over a later version. If that can have happened, the member is retired with CAUSE_CHANGED,
 * and the later version should be sent once more. */
void sender_withdraw_member(struct sender *sender, uint64_t toi, size_t index);

/* Something that was to be sent is left out. Receivers are told, so that they do not take the rest
 * for all. The path is the one that they would have had. */
void sender_skip(struct sender *sender, const char *path, enum cause cause);

/* No more files will be added. */
void sender_end_files(struct sender *sender);

void sender_filled(struct sender *sender, struct stripe *stripe);

/* The network */

/* Writes the next datagram, of at most mtu - ip_overhead bytes, and returns its size; or 0 if none
 * is due. Call it until it gives 0, and again at the deadline. */
size_t sender_next(struct sender *sender, uint64_t now, uint8_t *datagram);
uint64_t sender_deadline(const struct sender *sender);

/* `arrival` is when the datagram reached this host. The datagram is overwritten. */
void sender_input(struct sender *sender, uint64_t arrival, const struct address *from,
                  uint8_t *datagram, size_t size);

/* This datagram has not arrived, as the kernel or a router says, and perhaps none after it. Its
 * first bytes will do; with too few, all that is on offer is in doubt. */
void sender_bounced(struct sender *sender, uint64_t now, struct span datagram, enum cause cause);

/* Nothing is left to send, and nobody to wait for. */
bool sender_finished(const struct sender *sender);

/* Progress */

struct sender_progress {
    const uint64_t *counters; /* by enum counter */
    const struct account *account;
    uint64_t tsi;
    uint64_t rate;
    uint64_t round; /* from 1 */
    uint64_t files; /* added so far */
    uint64_t bytes;
    bool totals_known;    /* no more will be added */
    uint64_t bytes_done;  /* of those, in this round */
    const char *path;     /* of the file that is being sent, or NULL */
    uint64_t receivers;   /* heard from */
    uint64_t absent;      /* expected, not here, and not yet given up */
    uint64_t confirmed;   /* without those that `expect_names` leaves out */
    bool expectation_met; /* also true if nobody was expected */
};

enum peer_state {
    PEER_ABSENT, /* expected by name, and never heard from */
    PEER_RECEIVING,
    PEER_COMPLETE,
    PEER_FAILED, /* it has ended without some of the files, or has given up */
    PEER_SILENT, /* given up */
    PEER_SLOW,   /* given up */
};

struct peer_progress {
    const char *name; /* raw bytes from the network */
    uint64_t id;
    struct address address;
    enum peer_state state;
    bool expected;
    bool up_to_date;         /* it has every file that was added so far */
    const char *trouble;     /* why it lacks something, or NULL */
    const char *limits_rate; /* why it holds the automatic rate down, or NULL */
    double loss;
    uint64_t round_trip;
    uint64_t elapsed; /* from the sender's start to the receiver's last word */
};

/* Pointers in the results are good until the next call that changes the sender. */
void sender_progress(const struct sender *sender, struct sender_progress *progress);
typedef void peer_callback(void *context, const struct peer_progress *peer);
void sender_visit_peers(const struct sender *sender, peer_callback *callback, void *context);

#endif
