#include "proto/send/pass.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/send/outage.h"

enum {
    WINDOW_BLOCKS = 4,
    MAX_BEGUN = 512, /* objects in one stripe */

    /* A block has no more turns in a round, which bounds the number of a carousel's disk reads. */
    TURNS_A_ROUND = 256,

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

bool pass_init(struct pass *pass, const struct catalog *catalog, const struct sender_host *host,
               const struct pass *ordinary)
{
    *pass =
        (struct pass){catalog, host, &catalog->by_priority[ordinary != NULL], ordinary, .round = 1};
    pass->fresh_toi = pass->finished_toi = catalog->first_toi;
    if (!catalog->protection->interleaved)
        return true;
    pass->interleaver = interleaver_new(catalog->config);
    return pass->interleaver;
}

void pass_clear(struct pass *pass)
{
    interleaver_free(pass->interleaver);
    deque_clear(&pass->window, free);
}

void pass_tick(struct pass *pass, uint64_t now, uint64_t rate)
{
    pass->now = now;
    pass->rate = rate;
}

bool pass_has_work(const struct pass *pass)
{
    return pass->window.count || deque_from(pass->objects, pass->finished_toi) ||
           (pass->interleaver && interleaver_frontier(pass->interleaver));
}

size_t pass_backlog(const struct pass *pass)
{
    return pass->objects->count - deque_search(pass->objects, pass->fresh_toi);
}

/* What is due */

/* New objects go first. They join the later rounds only with the next, or a round that waits for
 * each to rest might never end. */
static struct object *next_in_round(const struct pass *pass)
{
    struct object *fresh = deque_from(pass->objects, pass->fresh_toi);
    if (fresh)
        return fresh;
    struct object *again = deque_from(pass->objects, max64(pass->again_toi, pass->finished_toi));
    return again && again->tois.first < pass->again_end_toi ? again : NULL;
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

/* When its next round may begin; NEVER while the last has yet to leave. No round goes faster than
 * the rate, so a long one needs no rest. */
static uint64_t rested_at(const struct pass *pass, const struct object *object)
{
    if (!object->rounds || !has_rounds_left(pass, object))
        return 0;
    double duration = (double)object->entry.transfer_length * 8 * SECOND / (double)pass->rate;
    double rest = (double)outage_round_spacing(pass->catalog->config) - duration;
    if (rest <= 0)
        return 0;
    return object->references || object->left_at == NEVER ? NEVER
                                                          : object->left_at + (uint64_t)rest;
}

static uint64_t due_at(const struct pass *pass)
{
    if (pass->window.count || pass->opening)
        return 0;
    const struct object *next = next_in_round(pass);
    if (!next)
        next = first_of_next_round(pass);
    if (next)
        return rested_at(pass, next);
    return pass->interleaver ? interleaver_deadline(pass->interleaver) : NEVER;
}

bool pass_is_due(const struct pass *pass)
{
    return due_at(pass) <= pass->now;
}

uint64_t pass_deadline(const struct pass *pass)
{
    uint64_t due = due_at(pass);
    return due > pass->now ? due : NEVER;
}

/* Filling the window */

/* NULL if the next one is still in the window from its round before, or is resting. */
static struct object *choose_object(struct pass *pass, struct interval begun)
{
    const struct catalog *catalog = pass->catalog;
    struct object *object = next_in_round(pass);
    bool wraps = !object;
    if (wraps)
        object = first_of_next_round(pass);
    if (!object || object->in_round || rested_at(pass, object) > pass->now)
        return NULL;

