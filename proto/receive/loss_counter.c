#include "proto/receive/loss_counter.h"

#include "proto/feedback.h"

#define MAX_WINDOW (250 * MILLISECOND)

enum {
    MAX_EXTENT = 1 << 15,
    DECAY = 64, /* of both, at each checkpoint */
};

static bool is_reordering(const struct loss_counter *counter, uint32_t gap)
{
    return gap <= 2 * counter->reordering_extent;
}

/* Returns whether the datagram belongs before the checkpoint. */
static bool note_if_late(struct loss_counter *counter, const struct loss_checkpoint *checkpoint,
                         uint32_t sequence, uint64_t now)
{
    uint32_t behind = checkpoint->sequence - sequence;
    uint64_t lateness = now - min64(now, checkpoint->time);
    if (behind > MAX_EXTENT)
        return false;
    if (behind && lateness <= MAX_WINDOW)
        counter->reordering_window = max64(counter->reordering_window, lateness + lateness / 4);
    return true;
}

void loss_counter_add(struct loss_counter *counter, uint32_t sequence, bool authentic, uint64_t now)
{
    if (!counter->packets++) {
        counter->highest = sequence - 1;
        counter->settled = (struct loss_checkpoint){.sequence = counter->highest, .time = now};
    }
    note_if_late(counter, &counter->settled, sequence, now);
    if (counter->is_pending)
        counter->pending.received += note_if_late(counter, &counter->pending, sequence, now);

    uint32_t behind = counter->highest - sequence;
    if (serial_after(sequence, counter->highest)) {
        uint32_t gap = sequence - counter->highest - 1;
        if (gap <= MAX_BURST)
            counter->longest_gap = (uint32_t)max64(counter->longest_gap, gap);
        else if (!is_reordering(counter, gap))
            counter->lost_in_outages += gap;
        counter->highest = sequence;
    } else if (counter->reordering_window && behind <= MAX_EXTENT) {
        counter->reordering_extent = (uint32_t)max64(counter->reordering_extent, behind);
    } else if (!authentic) {
        counter->highest = sequence;
    }
}

static void settle_if_due(struct loss_counter *counter, uint64_t now)
{
    if (!counter->is_pending || now < counter->pending.time + counter->reordering_window)
        return;
    if (serial_after(counter->pending.sequence, counter->settled.sequence))
        counter->expected += counter->pending.sequence - counter->settled.sequence;
    counter->settled = counter->pending;
    counter->is_pending = false;
    uint64_t lost = counter->expected - min64(counter->expected, counter->settled.received);
    counter->lost = max64(counter->lost, lost);
    counter->reordering_window -= divide_up(counter->reordering_window, DECAY);
    counter->reordering_extent -= (uint32_t)divide_up(counter->reordering_extent, DECAY);
}

void loss_counter_settle(struct loss_counter *counter, uint32_t poll, uint32_t sequence,
                         uint64_t now)
{
    settle_if_due(counter, now);
    if (counter->is_pending)
        return;

    /* Those that have overtaken this datagram are among the received. */
    uint32_t last = counter->reordering_window ? counter->highest : sequence;
    counter->pending = (struct loss_checkpoint){poll, last, now, counter->packets};
    counter->is_pending = true;
    settle_if_due(counter, now);
}

uint8_t loss_counter_burst(const struct loss_counter *counter)
{
    return is_reordering(counter, counter->longest_gap) ? 0 : (uint8_t)counter->longest_gap;
}

void loss_counter_forget_burst(struct loss_counter *counter)
{
    counter->longest_gap = 0;
}
