#include "proto/send/pass.h"

#include <assert.h>
#include <stdlib.h>

enum {
    WINDOW_BLOCKS = 4,
    MAX_BEGUN = 512, /* objects in one stripe */

    /* A block has no more turns in a round, which bounds the number of a carousel's disk reads. */
    TURNS_A_ROUND = 256,

    /* Beyond the burst itself, for the code's own overhead. */
    BURST_MARGIN = 2,

    /* Ordinary packets between two rounds of the objects with priority: for each of theirs, and so
     * that their announcement stays a small part. */
    PRIORITY_SPACING = 16,
    MIN_PRIORITY_SPACING = 1024,
};

struct window_block {
    struct object *object;
    uint32_t number;
    uint32_t total; /* symbols in this round */
    uint32_t owed;  /* of those, not yet planned */
};

static uint64_t packets_owed(const struct window_block *block)
{
    return divide_up(block->owed, block->object->fec.symbols_per_packet);
}

static bool is_carousel(const struct pass *pass)
{
    return pass->catalog->config->rounds != 1;
}

static bool has_rounds_left(const struct pass *pass, const struct object *object)
{
    const struct sender_config *config = pass->catalog->config;
    return !object->entry.withdrawn &&
           (is_endless_carousel(config) || object->rounds < config->rounds);
}

/* The block at this index of the window, if there is one and it is of this object. */
static const struct window_block *block_of(const struct pass *pass, const struct object *object,
                                           size_t index)
{
    const struct window_block *block = deque_at(&pass->window, index);
    return block && block->object == object ? block : NULL;
}

void pass_init(struct pass *pass, const struct catalog *catalog, const struct sender_host *host,
               const struct pass *ordinary)
{
    *pass = (struct pass){
        catalog,   host, &catalog->by_priority[ordinary != NULL], ordinary, .again_toi = UINT64_MAX,
        .round = 1};
    pass->fresh_toi = pass->finished_toi = catalog->first_toi;
}

void pass_clear(struct pass *pass)
{
    deque_clear(&pass->window, free);
}

bool pass_has_work(const struct pass *pass)
{
    return pass->window.count || deque_from(pass->objects, pass->finished_toi);
}

size_t pass_backlog(const struct pass *pass)
{
    return pass->objects->count - deque_search(pass->objects, pass->fresh_toi);
}

/* New objects go first. */
static struct object *next_in_round(const struct pass *pass)
{
    struct object *fresh = deque_from(pass->objects, pass->fresh_toi);
    return fresh ? fresh : deque_from(pass->objects, max64(pass->again_toi, pass->finished_toi));
}

static bool may_repeat_priority(const struct pass *pass)
{
    const struct pass *ordinary = pass->ordinary;
    uint64_t spacing = max64(PRIORITY_SPACING * pass->round_packets, MIN_PRIORITY_SPACING);
    return !pass_has_work(ordinary) || ordinary->round != pass->ordinary_round ||
           (is_endless_carousel(pass->catalog->config) &&
            ordinary->packets - pass->ordinary_packets >= spacing);
}

static struct object *first_of_next_round(const struct pass *pass)
{
    bool may_begin = is_carousel(pass) && (!pass->ordinary || may_repeat_priority(pass));
    return may_begin ? deque_from(pass->objects, pass->finished_toi) : NULL;
}

bool pass_is_due(const struct pass *pass)
{
    if (!pass->ordinary || !is_carousel(pass))
        return pass_has_work(pass);
    return pass->window.count || pass->opening || next_in_round(pass) || first_of_next_round(pass);
}

/* Filling the window */

/* NULL if the next one is still in the window from its round before. */
static struct object *choose_object(struct pass *pass, struct interval begun)
{
    const struct catalog *catalog = pass->catalog;
    struct object *object = next_in_round(pass);
    bool wraps = !object;
    if (wraps)
        object = first_of_next_round(pass);

