#include "proto/send/repair.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "proto/map.h"

#define MAX_LOSS 0.9

/* What a host that is not expected may cost those that are. */
#define MAX_UNINVITED_LOSS 0.1

/* Receivers whose ways differ by less than this factor are served together. */
#define SIMILAR_CAPACITY 1.25

enum {
    INTERLEAVED_BLOCKS = 4,
    FEW_SYMBOLS = 8,

    /* Lets a short file be asked for about as often as a long one. */
    ALLOWANCE_PACKETS = 64,
};

/* A block's latest wave at one priority. */
struct repair_wave {
    struct object *object;
    uint32_t block;
    uint32_t size;         /* in symbols */
    uint32_t owed;         /* of those, not yet planned */
    uint32_t unsent;       /* of those, not yet on the wire */
    uint64_t ended;        /* the sequence number of its last packet */
    uint64_t ended_before; /* and that of the wave before it */
};

struct object_repair {
    /* `max_repair` is granted to the first receiver that asks. Once that is used up, it is granted
     * anew to another that is expected, until each could have had its own. */
    uint64_t allowed; /* symbols that are left of the latest grant */
    uint64_t grantee;
    uint64_t grants;  /* to expected receivers */
    uint64_t renewal; /* in which those were made */
    bool has_refused;

    struct repair_wave waves[][REPAIR_PRIORITIES];
};

/* The work of one priority. */
struct repair_queue {
    struct deque owed; /* the waves with symbols yet to be planned */
    uint64_t unsent;   /* symbols */
    uint64_t limiter;  /* the receiver that `limit` comes from */
    struct repair_limit limit;
};

struct repair {
    const struct sender_config *config;
    struct map objects; /* by first TOI, those that somebody has asked for */
    struct repair_queue queues[REPAIR_PRIORITIES];
    double latest_pace;
    uint64_t renewals;
};

struct repair *repair_new(const struct sender_config *config)
{
    struct repair *repair = malloc(sizeof *repair);
    if (repair)
        *repair = (struct repair){config, .objects.salt = config->seed};
    return repair;
}

void repair_free(struct repair *repair)
{
    if (!repair)
        return;
    assert(!repair->objects.count);
    map_clear(&repair->objects);
    for (size_t i = 0; i < REPAIR_PRIORITIES; i++)
        deque_clear(&repair->queues[i].owed, NULL);
    free(repair);
}

static struct object_repair *find(const struct repair *repair, const struct object *object)
{
    return map_find_pointer(&repair->objects, object->tois.first);
}

void repair_forget(struct repair *repair, const struct object *object)
{
    free(find(repair, object));
    map_remove(&repair->objects, object->tois.first);
}

static struct object_repair *find_or_add(struct repair *repair, const struct object *object)
{
    union map_value *value = map_insert(&repair->objects, object->tois.first);
    if (!value || value->pointer)
        return value ? value->pointer : NULL;
    size_t waves = object_blocks(object) * sizeof(struct repair_wave[REPAIR_PRIORITIES]);
    return value->pointer = calloc(1, sizeof(struct object_repair) + waves);
}

void repair_renew(struct repair *repair)
{
    repair->renewals++;
}

static bool deserves_grant(const struct repair *repair, const struct object_repair *state,
                           const struct repair_context *context)
{
    if (!state->grantee)
        return true;
    return context->expected &&
           (state->renewal != repair->renewals ||
            (state->grants < repair->config->expect_count && state->grantee != context->receiver));
}

static void grant(const struct repair *repair, struct object_repair *state,
                  const struct object *object, const struct repair_context *context)
{
    uint64_t allowance = (uint64_t)ALLOWANCE_PACKETS * object->fec.symbols_per_packet;
    state->allowed = repair->config->max_repair * (oti_symbols(&object->fec.oti) + allowance);
    state->grantee = max64(context->receiver, 1);
    state->grants = (state->renewal == repair->renewals ? state->grants : 0) + context->expected;
    state->renewal = repair->renewals;
    state->has_refused = false;
}

static bool is_limited(const struct repair_context *context)
{
    return isfinite(context->limit.capacity);
}

static double repair_loss(const struct repair_context *context)
{
    return is_limited(context) ? context->limit.loss : context->loss;
}

