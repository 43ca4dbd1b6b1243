#include "proto/send/offer.h"

#include <stdlib.h>

#include "proto/send/outage.h"

#define OVERTAKING_CYCLE (2 * SECOND)

enum {
    WANTED_AHEAD = 1024,   /* objects that a pass has not begun */
    STREAM_AHEAD = 8,      /* the same for a stream, in outages */
    MAX_UNDER_WAY = 16384, /* ordered objects that await their late repair */

    /* Objects on offer: so many stay for latecomers, and so many for those who are behind. */
    USUAL_LINGERING = 32768,
    MAX_UNCONFIRMED = 262144,
    LEAD_DIVISOR = 4, /* of the first, for how far the fastest receiver may be behind */
};

struct offer {
    struct offer_parts parts;
    size_t max_lingering;
    uint64_t invited_toi;
    uint64_t cancelled_toi;

    uint64_t overtaking_began;
    uint64_t overtaking_toi; /* the next object that may be retired ahead of its turn */

    enum deferral deferral;
    uint64_t deferred_toi;
    uint64_t deferral_began;
    bool told_of_full_offer;
};

struct offer *offer_new(const struct offer_parts *parts)
{
    size_t lingering = parts->config->max_lingering;
    struct offer *offer = malloc(sizeof *offer);
    if (offer)
        *offer = (struct offer){*parts, .max_lingering = lingering ? lingering : USUAL_LINGERING};
    return offer;
}

uint64_t offer_oldest_toi(const struct offer *offer)
{
    const struct object *oldest = deque_at(&offer->parts.catalog->objects, 0);
    return min64(oldest ? oldest->tois.first : offer->parts.catalog->next_toi,
                 offer->parts.queue->frontier.toi);
}

/* Taking files */

static bool has_bounded_offer(const struct offer *offer)
{
    return offer->parts.config->watches && !is_endless_carousel(offer->parts.config);
}

static uint64_t on_offer(const struct offer *offer)
{
    const struct catalog *catalog = offer->parts.catalog;
    return has_bounded_offer(offer) ? catalog_entries_from(catalog, 0) : catalog->objects.count;
}

static size_t max_on_offer(const struct offer *offer)
{
    if (has_bounded_offer(offer))
        return 2 * offer->max_lingering;
    return offer->parts.config->rounds == 1 ? MAX_UNCONFIRMED : SIZE_MAX;
}

/* So much waits for receivers that are away that no more should join it. */
static bool is_full_for_absent(const struct offer *offer)
{
    return has_bounded_offer(offer) && !offer->parts.receivers->present &&
           on_offer(offer) > offer->max_lingering;
}

/* Small files come faster than a disk takes them, and what finds no room must be sent again. */
static bool is_far_ahead(const struct offer *offer)
{
    const struct sender_config *config = offer->parts.config;
    return config->watches && config->rounds == 1 && config->expect_count &&
           catalog_entries_from(offer->parts.catalog, offer->parts.receivers->furthest_toi) >
               offer->max_lingering / LEAD_DIVISOR;
}

/* After a cut, a receiver keeps all later files open until the late repair has come. */
static bool has_too_many_under_way(const struct offer *offer)
{
    const struct deque *objects = &offer->parts.catalog->objects;
    return offer->parts.config->watches && outage_needs_interleaving(offer->parts.config) &&
           objects->count - deque_search(objects, offer->parts.queue->frontier.toi) >=
               MAX_UNDER_WAY;
}

/* A stream waits in the host's memory or spool, so no more is taken than makes a good window. */
static bool has_enough_of_stream(const struct offer *offer, const struct pass *pass)
{
    const struct object *next = deque_from(pass->objects, pass->fresh_toi);
    const struct object *last = deque_at(pass->objects, pass->objects->count - 1);
    return offer->parts.config->outage && next && entry_is_sequential(&next->entry) &&
           entry_is_sequential(&last->entry) &&
           last->entry.stream_offset - next->entry.stream_offset >
               bytes_in(STREAM_AHEAD * offer->parts.config->outage, pass->rate);
}

bool offer_has_room(const struct offer *offer, bool for_priority)
{
    const struct transmit_queue *queue = offer->parts.queue;
    const struct pass *pass = for_priority ? &queue->priority.pass : &queue->ordinary.pass;
    if (offer->deferral == DEFERRAL_ENDING || pass_backlog(pass) >= WANTED_AHEAD ||
        on_offer(offer) >= max_on_offer(offer))
        return false;
    if (for_priority)
        return true;
    return !has_too_many_under_way(offer) && !has_enough_of_stream(offer, pass) &&
           !(offer->parts.receivers->receiving ? is_far_ahead(offer) : is_full_for_absent(offer));
}

/* Retiring files */

static bool has_left(const struct offer *offer, const struct object *object, uint64_t now)
{
    return object->sent_at && now >= object->sent_at + bounces_delay(offer->parts.bounces);
}

