#include "proto/send/audience.h"

#include <stdlib.h>

enum {
    MAX_UNEXPECTED = 65536,
    MAX_GIVEN_UP = 1024, /* that were not expected, and are remembered for the report */
    CYCLES_OF_PATIENCE = 4,
    TRIAL_DATAGRAMS = 200,
    MOST_DOUBLINGS = 4, /* of the wait for another chance */
};

/* A receiver that gets less of what is sent would cost five times what the others do. */
#define LEAST_SHARE 0.2

static uint64_t name_key(const struct audience *audience, const char *name)
{
    return hash_bytes(audience->by_name.salt, name, strlen(name));
}

static bool expect_name(struct audience *audience, const char *name)
{
    union map_value *value = map_insert(&audience->by_name, name_key(audience, name));
    if (!value)
        return false;
    if (!value->pointer)
        value->pointer = &audience->quotas[audience->quota_count++];
    struct quota *quota = value->pointer;
    quota->name = name;
    quota->wanted++;
    return true;
}

bool audience_init(struct audience *audience, const struct sender_config *config,
                   const struct sender_host *host, uint64_t now)
{
    *audience = (struct audience){
        .config = config,
        .host = host,
        .began = now,
        .by_id.salt = config->seed,
        .by_name.salt = config->seed,
        .quotas = calloc(config->expect_names ? config->expect_count + 1 : 1, sizeof(struct quota)),
        .standing = {.absent = config->expect_count, .confirmed = !config->expect_count},
    };
    if (!audience->quotas)
        return false;
    if (!config->expect_names && config->expect_count)
        audience->quotas[audience->quota_count++].wanted = config->expect_count;
    for (size_t i = 0; config->expect_names && i < config->expect_count; i++)
        if (!expect_name(audience, config->expect_names[i]))
            return false;
    return true;
}

void audience_clear(struct audience *audience)
{
    deque_clear(&audience->peers, free);
    map_clear(&audience->by_id);
    map_clear(&audience->by_name);
    free(audience->quotas);
}

static struct quota *quota_for(const struct audience *audience, const char *name)
{
    if (!audience->config->expect_names)
        return audience->quota_count ? audience->quotas : NULL;
    const union map_value *value = map_find(&audience->by_name, name_key(audience, name));
    return value ? value->pointer : NULL;
}

static void tell(const struct audience *audience, const struct peer *peer, enum notice_kind kind,
                 const char *why)
{
    struct notice notice = {kind, &peer->address, .name = peer->report.name, .why = why};
    audience->host->notice(audience->host->context, &notice);
}

static void begin_trial(struct peer *peer, uint64_t now)
{
    peer->trial_began = now;
    peer->trial = peer->tally;
}

static uint32_t growth(uint32_t count, uint32_t before)
{
    return serial_after(count, before) ? count - before : 0;
}

static void add_to_tally(struct peer *peer, const struct report *report)
{
    peer->tally.received += growth(report->received, peer->report.received);
    peer->tally.lost += growth(report->lost, peer->report.lost);
    peer->tally.blacked_out += growth(report->blacked_out, peer->report.blacked_out);
}

static uint64_t steadily_lost(const struct tally *tally)
{
    return tally->lost - min64(tally->blacked_out, tally->lost);
}

static struct peer *add_peer(struct audience *audience, const struct report *report)
{
    if (audience->peers.count >= MAX_UNEXPECTED + audience->config->expect_count)
        return NULL;
    struct peer *peer = calloc(1, sizeof *peer);
    union map_value *value = peer ? map_insert(&audience->by_id, report->id) : NULL;
    if (!value || !deque_push(&audience->peers, peer)) {
        map_remove(&audience->by_id, report->id);
        free(peer);
        return NULL;
    }
    value->pointer = peer;
    peer->id = report->id;
    peer->state = PEER_ABSENT;
    peer->quota = quota_for(audience, report->name);
    return peer;
}

static bool has_ended(const struct peer *peer)
{
    return peer->state == PEER_COMPLETE || peer->state == PEER_FAILED;
}

