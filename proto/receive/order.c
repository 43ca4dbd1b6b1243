#include "proto/receive/order.h"

#include <assert.h>
#include <stdlib.h>

/* A poll may overtake the packets that it speaks of, so it is heeded after this, or twice this. */
#define HORIZON_LAG (MAX_REORDERING / 4)

struct order {
    const struct receiver_env *env;
    const struct session_id *session;
    const struct transfer_totals *totals;
    const struct deque *bindings;
    const struct interval_map *known;
    struct deque priority;
    uint64_t first_toi;
    bool is_wanted;
    bool holds_packets;

    /* The files below these have had their turn, unless storage has handed one back since. */
    uint64_t next_toi;
    uint64_t next_priority_toi;
    uint64_t setbacks;

    struct order_horizon horizon;
    struct order_horizon coming;
    uint64_t coming_at;

    uint64_t excused_until; /* a stall has just held all up, so the next ones do not */
    uint64_t due;

    /* Where the files are held up, and since when; NEVER once the user was told. */
    uint64_t held_toi;
    uint64_t held_since;
};

struct order *order_new(const struct receiver_env *env, const struct session_id *session,
                        const struct transfer_totals *totals, const struct deque *bindings,
                        const struct interval_map *known)
{
    struct order *order = malloc(sizeof *order);
    if (order)
        *order = (struct order){env, session, totals, bindings, known, .is_wanted = false};
    return order;
}

void order_free(struct order *order)
{
    if (!order)
        return;
    assert(!order->priority.count);
    deque_clear(&order->priority, NULL);
    free(order);
}

void order_begin(struct order *order, uint64_t first_toi)
{
    order->first_toi = first_toi;
    order->next_toi = max64(order->next_toi, first_toi);
}

bool order_is_wanted(const struct order *order)
{
    return order->is_wanted;
}

bool order_add(struct order *order, const struct binding *binding, const struct entry *entry)
{
    uint64_t toi = binding->tois.first;
    order->is_wanted |= entry->ordered;
    order->next_toi = min64(order->next_toi, toi);
    if (!entry->priority)
        return true;

    struct priority_binding *added = malloc(sizeof *added);
    if (!added || !deque_insert(&order->priority, deque_search(&order->priority, toi), added)) {
        free(added);
        return false;
    }
    *added = (struct priority_binding){binding->tois, binding, entry->after};
    order->next_priority_toi = min64(order->next_priority_toi, toi);
    return true;
}

void order_remove(struct order *order, const struct binding *binding)
{
    uint64_t toi = binding->tois.first;
    if (deque_find(&order->priority, toi))
        free(deque_remove(&order->priority, deque_search(&order->priority, toi)));
}

const struct deque *order_priority_bindings(const struct order *order)
{
    return &order->priority;
}

/* One file */

/* The wait has to end, since the files that wait may be what fills the disk. Nor does a missing
 * permission pass by itself. */
static bool is_stall_over(struct order *order, const struct transfer *transfer)
{
    const struct receiver_env *env = order->env;
    uint64_t until = transfer_stalled_at(transfer) + env->config.timeout;
    if (transfer_stall(transfer) == CAUSE_NO_PERMISSION || env->now < order->excused_until)
        return true;
    if (env->now < until) {
        order->due = min64(order->due, until);
        return false;
    }
    order->excused_until = env->now + env->config.timeout;
    return true;
}

static bool is_hopeless(const struct order *order, const struct binding *binding)
{
    const struct transfer *transfer = binding->transfer;
    const struct order_horizon *horizon = &order->horizon;
    if (order->holds_packets || transfer_is_waiting(transfer) || transfer_can_fetch(transfer))
        return false;
    bool has_priority = deque_find(&order->priority, binding->tois.first);
    uint64_t end = has_priority ? max64(horizon->toi, horizon->priority_toi) : horizon->toi;
    return horizon->ended || (binding->tois.first < end && !transfer_awaits_digest(transfer));
}

/* All before it have had their turn. Returns whether the next may have its own. Storage keeps the
 * order of the files that it is publishing, among those with priority and among those without. */
