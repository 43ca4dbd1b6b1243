#include "proto/send/schedule.h"

#define STRIPE_TIME (10 * MILLISECOND)

/* Enough to ride out the encoding of a large block. While nothing is encoded much less will do,
 * and the symbols are then still in the processor's cache when they are sent. */
#define LOOKAHEAD_TIME (250 * MILLISECOND)
#define MOST_LOOKAHEAD (8 * MIB)
#define MOST_UNCODED_LOOKAHEAD (2 * MIB)
#define USUAL_STRIPE_BYTES (MIB / 2)
#define MOST_STRIPE_BYTES MIB /* for a long burst of large datagrams */

enum {
    LEAST_PACKETS = 48,    /* in a stripe, besides the length of a burst */
    STRIPES_AT_A_TIME = 2, /* so the lookahead builds up without delaying the start */
    MOST_STRIPES = 32,
    REPAIR_STRIPES = 3,
};

void schedule_init(struct schedule *schedule, const struct sender_config *config,
                   const struct sender_host *host, const struct deque *objects, uint64_t first_toi)
{
    bool source_first = config->rounds == 1 && freshet_code_is_systematic(config->code);
    *schedule = (struct schedule){
        .host = host,
        .datagram_size = config->mtu - config->ip_overhead,
        .order = {config->code, source_first, (uint32_t)(mix64(config->seed) >> 32)},
        .protection = {.scheme = scheme_by_name(freshet_code_name(config->code)),
                       .code = config->code,
                       .loss = config->tuning.loss,
                       .source_first = source_first,
                       .on_request = config->rounds == 1 && config->tuning.loss == 0},
        .pass = {.host = host,
                 .objects = objects,
                 .order = &schedule->order,
                 .protection = &schedule->protection,
                 .rounds = config->rounds},
        .repair = {.order = &schedule->order},
        .repair_lanes[PRIORITY_URGENT].urgent = true,
        .frontier.toi = first_toi,
    };
    pass_start(&schedule->pass, first_toi);
}

void schedule_clear(struct schedule *schedule)
{
    pass_clear(&schedule->pass);
    lane_clear(&schedule->pass_lane);
    repair_clear(&schedule->repair);
    for (size_t i = 0; i < PRIORITIES; i++)
        lane_clear(&schedule->repair_lanes[i]);
}

static uint64_t bytes_in(uint64_t time, uint64_t rate)
{
    return (uint64_t)((double)rate / 8 * (double)time / SECOND);
}

static bool begin(const struct schedule *schedule, struct lane *lane, uint32_t packets)
{
    return lane_begin(lane, 2 * (size_t)packets * schedule->datagram_size);
}

static void commit(const struct schedule *schedule, struct lane *lane, struct milestone milestone)
{
    struct stripe *stripe = lane_commit(lane, &milestone);
    if (stripe)
        schedule->host->fill(schedule->host->context, stripe);
}

static void plan_repair(struct schedule *schedule, enum priority priority, uint32_t packets)
{
    struct lane *lane = &schedule->repair_lanes[priority];
    while (repair_has_work(&schedule->repair, priority) && lane->queue.count < REPAIR_STRIPES &&
           begin(schedule, lane, packets)) {
        schedule->has_repaired = true;
        repair_plan(&schedule->repair, priority, lane, packets);
        commit(schedule, lane, (struct milestone){0});
    }
}

static uint64_t lookahead_at(const struct schedule *schedule, uint64_t rate)
{
    bool encodes = !schedule->protection.on_request || schedule->has_repaired;
    return min64(bytes_in(LOOKAHEAD_TIME, rate), encodes ? MOST_LOOKAHEAD : MOST_UNCODED_LOOKAHEAD);
}

static uint32_t stripe_packets(const struct schedule *schedule, uint64_t rate, uint32_t burst)
{
    uint64_t timely = min64(bytes_in(STRIPE_TIME, rate), USUAL_STRIPE_BYTES);
    uint64_t most = min64(MOST_STRIPE_BYTES / schedule->datagram_size, LANE_MAX_PACKETS);
    return (uint32_t)clamp64(timely / schedule->datagram_size, LEAST_PACKETS + burst, most);
}

void schedule_plan(struct schedule *schedule, uint64_t rate, uint32_t burst)
{
    uint32_t packets = stripe_packets(schedule, rate, burst);
    plan_repair(schedule, PRIORITY_URGENT, packets);

    struct lane *lane = &schedule->pass_lane;
    uint64_t lookahead = lookahead_at(schedule, rate);
    for (int i = 0; i < STRIPES_AT_A_TIME && pass_has_work(&schedule->pass); i++) {
        bool ample = lane->queue.count >= MOST_STRIPES ||
                     (lane->queue.count >= STRIPES_AT_A_TIME && lane->bytes >= lookahead);
        if (ample || !begin(schedule, lane, packets))
            break;
        commit(schedule, lane, pass_plan(&schedule->pass, lane, packets, burst));
    }

    if (!pass_has_work(&schedule->pass))
        plan_repair(schedule, PRIORITY_DEFERRED, packets);
}

static enum schedule_step next_repair(struct schedule *schedule, enum priority priority,
                                      uint64_t sequence, struct parcel *parcel)
{
    struct lane *lane = &schedule->repair_lanes[priority];
    while (lane_next(lane, parcel)) {
        repair_sent(parcel, priority, sequence);
        if (parcel->symbols)
            return SCHEDULE_REPAIR;
    }
    lane_drop(lane);
    return SCHEDULE_ADVANCED;
}

static enum schedule_step next_of_pass(struct schedule *schedule, struct milestone *milestone,
                                       struct parcel *parcel, struct interval *begun)
{
    if (milestone->begun.end) {
        *begun = milestone->begun;
        milestone->begun.end = 0;
        return SCHEDULE_ANNOUNCE;
    }
    while (lane_next(&schedule->pass_lane, parcel)) {
        schedule->current_toi = parcel->object->tois.first;
        if (parcel->symbols)
            return SCHEDULE_PARCEL;
    }
    schedule->frontier = milestone->frontier;
    schedule->bytes_done = milestone->bytes;
    lane_drop(&schedule->pass_lane);
    return SCHEDULE_ADVANCED;
}

enum schedule_step schedule_next(struct schedule *schedule, uint64_t sequence,
                                 struct parcel *parcel, struct interval *begun)
{
    if (lane_ready(&schedule->repair_lanes[PRIORITY_URGENT]))
        return next_repair(schedule, PRIORITY_URGENT, sequence, parcel);
    struct milestone *milestone = lane_ready(&schedule->pass_lane);
    if (milestone)
        return next_of_pass(schedule, milestone, parcel, begun);
    if (lane_ready(&schedule->repair_lanes[PRIORITY_DEFERRED]))
        return next_repair(schedule, PRIORITY_DEFERRED, sequence, parcel);
    return SCHEDULE_NOTHING;
}

bool schedule_is_ready(const struct schedule *schedule)
{
    return lane_ready(&schedule->pass_lane) ||
           lane_ready(&schedule->repair_lanes[PRIORITY_URGENT]) ||
           lane_ready(&schedule->repair_lanes[PRIORITY_DEFERRED]);
}

bool schedule_pass_is_idle(const struct schedule *schedule)
{
    return !schedule->pass_lane.queue.count && !pass_has_work(&schedule->pass);
}

bool schedule_is_idle(const struct schedule *schedule)
{
    for (size_t i = 0; i < PRIORITIES; i++)
        if (schedule->repair_lanes[i].queue.count || repair_has_work(&schedule->repair, i))
            return false;
    return schedule_pass_is_idle(schedule);
}