    /* The objects that a stripe begins are neighbours, so that one interval announces them. */
    if (!object || object->in_round || (begun.end && object != catalog_from(catalog, begun.end)))
        return NULL;

    if (pass->ordinary) {
        pass->ordinary_round = pass->ordinary->round;
        pass->ordinary_packets = pass->ordinary->packets;
    }
    if (object->tois.first >= pass->fresh_toi) {
        pass->fresh_toi = object->tois.end;
        return object;
    }
    pass->again_toi = object->tois.end;
    if (wraps) {
        pass->round++;
        pass->bytes = pass->round_packets = 0;
    }
    return object;
}

static void tell_of_repeats(struct pass *pass, const struct window_block *block)
{
    uint32_t esis = object_esis(block->object, block->number);
    if (block->total <= esis || pass->told_of_repeats)
        return;
    pass->told_of_repeats = true;
    struct notice notice = {NOTICE_PACKETS_REPEAT, .name = block->object->entry.path,
                            .count = divide_up(block->total, esis)};
    pass->host->notice(pass->host->context, &notice);
}

/* A file's blocks have two lengths at most (RFC 5052, section 9.1), so the block before mostly has
 * the answer. */
static uint32_t symbols_for(const struct pass *pass, const struct object *object, uint32_t number)
{
    const struct window_block *last = block_of(pass, object, pass->window.count - 1);
    uint32_t k = object_k(object, number);
    if (last && object_k(object, last->number) == k)
        return last->total;
    return protection_symbols(pass->catalog->protection, &object->fec, k);
}

static bool open_block(struct pass *pass)
{
    uint32_t total = symbols_for(pass, pass->opening, pass->next_block);
    struct window_block *block = malloc(sizeof *block);
    if (!block || !deque_push(&pass->window, block)) {
        free(block);
        return false;
    }
    *block = (struct window_block){pass->opening, pass->next_block++, total, total};
    pass->owed += packets_owed(block);
    tell_of_repeats(pass, block);
    return true;
}

/* Any blocks that the object has in the window touch the gap before this index. */
static void end_round_if_done(struct pass *pass, struct object *object, size_t gap)
{
    if (object != pass->opening && !block_of(pass, object, gap - 1) && !block_of(pass, object, gap))
        object_end_round(object);
}

/* Blocks enter one after another, so that they also finish, and are decoded, one after another. */
static bool window_has_room(const struct pass *pass, uint32_t packets)
{
    const struct window_block *last = deque_at(&pass->window, pass->window.count - 1);
    if (!last || pass->owed < packets)
        return true;
    if (is_carousel(pass))
        return pass->opening;

    /* Without repair to share, interleaving would only spread a burst over more blocks. */
    return !pass->catalog->protection->on_demand && pass->window.count < WINDOW_BLOCKS &&
           last->total - last->owed >= last->total / WINDOW_BLOCKS;
}

/* Returns the TOIs of the objects that it has begun. */
static struct interval fill_window(struct pass *pass, uint32_t packets)
{
    struct interval begun = {0};
    for (unsigned count = 0; window_has_room(pass, packets);) {
        struct object *object = pass->opening;
        if (!object) {
            if (count++ == MAX_BEGUN || !(object = pass->opening = choose_object(pass, begun)))
                break;
            object_begin_round(object);
            pass->next_block = 0;
            begun.first = begun.end ? begun.first : object->tois.first;
            begun.end = object->tois.end;
        } else if (has_rounds_left(pass, object) && !open_block(pass)) {
            break;
        }
        if (pass->next_block == object_blocks(object) || !has_rounds_left(pass, object)) {
            pass->opening = NULL;
            end_round_if_done(pass, object, pass->window.count);
        }
    }
    return begun;
}

