#include "proto/send/repair.h"

#include <math.h>
#include <stdlib.h>

#include "proto/base.h"

#define MOST_LOSS 0.9

enum {
    INTERLEAVED_BLOCKS = 4,
    FEW_SYMBOLS = 8,
};

struct demand {
    struct object *object;
    uint32_t block;
    uint32_t wave;   /* symbols in the latest one */
    uint32_t owed;   /* of those, not yet planned */
    uint32_t unsent; /* of those, not yet on the wire */
    uint64_t basis;  /* the sequence number at which the wave before it ended */
    uint64_t ended;  /* and this one */
};

static struct demand *demand_of(const struct object *object, uint32_t block, enum priority priority)
{
    return &object->demands[(size_t)block * PRIORITIES + priority];
}

void repair_clear(struct repair *repair)
{
    for (size_t i = 0; i < PRIORITIES; i++)
        deque_clear(&repair->queues[i], NULL);
}

/* What to send so that about `lacking` new symbols arrive. */
static uint32_t wave_for(const struct repair *repair, const struct request *request, uint32_t k)
{
    double loss = fmin(request->loss, MOST_LOSS);
    double wanted = (double)min64(request->lacking, 2 * (uint64_t)k + 256);
    if (request->link_idle)
        wanted += 2 * sqrt(wanted * loss);
    uint32_t group = request->object->cut.symbols_per_packet;
    uint64_t wave = divide_up((uint64_t)lround(wanted / (1 - loss)), group) * group;

    /* Reports do not say which symbols are missing, so a code that has run out sends them all. */
    uint32_t esis = freshet_code_esi_count(repair->order->code, k);
    uint64_t spent = request->object->spent[request->block];
    if (spent + request->lacking > esis && esis < 16 * (uint64_t)k + 256)
        return esis;
    return (uint32_t)min64(wave, esis);
}

/* Begins a new wave if the receiver has seen all of the last. False if it has not even seen the one
 * before, so that what it says is out of date. */
static bool align_wave(struct demand *demand, uint64_t sequence)
{
    if (demand->wave && !demand->unsent && demand->ended <= sequence) {
        demand->basis = demand->ended;
        demand->wave = 0;
    }
    return demand->basis <= sequence;
}

void repair_request(struct repair *repair, enum priority priority, const struct request *request)
{
    struct object *object = request->object;
    if (!object->demands)
        object->demands = calloc((size_t)object_blocks(object) * PRIORITIES, sizeof(struct demand));
    if (!object->demands)
        return;

    uint32_t k = object_k(object, request->block);
    struct demand *demand = demand_of(object, request->block, priority);
    if (!align_wave(demand, request->sequence) ||
        request->lacking <= demand->wave * (1 - request->loss))
        return;

    uint32_t wave = wave_for(repair, request, k);
    uint32_t more = (uint32_t)min64(wave - min64(wave, demand->wave), object->repair_allowed);
    if (!more || (!demand->owed && !deque_push(&repair->queues[priority], demand)))
        return;
    object->users += !demand->owed;
    object->repair_allowed -= more;
    demand->object = object;
    demand->block = request->block;
    demand->wave += more;
    demand->owed += more;
    demand->unsent += more;
}

bool repair_has_work(const struct repair *repair, enum priority priority)
{
    return repair->queues[priority].count > 0;
}

void repair_plan(struct repair *repair, enum priority priority, struct lane *lane, uint32_t packets)
{
    struct deque *queue = &repair->queues[priority];
    uint64_t quota = divide_up(packets, min64(queue->count, INTERLEAVED_BLOCKS));
    uint64_t planned = 0;
    for (size_t at = 0; at < queue->count && planned < packets;) {
        struct demand *demand = deque_at(queue, at);
        struct object *object = demand->object;
        uint32_t group = object->cut.symbols_per_packet;
        uint32_t count = (uint32_t)min64(demand->owed, quota * group);

        /* Other receivers, and further losses, will probably ask for some more. */
        uint32_t reserve = demand->owed - count + (uint32_t)min64(demand->wave + FEW_SYMBOLS, 256);
        uint32_t added = object->entry.withdrawn
                             ? demand->owed
                             : lane_add(lane, repair->order, object, demand->block, count, reserve);
        if (!added)
            return;
        planned += divide_up(added, group);
        demand->owed -= added;
        if (demand->owed) {
            at++;
        } else {
            object->users--;
            deque_remove(queue, at);
        }
    }
}

void repair_sent(const struct parcel *parcel, enum priority priority, uint64_t sequence)
{
    struct demand *demand = demand_of(parcel->object, parcel->block, priority);
    demand->unsent -= parcel->count;
    demand->ended = sequence;
}
