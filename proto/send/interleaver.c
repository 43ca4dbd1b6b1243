#include "proto/send/interleaver.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/send/outage.h"

/* A receiver keeps a file of this size in memory, and it goes in one run. */
#define SMALL_FILE (64 * KIB)

enum {
    /* A window's width in outages, of which one is added. Files that share it are complete only at
     * its end, so it is narrower where each is awaited. */
    WIDTH = 64,
    PROMPT_WIDTH = 8,

    MAX_LARGE_FILES = 30, /* a receiver has 32 open at a time */

    /* These bound the number of disk reads and writes. */
    MAX_TURNS = 256,
    MIN_RUN = 16, /* packets */

    /* A cut costs the whole of the turns at its ends, so it should span at least this many. */
    TURNS_A_CUT = 16,
    SPARE_TURNS = 4, /* in an estimate: those two, and some for a rate that varies */

    /* Late repair goes in turns too, or a short burst could take all that one block has. But only
     * so many blocks at a time, so that the first are decoded while the others arrive. */
    LATE_GROUP = 64,
    MAX_LATE_TURNS = 32,
};

struct window_block {
    struct object *object;
    uint32_t number;
    uint32_t total; /* symbols, without the late repair */
    uint32_t runs;  /* that those go in */
    uint32_t planned;
};

struct window {
    struct position frontier;
    struct window_block *blocks;
    uint32_t count;
    uint32_t turns;

    /* What is planned next: first in its turns, and then of its late repair. */
    uint32_t turn;
    uint32_t next;
    uint32_t late_group; /* its first block */
    uint32_t late_turn;

    /* The blocks that the host was told to encode, and their source symbols less all planned. */
    uint32_t encoded;
    int64_t encoded_ahead;

    /* Until its last turn has left, an estimate and NEVER. */
    uint32_t turns_in_cut;
    uint64_t repair_due;
};

/* The last window, while it takes blocks. */
struct forming {
    struct stripe_size size;
    uint64_t packets_in_cut; /* at the present rate */
    uint64_t packets;
    uint64_t symbols;
    uint32_t large_files;
};

struct interleaver {
    const struct sender_config *config;
    struct deque windows; /* the oldest first */
    struct forming forming;

    /* The first window that has not wholly left: its index, and when its turns have ended. */
    size_t leaving;
    uint32_t turns_ended;
    uint64_t ended[MAX_TURNS];
};

struct interleaver *interleaver_new(const struct sender_config *config)
{
    struct interleaver *interleaver = calloc(1, sizeof *interleaver);
    if (interleaver)
        interleaver->config = config;
    return interleaver;
}

static void window_free(void *item)
{
    free(((struct window *)item)->blocks);
    free(item);
}

void interleaver_free(struct interleaver *interleaver)
{
    if (interleaver)
        deque_clear(&interleaver->windows, window_free);
    free(interleaver);
}

static struct window *last_window(const struct interleaver *interleaver)
{
    return deque_at(&interleaver->windows, interleaver->windows.count - 1);
}

static uint64_t packets_of(const struct window_block *block, uint64_t symbols)
{
    return divide_up(symbols, block->object->fec.symbols_per_packet);
}

uint64_t interleaver_deadline(const struct interleaver *interleaver)
{
    const struct window *first = deque_at(&interleaver->windows, 0);
    const struct window *last = last_window(interleaver);
    if (!first)
        return NEVER;
    return last->turn < last->turns ? 0 : first->repair_due;
}

const struct position *interleaver_frontier(const struct interleaver *interleaver)
{
    const struct window *first = deque_at(&interleaver->windows, 0);
    return first ? &first->frontier : NULL;
}

/* Forming a window */

bool interleaver_wants_window(const struct interleaver *interleaver, uint64_t now)
{
    return now < interleaver_deadline(interleaver);
}

bool interleaver_open(struct interleaver *interleaver, const struct stripe_size *size)
{
    const struct sender_config *config = interleaver->config;
    struct window *window = malloc(sizeof *window);
    struct window_block *blocks = malloc(MAX_INTERLEAVED_BLOCKS * sizeof *blocks);
    if (!window || !blocks || !deque_push(&interleaver->windows, window)) {
        free(window);
        free(blocks);
        return false;
    }
    *window = (struct window){.blocks = blocks, .repair_due = NEVER};
    uint64_t packets = bytes_in(outage_spacing(config), size->rate) / config->mtu;
    interleaver->forming = (struct forming){*size, .packets_in_cut = max64(packets, size->packets)};
    return true;
}

bool interleaver_has_room(const struct interleaver *interleaver, const struct object *object)
{
    const struct forming *forming = &interleaver->forming;
    const struct window *window = last_window(interleaver);
    if (!window->count)
        return true;
    if (window->count == MAX_INTERLEAVED_BLOCKS || forming->symbols >= MAX_INTERLEAVED_SYMBOLS ||
        (!object && forming->large_files == MAX_LARGE_FILES))
        return false;

    const struct object *first = window->blocks[0].object;
    bool is_awaited = interleaver->config->watches || entry_is_sequential(&first->entry);
    uint64_t width = object != first && is_awaited ? PROMPT_WIDTH : WIDTH;
    return forming->packets < width * forming->packets_in_cut;
}

