/* Which symbols leave next: urgent repair, then the pass, then the catching up of stragglers. */
#ifndef PROTO_SEND_SCHEDULE_H
#define PROTO_SEND_SCHEDULE_H

#include "proto/send/pass.h"
#include "proto/send/repair.h"

struct schedule {
    const struct sender_host *host;
    uint32_t datagram_size;
    struct esi_order order;
    struct protection protection;

    struct pass pass;
    struct lane pass_lane;
    struct repair repair;
    struct lane repair_lanes[PRIORITIES];
    bool has_repaired;

    struct position frontier;
    uint64_t bytes_done;
    uint64_t current_toi; /* of the pass's latest packet */
};

void schedule_init(struct schedule *schedule, const struct sender_config *config,
                   const struct sender_host *host, const struct deque *objects, uint64_t first_toi);
void schedule_clear(struct schedule *schedule);

/* Has the host fill stripes ahead, enough for this rate. */
void schedule_plan(struct schedule *schedule, uint64_t rate, uint32_t burst);

enum schedule_step {
    SCHEDULE_NOTHING,  /* is ready */
    SCHEDULE_PARCEL,   /* of the pass, good until the next call */
    SCHEDULE_REPAIR,   /* likewise, on request */
    SCHEDULE_ANNOUNCE, /* the objects in *begun come next */
    SCHEDULE_ADVANCED, /* a stripe has ended: plan, and call again */
};

/* A parcel is taken to leave with this sequence number. */
enum schedule_step schedule_next(struct schedule *schedule, uint64_t sequence,
                                 struct parcel *parcel, struct interval *begun);

bool schedule_is_ready(const struct schedule *schedule);
bool schedule_pass_is_idle(const struct schedule *schedule);
bool schedule_is_idle(const struct schedule *schedule);

#endif