/* Whether it has to stay for any reason but a receiver that is known to lack it. */
static bool is_held_back(const struct offer *offer, const struct object *object, uint64_t now)
{
    const struct peer_summary *receivers = offer->parts.receivers;
    if (object->references || object->entry.digest == DIGEST_FOLLOWS || receivers->absent ||
        object->tois.end > offer->parts.queue->frontier.toi ||
        announcer_will_repeat(offer->parts.announcer, object->tois.first) ||
        (!receivers->receiving && !receivers->complete && !has_left(offer, object, now)))
        return true;
    if (on_offer(offer) > offer->max_lingering)
        return !receivers->receiving && is_full_for_absent(offer);

    /* Those who lack it may not have had a turn to say so. */
    if (!receivers->receiving && poller_is_probing(offer->parts.poller))
        return true;

    /* A file can wait for an expected receiver to come back; a stream must flow. */
    if (!receivers->present && !entry_is_sequential(&object->entry))
        return true;
    return now - object->sent_at < offer->parts.config->linger;
}

/* A stream waits only briefly for hosts that nobody expects. */
static void leave_uninvited(struct offer *offer, uint64_t now)
{
    const struct deque *objects = &offer->parts.catalog->objects;
    for (size_t i = deque_search(objects, offer->invited_toi); i < objects->count; i++) {
        const struct object *object = deque_at(objects, i);
        if (!entry_is_sequential(&object->entry) || !object->sent_at ||
            now <= object->sent_at + peer_grace_period(0) ||
            object->tois.end > offer->parts.receivers->paced_toi)
            break;
        offer->invited_toi = object->tois.end;
    }
}

uint64_t offer_invited_toi(const struct offer *offer)
{
    return offer->invited_toi;
}

/* Nobody is waited for below this. */
static uint64_t done_toi(const struct offer *offer)
{
    const struct peer_summary *receivers = offer->parts.receivers;
    return max64(receivers->done_toi, min64(offer->invited_toi, receivers->paced_toi));
}

/* What is still owed to a slow host that has left would keep its objects on offer. */
static void cancel_needless_repair(struct offer *offer)
{
    uint64_t toi = done_toi(offer);
    if (toi > offer->cancelled_toi)
        repair_cancel_deferred(offer->parts.repair, toi);
    offer->cancelled_toi = toi;
}

/* A file that a receiver cannot store is given up before it can stop the sender, and so is what
 * only hosts lack that nobody expects. */
static bool is_needed(const struct offer *offer, const struct object *object, uint64_t now)
{
    const struct peer_summary *receivers = offer->parts.receivers;
    bool crowded = on_offer(offer) >= min64(max_on_offer(offer), MAX_UNCONFIRMED) / 2;
    uint64_t given_up_toi = crowded ? max64(receivers->stated_toi, receivers->paced_toi) : 0;
    return object->tois.end > max64(done_toi(offer), given_up_toi) ||
           is_held_back(offer, object, now);
}

/* A watching host offers again what has bounced, so there the list waits to see. */
static void list_sent(struct offer *offer, uint64_t end_toi, bool at_once, uint64_t now)
{
    bool resends = offer->parts.config->watches && !offer->parts.receivers->receiving;
    uint64_t wait = resends && !at_once ? bounces_latency(offer->parts.bounces) : 0;
    sent_list_add(offer->parts.sent_list, end_toi, now - min64(now, wait), resends, now);
}

static void settle(struct offer *offer, const struct object *object, uint64_t now)
{
    list_sent(offer, object->tois.end, true, now);
    if (!object->retired)
        sender_account_settle(offer->parts.account, object, has_left(offer, object, now));
    repair_forget(offer->parts.repair, object);
}

static void retire(struct offer *offer, size_t index, uint64_t now)
{
    const struct object *object = deque_at(&offer->parts.catalog->objects, index);
    uint64_t toi = object->tois.first;
    settle(offer, object, now);
    catalog_remove(offer->parts.catalog, index);
    announcer_forget(offer->parts.announcer, toi);
}

/* Deferring files for receivers that are away */

/* The file has not ended, so it enters the account only once it has been offered again. */
static void defer_oldest(struct offer *offer, uint64_t now)
{
    const struct object *oldest = deque_at(&offer->parts.catalog->objects, 0);
    if (offer->deferral == DEFERRAL_NONE)
        offer->deferred_toi = oldest->tois.first;
    if (offer->deferral == DEFERRAL_NONE || offer->deferral == DEFERRAL_OVER) {
        offer->deferral = DEFERRAL_WAITING;
        offer->deferral_began = now;
    }
    list_sent(offer, oldest->tois.end, true, now);
    catalog_withdraw(offer->parts.catalog, oldest->tois.first, CAUSE_DEFERRED);
    retire(offer, 0, now);
}

