#include "proto/send/stripe_queue.h"

#include <assert.h>
#include <stdlib.h>

#include "codec/pages.h"

enum {
    MAX_RUNS = STRIPE_MAX_PACKETS,
    MAX_SPARES = 6,
};

/* One block's part of a stripe: one or more neighbouring runs. */
struct stripe_block {
    struct object *object;
    struct run *run; /* that its next packet comes from */
    uint32_t taken;  /* symbols, from that run */
    uint32_t packets;
    uint32_t credit;
};

struct queued_stripe {
    struct stripe stripe;
    struct pass_progress progress;
    bool filled;

    uint8_t *buffer;
    size_t capacity;
    size_t room; /* of that, for this stripe */
    size_t used;

    /* Deficit round robin: in its turn a block earns its number of packets, and one packet costs
     * that of the longest. */
    size_t block_count;
    size_t turn;
    uint32_t longest;
    uint32_t packets_left;

    struct stripe_block blocks[MAX_RUNS];
    struct run runs[MAX_RUNS];
};

static void stripe_free(void *item)
{
    struct queued_stripe *stripe = item;
    free(stripe->buffer);
    free(stripe);
}

void stripe_queue_clear(struct stripe_queue *queue)
{
    deque_clear(&queue->stripes, stripe_free);
    deque_clear(&queue->spares, stripe_free);
}

/* The long arrays are left untouched, since most stripes use only their start. */
bool stripe_queue_begin(struct stripe_queue *queue, size_t bytes, bool urgent)
{
    size_t spares = queue->spares.count;
    struct queued_stripe *stripe =
        spares ? deque_remove(&queue->spares, spares - 1) : malloc(sizeof *stripe);
    if (!stripe)
        return false;
    if (!spares || bytes > stripe->capacity) {
        if (spares)
            free(stripe->buffer);
        stripe->capacity = divide_up(bytes, CACHE_LINE) * CACHE_LINE;
        stripe->buffer = aligned_alloc(CACHE_LINE, stripe->capacity);
    }
    if (!stripe->buffer || !deque_push(&queue->stripes, stripe)) {
        stripe_free(stripe);
        return false;
    }
    stripe->stripe = (struct stripe){.runs = stripe->runs, .urgent = urgent};
    stripe->filled = false;
    stripe->room = bytes;
    stripe->used = stripe->block_count = stripe->turn = 0;
    stripe->longest = stripe->packets_left = 0;
    return true;
}

static struct queued_stripe *being_planned(const struct stripe_queue *queue)
{
    struct queued_stripe *stripe = deque_at(&queue->stripes, queue->stripes.count - 1);
    assert(stripe && !stripe->filled);
    return stripe;
}

uint32_t stripe_queue_add(struct stripe_queue *queue, struct object *object, uint32_t block,
                          uint32_t count, uint32_t reserve)
{
    struct queued_stripe *stripe = being_planned(queue);
    size_t symbol_size = object->fec.oti.partition.symbol_size;
    uint32_t group = object->fec.symbols_per_packet;
    size_t fitting = (stripe->room - stripe->used) / symbol_size / group * group;
    uint32_t wanted = (uint32_t)min64(count, fitting);
    struct stripe_block part = {.object = object, .run = stripe->runs + stripe->stripe.count};

    uint32_t added = 0;
    while (added < wanted && stripe->stripe.count < MAX_RUNS) {
        struct run *run = &stripe->runs[stripe->stripe.count++];
        *run = object_next_run(object, block, wanted - added);
        added += run->count;
        run->reserve = (uint32_t)min64((uint64_t)count - added + reserve, run->reserve);
        run->symbols = stripe->buffer + stripe->used;
        stripe->used += run->count * symbol_size;
        part.packets += (uint32_t)divide_up(run->count, group);
    }
    assert(stripe->used <= stripe->room);
    if (added) {
        object_hold(object);
        stripe->blocks[stripe->block_count++] = part;
        stripe->longest = (uint32_t)max64(stripe->longest, part.packets);
        stripe->packets_left += part.packets;
    }
    return added;
}

