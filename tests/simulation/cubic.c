#include "tests/simulation/cubic.h"

#include <math.h>

#include "tests/simulation/must.h"

/* RFC 9438, section 4. */
#define BETA 0.7
#define C 0.4
#define ALPHA (3 * (1 - BETA) / (1 + BETA))

#define MIN_RTO_MARGIN (200 * MILLISECOND)
#define HYSTART_ACK_GAP (2 * MILLISECOND)

enum {
    INITIAL_WINDOW = 10,
    MIN_WINDOW = 2,
    DUPLICATE_THRESHOLD = 3,
    QUICK_ACKS = 16,
    MAX_BACKOFF = 8,
    HYSTART_MIN_WINDOW = 16,
    HYSTART_SAMPLES = 8,
    HISTORY = 1 << 17, /* segments */
};

struct segment {
    uint64_t sent_at;
    bool in_flight;
    bool holds_up_recovery; /* its data was first sent before the recovery began */
};

/* One round trip of slow start. */
struct hystart {
    uint64_t last_segment;
    uint64_t began;
    uint64_t train_ended; /* the acknowledgements that have come close together since */
    uint64_t min_rtt;
    unsigned samples;
};

struct recovery {
    bool active;
    bool after_timeout; /* so the window grows by slow start meanwhile */
    bool lost_new_data; /* so another follows */
    uint64_t unrepeated;
    uint64_t end; /* it is over once no segment below this is in flight */
    double prior_window;
    double delivered;
    double sent;
};

struct cubic {
    struct cubic_progress progress;
    double window;
    double threshold;
    struct hystart hystart;
    struct recovery recovery;

    /* The curve of this stage of congestion avoidance; `epoch` is 0 before it begins. */
    uint64_t epoch;
    double max_window;
    double plateau;
    double k;
    double reno_window;

    uint64_t min_rtt;
    double srtt;
    double rttvar;
    uint64_t timer_began;
    unsigned backoff;

    uint64_t newest_acked;
    uint64_t newest_rtt;
    uint64_t acked_past_hole;
    unsigned reordering; /* quarters of a round trip to wait for a segment that was overtaken */
    uint64_t reordering_raised_at;

    uint64_t oldest; /* no segment below this is in flight */
    uint64_t in_flight;
    struct segment segments[HISTORY];

    /* An acknowledgement is the count of arrivals, and so makes up for any that were lost. */
    uint64_t acknowledged;
    uint64_t arrivals[HISTORY];
    uint64_t last_arrived;
    unsigned quick_acks;
    bool ack_delayed;
};

struct cubic *cubic_new(void)
{
    struct cubic *cubic = must(calloc(1, sizeof *cubic));
    cubic->window = INITIAL_WINDOW;
    cubic->threshold = INFINITY;
    cubic->min_rtt = NEVER;
    cubic->oldest = 1;
    cubic->quick_acks = QUICK_ACKS;
    return cubic;
}

void cubic_free(struct cubic *cubic)
{
    free(cubic);
}

static struct segment *segment_at(struct cubic *cubic, uint64_t number)
{
    return &cubic->segments[number % HISTORY];
}

/* The window */

/* Slow start ends once a train of acknowledgements fills half a round trip, or delay rises. */
static bool hystart_finds_end(struct cubic *cubic, uint64_t now, uint64_t rtt)
{
    struct hystart *round = &cubic->hystart;
    if (cubic->newest_acked > round->last_segment)
        *round = (struct hystart){cubic->progress.sent, now, now, .min_rtt = NEVER};
    if (cubic->window < HYSTART_MIN_WINDOW)
        return false;
    if (now - round->train_ended <= HYSTART_ACK_GAP) {
        round->train_ended = now;
        if (now - round->began > (cubic->min_rtt + MILLISECOND) / 2)
            return true;
    }
    round->min_rtt = min64(round->min_rtt, rtt);
    uint64_t rise = clamp64(cubic->min_rtt / 8, 4 * MILLISECOND, 16 * MILLISECOND);
    return ++round->samples > HYSTART_SAMPLES && round->min_rtt > cubic->min_rtt + rise;
}

