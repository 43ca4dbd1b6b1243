#include "proto/send/audience.h"

#include <stdlib.h>

enum {
    MAX_UNEXPECTED = 65536
};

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
        .by_home.salt = config->seed,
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
    map_clear(&audience->by_home);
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

void audience_tell(const struct audience *audience, const struct peer *peer, enum notice_kind kind,
                   const char *why)
{
    struct notice notice = {kind, &peer->address, .name = peer->report.name, .why = why};
    if (!peer->encore)
        audience->host->notice(audience->host->context, &notice);
}

void peer_begin_trial(struct peer *peer, uint64_t now)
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

uint64_t tally_steadily_lost(const struct tally *tally)
{
    return tally->lost - min64(tally->blacked_out, tally->lost);
}

/* Hosts that are clones differ in address, and receivers on one host in name or directory. */
static uint64_t home_of(const struct audience *audience, const struct report *report,
                        const struct address *from)
{
    uint64_t salt = name_key(audience, report->name) + report->place;
    return report->place ? hash_bytes(salt, from->ip, sizeof from->ip) : 0;
}

static struct peer *at_home(const struct audience *audience, uint64_t home)
{
    const union map_value *value = home ? map_find(&audience->by_home, home) : NULL;
    return value ? value->pointer : NULL;
}

/* Clones behind one NAT share even the address, but were running side by side. */
static struct peer *earlier_run(const struct audience *audience, const struct report *report,
                                uint64_t home, uint64_t now)
{
    struct peer *peer = at_home(audience, home);
    return peer && peer->last_heard + report->uptime * MILLISECOND < now ? peer : NULL;
}

static struct peer *peer_new(struct audience *audience)
{
    if (audience->peers.count >= MAX_UNEXPECTED + audience->config->expect_count)
        return NULL;
    struct peer *peer = malloc(sizeof *peer);
    if (peer && deque_push(&audience->peers, peer))
        return peer;
    free(peer);
    return NULL;
}

/* One that has heard no announcement yet does not know what it has missed. */
static bool has_missed_files(const struct peer *peer)
{
    return peer->report.failed_toi || (peer->came_late && !peer->report.progress);
}

/* A receiver that was restarted takes over from its earlier run, unless that has confirmed. */
static struct peer *admit(struct audience *audience, const struct report *report,
                          const struct address *from, struct interval retired, uint64_t now)
{
    uint64_t home = home_of(audience, report, from);
    struct peer *earlier = earlier_run(audience, report, home, now);
    bool encore = earlier && earlier->state == PEER_COMPLETE;
    union map_value *by_id = map_insert(&audience->by_id, report->id);
    if (!by_id)
        return NULL;
    struct peer *peer = earlier && !encore ? earlier : peer_new(audience);
    if (!peer) {
        map_remove(&audience->by_id, report->id);
        return NULL;
    }
    by_id->pointer = peer;
    if (peer == earlier)
        map_remove(&audience->by_id, earlier->id);

    bool inherits = earlier && !has_missed_files(earlier);
    uint64_t had_toi = inherits ? earlier->report.settled_toi : retired.first;
    *peer = (struct peer){
        .id = report->id,
        .home = home,
        .encore = encore,
        .state = PEER_ABSENT,
        .excused_toi = min64(had_toi, retired.end),
        .came_late = had_toi < retired.end,
    };
    if (encore)
        return peer;
    peer->quota = quota_for(audience, report->name);
    union map_value *by_home = home ? map_insert(&audience->by_home, home) : NULL;
    if (by_home)
        by_home->pointer = peer;
    return peer;
}

/* One that is still behind with its own work would only hold up a stream again. */
static bool is_back(const struct peer *peer, uint64_t now)
{
    if (peer->state == PEER_SLOW)
        return now >= peer->pardon_at && peer->stirring && !peer->report.busy;
    return peer->state == PEER_ABSENT || peer->state == PEER_SILENT;
}

struct peer *audience_hear(struct audience *audience, const struct report *report,
                           const struct address *from, struct interval retired, uint64_t now)
{
    const union map_value *known = map_find(&audience->by_id, report->id);
    struct peer *peer = known ? known->pointer : admit(audience, report, from, retired, now);
    if (!peer || (known && !serial_after(report->number, peer->report.number)))
        return NULL;
    if (peer_has_ended(peer)) {
        peer->report.number = report->number;
        return peer;
    }

    if (report->progress != peer->report.progress)
        peer->last_progress = now;
    add_to_tally(peer, report);
    peer->stirring |= report->progress != peer->report.progress || report->needs.size;
    peer->report = *report;
    peer->report.needs = (struct span){0};
    if (report->failed_toi < peer->excused_toi)
        peer->report.failed_toi = 0;
    peer->address = *from;
    peer->last_heard = now;
    if (is_back(peer, now)) {
        peer->pardons += peer->state == PEER_SLOW;
        peer->state = PEER_RECEIVING;
        peer->strained_since = 0;
        peer->last_progress = now;
        peer_begin_trial(peer, now);
        audience_tell(audience, peer, NOTICE_RECEIVER_JOINED, NULL);
    }
    if (report->final && peer->report.failed_toi) {
        peer->state = PEER_FAILED;
        audience_tell(audience, peer, NOTICE_RECEIVER_FAILED,
                      "it has ended without some of the files");
    } else if (report->final) {
        peer->state = PEER_COMPLETE;
        audience_tell(audience, peer, NOTICE_RECEIVER_COMPLETE, NULL);
    }
    return peer;
}

void audience_forget_silent(struct audience *audience, size_t excess)
{
    for (size_t i = 0; excess && i < audience->peers.count;) {
        const struct peer *peer = deque_at(&audience->peers, i);
        if (peer->state != PEER_SILENT) {
            i++;
            continue;
        }
        map_remove(&audience->by_id, peer->id);
        if (at_home(audience, peer->home) == peer)
            map_remove(&audience->by_home, peer->home);
        free(deque_remove(&audience->peers, i));
        excess--;
    }
}

static double share_lost(uint64_t lost, uint64_t received)
{
    return lost ? (double)lost / (double)(lost + received) : 0;
}

double peer_steady_loss(const struct peer *peer)
{
    return share_lost(tally_steadily_lost(&peer->tally), peer->tally.received);
}

void audience_visit(const struct audience *audience, uint64_t next_toi,
                    void (*visit)(void *context, const struct peer_progress *peer), void *context)
{
    for (size_t i = 0; i < audience->peers.count; i++) {
        const struct peer *peer = deque_at(&audience->peers, i);
        if (peer->encore)
            continue;
        bool up_to_date = peer->report.settled_toi >= next_toi && !has_missed_files(peer);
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