    /* The objects that a stripe begins are neighbours, so that one interval announces them. */
    if (begun.end && object != catalog_from(catalog, begun.end))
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
        pass->again_end_toi = pass->fresh_toi;
        pass->round++;
        pass->bytes = pass->round_packets = 0;
    }
    return object;
}

static void tell_of_repeats(struct pass *pass, uint32_t symbols)
{
    uint32_t esis = object_esis(pass->opening, pass->next_block);
    if (symbols <= esis || pass->told_of_repeats)
        return;
    pass->told_of_repeats = true;
    struct notice notice = {NOTICE_PACKETS_REPEAT, .name = pass->opening->entry.path,
                            .count = divide_up(symbols, esis)};
    pass->host->notice(pass->host->context, &notice);
}

/* A file's blocks have two lengths at most (RFC 5052, section 9.1), so the block before mostly has
 * the answer. */
static uint32_t symbols_for_next_block(const struct pass *pass)
{
    const struct object *object = pass->opening;
    struct protection protection = *pass->catalog->protection;
    uint32_t k = object_k(object, pass->next_block);
    if (pass->next_block && object_k(object, pass->next_block - 1) == k &&
        pass->last_loss == protection.loss)
        return pass->last_symbols;

    /* A cut leaves any symbols, and the code may then need a few more. */
    protection.source_first &= !protection.interleaved;
    return protection_symbols(&protection, &object->fec, k);
}

static bool add_to_window(struct pass *pass, uint32_t symbols)
{
    struct window_block *block = malloc(sizeof *block);
    if (!block || !deque_push(&pass->window, block)) {
        free(block);
        return false;
    }
    *block = (struct window_block){pass->opening, pass->next_block, symbols, symbols};
    pass->owed += packets_owed(block);
    return true;
}

static bool open_block(struct pass *pass)
{
    uint32_t symbols = symbols_for_next_block(pass);
    if (pass->interleaver)
        interleaver_add(pass->interleaver, pass->opening, pass->next_block, symbols);
    else if (!add_to_window(pass, symbols))
        return false;
    tell_of_repeats(pass, symbols);
    pass->last_symbols = symbols;
    pass->last_loss = pass->catalog->protection->loss;
    pass->next_block++;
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
    if (pass->interleaver)
        return interleaver_has_room(pass->interleaver, pass->opening);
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
        uint64_t hit = divide_up(burst * packets_owed(block), all);
        uint32_t least = object_symbols_for_burst(block->object, block->number, hit);
        if (least > block->total) {
            pass->owed -= packets_owed(block);
            block->total = block->owed = least;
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

    uint64_t bytes = object_block_bytes(object, block->number);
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

    const struct position *unrepaired =
        pass->interleaver ? interleaver_frontier(pass->interleaver) : NULL;
    return unrepaired ? *unrepaired : frontier;
}

static struct pass_progress plan_sliding(struct pass *pass, struct stripe_queue *queue,
                                         const struct stripe_size *size)
{
    size_t first_new = pass->window.count;
    struct interval begun = fill_window(pass, size->packets);
    if (pass->catalog->protection->loss > 0)
        allow_for_burst(pass, first_new, size->burst);
    if (pass->window.count)
        plan_window(pass, queue, size->packets);
    assert(!pass->window.count == !pass->owed);
    return (struct pass_progress){.begun = begun};
}

static struct pass_progress plan_interleaved(struct pass *pass, struct stripe_queue *queue,
                                             const struct stripe_size *size)
{
    struct interval begun = {0};
    if (interleaver_wants_window(pass->interleaver, pass->now) &&
        interleaver_open(pass->interleaver, size)) {
        struct position resumed = {pass->opening ? pass->opening->tois.first : 0, pass->next_block};
        begun = fill_window(pass, size->packets);
        interleaver_close(pass->interleaver,
                          resumed.toi ? resumed : (struct position){begun.first, 0});
    }
    struct interleaved done = interleaver_plan(pass->interleaver, queue, size->packets, pass->now);
    pass->bytes += done.bytes;
    return (struct pass_progress){begun, .ends_turn = done.ends_turn};
}

struct pass_progress pass_plan(struct pass *pass, struct stripe_queue *queue,
                               const struct stripe_size *size)
{
    struct pass_progress progress =
        pass->interleaver ? plan_interleaved(pass, queue, size) : plan_sliding(pass, queue, size);
    progress.frontier = find_frontier(pass);
    progress.bytes = pass->bytes;
    return progress;
}

void pass_note_left(struct pass *pass, const struct pass_progress *progress, uint64_t now)
{
    if (progress->ends_turn)
        interleaver_end_turn(pass->interleaver, now);

    /* Some have nothing but their announcement. */
    for (struct object *object = deque_from(pass->objects, progress->begun.first);
         object && object->tois.first < progress->begun.end;
         object = deque_from(pass->objects, object->tois.end))
        object_note_left(object, now);
}