static bool take_turn(struct order *order, const struct binding *binding, bool with_priority)
{
    struct transfer *transfer = binding->transfer;
    const struct entry *entry = transfer_entry(transfer);
    if (transfer_is_overtaken(transfer))
        return true;
    transfer_take_turn(transfer);
    if (transfer_is_finishing(transfer))
        return entry->ordered && entry->priority == with_priority;

    if (binding == deque_at(order->bindings, order->bindings->count - 1))
        return false;
    bool is_stalled = transfer_stall(transfer) && is_stall_over(order, transfer);
    if (!is_stalled && !is_hopeless(order, binding))
        return false;
    if (is_stalled)
        env_notify(order->env, order->session,
                   (struct notice){NOTICE_FILE_OVERTAKEN, .name = entry->path,
                                   .why = cause_text(transfer_stall(transfer))});
    transfer_overtake(transfer);
    return true;
}

/* All files */

static void advance_priority(struct order *order)
{
    uint64_t horizon =
        max64(max64(order->horizon.toi, order->horizon.priority_toi), order->first_toi);
    for (size_t i = deque_search(&order->priority, order->next_priority_toi);
         i < order->priority.count; i++) {
        const struct priority_binding *next = deque_at(&order->priority, i);
        bool awaits_announcement = next->after >= horizon && !order->horizon.ended &&
                                   !interval_map_at(order->known, next->after).value;
        if (awaits_announcement || !take_turn(order, next->binding, true))
            return;
        order->next_priority_toi = next->tois.end;
    }
}

static void advance_all(struct order *order)
{
    for (const struct binding *next; (next = deque_from(order->bindings, order->next_toi));) {
        if (order_has_gap_before(order, next->tois.first))
            return;
        order->next_toi = next->tois.first;
        if (!take_turn(order, next, false))
            return;
        order->next_toi = next->tois.end;
    }
}

/* A long wait for a file that is arriving is no news. */
static void tell_of_long_wait(struct order *order)
{
    const struct receiver_env *env = order->env;
    size_t index = deque_search(order->bindings, order->next_toi);
    const struct binding *next = deque_at(order->bindings, index);
    bool is_announced = next && !order_has_gap_before(order, next->tois.first);
    size_t count = order->bindings->count - index - is_announced;
    if (!count || order->held_toi != order->next_toi) {
        order->held_toi = order->next_toi;
        order->held_since = env->now;
    }
    uint64_t since =
        max64(order->held_since, is_announced ? transfer_last_symbol(next->transfer) : 0);
    if (since == NEVER || env->now < since + 2 * order->horizon.outage + env->config.timeout)
        return;
    order->held_since = NEVER;
    env_notify(env, order->session,
               (struct notice){NOTICE_FILES_WAITING, .count = count,
                               .name = is_announced ? transfer_entry(next->transfer)->path : NULL});
}

static bool is_same(struct order_horizon a, struct order_horizon b)
{
    return a.toi == b.toi && a.priority_toi == b.priority_toi;
}

static void follow_horizon(struct order *order, struct order_horizon latest)
{
    if (order->env->now >= order->coming_at) {
        order->horizon = order->coming;
        order->coming = latest;
        order->coming_at = order->env->now + HORIZON_LAG;
    }
    order->horizon.ended = latest.ended;
    order->horizon.outage = latest.outage;
    order->due =
        order->bindings->count && !is_same(order->horizon, latest) ? order->coming_at : NEVER;
}

uint64_t order_advance(struct order *order, struct order_horizon horizon, bool held)
{
    follow_horizon(order, horizon);
    if (!order->is_wanted)
        return NEVER;
    if (order->setbacks != order->totals->setbacks)
        order->next_toi = order->next_priority_toi = order->first_toi;
    order->setbacks = order->totals->setbacks;
    order->holds_packets = held;
    advance_priority(order);
    advance_all(order);
    tell_of_long_wait(order);
    return order->due;
}

bool order_has_gap_before(const struct order *order, uint64_t toi)
{
    uint64_t from = max64(order->next_toi, order->horizon.toi);
    struct extent extent = interval_map_at(order->known, from);
    return !order->horizon.ended && (extent.value ? extent.numbers.end : from) < toi;
}

void order_make_room(const struct order *order)
{
    size_t first = deque_search(order->bindings, order->next_toi);
    const struct binding *awaited = deque_at(order->bindings, first);
    if (!order->is_wanted || !awaited || !transfer_lacks_room(awaited->transfer))
        return;
    for (size_t i = first + 1; i < order->bindings->count; i++)
        transfer_give_way(((const struct binding *)deque_at(order->bindings, i))->transfer);
}
