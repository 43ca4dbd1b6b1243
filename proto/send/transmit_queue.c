#include "proto/send/transmit_queue.h"

#define STRIPE_TIME (10 * MILLISECOND)

/* Enough to ride out the encoding of a large block. While nothing is encoded much less will do,
 * and the symbols are then still in the processor's cache when they are sent. */
#define LOOKAHEAD_TIME (250 * MILLISECOND)
#define MAX_LOOKAHEAD (8 * MIB)
#define MAX_INTERLEAVED_LOOKAHEAD (24 * MIB) /* a block's late repair is made and spooled too */
#define MAX_UNCODED_LOOKAHEAD (2 * MIB)
#define USUAL_STRIPE_BYTES (MIB / 2)
#define MAX_STRIPE_BYTES MIB /* for a long burst of large datagrams */

enum {
    MIN_PACKETS = 48,      /* in a stripe, besides the length of a burst */
    STRIPES_AT_A_TIME = 2, /* so the lookahead builds up without delaying the start */
    MAX_STRIPES = 32,
    MAX_REPAIR_STRIPES = 3,
};

bool transmit_queue_init(struct transmit_queue *queue, const struct catalog *catalog,
                         const struct sender_host *host, struct repair *repair)
{
    *queue = (struct transmit_queue){catalog, host, repair, .frontier.toi = catalog->first_toi};
    return pass_init(&queue->ordinary.pass, catalog, host, NULL) &&
           pass_init(&queue->priority.pass, catalog, host, &queue->ordinary.pass);
}

static void clear_pass(struct queued_pass *queued)
{
    stripe_queue_clear(&queued->stripes);
    pass_clear(&queued->pass);
}

void transmit_queue_clear(struct transmit_queue *queue)
{
    clear_pass(&queue->ordinary);
    clear_pass(&queue->priority);
    for (size_t i = 0; i < REPAIR_PRIORITIES; i++)
        stripe_queue_clear(&queue->repair_stripes[i]);
}

/* Planning */

static void commit(const struct transmit_queue *queue, struct stripe_queue *stripes,
                   struct pass_progress progress)
{
    struct stripe *stripe = stripe_queue_commit(stripes, progress);
    if (stripe)
        queue->host->fill(queue->host->context, stripe);
}

static void plan_repair(struct transmit_queue *queue, enum repair_priority priority,
                        const struct stripe_size *size)
{
    struct stripe_queue *stripes = &queue->repair_stripes[priority];
    while (repair_has_work(queue->repair, priority) &&
           stripes->stripes.count < MAX_REPAIR_STRIPES &&
           stripe_queue_begin(stripes, size->room, priority == REPAIR_URGENT)) {
        queue->has_repaired = true;
        repair_plan(queue->repair, priority, stripes, size->packets);
        commit(queue, stripes, (struct pass_progress){0});
    }
}

static uint64_t max_lookahead(const struct transmit_queue *queue)
{
    const struct protection *protection = queue->catalog->protection;
    if (protection->interleaved)
        return MAX_INTERLEAVED_LOOKAHEAD;
    return !protection->on_demand || queue->has_repaired ? MAX_LOOKAHEAD : MAX_UNCODED_LOOKAHEAD;
}

static bool is_far_enough_ahead(const struct transmit_queue *queue,
                                const struct stripe_queue *stripes, uint64_t rate)
{
    uint64_t lookahead = min64(bytes_in(LOOKAHEAD_TIME, rate), max_lookahead(queue));
    size_t count = stripes->stripes.count;
    return count >= MAX_STRIPES || (count >= STRIPES_AT_A_TIME && stripes->bytes >= lookahead);
}

static void plan_pass(struct transmit_queue *queue, struct queued_pass *queued,
                      const struct stripe_size *size)
{
    struct stripe_queue *stripes = &queued->stripes;
    for (int i = 0; i < STRIPES_AT_A_TIME && pass_is_due(&queued->pass); i++) {
        if (is_far_enough_ahead(queue, stripes, size->rate) ||
            !stripe_queue_begin(stripes, size->room, queued == &queue->priority))
            break;
        commit(queue, stripes, pass_plan(&queued->pass, stripes, size));
    }
}

void transmit_queue_plan(struct transmit_queue *queue, uint64_t rate, uint32_t burst, uint64_t now)
{
    const struct sender_config *config = queue->catalog->config;
    size_t datagram_size = config->mtu - config->ip_overhead;
    uint64_t timely = min64(bytes_in(STRIPE_TIME, rate), USUAL_STRIPE_BYTES) / datagram_size;
    uint64_t most = min64(MAX_STRIPE_BYTES / datagram_size, STRIPE_MAX_PACKETS);
    uint32_t packets = (uint32_t)clamp64(timely, MIN_PACKETS + burst, most);
    struct stripe_size size = {rate, burst, packets, 2 * datagram_size * packets};

    pass_tick(&queue->priority.pass, now, rate);
    pass_tick(&queue->ordinary.pass, now, rate);
    plan_pass(queue, &queue->priority, &size);
    plan_repair(queue, REPAIR_URGENT, &size);
    plan_pass(queue, &queue->ordinary, &size);
    if (!pass_is_due(&queue->ordinary.pass) && !pass_is_due(&queue->priority.pass))
        plan_repair(queue, REPAIR_DEFERRED, &size);
}