/* Sections 4.2 to 4.5. Linux looks ahead by the least round trip, and keeps ALPHA throughout. */
static void avoid_congestion(struct cubic *cubic, uint64_t now, double acked)
{
    double window = cubic->window;
    if (!cubic->epoch) {
        cubic->epoch = now;
        cubic->plateau = fmax(cubic->max_window, window);
        cubic->k = cbrt((cubic->plateau - window) / C);
        cubic->reno_window = window;
    }
    double t = (double)(now - cubic->epoch + cubic->min_rtt) / SECOND - cubic->k;
    cubic->reno_window += ALPHA * acked / window;
    double target = fmax(cubic->plateau + C * t * t * t, cubic->reno_window);

    /* In segments a round trip. With no loss to go by, Linux adds at least a twentieth. */
    double least = cubic->max_window > 0 ? 0.01 : window / 20;
    cubic->window += fmin(fmax(target - window, least), window / 2) * acked / window;
}

static void grow(struct cubic *cubic, uint64_t now, double acked)
{
    if (cubic->window < cubic->threshold && hystart_finds_end(cubic, now, cubic->newest_rtt))
        cubic->threshold = cubic->window;
    if (cubic->window < cubic->threshold)
        cubic->window = fmin(cubic->window + acked, cubic->threshold);
    else
        avoid_congestion(cubic, now, acked);
}

/* Sections 4.6 and 4.7. */
static void begin_recovery(struct cubic *cubic)
{
    double window = floor(cubic->window);
    cubic->epoch = 0;
    cubic->max_window = window < cubic->max_window ? floor(window * (1 + BETA) / 2) : window;
    cubic->threshold = fmax(floor(window * BETA), MIN_WINDOW);
    cubic->recovery =
        (struct recovery){.active = true, .end = cubic->progress.sent + 1, .prior_window = window};
    for (uint64_t number = cubic->oldest; number <= cubic->progress.sent; number++)
        segment_at(cubic, number)->holds_up_recovery = true;
    cubic->progress.reductions++;
}

/* RFC 6937, section 3. */
static void reduce_proportionally(struct cubic *cubic, double acked)
{
    struct recovery *recovery = &cubic->recovery;
    double room = cubic->threshold - (double)cubic->in_flight;
    recovery->delivered += acked;
    double due = room < 0 ? ceil(recovery->delivered * cubic->threshold / recovery->prior_window) -
                                recovery->sent
                          : fmin(room, fmax(recovery->delivered - recovery->sent, acked));
    cubic->window = (double)cubic->in_flight + fmax(due, recovery->sent > 0 ? 0 : 1);
}

static void end_recovery(struct cubic *cubic)
{
    struct recovery *recovery = &cubic->recovery;
    if (!recovery->active || recovery->unrepeated || cubic->oldest < recovery->end)
        return;
    recovery->active = false;
    if (!recovery->after_timeout)
        cubic->window = cubic->threshold;
    if (recovery->lost_new_data) {
        begin_recovery(cubic);
        reduce_proportionally(cubic, 0);
    }
}

/* Loss */

static void mark_lost(struct cubic *cubic, struct segment *segment)
{
    if (!cubic->recovery.active)
        begin_recovery(cubic);
    segment->in_flight = false;
    cubic->in_flight--;
    if (segment->holds_up_recovery)
        cubic->recovery.unrepeated++;
    else
        cubic->recovery.lost_new_data = true;
}

/* RFC 8985, section 6.2, step 4. */
static uint64_t reordering_window(const struct cubic *cubic)
{
    if (cubic->reordering)
        return min64(cubic->reordering * cubic->min_rtt / 4, (uint64_t)cubic->srtt);
    bool is_sure = cubic->recovery.active || cubic->acked_past_hole >= DUPLICATE_THRESHOLD;
    return is_sure ? 0 : cubic->min_rtt / 4;
}

/* Returns whether anything was lost. */
static bool detect_loss(struct cubic *cubic, uint64_t now)
{
    uint64_t before = cubic->in_flight;
    for (; cubic->oldest <= cubic->newest_acked; cubic->oldest++) {
        struct segment *segment = segment_at(cubic, cubic->oldest);
        if (!segment->in_flight)
            continue;
        if (now < segment->sent_at + cubic->newest_rtt + reordering_window(cubic))
            return cubic->in_flight < before;
        mark_lost(cubic, segment);
    }
    cubic->acked_past_hole = 0;
    return cubic->in_flight < before;
}

/* RFC 6298, with Linux's least margin in place of a least timeout. */
static uint64_t timeout_of(const struct cubic *cubic)
{
    double timeout = cubic->srtt + fmax(4 * cubic->rttvar, MIN_RTO_MARGIN);
    return (cubic->min_rtt == NEVER ? SECOND : (uint64_t)timeout) << cubic->backoff;
}

