/* How far apart a sender puts what must not be lost together in a cut of the link. */
#ifndef PROTO_SEND_OUTAGE_H
#define PROTO_SEND_OUTAGE_H

#include "proto/send/sender.h"

/* Rounds survive a cut of this length, whatever `outage` says. */
#define MIN_ROUND_OUTAGE (2 * SECOND)

/* For a round's announcement, and for blocks whose turns come unevenly. */
#define ROUND_MARGIN SECOND

/* What is this far apart is not lost in one cut; 0 without `outage`. The margin is for queues on
 * the way, which bring datagrams closer together than they were sent. */
static inline uint64_t outage_spacing(const struct sender_config *config)
{
    return config->outage ? config->outage + config->outage / 16 + 10 * MILLISECOND : 0;
}

/* The least time from the start of a file's round to that of its next. An endless carousel needs
 * none, since it outlasts any cut. */
static inline uint64_t outage_round_spacing(const struct sender_config *config)
{
    return is_endless_carousel(config) ? 0 : max64(config->outage, MIN_ROUND_OUTAGE) + ROUND_MARGIN;
}

/* A single pass has no later round to rely on, and needs the interleaver. */
static inline bool outage_needs_interleaving(const struct sender_config *config)
{
    return config->outage && config->rounds == 1;
}

/* The longest cut that a silent receiver survives: 0 if none is provided for, NEVER if any. */
static inline uint64_t outage_survived(const struct sender_config *config)
{
    if (is_endless_carousel(config))
        return NEVER;
    if (config->rounds == 1)
        return config->outage;
    uint64_t spacing = outage_round_spacing(config);
    return min64(config->rounds - 1, NEVER / spacing) * spacing - ROUND_MARGIN;
}

#endif