/* Once one is deferred, so are all after it, or they would be delivered ahead of it. */
static void retire_oldest(struct offer *offer, uint64_t now)
{
    const struct object *oldest = deque_at(&offer->parts.catalog->objects, 0);
    bool is_missed = is_full_for_absent(offer) && !oldest->entry.withdrawn &&
                     !sender_account_is_stated(offer->parts.account, oldest);
    if (is_missed || offer->deferral == DEFERRAL_WAITING) {
        defer_oldest(offer, now);
        return;
    }
    if (!oldest->entry.withdrawn)
        offer->deferral = DEFERRAL_NONE;
    retire(offer, 0, now);
}

/* What is on offer is later than what was deferred, so it has to go behind that. */
static void end_deferral(struct offer *offer, uint64_t now)
{
    if (!transmit_queue_pass_is_idle(offer->parts.queue) ||
        !transmit_queue_is_idle(offer->parts.queue))
        return;
    while (offer->parts.catalog->objects.count)
        defer_oldest(offer, now);
    offer->deferral = DEFERRAL_OVER;
    offer->parts.host->notice(offer->parts.host->context,
                              &(struct notice){.kind = NOTICE_OFFERING_AGAIN});
    offer->parts.host->offer_again(offer->parts.host->context);
}

/* One that was here when they were deferred has its own reason to be behind. */
bool offer_hear(struct offer *offer, const struct report *report, const struct peer_status *peer)
{
    if (offer->deferral == DEFERRAL_WAITING && peer->expected &&
        peer->joined > offer->deferral_began && report->settled_toi < offer_oldest_toi(offer))
        offer->deferral = DEFERRAL_ENDING;
    return offer->deferral != DEFERRAL_ENDING;
}

void offer_describe(const struct offer *offer, struct poll *poll)
{
    poll->oldest_toi = offer_oldest_toi(offer);
    poll->deferral = offer->deferral;
    poll->deferred_toi = offer->deferred_toi;
}

static void tell_of_full_offer(struct offer *offer)
{
    if (offer->parts.receivers->present)
        offer->told_of_full_offer = false;
    if (offer->told_of_full_offer || offer->parts.receivers->absent || !is_full_for_absent(offer))
        return;
    offer->told_of_full_offer = true;
    offer->parts.host->notice(offer->parts.host->context,
                              &(struct notice){NOTICE_OFFER_FULL, .count = offer->max_lingering});
}

/* Retiring out of turn */

/* A file that a receiver cannot store yet stays on offer, but must not keep those after it in the
 * host's directory. */
static void overtake_stalled(struct offer *offer, uint64_t now)
{
    if (now >= offer->overtaking_began + OVERTAKING_CYCLE) {
        offer->overtaking_began = now;
        offer->overtaking_toi = 0;
    }
    for (const struct object *object;
         (object = catalog_from(offer->parts.catalog, offer->overtaking_toi)) &&
         object->tois.end <= offer->parts.receivers->stated_toi &&
         !is_held_back(offer, object, now);
         offer->overtaking_toi = object->tois.end) {
        if (object->retired || sender_account_is_pending(offer->parts.account, object))
            continue;
        settle(offer, object, now);
        catalog_retire(offer->parts.catalog, object->tois.first);
        announcer_forget(offer->parts.announcer, object->tois.first);
    }
}

/* An endless carousel has no frontier that moves, yet must shed what newer versions replace. */
static bool has_to_shed(const struct offer *offer)
{
    return is_endless_carousel(offer->parts.config) && !offer->parts.catalog->has_ended &&
           sender_account_totals(offer->parts.account)->counters[COUNT_FILES_WITHDRAWN];
}

static void shed_withdrawn(struct offer *offer, uint64_t now)
{
    const struct deque *objects = &offer->parts.catalog->objects;
    for (size_t i = objects->count; i-- > 0;) {
        const struct object *object = deque_at(objects, i);
        if (object->entry.withdrawn && object->rounds > 1 && !object->references &&
            object->tois.end <= announcer_covered_toi(offer->parts.announcer))
            retire(offer, i, now);
    }
}

void offer_update(struct offer *offer, uint64_t now)
{
    const struct deque *objects = &offer->parts.catalog->objects;
    list_sent(offer, UINT64_MAX, false, now);
    if (announcer_is_busy(offer->parts.announcer))
        return;
    tell_of_full_offer(offer);
    if (offer->deferral == DEFERRAL_WAITING && offer->parts.receivers->present)
        offer->deferral = DEFERRAL_ENDING;
    if (offer->deferral == DEFERRAL_ENDING) {
        end_deferral(offer, now);
        return;
    }
    leave_uninvited(offer, now);
    cancel_needless_repair(offer);
    while (objects->count && !is_needed(offer, deque_at(objects, 0), now))
        retire_oldest(offer, now);
    if (offer->parts.config->removes && !is_full_for_absent(offer) &&
        offer->parts.receivers->stated_toi > offer->parts.receivers->done_toi)
        overtake_stalled(offer, now);
    if (has_to_shed(offer))
        shed_withdrawn(offer, now);
}

void offer_retire_all(struct offer *offer, uint64_t now)
{
    while (offer->parts.catalog->objects.count)
        retire(offer, 0, now);
}
