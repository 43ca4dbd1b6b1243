/* The receivers that talk back: who they are, and what each has said. */
#ifndef PROTO_SEND_AUDIENCE_H
#define PROTO_SEND_AUDIENCE_H

#include "proto/deque.h"
#include "proto/map.h"
#include "proto/send/rate.h"
#include "proto/sender.h"

/* The receivers that are expected under one name, or under any. */
struct quota {
    const char *name;
    uint64_t wanted;
    uint64_t heard;
    uint64_t alive;
    uint64_t complete;
};

/* Datagrams, summed from the counts in reports, which wrap and may start again. */
struct tally {
    uint64_t received;
    uint64_t lost;
    uint64_t blacked_out;
};

struct peer {
    uint64_t id;
    uint64_t home; /* stands for its address, name and directory; or 0 */
    bool encore;   /* a later run of one that has confirmed: it is served, but not counted */
    struct address address;
    enum peer_state state;
    struct quota *quota;  /* NULL if nobody asked for it */
    struct report report; /* the latest, without its needs */
    struct tally tally;
    struct path path;

    /* Files that were no longer on offer when it was first heard. */
    uint64_t excused_toi; /* its earlier run had those below */
    bool came_late;       /* there are others */

    uint64_t last_heard;
    uint64_t last_progress;
    uint64_t strained_since; /* asking for less than the least rate; or 0 */

    uint32_t missed;         /* datagrams that went by while it was away */
    struct position back_at; /* the frontier when it last came back */

    /* Once it is given up as slow: when it may have another chance, and how many it has had. */
    uint64_t pardon_at;
    unsigned pardons;
    bool stirring; /* it has made progress or asked for something since */

    /* Where its share of the datagrams was last judged. */
    uint64_t trial_began;
    struct tally trial;
};

/* What the last review found. */
struct standing {
    uint64_t heard;
    uint64_t receiving;
    uint64_t awaited; /* expected, and receiving */
    uint64_t absent;  /* expected, not heard from, and not yet given up */
    uint64_t complete;
    uint64_t settled_toi; /* all who are receiving are done with those below */
    uint64_t failed_toi;  /* the highest that any of them, or of those done, ended without */
    bool present;         /* all who are expected are receiving or complete */
    bool confirmed;       /* and all of them complete */
};

struct audience {
    const struct sender_config *config;
    const struct sender_host *host;
    uint64_t began;

    struct deque peers;
    struct map by_id;
    struct map by_home;
    struct quota *quotas;
    size_t quota_count;
    struct map by_name;
    struct standing standing;
};

bool audience_init(struct audience *audience, const struct sender_config *config,
                   const struct sender_host *host, uint64_t now);
void audience_clear(struct audience *audience);

/* Returns the report's author; or NULL if the report is a replay, or there is no room.
 * `retired` are the TOIs that are no longer on offer. */
struct peer *audience_hear(struct audience *audience, const struct report *report,
                           const struct address *from, struct interval retired, uint64_t now);

/* A service outlives many receivers, so it forgets the oldest of those that are gone. */
void audience_forget_silent(struct audience *audience, size_t excess);

void audience_tell(const struct audience *audience, const struct peer *peer, enum notice_kind kind,
                   const char *why);

static inline bool peer_has_ended(const struct peer *peer)
{
    return peer->state == PEER_COMPLETE || peer->state == PEER_FAILED;
}

void peer_begin_trial(struct peer *peer, uint64_t now);

/* These two leave out outages, which say nothing of the next packet. */
uint64_t tally_steadily_lost(const struct tally *tally);
double peer_steady_loss(const struct peer *peer);

void audience_visit(const struct audience *audience, uint64_t next_toi,
                    void (*visit)(void *context, const struct peer_progress *peer), void *context);

#endif
