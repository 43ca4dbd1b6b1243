#include "proto/send/pass.h"

#include <stdlib.h>

enum {
    WINDOW_BLOCKS = 4,
    MAX_BEGUN = 512, /* objects in one stripe */

    /* A carousel's visit takes no less of a block, which bounds the number of disk reads. */
    VISITS_A_ROUND = 256,

    /* Beyond the burst itself, for the code's own overhead. */
    BURST_MARGIN = 2,
};

/* A block in the window. */
struct visit {
    struct object *object;
    uint32_t block;
    uint32_t total; /* symbols in this round */
    uint32_t owed;
};

static uint64_t packets_of(const struct visit *visit)
{
    return divide_up(visit->owed, visit->object->cut.symbols_per_packet);
}

static bool is_carousel(const struct pass *pass)
{
    return pass->rounds != 1;
}

static bool has_rounds_left(const struct pass *pass, const struct object *object)
{
    return !object->entry.withdrawn && (!pass->rounds || object->rounds < pass->rounds);
}

static struct object *object_from(const struct pass *pass, uint64_t toi)
{
    return deque_at(pass->objects, deque_search(pass->objects, toi));
}

void pass_start(struct pass *pass, uint64_t first_toi)
{
    pass->fresh_toi = pass->finished_toi = first_toi;
    pass->again_toi = UINT64_MAX;
    pass->round = 1;
}

void pass_clear(struct pass *pass)
{
    deque_clear(&pass->window, free);
}

bool pass_has_work(const struct pass *pass)
{
    return pass->window.count || object_from(pass, pass->finished_toi);
}

/* New objects go first. NULL if the next one is still in the window from its round before. */
static struct object *choose_object(struct pass *pass, const struct milestone *milestone)
{
    struct object *object = object_from(pass, pass->fresh_toi);
    bool wraps = false;
    if (!object) {
        object = object_from(pass, max64(pass->again_toi, pass->finished_toi));
        wraps = !object;
    }
    if (wraps && is_carousel(pass))
        object = object_from(pass, pass->finished_toi);

    /* The objects that a stripe begins are one stretch, which it has announced. */
    bool follows =
        !milestone->begun.end || (object && object == object_from(pass, milestone->begun.end));
    if (!object || object->open_blocks || !follows)
        return NULL;

    if (object->tois.first >= pass->fresh_toi) {
        pass->fresh_toi = object->tois.end;
        return object;
    }
    pass->again_toi = object->tois.end;
    if (wraps) {
        pass->round++;
        pass->bytes = 0;
    }
    return object;
}

static void tell_of_repeats(struct pass *pass, const struct visit *visit)
{
    uint32_t esis =
        freshet_code_esi_count(pass->order->code, object_k(visit->object, visit->block));
    if (visit->total <= esis || pass->told_of_repeats)
        return;
    pass->told_of_repeats = true;
    pass->host->notice(pass->host->context, &(struct notice){
                                                .kind = NOTICE_PACKETS_REPEAT,
                                                .name = visit->object->entry.path,
                                                .count = divide_up(visit->total, esis),
                                            });
}

/* A file's blocks have two lengths at most, so the block before mostly has the answer. */
static uint32_t symbols_for(const struct pass *pass, const struct object *object, uint32_t block)
{
    const struct visit *last = deque_at(&pass->window, pass->window.count - 1);
    uint32_t k = object_k(object, block);
    if (last && last->object == object && object_k(object, last->block) == k)
        return last->total;
    return protection_symbols(pass->protection, &object->cut, k);
}

static bool open_block(struct pass *pass)
{
    struct object *object = pass->opening;
    uint32_t total = symbols_for(pass, object, pass->next_block);
    struct visit *visit = malloc(sizeof *visit);
    if (!visit || !deque_push(&pass->window, visit)) {
        free(visit);
        return false;
    }
    *visit = (struct visit){object, pass->next_block++, total, total};
    object->open_blocks++;
    pass->owed += packets_of(visit);
    tell_of_repeats(pass, visit);
    return true;
}

static void end_round_if_done(struct pass *pass, struct object *object)
{
    if (!object->open_blocks && object != pass->opening) {
        object->rounds++;
        object->users--;
    }
}

static void stop_opening_if_done(struct pass *pass)
{
    struct object *object = pass->opening;
    if (pass->next_block == object_blocks(object) || !has_rounds_left(pass, object)) {
        pass->opening = NULL;
        end_round_if_done(pass, object);
    }
}

/* Blocks enter one after another, so that they also finish, and are decoded, one after another. */
static bool window_has_room(const struct pass *pass, uint32_t packets)
{
    const struct visit *last = deque_at(&pass->window, pass->window.count - 1);
    if (!last || pass->owed < packets)
        return true;
    if (is_carousel(pass))
        return pass->opening;

    /* Without repair to share, interleaving would only spread a burst over more blocks. */
    return !pass->protection->on_request && pass->window.count < WINDOW_BLOCKS &&
           last->total - last->owed >= last->total / WINDOW_BLOCKS;
}