static bool is_small(const struct object *object)
{
    return object->entry.transfer_length <= SMALL_FILE;
}

void interleaver_add(struct interleaver *interleaver, struct object *object, uint32_t block,
                     uint32_t symbols)
{
    struct forming *forming = &interleaver->forming;
    struct window *window = last_window(interleaver);
    assert(window->count < MAX_INTERLEAVED_BLOCKS);
    bool is_new = !window->count || window->blocks[window->count - 1].object != object;
    struct window_block *added = &window->blocks[window->count++];
    *added = (struct window_block){object, block, .total = symbols};
    object_hold(object);
    forming->large_files += is_new && !is_small(object);
    forming->symbols += object_k(object, block);
    forming->packets += packets_of(added, symbols);
}

/* A burst takes from each block in proportion to its part in a stripe. */
static void allow_for_burst(struct window_block *block, const struct forming *forming,
                            uint32_t turns)
{
    uint64_t stripe = min64(forming->packets / turns, forming->size.packets);
    uint64_t part = min64(divide_up(packets_of(block, block->total), block->runs), stripe);
    uint64_t hit = divide_up(forming->size.burst * part, stripe);
    block->total =
        (uint32_t)max64(block->total, object_symbols_for_burst(block->object, block->number, hit));
}

/* Turns are of no use if one cut can take them all. */
static uint32_t count_turns(const struct forming *forming)
{
    if (forming->packets <= forming->packets_in_cut)
        return 1;
    uint64_t shortest =
        clamp64(forming->packets_in_cut / TURNS_A_CUT, MIN_RUN, forming->size.packets);
    return (uint32_t)clamp64(forming->packets / shortest, 1, MAX_TURNS);
}

void interleaver_close(struct interleaver *interleaver, struct position start)
{
    const struct forming *forming = &interleaver->forming;
    struct window *window = last_window(interleaver);
    if (!start.toi) {
        assert(!window->count);
        window_free(deque_remove(&interleaver->windows, interleaver->windows.count - 1));
        return;
    }
    struct window_block *fitted = realloc(window->blocks, (window->count + 1) * sizeof *fitted);
    window->blocks = fitted ? fitted : window->blocks;
    window->frontier = start;
    window->turns = count_turns(forming);
    window->turns_in_cut = (uint32_t)min64(
        window->turns * forming->packets_in_cut / (forming->packets + 1) + SPARE_TURNS,
        window->turns);

    for (struct window_block *block = window->blocks; block < window->blocks + window->count;
         block++) {
        uint64_t runs = is_small(block->object) ? 1 : packets_of(block, block->total) / MIN_RUN;
        block->runs = (uint32_t)clamp64(runs, 1, window->turns);
        if (interleaver->config->tuning.loss > 0)
            allow_for_burst(block, forming, window->turns);
    }
}

/* Planning */

/* The symbols in so many of the block's runs. Any that follow each other have no more than this. */
static uint32_t symbols_in(const struct window_block *block, uint64_t runs)
{
    uint64_t packets = divide_up(packets_of(block, block->total) * runs, block->runs);
    return (uint32_t)min64(packets * block->object->fec.symbols_per_packet, block->total);
}

/* By the end of the current turn. Blocks with few runs have them in different turns, the earlier
 * block first, so that all turns are about as long. */
static uint32_t symbols_due(const struct window *window, uint32_t index)
{
    const struct window_block *block = &window->blocks[index];
    uint64_t lead = (uint64_t)(window->count - 1 - index) * window->turns / window->count;
    return symbols_in(block, ((uint64_t)block->runs * (window->turn + 1) + lead) / window->turns);
}

/* A code that runs out of ESIs would repeat other symbols than were lost, unless it repeats all. */
static uint64_t late_runs(const struct window *window, const struct window_block *block)
{
    uint64_t lost = divide_up((uint64_t)block->runs * window->turns_in_cut, window->turns);
    uint64_t all = (uint64_t)block->total + symbols_in(block, lost);
    return all <= object_esis(block->object, block->number) ? lost : block->runs;
}

/* The host need not encode a large block again if it knows of the late repair. A window of one turn
 * goes block by block both times, and nothing is worth keeping in between. */
static uint32_t first_encoding(const struct window *window, const struct window_block *block)
{
    return block->total + (window->turns > 1 ? symbols_in(block, late_runs(window, block)) : 0);
}

/* All blocks come to their repair in the same turn, and the link would wait while they are encoded.
 * So that is done before, one after another, as fast as the source symbols go. */