uint64_t transmit_queue_deadline(const struct transmit_queue *queue)
{
    return min64(pass_deadline(&queue->ordinary.pass), pass_deadline(&queue->priority.pass));
}

/* Sending */

static enum transmit_step next_of_repair(struct transmit_queue *queue,
                                         enum repair_priority priority, uint64_t now,
                                         uint64_t sequence, struct packet_symbols *packet)
{
    while (stripe_queue_next(&queue->repair_stripes[priority], packet)) {
        repair_sent(queue->repair, priority, packet, sequence);
        if (packet->symbols)
            return TRANSMIT_REPAIR;
    }
    stripe_queue_drop(&queue->repair_stripes[priority], now);
    return TRANSMIT_ADVANCED;
}

static bool is_idle(const struct queued_pass *queued)
{
    return !queued->stripes.stripes.count && !pass_has_work(&queued->pass);
}

/* A pass that has just got work again still shows where it last was, which may be far behind. */
static struct position frontier_of(const struct transmit_queue *queue,
                                   const struct queued_pass *queued)
{
    struct position own = queued->progress.frontier;
    if (is_idle(queued))
        return (struct position){queue->catalog->next_toi, 0};
    return position_is_before(own, queue->frontier) ? queue->frontier : own;
}

static void advance(struct transmit_queue *queue, struct queued_pass *queued, uint64_t now)
{
    queued->progress = *stripe_queue_ready(&queued->stripes);
    queued->announced = false;
    stripe_queue_drop(&queued->stripes, now);
    pass_note_left(&queued->pass, &queued->progress, now);

    struct position ordinary = frontier_of(queue, &queue->ordinary);
    struct position priority = frontier_of(queue, &queue->priority);
    queue->frontier = position_is_before(priority, ordinary) ? priority : ordinary;
}

static enum transmit_step next_of_pass(struct transmit_queue *queue, struct queued_pass *queued,
                                       uint64_t now, struct packet_symbols *packet,
                                       struct interval *begun)
{
    const struct pass_progress *progress = stripe_queue_ready(&queued->stripes);
    if (progress->begun.end && !queued->announced) {
        queued->announced = true;
        *begun = progress->begun;
        return TRANSMIT_ANNOUNCE;
    }
    while (stripe_queue_next(&queued->stripes, packet)) {
        queue->current_toi = packet->object->tois.first;
        if (packet->symbols)
            return TRANSMIT_PASS;
    }
    advance(queue, queued, now);
    return TRANSMIT_ADVANCED;
}

enum transmit_step transmit_queue_next(struct transmit_queue *queue, uint64_t now,
                                       uint64_t sequence, struct packet_symbols *packet,
                                       struct interval *begun)
{
    if (stripe_queue_ready(&queue->priority.stripes))
        return next_of_pass(queue, &queue->priority, now, packet, begun);
    if (stripe_queue_ready(&queue->repair_stripes[REPAIR_URGENT]))
        return next_of_repair(queue, REPAIR_URGENT, now, sequence, packet);
    if (stripe_queue_ready(&queue->ordinary.stripes))
        return next_of_pass(queue, &queue->ordinary, now, packet, begun);
    if (stripe_queue_ready(&queue->repair_stripes[REPAIR_DEFERRED]))
        return next_of_repair(queue, REPAIR_DEFERRED, now, sequence, packet);
    return TRANSMIT_NOTHING;
}

bool transmit_queue_is_ready(const struct transmit_queue *queue)
{
    return stripe_queue_ready(&queue->ordinary.stripes) ||
           stripe_queue_ready(&queue->priority.stripes) ||
           stripe_queue_ready(&queue->repair_stripes[REPAIR_URGENT]) ||
           stripe_queue_ready(&queue->repair_stripes[REPAIR_DEFERRED]);
}

uint64_t transmit_queue_priority_toi(const struct transmit_queue *queue)
{
    const struct deque *objects = &queue->catalog->by_priority[true];
    size_t unfinished = deque_search(objects, queue->priority.progress.frontier.toi);
    const struct object *last = deque_at(objects, unfinished - 1);
    return last && last->tois.first >= queue->frontier.toi ? last->tois.first : 0;
}

uint64_t transmit_queue_round(const struct transmit_queue *queue)
{
    const struct pass *ordinary = &queue->ordinary.pass;
    return ordinary->objects->count ? ordinary->round
                                    : max64(ordinary->round, queue->priority.pass.round);
}

uint64_t transmit_queue_bytes_done(const struct transmit_queue *queue)
{
    return queue->ordinary.progress.bytes + queue->priority.progress.bytes;
}

bool transmit_queue_pass_is_idle(const struct transmit_queue *queue)
{
    return is_idle(&queue->ordinary) && is_idle(&queue->priority);
}

static bool is_resting(const struct queued_pass *queued)
{
    return !queued->stripes.stripes.count && !pass_is_due(&queued->pass);
}

bool transmit_queue_is_idle(const struct transmit_queue *queue)
{
    for (size_t i = 0; i < REPAIR_PRIORITIES; i++)
        if (queue->repair_stripes[i].stripes.count || repair_has_work(queue->repair, i))
            return false;
    return is_resting(&queue->ordinary) && is_resting(&queue->priority);
}