static void time_out(struct cubic *cubic, uint64_t now)
{
    for (; cubic->oldest <= cubic->progress.sent; cubic->oldest++)
        if (segment_at(cubic, cubic->oldest)->in_flight)
            mark_lost(cubic, segment_at(cubic, cubic->oldest));
    cubic->recovery.after_timeout = true;
    cubic->recovery.lost_new_data = false;
    cubic->window = 1;
    cubic->max_window = 0;
    cubic->epoch = 0;
    cubic->backoff += cubic->backoff < MAX_BACKOFF;
    cubic->timer_began = now;
    cubic->progress.timeouts++;
}

static bool is_reducing(const struct cubic *cubic)
{
    return cubic->recovery.active && !cubic->recovery.after_timeout;
}

/* The two ends */

uint64_t cubic_next(struct cubic *cubic, uint64_t now)
{
    if (detect_loss(cubic, now) && is_reducing(cubic))
        reduce_proportionally(cubic, 0);
    if (cubic->in_flight && now >= cubic->timer_began + timeout_of(cubic))
        time_out(cubic, now);
    uint64_t number = cubic->progress.sent + 1;
    bool is_full = (double)cubic->in_flight + 1 > cubic->window;
    if (cubic->in_flight && (is_full || number - cubic->oldest >= HISTORY / 2))
        return 0;

    struct recovery *recovery = &cubic->recovery;
    *segment_at(cubic, number) = (struct segment){now, true, recovery->unrepeated > 0};
    if (recovery->unrepeated) {
        recovery->unrepeated--;
        recovery->end = number + 1;
    }
    recovery->sent++;
    if (!cubic->in_flight++)
        cubic->timer_began = now;
    return cubic->progress.sent = number;
}

uint64_t cubic_receive(struct cubic *cubic, uint64_t segment)
{
    insist(cubic->progress.arrived - cubic->acknowledged < HISTORY);
    cubic->arrivals[cubic->progress.arrived++ % HISTORY] = segment;

    /* Every second segment is acknowledged, but each one for a while after a gap (RFC 5681,
     * section 4.2). */
    if (segment != cubic->last_arrived + 1)
        cubic->quick_acks = QUICK_ACKS;
    cubic->last_arrived = segment;
    cubic->ack_delayed = !cubic->ack_delayed && !cubic->quick_acks;
    cubic->quick_acks -= cubic->quick_acks > 0;
    return cubic->ack_delayed ? 0 : cubic->progress.arrived;
}

static void measure(struct cubic *cubic, uint64_t rtt)
{
    bool is_first = cubic->min_rtt == NEVER;
    double error = (double)rtt - cubic->srtt;
    cubic->rttvar = is_first ? error / 2 : cubic->rttvar + (fabs(error) - cubic->rttvar) / 4;
    cubic->srtt += is_first ? error : error / 8;
    cubic->min_rtt = min64(cubic->min_rtt, rtt);
    cubic->newest_rtt = rtt;
}

/* False if the segment had been taken for lost. */
static bool mark_delivered(struct cubic *cubic, uint64_t now, uint64_t number)
{
    struct segment *segment = segment_at(cubic, number);
    if (!segment->in_flight) {
        if ((double)(now - cubic->reordering_raised_at) > cubic->srtt) {
            cubic->reordering++;
            cubic->reordering_raised_at = now;
        }
        return false;
    }
    segment->in_flight = false;
    cubic->in_flight--;
    cubic->acked_past_hole++;
    if (number > cubic->newest_acked) {
        cubic->newest_acked = number;
        measure(cubic, now - segment->sent_at);
    } else if (!cubic->reordering) {
        cubic->reordering = 1;
    }
    return true;
}

void cubic_acknowledge(struct cubic *cubic, uint64_t now, uint64_t acknowledgement)
{
    unsigned acked = 0;
    while (cubic->acknowledged < acknowledgement)
        acked += mark_delivered(cubic, now, cubic->arrivals[cubic->acknowledged++ % HISTORY]);
    if (!acked)
        return;
    cubic->timer_began = now;
    cubic->backoff = 0;
    detect_loss(cubic, now);
    end_recovery(cubic);
    if (is_reducing(cubic))
        reduce_proportionally(cubic, acked);
    else
        grow(cubic, now, acked);
}

struct cubic_progress cubic_progress(const struct cubic *cubic)
{
    struct cubic_progress progress = cubic->progress;
    progress.window = cubic->window;
    progress.round_trip = (uint64_t)cubic->srtt;
    return progress;
}