void stripe_queue_encode_ahead(struct stripe_queue *queue, const struct object *object,
                               uint32_t block, uint32_t total)
{
    struct queued_stripe *stripe = being_planned(queue);
    struct run run = object_coming_repair(object, block, total);
    run.symbols = stripe->buffer;
    if (run.reserve && stripe->stripe.count < MAX_RUNS)
        stripe->runs[stripe->stripe.count++] = run;
}

struct stripe *stripe_queue_commit(struct stripe_queue *queue, struct pass_progress progress)
{
    struct queued_stripe *stripe = being_planned(queue);
    queue->bytes += stripe->used;
    stripe->progress = progress;
    stripe->filled = !stripe->stripe.count;
    return stripe->filled ? NULL : &stripe->stripe;
}

void stripe_mark_filled(struct stripe *stripe)
{
    assert(!((struct queued_stripe *)stripe)->filled);
    ((struct queued_stripe *)stripe)->filled = true;
}

const struct pass_progress *stripe_queue_ready(const struct stripe_queue *queue)
{
    const struct queued_stripe *stripe = deque_at(&queue->stripes, 0);
    return stripe && stripe->filled ? &stripe->progress : NULL;
}

static struct stripe_block *next_block(struct queued_stripe *stripe)
{
    for (;;) {
        struct stripe_block *part = &stripe->blocks[stripe->turn];
        if (++stripe->turn == stripe->block_count)
            stripe->turn = 0;
        part->credit += part->packets;
        if (part->credit >= stripe->longest) {
            part->credit -= stripe->longest;
            return part;
        }
    }
}

/* Another processor wrote it, and the hardware does not see through the interleaving. */
static void prefetch_symbol(const struct run *run, uint32_t index)
{
    size_t size = run->partition.symbol_size;
    for (size_t at = 0; at < size; at += CACHE_LINE)
        __builtin_prefetch(run->symbols + index * size + at);
}

bool stripe_queue_next(struct stripe_queue *queue, struct packet_symbols *packet)
{
    struct queued_stripe *stripe = deque_at(&queue->stripes, 0);
    assert(stripe->filled);
    if (!stripe->packets_left)
        return false;
    stripe->packets_left--;

    struct stripe_block *part = next_block(stripe);
    const struct run *run = part->run;
    assert(run < stripe->runs + stripe->stripe.count && run->handle == part->object->handle);
    *packet = (struct packet_symbols){
        .object = part->object,
        .block = run->block,
        .esi = run->esi + part->taken,
        .count = (uint32_t)min64(run->count - part->taken, part->object->fec.symbols_per_packet),
    };
    if (!run->failed && !part->object->entry.withdrawn)
        packet->symbols = run->symbols + (size_t)part->taken * run->partition.symbol_size;

    part->taken += packet->count;
    if (part->taken < run->count) {
        prefetch_symbol(run, part->taken);
    } else {
        part->run++;
        part->taken = 0;
    }
    return true;
}

void stripe_queue_drop(struct stripe_queue *queue, uint64_t now)
{
    struct queued_stripe *stripe = deque_remove(&queue->stripes, 0);
    assert(stripe->filled && !stripe->packets_left && queue->bytes >= stripe->used);
    for (size_t i = 0; i < stripe->block_count; i++) {
        object_note_left(stripe->blocks[i].object, now);
        object_release(stripe->blocks[i].object);
    }
    queue->bytes -= stripe->used;

    /* A busy queue keeps its buffers warm; one that has drained gives most of them back. */
    if (!deque_push(&queue->spares, stripe))
        stripe_free(stripe);
    while (!queue->stripes.count && queue->spares.count > MAX_SPARES)
        stripe_free(deque_remove(&queue->spares, 0));
}