static bool is_faster(const struct repair_limit *a, const struct repair_limit *b)
{
    return a->capacity > SIMILAR_CAPACITY * b->capacity;
}

static enum repair_priority priority_of(const struct object *object, uint32_t block,
                                        uint32_t lacking, const struct repair_context *context)
{
    bool missed =
        position_is_before((struct position){object->tois.first, block}, context->missed_before);
    bool behind = missed || is_limited(context) ||
                  context->loss > (context->sets_pace ? MAX_LOSS_TO_KEEP_UP : MAX_UNINVITED_LOSS) ||
                  lacking > object_k(object, block) / 2 + FEW_SYMBOLS;
    bool is_pressing = object->entry.priority && context->sets_pace;
    return behind && !context->alone && !is_pressing ? REPAIR_DEFERRED : REPAIR_URGENT;
}

/* What to send so that about `lacking` new symbols arrive. */
static uint32_t wave_size(const struct object *object, uint32_t block, uint32_t lacking,
                          const struct repair_context *context)
{
    uint64_t k = object_k(object, block);
    double loss = fmin(repair_loss(context), MAX_LOSS);
    double wanted = (double)min64(lacking, 2 * k + 256);
    if (context->link_idle)
        wanted += 2 * sqrt(wanted * loss);
    uint32_t group = object->fec.symbols_per_packet;
    uint64_t size = divide_up((uint64_t)lround(wanted / (1 - loss)), group) * group;

    /* Reports do not say which symbols are missing, so a code with no ESIs left sends them all. */
    uint32_t esis = object_esis(object, block);
    if (object->ordered[block] + lacking > esis && esis < 16 * k + 256)
        return esis;
    return (uint32_t)min64(size, esis);
}

/* Some of it has not reached the receiver that has taken this much into account. */
static bool is_under_way(const struct repair_wave *wave, uint64_t sequence)
{
    return wave->size && (wave->unsent || wave->ended > sequence);
}

/* Begins a new wave if the receiver has seen all of the last. False if it has not even seen the one
 * before, so that what it says is out of date. */
static bool align_wave(struct repair_wave *wave, uint64_t sequence)
{
    if (wave->size && !is_under_way(wave, sequence)) {
        wave->ended_before = wave->ended;
        wave->size = 0;
    }
    return wave->ended_before <= sequence;
}

static void enlarge_wave(struct repair_wave *wave, struct repair_queue *queue,
                         struct object_repair *state, uint32_t size)
{
    struct deque *owed = &queue->owed;
    uint32_t more = (uint32_t)min64(size - min64(size, wave->size), state->allowed);
    size_t place = wave->object->entry.priority ? 0 : owed->count;
    if (!more || (!wave->owed && !deque_insert(owed, place, wave)))
        return;
    if (!wave->owed)
        object_hold(wave->object);
    state->allowed -= more;
    wave->size += more;
    wave->owed += more;
    wave->unsent += more;
    queue->unsent += more;
}

/* Takes back what is not yet planned of a wave. Those who still need it will say so again. */
static void cancel_wave(const struct repair *repair, struct repair_queue *queue, size_t index)
{
    struct repair_wave *wave = deque_remove(&queue->owed, index);
    find(repair, wave->object)->allowed += wave->owed;
    queue->unsent -= wave->owed;
    wave->unsent -= wave->owed;
    wave->size -= wave->owed;
    wave->owed = 0;
    object_release(wave->object);
}

static void cancel_deferred(struct repair *repair, const struct repair_wave *wave)
{
    struct repair_queue *queue = &repair->queues[REPAIR_DEFERRED];
    for (size_t i = queue->owed.count; wave->owed && i--;)
        if (deque_at(&queue->owed, i) == wave)
            cancel_wave(repair, queue, i);
}

void repair_cancel_deferred(struct repair *repair, uint64_t end_toi)
{
    struct repair_queue *queue = &repair->queues[REPAIR_DEFERRED];
    for (size_t i = queue->owed.count; i--;) {
        const struct repair_wave *wave = deque_at(&queue->owed, i);
        if (wave->object->tois.first < end_toi)
            cancel_wave(repair, queue, i);
    }
}