static void fill_window(struct pass *pass, uint32_t packets, struct milestone *milestone)
{
    for (unsigned begun = 0; window_has_room(pass, packets);) {
        if (!pass->opening) {
            pass->opening = begun++ < MAX_BEGUN ? choose_object(pass, milestone) : NULL;
            if (!pass->opening)
                return;
            pass->opening->users++;
            pass->next_block = 0;
            if (!milestone->begun.end)
                milestone->begun.first = pass->opening->tois.first;
            milestone->begun.end = pass->opening->tois.end;
        } else if (has_rounds_left(pass, pass->opening) && !open_block(pass)) {
            return;
        }
        stop_opening_if_done(pass);
    }
}

/* A burst takes from each block in proportion, which is much if the window holds little else. */
static void allow_for_burst(struct pass *pass, size_t first_new, uint32_t burst)
{
    uint64_t company = pass->owed;
    for (size_t i = first_new; i < pass->window.count; i++) {
        struct visit *visit = deque_at(&pass->window, i);
        uint32_t k = object_k(visit->object, visit->block);
        uint32_t group = visit->object->cut.symbols_per_packet;
        uint64_t hit = divide_up(burst * packets_of(visit), company);
        uint64_t least =
            min64(k + hit * group + BURST_MARGIN, freshet_code_esi_count(pass->order->code, k));
        if (least > visit->total) {
            pass->owed -= packets_of(visit);
            visit->total = visit->owed = (uint32_t)least;
            pass->owed += packets_of(visit);
        }
    }
}

/* Returns the packets planned, which are none if the stripe is full or the file withdrawn. */
static uint64_t plan_visit(struct pass *pass, struct lane *lane, struct visit *visit,
                           uint64_t quota)
{
    struct object *object = visit->object;
    uint64_t before = packets_of(visit);
    uint32_t was_owed = visit->owed;
    if (object->entry.withdrawn) {
        visit->owed = 0;
    } else {
        uint64_t share = max64(quota, visit->total / VISITS_A_ROUND);
        uint32_t count = (uint32_t)min64(visit->owed, share * object->cut.symbols_per_packet);
        visit->owed -= lane_add(lane, pass->order, object, visit->block, count, was_owed - count);
    }

    const struct freshet_partition *partition = &object->cut.oti.partition;
    uint64_t start =
        freshet_partition_first_symbol(partition, visit->block) * partition->symbol_size;
    uint64_t bytes = min64((uint64_t)object_k(object, visit->block) * partition->symbol_size,
                           partition->length - start);
    pass->bytes += bytes * was_owed / visit->total - bytes * visit->owed / visit->total;
    pass->owed -= before - packets_of(visit);
    return before - packets_of(visit);
}

static void plan_window(struct pass *pass, struct lane *lane, uint32_t packets)
{
    size_t visits = pass->window.count;

    /* Short blocks that fit one stripe together go in it whole. */
    uint64_t quota = pass->owed <= 2 * (uint64_t)packets ? packets : divide_up(packets, visits);
    for (uint64_t planned = 0; visits-- > 0 && planned < 2 * (uint64_t)packets;) {
        pass->turn %= pass->window.count;
        struct visit *visit = deque_at(&pass->window, pass->turn);
        uint64_t more = plan_visit(pass, lane, visit, quota);
        if (!more)
            return;
        planned += more;
        if (visit->owed) {
            pass->turn++;
            continue;
        }
        visit->object->open_blocks--;
        end_round_if_done(pass, visit->object);
        free(deque_remove(&pass->window, pass->turn));
    }
}

static struct position find_frontier(struct pass *pass)
{
    struct object *object = object_from(pass, pass->finished_toi);
    while (object && object->tois.first < pass->fresh_toi && !has_rounds_left(pass, object) &&
           !object->open_blocks && object != pass->opening) {
        pass->finished_toi = object->tois.end;
        object = object_from(pass, pass->finished_toi);
    }

    struct position frontier = {.toi = pass->finished_toi};
    const struct visit *first = deque_at(&pass->window, 0);
    if (object && !is_carousel(pass) && first && first->object == object)
        frontier.block = first->block;
    else if (object && !is_carousel(pass) && pass->opening == object)
        frontier.block = pass->next_block;
    return frontier;
}

struct milestone pass_plan(struct pass *pass, struct lane *lane, uint32_t packets, uint32_t burst)
{
    struct milestone milestone = {0};
    size_t first_new = pass->window.count;
    fill_window(pass, packets, &milestone);
    if (pass->window.count) {
        if (pass->protection->loss > 0)
            allow_for_burst(pass, first_new, burst);
        plan_window(pass, lane, packets);
    }
    milestone.frontier = find_frontier(pass);
    milestone.bytes = pass->bytes;
    return milestone;
}