/* A burst takes from each block in proportion, which is much if the window holds little else. */
static void allow_for_burst(struct pass *pass, size_t first_new, uint32_t burst)
{
    uint64_t all = pass->owed;
    for (size_t i = first_new; i < pass->window.count; i++) {
        struct window_block *block = deque_at(&pass->window, i);
        const struct object *object = block->object;
        uint64_t hit = divide_up(burst * packets_owed(block), all) * object->fec.symbols_per_packet;
        uint64_t least = min64(object_k(object, block->number) + hit + BURST_MARGIN,
                               object_esis(object, block->number));
        if (least > block->total) {
            pass->owed -= packets_owed(block);
            block->total = block->owed = (uint32_t)least;
            pass->owed += packets_owed(block);
        }
    }
}

/* Planning from the window */

/* Returns the packets that the block no longer owes, which are none if the stripe is full. */
static uint64_t plan_block(struct pass *pass, struct stripe_queue *queue,
                           struct window_block *block, uint64_t quota)
{
    struct object *object = block->object;
    uint64_t before = packets_owed(block);
    uint32_t was_owed = block->owed;
    if (object->entry.withdrawn) {
        block->owed = 0;
    } else {
        uint64_t share = max64(quota, block->total / TURNS_A_ROUND);
        uint32_t count = (uint32_t)min64(block->owed, share * object->fec.symbols_per_packet);
        block->owed -= stripe_queue_add(queue, object, block->number, count, was_owed - count);
    }

    const struct freshet_partition *p = &object->fec.oti.partition;
    uint64_t start = freshet_partition_first_symbol(p, block->number) * p->symbol_size;
    uint64_t bytes =
        min64((uint64_t)object_k(object, block->number) * p->symbol_size, p->length - start);
    pass->bytes += bytes * was_owed / block->total - bytes * block->owed / block->total;
    pass->owed -= before - packets_owed(block);
    return before - packets_owed(block);
}

static void plan_window(struct pass *pass, struct stripe_queue *queue, uint32_t packets)
{
    size_t turns = pass->window.count;

    /* Short blocks that fit one stripe together go in it whole. */
    uint64_t quota = pass->owed <= 2 * (uint64_t)packets ? packets : divide_up(packets, turns);
    for (uint64_t planned = 0; turns-- > 0 && planned < 2 * (uint64_t)packets;) {
        pass->turn %= pass->window.count;
        struct window_block *block = deque_at(&pass->window, pass->turn);
        uint64_t more = plan_block(pass, queue, block, quota);
        if (!more)
            return;
        planned += more;
        pass->packets += more;
        pass->round_packets += more;
        if (block->owed) {
            pass->turn++;
        } else {
            deque_remove(&pass->window, pass->turn);
            end_round_if_done(pass, block->object, pass->turn);
            free(block);
        }
    }
}

static struct position find_frontier(struct pass *pass)
{
    const struct object *object = deque_from(pass->objects, pass->finished_toi);
    while (object && object->tois.first < pass->fresh_toi && !has_rounds_left(pass, object) &&
           !object->in_round) {
        pass->finished_toi = object->tois.end;
        object = deque_from(pass->objects, pass->finished_toi);
    }

    struct position frontier = {.toi = object ? object->tois.first : pass->catalog->next_toi};
    const struct window_block *first = block_of(pass, object, 0);
    if (object && !is_carousel(pass) && (first || pass->opening == object))
        frontier.block = first ? first->number : pass->next_block;
    return frontier;
}

struct pass_progress pass_plan(struct pass *pass, struct stripe_queue *queue, uint32_t packets,
                               uint32_t burst)
{
    size_t first_new = pass->window.count;
    struct interval begun = fill_window(pass, packets);
    if (pass->catalog->protection->loss > 0)
        allow_for_burst(pass, first_new, burst);
    if (pass->window.count)
        plan_window(pass, queue, packets);
    assert(!pass->window.count == !pass->owed);
    return (struct pass_progress){begun, find_frontier(pass), pass->bytes};
}