/* One that is still behind with its own work would only hold up a stream again. */
static bool is_back(const struct peer *peer, uint64_t now)
{
    if (peer->state == PEER_SLOW)
        return now >= peer->pardon_at && peer->stirring && !peer->report.busy;
    return peer->state == PEER_ABSENT || peer->state == PEER_SILENT;
}

struct peer *audience_hear(struct audience *audience, const struct report *report,
                           const struct address *from, uint64_t now)
{
    const union map_value *known = map_find(&audience->by_id, report->id);
    struct peer *peer = known ? known->pointer : add_peer(audience, report);
    if (!peer || (known && !serial_after(report->number, peer->report.number)))
        return NULL;
    if (has_ended(peer)) {
        peer->report.number = report->number;
        return peer;
    }

    if (report->progress != peer->report.progress)
        peer->last_progress = now;
    add_to_tally(peer, report);
    peer->stirring |= report->progress != peer->report.progress || report->needs.size;
    peer->report = *report;
    peer->report.needs = (struct span){0};
    peer->address = *from;
    peer->last_heard = now;
    if (is_back(peer, now)) {
        peer->pardons += peer->state == PEER_SLOW;
        peer->state = PEER_RECEIVING;
        peer->strained_since = 0;
        peer->last_progress = now;
        begin_trial(peer, now);
        tell(audience, peer, NOTICE_RECEIVER_JOINED, NULL);
    }
    if (report->final && report->failed_toi) {
        peer->state = PEER_FAILED;
        tell(audience, peer, NOTICE_RECEIVER_FAILED, "it has ended without some of the files");
    } else if (report->final) {
        peer->state = PEER_COMPLETE;
        tell(audience, peer, NOTICE_RECEIVER_COMPLETE, NULL);
    }
    return peer;
}

uint64_t audience_grace(uint64_t cycle)
{
    return 2 * SECOND + CYCLES_OF_PATIENCE * cycle;
}

static uint64_t patience_of(const struct audience *audience, const struct circumstances *state)
{
    return max64(audience->config->timeout, CYCLES_OF_PATIENCE * state->cycle);
}

static bool is_silent(const struct audience *audience, const struct peer *peer, uint64_t now,
                      const struct circumstances *state)
{
    if (now > peer->last_heard + patience_of(audience, state))
        return true;
    return !peer->quota && state->roll_call_since != NEVER &&
           now > max64(peer->last_heard, state->roll_call_since) + audience_grace(state->cycle) +
                     peer->path.round_trip;
}

static const char *why_hopeless(const struct audience *audience, struct peer *peer, uint64_t now,
                                const struct circumstances *state)
{
    uint64_t patience = patience_of(audience, state);
    if (peer->strained_since && now > peer->strained_since + patience)
        return "it cannot keep up with min-rate";

    if (!state->catching_up || peer->report.settled_toi >= state->frontier_toi)
        peer->last_progress = now;
    if (peer->last_heard > peer->last_progress + patience * (peer->report.busy ? BUSY_TIMEOUTS : 1))
        return "it has stopped making progress";

    uint64_t received = peer->tally.received - peer->trial.received;
    uint64_t lost = steadily_lost(&peer->tally);
    uint64_t sent = received + lost - min64(lost, steadily_lost(&peer->trial));
    if (now < peer->trial_began + patience || sent < TRIAL_DATAGRAMS)
        return NULL;
    begin_trial(peer, now);
    return received < LEAST_SHARE * (1 - state->loss) * sent ? "it loses nearly all packets" : NULL;
}

static void judge(const struct audience *audience, struct peer *peer, uint64_t now,
                  const struct circumstances *state)
{
    bool silent = is_silent(audience, peer, now, state);
    const char *why = silent ? "it has fallen silent" : why_hopeless(audience, peer, now, state);
    if (why) {
        uint64_t wait = patience_of(audience, state) << min64(peer->pardons, MOST_DOUBLINGS);
        peer->state = silent ? PEER_SILENT : PEER_SLOW;
        peer->pardon_at = state->lasting ? now + wait : NEVER;
        peer->stirring = false;
        tell(audience, peer, NOTICE_RECEIVER_FAILED, why);
    }
}

