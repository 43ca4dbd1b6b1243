#include "proto/send/lane.h"

#include <stdlib.h>

#include "proto/base.h"

enum {
    MAX_RUNS = LANE_MAX_PACKETS,
    MAX_SPARES = 6,
    CACHE_LINE = 64,
};

struct strand {
    struct object *object;
    struct run *run;
    uint32_t taken; /* from that run */
    uint32_t packets;
    uint32_t credit;
};

struct lane_stripe {
    struct stripe stripe;
    struct milestone milestone;
    bool filled;

    uint8_t *buffer;
    size_t capacity;
    size_t room;
    size_t used;

    /* In each of `longest` sweeps a strand earns its share of a packet. */
    size_t strand_count;
    size_t sweep_at;
    uint32_t longest;
    uint32_t packets_left;
    struct strand strands[MAX_RUNS];
    struct run runs[MAX_RUNS];
};

static void stripe_free(void *item)
{
    struct lane_stripe *stripe = item;
    if (stripe)
        free(stripe->buffer);
    free(stripe);
}

void lane_clear(struct lane *lane)
{
    deque_clear(&lane->queue, stripe_free);
    deque_clear(&lane->spare, stripe_free);
}

static bool ensure_capacity(struct lane_stripe *stripe, size_t bytes)
{
    if (bytes <= stripe->capacity)
        return true;
    free(stripe->buffer);
    stripe->capacity = divide_up(bytes, CACHE_LINE) * CACHE_LINE;
    stripe->buffer = aligned_alloc(CACHE_LINE, stripe->capacity);
    return stripe->buffer;
}

/* Its long arrays are left untouched, since most stripes use only their start. */
static struct lane_stripe *stripe_new(void)
{
    struct lane_stripe *stripe = malloc(sizeof *stripe);
    if (stripe) {
        stripe->buffer = NULL;
        stripe->capacity = 0;
    }
    return stripe;
}

bool lane_begin(struct lane *lane, size_t bytes)
{
    struct lane_stripe *stripe =
        lane->spare.count ? deque_remove(&lane->spare, lane->spare.count - 1) : stripe_new();
    if (!stripe || !ensure_capacity(stripe, bytes) || !deque_push(&lane->queue, stripe)) {
        stripe_free(stripe);
        return false;
    }
    stripe->stripe = (struct stripe){.runs = stripe->runs, .urgent = lane->urgent};
    stripe->filled = false;
    stripe->room = bytes;
    stripe->used = stripe->strand_count = stripe->sweep_at = 0;
    stripe->longest = stripe->packets_left = 0;
    lane->draft = stripe;
    return true;
}

uint32_t lane_add(struct lane *lane, const struct esi_order *order, struct object *object,
                  uint32_t block, uint32_t count, uint32_t reserve)
{
    struct lane_stripe *stripe = lane->draft;
    const struct freshet_partition *partition = &object->cut.oti.partition;
    uint32_t group = object->cut.symbols_per_packet;
    size_t fitting = (stripe->room - stripe->used) / partition->symbol_size / group * group;
    uint32_t wanted = (uint32_t)min64(count, fitting);
    struct strand strand = {.object = object, .run = stripe->runs + stripe->stripe.count};

    uint32_t added = 0;
    while (added < wanted && stripe->stripe.count < MAX_RUNS) {
        struct run *run = &stripe->runs[stripe->stripe.count++];
        *run = (struct run){.handle = object->source, .partition = *partition, .block = block};
        uint32_t consecutive;
        run->esi = esi_order_next(order, object, block, &consecutive);
        run->count = (uint32_t)min64(consecutive, wanted - added);
        run->symbols = stripe->buffer + stripe->used;
        added += run->count;
        run->reserve = (uint32_t)min64((uint64_t)count - added + reserve, consecutive - run->count);
        object->spent[block] += run->count;
        stripe->used += (size_t)run->count * partition->symbol_size;
        strand.packets += (uint32_t)divide_up(run->count, group);
    }
    if (added) {
        object->users++;
        stripe->strands[stripe->strand_count++] = strand;
        stripe->longest = (uint32_t)max64(stripe->longest, strand.packets);
        stripe->packets_left += strand.packets;
    }
    return added;
}

struct stripe *lane_commit(struct lane *lane, const struct milestone *milestone)
{
    struct lane_stripe *stripe = lane->draft;
    lane->draft = NULL;
    lane->bytes += stripe->used;
    stripe->milestone = *milestone;
    stripe->filled = !stripe->stripe.count;
    return stripe->filled ? NULL : &stripe->stripe;
}

void lane_filled(struct stripe *stripe)
{
    ((struct lane_stripe *)stripe)->filled = true;
}

struct milestone *lane_ready(const struct lane *lane)
{
    struct lane_stripe *stripe = deque_at(&lane->queue, 0);
    return stripe && stripe->filled ? &stripe->milestone : NULL;
}

static struct strand *next_strand(struct lane_stripe *stripe)
{
    for (;;) {
        struct strand *strand = &stripe->strands[stripe->sweep_at];
        if (++stripe->sweep_at == stripe->strand_count)
            stripe->sweep_at = 0;
        strand->credit += strand->packets;
        if (strand->credit >= stripe->longest) {
            strand->credit -= stripe->longest;
            return strand;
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

bool lane_next(struct lane *lane, struct parcel *parcel)
{
    struct lane_stripe *stripe = deque_at(&lane->queue, 0);
    if (!stripe->packets_left)
        return false;
    stripe->packets_left--;

    struct strand *strand = next_strand(stripe);
    const struct run *run = strand->run;
    *parcel = (struct parcel){
        .object = strand->object,
        .block = run->block,
        .esi = run->esi + strand->taken,
        .count =
            (uint32_t)min64(run->count - strand->taken, strand->object->cut.symbols_per_packet),
    };
    if (!run->failed && !strand->object->entry.withdrawn)
        parcel->symbols = run->symbols + (size_t)strand->taken * run->partition.symbol_size;

    strand->taken += parcel->count;
    if (strand->taken < run->count) {
        prefetch_symbol(run, strand->taken);
    } else {
        strand->run++;
        strand->taken = 0;
    }
    return true;
}

void lane_drop(struct lane *lane)
{
    struct lane_stripe *stripe = deque_remove(&lane->queue, 0);
    for (size_t i = 0; i < stripe->strand_count; i++)
        stripe->strands[i].object->users--;
    lane->bytes -= stripe->used;

    /* A busy lane keeps its buffers warm; one that has drained gives most of them back. */
    if (!deque_push(&lane->spare, stripe))
        stripe_free(stripe);
    while (!lane->queue.count && lane->spare.count > MAX_SPARES)
        stripe_free(deque_remove(&lane->spare, 0));
}