/* False if the receiver must wait for faster ones. Waves that were sized for another pace go. */
static bool join_queue(const struct repair *repair, struct repair_queue *queue,
                       const struct repair_context *context)
{
    bool is_free = !queue->unsent || queue->limiter == context->receiver;
    bool slower = is_faster(&queue->limit, &context->limit);
    bool faster = is_faster(&context->limit, &queue->limit);
    if (!is_free && !faster)
        return !slower;
    while ((slower || faster) && queue->owed.count)
        cancel_wave(repair, queue, queue->owed.count - 1);
    queue->limiter = context->receiver;
    queue->limit = context->limit;
    return true;
}

/* A receiver's priority changes as it catches up, and as others leave. It must not be sent the same
 * need at both, so it stays with a deferred wave that is going out at its pace. */
static bool is_serving(const struct repair *repair, const struct repair_wave *deferred,
                       const struct repair_context *context)
{
    return context->link_idle && deferred->owed < deferred->size &&
           is_under_way(deferred, context->sequence) &&
           !is_faster(&context->limit, &repair->queues[REPAIR_DEFERRED].limit);
}

bool repair_add(struct repair *repair, struct object *object, uint32_t block, uint32_t lacking,
                const struct repair_context *context)
{
    struct object_repair *state = find_or_add(repair, object);
    if (!state)
        return true;
    struct repair_wave *waves = state->waves[block];
    enum repair_priority priority = is_serving(repair, &waves[REPAIR_DEFERRED], context)
                                        ? REPAIR_DEFERRED
                                        : priority_of(object, block, lacking, context);
    if (priority == REPAIR_DEFERRED && is_under_way(&waves[REPAIR_URGENT], context->sequence))
        return true;
    struct repair_queue *queue = &repair->queues[priority];
    struct repair_wave *wave = &waves[priority];
    if (!join_queue(repair, queue, context) || !align_wave(wave, context->sequence) ||
        lacking <= wave->size * (1 - repair_loss(context)))
        return true;
    if (priority == REPAIR_URGENT)
        cancel_deferred(repair, &waves[REPAIR_DEFERRED]);

    if (!state->allowed && deserves_grant(repair, state, context))
        grant(repair, state, object, context);
    if (!state->allowed) {
        bool is_news = !state->has_refused;
        state->has_refused = true;
        return !is_news;
    }
    wave->object = object;
    wave->block = block;
    enlarge_wave(wave, queue, state, wave_size(object, block, lacking, context));
    return true;
}

bool repair_has_work(const struct repair *repair, enum repair_priority priority)
{
    return repair->queues[priority].owed.count > 0;
}

void repair_plan(struct repair *repair, enum repair_priority priority, struct stripe_queue *queue,
                 uint32_t packets)
{
    struct deque *waves = &repair->queues[priority].owed;
    assert(waves->count);
    uint64_t quota = divide_up(packets, min64(waves->count, INTERLEAVED_BLOCKS));
    uint64_t planned = 0;
    for (size_t at = 0; at < waves->count && planned < packets;) {
        struct repair_wave *wave = deque_at(waves, at);
        struct object *object = wave->object;
        if (object->entry.withdrawn) {
            cancel_wave(repair, &repair->queues[priority], at);
            continue;
        }
        uint32_t group = object->fec.symbols_per_packet;
        uint32_t count = (uint32_t)min64(wave->owed, quota * group);

        /* Other receivers, and further losses, will probably ask for some more. */
        uint32_t reserve = wave->owed - count + (uint32_t)min64(wave->size + FEW_SYMBOLS, 256);
        uint32_t added = stripe_queue_add(queue, object, wave->block, count, reserve);
        if (!added)
            return;
        planned += divide_up(added, group);
        wave->owed -= added;
        if (wave->owed) {
            at++;
        } else {
            object_release(object);
            deque_remove(waves, at);
        }
    }
}

void repair_sent(struct repair *repair, enum repair_priority priority,
                 const struct packet_symbols *packet, uint64_t sequence)
{
    struct object_repair *state = find(repair, packet->object);
    assert(state);
    struct repair_wave *wave = &state->waves[packet->block][priority];
    assert(wave->unsent >= wave->owed + packet->count);
    wave->unsent -= packet->count;
    wave->ended = sequence;
    repair->queues[priority].unsent -= packet->count;
    repair->latest_pace = repair->queues[priority].limit.pace;
}

double repair_latest_pace(const struct repair *repair)
{
    return repair->latest_pace;
}