static void count_peer(struct standing *standing, const struct peer *peer)
{
    bool receiving = peer->state == PEER_RECEIVING;
    bool complete = peer->state == PEER_COMPLETE;
    standing->receiving += receiving;
    standing->complete += complete;
    if (receiving)
        standing->settled_toi = min64(standing->settled_toi, peer->report.settled_toi);
    if (receiving || has_ended(peer))
        standing->failed_toi = max64(standing->failed_toi, peer->report.failed_toi);
    if (peer->quota) {
        standing->awaited += receiving;
        peer->quota->heard++;
        peer->quota->alive += receiving || complete;
        peer->quota->complete += complete;
    }
}

/* A service outlives many receivers, so it forgets the oldest of those that are gone. */
static void forget_some(struct audience *audience, size_t excess)
{
    for (size_t i = 0; excess && i < audience->peers.count;) {
        const struct peer *peer = deque_at(&audience->peers, i);
        if (peer->state != PEER_SILENT) {
            i++;
            continue;
        }
        map_remove(&audience->by_id, peer->id);
        free(deque_remove(&audience->peers, i));
        excess--;
    }
}

void audience_review(struct audience *audience, uint64_t now, const struct circumstances *state)
{
    struct standing standing = {.settled_toi = UINT64_MAX, .present = true, .confirmed = true};
    for (size_t i = 0; i < audience->quota_count; i++)
        audience->quotas[i].heard = audience->quotas[i].alive = audience->quotas[i].complete = 0;

    size_t silent = 0;
    for (size_t i = 0; i < audience->peers.count; i++) {
        struct peer *peer = deque_at(&audience->peers, i);
        if (peer->state == PEER_RECEIVING)
            judge(audience, peer, now, state);
        count_peer(&standing, peer);
        silent += peer->state == PEER_SILENT;
    }
    forget_some(audience, silent - min64(silent, MAX_GIVEN_UP + audience->config->expect_count));

    for (size_t i = 0; i < audience->quota_count; i++) {
        const struct quota *quota = &audience->quotas[i];
        standing.present &= quota->alive >= quota->wanted;
        standing.confirmed &= quota->complete >= quota->wanted;
        if (now <= audience->began + patience_of(audience, state))
            standing.absent += quota->wanted - min64(quota->wanted, quota->heard);
    }
    audience->standing = standing;
}

static double share_lost(uint64_t lost, uint64_t received)
{
    return lost ? (double)lost / (double)(lost + received) : 0;
}

double peer_steady_loss(const struct peer *peer)
{
    return share_lost(steadily_lost(&peer->tally), peer->tally.received);
}

void audience_visit(const struct audience *audience, uint64_t next_toi,
                    void (*visit)(void *context, const struct peer_progress *peer), void *context)
{
    for (size_t i = 0; i < audience->peers.count; i++) {
        const struct peer *peer = deque_at(&audience->peers, i);
        bool up_to_date = peer->report.settled_toi >= next_toi && !peer->report.failed_toi;
        visit(context, &(struct peer_progress){
                           .name = peer->report.name,
                           .id = peer->id,
                           .address = peer->address,
                           .state = peer->state,
                           .up_to_date = up_to_date,
                           .loss = share_lost(peer->tally.lost, peer->tally.received),
                           .round_trip = peer->path.round_trip,
                           .elapsed = peer->last_heard - min64(peer->last_heard, audience->began),
                       });
    }
    for (size_t i = 0; i < audience->quota_count; i++) {
        const struct quota *quota = &audience->quotas[i];
        for (uint64_t n = quota->heard; quota->name && n < quota->wanted; n++)
            visit(context, &(struct peer_progress){.name = quota->name, .state = PEER_ABSENT});
    }
}