static void encode_ahead(struct window *window, struct stripe_queue *queue)
{
    while (window->encoded_ahead < 0 && window->encoded < window->count) {
        const struct window_block *block = &window->blocks[window->encoded++];
        window->encoded_ahead += object_k(block->object, block->number);
        if (block->runs > 1 && !block->object->entry.withdrawn)
            stripe_queue_encode_ahead(queue, block->object, block->number,
                                      first_encoding(window, block));
    }
}

/* Brings the block up to `due` of its `all` symbols, and takes that from the *packets that the
 * stripe has left. False if it had no room for them all. */
static bool plan_block(struct stripe_queue *queue, struct window_block *block, uint32_t due,
                       uint32_t all, uint64_t *packets)
{
    struct object *object = block->object;
    if (object->entry.withdrawn)
        block->planned = due;
    uint32_t count =
        (uint32_t)min64(due - block->planned, *packets * object->fec.symbols_per_packet);
    if (count) {
        count = stripe_queue_add(queue, object, block->number, count, all - block->planned - count);
        block->planned += count;
        *packets -= packets_of(block, count);
    }
    return block->planned == due;
}

/* A stripe has no more than one turn, so its end tells when that ended. */
static struct interleaved plan_turn(struct window *window, struct stripe_queue *queue,
                                    uint64_t packets)
{
    struct interleaved done = {0};
    encode_ahead(window, queue);
    for (; window->next < window->count; window->next++) {
        struct window_block *block = &window->blocks[window->next];
        uint32_t before = block->planned;
        bool fits = plan_block(queue, block, symbols_due(window, window->next),
                               first_encoding(window, block), &packets);
        window->encoded_ahead -= block->planned - before;

        uint64_t bytes = object_block_bytes(block->object, block->number);
        done.bytes += bytes * block->planned / block->total - bytes * before / block->total;
        if (!fits)
            return done;
    }
    window->next = 0;
    window->turn++;
    done.ends_turn = true;
    return done;
}

/* The groups are about equal. */
static uint32_t end_of_late_group(const struct window *window)
{
    uint32_t left = window->count - window->late_group;
    uint64_t groups = window->turns > 1 ? divide_up(left, LATE_GROUP) : 1;
    return window->late_group + (uint32_t)divide_up(left, groups);
}

/* Up to the end of one turn. Returns whether the window is done. */
static bool plan_late_repair(struct window *window, struct stripe_queue *queue, uint64_t packets)
{
    uint32_t turns = (uint32_t)min64(window->turns_in_cut, MAX_LATE_TURNS);
    bool is_last = window->late_turn + 1 == turns;
    for (uint32_t end = end_of_late_group(window); window->next < end; window->next++) {
        struct window_block *block = &window->blocks[window->next];
        uint64_t runs = late_runs(window, block);
        uint32_t due = symbols_in(block, divide_up(runs * (window->late_turn + 1), turns));
        if (is_last || window->next == window->late_group)
            window->frontier = (struct position){block->object->tois.first, block->number};
        if (!plan_block(queue, block, block->total + due, block->total + symbols_in(block, runs),
                        &packets))
            return false;
        if (is_last)
            object_release(block->object);
    }
    window->late_turn = is_last ? 0 : window->late_turn + 1;
    window->late_group = is_last ? window->next : window->late_group;
    window->next = window->late_group;
    return window->late_group == window->count;
}

struct interleaved interleaver_plan(struct interleaver *interleaver, struct stripe_queue *queue,
                                    uint32_t packets, uint64_t now)
{
    struct window *first = deque_at(&interleaver->windows, 0);
    struct window *last = last_window(interleaver);
    if (first && now >= first->repair_due) {
        if (plan_late_repair(first, queue, 2 * (uint64_t)packets)) {
            window_free(deque_remove(&interleaver->windows, 0));
            interleaver->leaving--;
        }
    } else if (last && last->turn < last->turns) {
        return plan_turn(last, queue, 2 * (uint64_t)packets);
    }
    return (struct interleaved){0};
}

/* Measuring */

/* The most turns that one cut can touch: the one in which it begins, those that end before it does,
 * and one more. */
static uint32_t turns_in_cut(const uint64_t *ended, uint32_t turns, uint64_t cut)
{
    uint32_t most = 0;
    for (uint32_t first = 0, last = 0; first < turns; first++) {
        while (last + 1 < turns && ended[last] <= ended[first] + cut)
            last++;
        most = (uint32_t)max64(most, last + 1 - first);
    }
    return most;
}

void interleaver_end_turn(struct interleaver *interleaver, uint64_t now)
{
    struct window *window = deque_at(&interleaver->windows, interleaver->leaving);
    assert(window && interleaver->turns_ended < window->turn);
    interleaver->ended[interleaver->turns_ended++] = now;
    if (interleaver->turns_ended < window->turns)
        return;
    uint64_t spacing = outage_spacing(interleaver->config);
    window->turns_in_cut = turns_in_cut(interleaver->ended, window->turns, spacing);
    window->repair_due = now + spacing;
    interleaver->leaving++;
    interleaver->turns_ended = 0;
}
