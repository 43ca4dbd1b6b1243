#include "proto/send/transmit_queue.h"

#include <assert.h>

#define STRIPE_TIME (10 * MILLISECOND)

/* Enough to ride out the encoding of a large block. While nothing is encoded much less will do,
 * and the symbols are then still in the processor's cache when they are sent. */
#define LOOKAHEAD_TIME (250 * MILLISECOND)
#define MAX_LOOKAHEAD (8 * MIB)
#define MAX_UNCODED_LOOKAHEAD (2 * MIB)
#define USUAL_STRIPE_BYTES (MIB / 2)
#define MAX_STRIPE_BYTES MIB /* for a long burst of large datagrams */

enum {
    MIN_PACKETS = 48,      /* in a stripe, besides the length of a burst */
    STRIPES_AT_A_TIME = 2, /* so the lookahead builds up without delaying the start */
    MAX_STRIPES = 32,
    MAX_REPAIR_STRIPES = 3,
};

void transmit_queue_init(struct transmit_queue *queue, const struct sender_host *host,
                         struct pass *pass, struct repair *repair)
{
    *queue = (struct transmit_queue){host, pass, repair, .frontier.toi = pass->finished_toi};
}

void transmit_queue_clear(struct transmit_queue *queue)
{
    stripe_queue_clear(&queue->pass_stripes);
    for (size_t i = 0; i < REPAIR_PRIORITIES; i++)
        stripe_queue_clear(&queue->repair_stripes[i]);
}

/* Planning */

static uint64_t bytes_in(uint64_t time, uint64_t rate)
{
    return (uint64_t)((double)rate / 8 * (double)time / SECOND);
}

static void commit(const struct transmit_queue *queue, struct stripe_queue *stripes,
                   struct pass_progress progress)
{
    struct stripe *stripe = stripe_queue_commit(stripes, progress);
    if (stripe)
        queue->host->fill(queue->host->context, stripe);
}

static void plan_repair(struct transmit_queue *queue, enum repair_priority priority,
                        uint32_t packets, size_t room)
{
    struct stripe_queue *stripes = &queue->repair_stripes[priority];
    while (repair_has_work(queue->repair, priority) &&
           stripes->stripes.count < MAX_REPAIR_STRIPES &&
           stripe_queue_begin(stripes, room, priority == REPAIR_URGENT)) {
        queue->has_repaired = true;
        repair_plan(queue->repair, priority, stripes, packets);
        commit(queue, stripes, (struct pass_progress){0});
    }
}

static bool pass_is_far_enough_ahead(const struct transmit_queue *queue, uint64_t rate)
{
    bool encodes = !queue->pass->catalog->protection->on_demand || queue->has_repaired;
    uint64_t lookahead =
        min64(bytes_in(LOOKAHEAD_TIME, rate), encodes ? MAX_LOOKAHEAD : MAX_UNCODED_LOOKAHEAD);
    size_t count = queue->pass_stripes.stripes.count;
    return count >= MAX_STRIPES ||
           (count >= STRIPES_AT_A_TIME && queue->pass_stripes.bytes >= lookahead);
}

void transmit_queue_plan(struct transmit_queue *queue, uint64_t rate, uint32_t burst)
{
    const struct sender_config *config = queue->pass->catalog->config;
    size_t datagram_size = config->mtu - config->ip_overhead;
    uint64_t timely = min64(bytes_in(STRIPE_TIME, rate), USUAL_STRIPE_BYTES) / datagram_size;
    uint64_t most = min64(MAX_STRIPE_BYTES / datagram_size, STRIPE_MAX_PACKETS);
    uint32_t packets = (uint32_t)clamp64(timely, MIN_PACKETS + burst, most);
    size_t room = 2 * datagram_size * packets;

    plan_repair(queue, REPAIR_URGENT, packets, room);
    struct stripe_queue *stripes = &queue->pass_stripes;
    for (int i = 0; i < STRIPES_AT_A_TIME && pass_has_work(queue->pass); i++) {
        if (pass_is_far_enough_ahead(queue, rate) || !stripe_queue_begin(stripes, room, false))
            break;
        commit(queue, stripes, pass_plan(queue->pass, stripes, packets, burst));
    }
    if (!pass_has_work(queue->pass))
        plan_repair(queue, REPAIR_DEFERRED, packets, room);
}

/* Sending */

static enum transmit_step next_of_repair(struct transmit_queue *queue,
                                         enum repair_priority priority, uint64_t sequence,
                                         struct packet_symbols *packet)
{
    while (stripe_queue_next(&queue->repair_stripes[priority], packet)) {
        repair_sent(queue->repair, priority, packet, sequence);
        if (packet->symbols)
            return TRANSMIT_REPAIR;
    }
    stripe_queue_drop(&queue->repair_stripes[priority]);
    return TRANSMIT_ADVANCED;
}

static enum transmit_step next_of_pass(struct transmit_queue *queue,
                                       const struct pass_progress *progress,
                                       struct packet_symbols *packet, struct interval *begun)
{
    if (progress->begun.end && !queue->announced) {
        queue->announced = true;
        *begun = progress->begun;
        return TRANSMIT_ANNOUNCE;
    }
    while (stripe_queue_next(&queue->pass_stripes, packet)) {
        queue->current_toi = packet->object->tois.first;
        if (packet->symbols)
            return TRANSMIT_PASS;
    }
    assert(progress->frontier.toi >= queue->frontier.toi);
    queue->frontier = progress->frontier;
    queue->bytes_done = progress->bytes;
    queue->announced = false;
    stripe_queue_drop(&queue->pass_stripes);
    return TRANSMIT_ADVANCED;
}

enum transmit_step transmit_queue_next(struct transmit_queue *queue, uint64_t sequence,
                                       struct packet_symbols *packet, struct interval *begun)
{
    if (stripe_queue_ready(&queue->repair_stripes[REPAIR_URGENT]))
        return next_of_repair(queue, REPAIR_URGENT, sequence, packet);
    const struct pass_progress *progress = stripe_queue_ready(&queue->pass_stripes);
    if (progress)
        return next_of_pass(queue, progress, packet, begun);
    if (stripe_queue_ready(&queue->repair_stripes[REPAIR_DEFERRED]))
        return next_of_repair(queue, REPAIR_DEFERRED, sequence, packet);
    return TRANSMIT_NOTHING;
}

bool transmit_queue_is_ready(const struct transmit_queue *queue)
{
    return stripe_queue_ready(&queue->pass_stripes) ||
           stripe_queue_ready(&queue->repair_stripes[REPAIR_URGENT]) ||
           stripe_queue_ready(&queue->repair_stripes[REPAIR_DEFERRED]);
}

bool transmit_queue_pass_is_idle(const struct transmit_queue *queue)
{
    return !queue->pass_stripes.stripes.count && !pass_has_work(queue->pass);
}

bool transmit_queue_is_idle(const struct transmit_queue *queue)
{
    for (size_t i = 0; i < REPAIR_PRIORITIES; i++)
        if (queue->repair_stripes[i].stripes.count || repair_has_work(queue->repair, i))
            return false;
    return transmit_queue_pass_is_idle(queue);
}
