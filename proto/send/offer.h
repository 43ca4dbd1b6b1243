/*
 * How much is on offer, and for how long: when the sender takes more files, and when it retires
 * one. A watching sender whose offer is full defers what only absent receivers lack, and has its
 * host offer that again when they are back (docs/delivery.md).
 */
#ifndef PROTO_SEND_OFFER_H
#define PROTO_SEND_OFFER_H

#include "proto/send/announcer.h"
#include "proto/send/bounces.h"
#include "proto/send/sender_account.h"
#include "proto/send/sent_list.h"
#include "proto/send/transmit_queue.h"

struct offer_parts {
    /* It goes by these, */
    const struct sender_config *config;
    const struct peer_summary *receivers;
    const struct transmit_queue *queue;
    const struct poller *poller;
    const struct bounces *bounces;

    /* and tells these. */
    const struct sender_host *host;
    struct catalog *catalog;
    struct announcer *announcer;
    struct sent_list *sent_list;
    struct repair *repair;
    struct sender_account *account;
};

struct offer;

/* It borrows the parts. The caller frees it with free(). NULL for want of memory. */
struct offer *offer_new(const struct offer_parts *parts);

bool offer_has_room(const struct offer *offer, bool for_priority);

/* Those below it are no longer on offer. */
uint64_t offer_oldest_toi(const struct offer *offer);

/* Fills in the oldest TOI, and the deferral. */
void offer_describe(const struct offer *offer, struct poll *poll);

/* Of a receiver that is receiving. False if its needs are moot, since all that is on offer is about
 * to be offered anew. */
bool offer_hear(struct offer *offer, const struct report *report, const struct peer_status *peer);

/* The chunks of a stream below this are repaired only for hosts that set the pace. */
uint64_t offer_invited_toi(const struct offer *offer);

/* Before each poll: lists what was sent, and retires what nobody needs. An endless carousel that
 * may get more files also drops what was withdrawn from its midst. */
void offer_update(struct offer *offer, uint64_t now);

void offer_retire_all(struct offer *offer, uint64_t now);

#endif
