#include "proto/send/peer_table.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "proto/map.h"
#include "proto/send/limiter.h"
#include "proto/send/peer_record.h"

/* A receiver that gets less of what is sent would cost five times what the others do. */
#define MIN_SHARE 0.2

/* The part of the least rate below which a receiver does not keep up. */
#define TOO_SLOW 0.9

/* At the least rate, loss can no longer be tested by slowing down. */
#define MAX_LOSS_AT_FLOOR 0.25

/* A receiver that says it was stopped may be being restarted. */
#define RESTART_TIME (5 * SECOND)

enum {
    MAX_UNEXPECTED = 65536,
    MAX_GIVEN_UP = 1024, /* that were not expected, and are remembered for the report */
    TIMEOUT_CYCLES = 4,
    MAX_DOUBLINGS = 4, /* of the wait for another chance */

    /* In datagrams. */
    MIN_ABSENCE = 256,
    MIN_TO_JUDGE_SHARE = 200,
};

/* The receivers that are expected under one name, or under any. */
struct peer_quota {
    const char *name;
    uint64_t wanted;

    /* As of the last check. */
    uint64_t heard;
    uint64_t alive;
    uint64_t complete;

    /* For the entry that was last asked about. */
    uint64_t holding;
    uint64_t members;
};

/* Summed from the counts in reports, which wrap and may start again. */
struct datagram_totals {
    uint64_t received;
    uint64_t lost;
    uint64_t lost_in_outages;
};

struct peer {
    uint64_t id;       /* drawn at its start */
    uint64_t identity; /* survives a restart: a hash of its address, name and directory */
    bool uncounted;    /* it had confirmed before a restart, so it is only served */
    struct address address;
    enum peer_state state;
    struct peer_quota *quota; /* NULL if nobody asked for it */
    struct report report;     /* the latest, without its needs */
    struct datagram_totals totals;
    struct flow_control flow;
    struct repair_pace repair_pace;

    struct peer_record record;
    uint64_t newest_stated; /* the furthest that the record has ever reached */
    uint64_t offered_toi;   /* the frontier, when it was last heard */
    enum cause quit;        /* why it has said that it gives up; or none */
    const char *why;        /* it has failed, or was given up */

    uint64_t joined;
    uint64_t last_heard;
    uint64_t last_progress;

    /* Since when it has allowed no more than the least rate, or 0; and its totals then. */
    uint64_t at_floor_since;
    struct datagram_totals before_floor;

    uint32_t missed;               /* datagrams that went by while it was away */
    struct position missed_before; /* the frontier when it last came back */

    /* Once it is given up as slow: when it may have another chance, and how many it has had. */
    uint64_t next_chance;
    unsigned chances;
    bool active; /* it has made progress or asked for something since */

    /* When its share of the datagrams was last judged, and its totals then. */
    uint64_t judged_at;
    struct datagram_totals judged;
};

struct peer_table {
    const struct sender_config *config;
    const struct sender_host *host;
    struct rate_control *control;
    uint64_t began;

    struct deque peers; /* the oldest first */
    struct map by_id;
    struct map by_identity;
    struct map replaced; /* by ID, the last report numbers of those that were restarted */
    size_t extents;      /* in their records */

    struct limiter limiter;

    struct peer_verdict verdict;
    struct interval verdict_holds; /* for these entries, until the table changes */

    struct map quotas_by_name;
    size_t quota_count;
    struct peer_quota quotas[];
};

static uint64_t name_key(const struct peer_table *table, const char *name)
{
    return hash_bytes(table->config->seed, name, strlen(name));
}

static bool expect_name(struct peer_table *table, const char *name)
{
    union map_value *value = map_insert(&table->quotas_by_name, name_key(table, name));
    if (!value)
        return false;
    if (!value->pointer)
        value->pointer = &table->quotas[table->quota_count++];
    struct peer_quota *quota = value->pointer;
    quota->name = name;
    quota->wanted++;
    return true;
}

struct peer_table *peer_table_new(const struct sender_config *config,
                                  const struct sender_host *host, struct rate_control *control,
                                  uint64_t now)
{
    size_t names = config->expect_names ? config->expect_count : 0;
    struct peer_table *table = calloc(1, sizeof *table + (names + 1) * sizeof *table->quotas);
    if (!table)
        return NULL;
    *table = (struct peer_table){config, host, control, .began = now};
    table->by_id.salt = table->by_identity.salt = table->replaced.salt =
        table->quotas_by_name.salt = config->seed;
    if (!config->expect_names && config->expect_count)
        table->quotas[table->quota_count++].wanted = config->expect_count;
    for (size_t i = 0; i < names; i++) {
        if (!expect_name(table, config->expect_names[i])) {
            peer_table_free(table);
            return NULL;
        }
    }
    return table;
}

static void peer_free(void *item)
{
    struct peer *peer = item;
    peer_record_clear(&peer->record);
    free(peer);
}

void peer_table_free(struct peer_table *table)
{
    if (!table)
        return;
    deque_clear(&table->peers, peer_free);
    map_clear(&table->by_id);
    map_clear(&table->by_identity);
    map_clear(&table->replaced);
    map_clear(&table->quotas_by_name);
    free(table);
}

static void set_state(const struct peer_table *table, struct peer *peer, enum peer_state state,
                      enum notice_kind kind, const char *why)
{
    peer->state = state;
    peer->why = why;
    rate_forget(table->control, peer->id);
    struct notice notice = {kind, &peer->address, .receiver = peer->report.name, .why = why};
    if (!peer->uncounted)
        table->host->notice(table->host->context, &notice);
}

/* One that quits before the end may yet think better of it, as when it comes to trust the sender.
 */
static bool has_ended(const struct peer *peer)
{
    return peer->report.final;
}

/* Without those lost in outages. */
static struct datagram_totals totals_since(const struct peer *peer,
                                           const struct datagram_totals *then)
{
    uint64_t lost = peer->totals.lost - then->lost;
    lost -= min64(lost, peer->totals.lost_in_outages - then->lost_in_outages);
    return (struct datagram_totals){peer->totals.received - then->received, lost, 0};
}

static double share_lost(struct datagram_totals totals)
{
    return totals.lost ? (double)totals.lost / (double)(totals.lost + totals.received) : 0;
}

/* Who is who */

static struct peer_quota *quota_for(struct peer_table *table, const char *name)
{
    if (table->config->expect_names)
        return map_find_pointer(&table->quotas_by_name, name_key(table, name));
    return table->quota_count ? table->quotas : NULL;
}

/* Hosts that are clones differ in address, and receivers on one host in name or directory. */
static uint64_t identity_of(const struct peer_table *table, const struct report *report,
                            const struct address *from)
{
    uint64_t salt = name_key(table, report->name) + report->directory_id;
    return hash_bytes(salt, from->ip, sizeof from->ip);
}

static struct peer *add_peer(struct peer_table *table)
{
    if (table->peers.count >= MAX_UNEXPECTED + table->config->expect_count)
        return NULL;
    struct peer *peer = malloc(sizeof *peer);
    if (peer && deque_push(&table->peers, peer))
        return peer;
    free(peer);
    return NULL;
}

static void note_replaced(struct peer_table *table, const struct peer *peer)
{
    map_remove(&table->by_id, peer->id);
    if (table->replaced.count >= MAX_UNEXPECTED)
        map_clear(&table->replaced);
    union map_value *last = map_insert(&table->replaced, peer->id);
    if (last)
        last->number = peer->report.number;
}

static bool is_replay(const struct peer_table *table, const struct report *report)
{
    const struct peer *peer = map_find_pointer(&table->by_id, report->id);
    const union map_value *last = map_find(&table->replaced, report->id);
    return (peer || last) &&
           !serial_after(report->number, peer ? peer->report.number : (uint32_t)last->number);
}

/* A receiver that was restarted replaces its earlier self, unless that has confirmed. */
static struct peer *admit(struct peer_table *table, const struct report *report,
                          const struct report_arrival *arrival)
{
    uint64_t identity = identity_of(table, report, arrival->from);
    struct peer *earlier = map_find_pointer(&table->by_identity, identity);

    /* Clones behind one NAT share even the address, but were running side by side. */
    if (earlier && !earlier->quit &&
        earlier->last_heard + report->uptime * MILLISECOND >= arrival->time)
        earlier = NULL;
    bool uncounted = earlier && earlier->state == PEER_COMPLETE;
    union map_value *by_id = map_insert(&table->by_id, report->id);
    if (!by_id)
        return NULL;
    struct peer *peer = earlier && !uncounted ? earlier : add_peer(table);
    if (!peer) {
        map_remove(&table->by_id, report->id);
        return NULL;
    }
    by_id->pointer = peer;
    if (peer == earlier)
        note_replaced(table, earlier);

    struct peer_record record;
    if (earlier)
        record = peer_record_inherit(&earlier->record, arrival->retired.end);
    else
        peer_record_init(&record, &table->extents, arrival->retired.first);
    if (peer == earlier)
        peer_record_clear(&earlier->record);
    *peer = (struct peer){
        .id = report->id,
        .identity = identity,
        .uncounted = uncounted,
        .state = PEER_ABSENT,
        .quota = uncounted ? NULL : quota_for(table, report->name),
        .record = record,
    };
    union map_value *by_identity = !uncounted ? map_insert(&table->by_identity, identity) : NULL;
    if (by_identity)
        by_identity->pointer = peer;
    return peer;
}

/* Hearing a report */

/* One that is still behind with its own work would only hold up a stream again. */
static bool is_back(const struct peer *peer, uint64_t now)
{
    if (peer->state == PEER_SLOW)
        return now >= peer->next_chance && peer->active && !peer->report.busy;
    return peer->state != PEER_RECEIVING && !peer->quit;
}

static bool has_needs(const struct report *report)
{
    struct reader reader = reader_of(report->needs);
    return need_read(&reader, &(struct need){0});
}

static void take_ending(const struct peer_table *table, struct peer *peer)
{
    const struct peer_record *record = &peer->record;
    bool has_said_all = record->settled >= entry_number(peer->report.settled_toi, 0);
    enum cause cause = peer->quit                       ? peer->quit
                       : peer_record_lacks_some(record) ? record->first_cause
                                                        : CAUSE_UNCONFIRMED;
    if (!peer->quit && has_said_all && !peer_record_lacks_some(record))
        set_state(table, peer, PEER_COMPLETE, NOTICE_RECEIVER_COMPLETE, NULL);
    else if (peer->state != PEER_FAILED)
        set_state(table, peer, PEER_FAILED, NOTICE_RECEIVER_FAILED,
                  cause_text(cause ? cause : CAUSE_UNKNOWN));
}

static void take_report(const struct peer_table *table, struct peer *peer,
                        const struct report *report, const struct statement *statement,
                        const struct report_arrival *arrival)
{
    uint64_t now = arrival->time;
    peer_record_update(&peer->record, report, statement, arrival->retired.end);
    if (report->progress != peer->report.progress || peer->record.stated > peer->newest_stated)
        peer->last_progress = now;
    peer->newest_stated = max64(peer->newest_stated, peer->record.stated);
    peer->totals.received += counter_growth(report->received, peer->report.received);
    peer->totals.lost += counter_growth(report->lost, peer->report.lost);
    peer->totals.lost_in_outages +=
        counter_growth(report->lost_in_outages, peer->report.lost_in_outages);
    peer->active |= report->progress != peer->report.progress || has_needs(report);
    peer->report = *report;
    peer->report.needs = (struct span){0};
    peer->quit = statement->quit;
    peer->offered_toi = arrival->frontier.toi;
    peer->address = *arrival->from;
    peer->last_heard = now;

    if (is_back(peer, now)) {
        peer->chances += peer->state == PEER_SLOW;
        peer->at_floor_since = 0;
        peer->joined = peer->last_progress = peer->judged_at = now;
        peer->judged = peer->totals;
        set_state(table, peer, PEER_RECEIVING, NOTICE_RECEIVER_JOINED, NULL);
    }
    if (report->final || peer->quit)
        take_ending(table, peer);
}

static void steer_rate(struct rate_control *control, struct peer *peer,
                       const struct report_arrival *arrival)
{
    uint64_t now = arrival->time;
    struct flow_limit allowed =
        flow_update(&peer->flow, arrival->poll, arrival->counted, &peer->report, now);
    rate_report(control, peer->id, allowed, flow_response_time(&peer->flow),
                arrival->poll->turns > 1, now);
    if (allowed.rate > control->floor) {
        peer->at_floor_since = 0;
    } else if (!peer->at_floor_since) {
        peer->at_floor_since = now;
        peer->before_floor = peer->totals;
    }
}

static bool sets_pace(const struct peer_table *table, const struct peer *peer)
{
    return peer->quota || !table->quota_count;
}

/* What went by before a receiver joined, or during an outage, is for catching up. */
static void note_absence(struct peer *peer, const struct report_arrival *arrival)
{
    const struct report *report = &peer->report;
    uint32_t missed = (uint32_t)arrival->counted->sequence - report->received - report->lost +
                      report->lost_in_outages;
    if (serial_after(missed, peer->missed + MIN_ABSENCE))
        peer->missed_before = arrival->frontier;
    peer->missed = missed;
}

/* Outages say nothing of the next packet, nor do overflows that the rate has answered. */
static double expected_loss(const struct peer_table *table, const struct peer *peer)
{
    double loss = share_lost(totals_since(peer, &(struct datagram_totals){0}));
    return table->config->tuning.rate ? loss : fmin(loss, flow_usual_loss(&peer->flow));
}

bool peer_table_hear(struct peer_table *table, const struct report *report,
                     const struct statement *statement, const struct report_arrival *arrival,
                     struct peer_status *status)
{
    if (is_replay(table, report))
        return false;
    struct peer *known = map_find_pointer(&table->by_id, report->id);
    struct peer *peer = known ? known : admit(table, report, arrival);
    if (!peer)
        return false;
    assert(peer->id == report->id && table->by_id.count == table->peers.count);
    table->verdict_holds = (struct interval){0};
    uint64_t news = peer->newest_stated;
    if (has_ended(peer))
        peer->report.number = report->number;
    else
        take_report(table, peer, report, statement, arrival);

    flow_measure(&peer->flow, arrival->poll, report, arrival->time);
    if (peer->state == PEER_RECEIVING) {
        if (!table->config->tuning.rate && sets_pace(table, peer))
            steer_rate(table->control, peer, arrival);
        else
            repair_pace_update(&peer->repair_pace, arrival->counted, peer->totals.received,
                               peer->totals.lost, peer->flow.round_trip);
        note_absence(peer, arrival);
    }
    *status = (struct peer_status){
        .state = peer->state,
        .loss = expected_loss(table, peer),
        .missed_before = peer->missed_before,
        .limit = repair_pace_limit(&peer->repair_pace),
        .expected = peer->quota,
        .sets_pace = sets_pace(table, peer),
        .joined = peer->joined,
        .name = peer->report.name,
        .address = &peer->address,
        .news = peer->newest_stated > news ? news : UINT64_MAX,
    };
    return true;
}

/* Giving up */

uint64_t peer_grace_period(uint64_t cycle)
{
    return 2 * SECOND + TIMEOUT_CYCLES * cycle;
}

static bool is_silent(const struct peer *peer, const struct peer_conditions *conditions,
                      uint64_t timeout)
{
    if (conditions->now > peer->last_heard + timeout)
        return true;
    return !peer->quota && conditions->roll_call_since != NEVER &&
           conditions->now > max64(peer->last_heard, conditions->roll_call_since) +
                                 peer_grace_period(conditions->cycle) + peer->flow.round_trip;
}

/* Why it cannot store the first file that it lacks; or none. */
static enum cause stall_of(const struct peer *peer)
{
    return peer_record_find(&peer->record, peer->record.settled, &(uint64_t){0}).cause;
}

/* A slow port costs time, but only its own repair. */
static bool is_worth_the_wait(const struct peer_table *table, const struct peer *peer)
{
    double port = repair_pace_port(&peer->repair_pace);
    return isfinite(port) && sets_pace(table, peer) &&
           port >= TOO_SLOW * (double)table->config->tuning.min_rate;
}

/* Only loss and its own host can show that; delay never does. */
static bool is_too_slow(struct peer *peer, uint64_t now, uint64_t timeout)
{
    if (!peer->at_floor_since || now <= peer->at_floor_since + timeout)
        return false;
    peer->at_floor_since = 0;
    return peer->flow.cause == LIMIT_HOST ||
           share_lost(totals_since(peer, &peer->before_floor)) > MAX_LOSS_AT_FLOOR;
}

static bool has_stalled(struct peer *peer, const struct peer_conditions *conditions,
                        uint64_t timeout)
{
    /* A service can wait for one file while it delivers the others. */
    uint64_t reached = max64(peer->report.settled_toi,
                             conditions->lasting ? entry_number_toi(peer->record.stated) : 0);
    if (!conditions->serving_all || reached >= conditions->frontier_toi)
        peer->last_progress = conditions->now;
    return peer->last_heard >
           peer->last_progress + timeout * (peer->report.busy ? BUSY_TIMEOUTS : 1);
}

static bool loses_nearly_all(const struct peer_table *table, struct peer *peer,
                             const struct peer_conditions *conditions, uint64_t timeout)
{
    struct datagram_totals totals = totals_since(peer, &peer->judged);
    if (conditions->now < peer->judged_at + timeout ||
        totals.received + totals.lost < MIN_TO_JUDGE_SHARE)
        return false;
    bool is_wanted = is_worth_the_wait(table, peer);
    if (is_wanted && !conditions->lasting && !is_endless_carousel(table->config))
        return false;
    peer->judged_at = conditions->now;
    peer->judged = peer->totals;

    /* Any other port must not pass for healthy because its repair is paced. */
    double share = 1 - share_lost(totals);
    if (!is_wanted)
        share = fmin(share, repair_pace_port(&peer->repair_pace) / peer->repair_pace.poll.rate);
    return share < MIN_SHARE * (1 - table->config->tuning.loss);
}

static const char *why_hopeless(const struct peer_table *table, struct peer *peer,
                                const struct peer_conditions *conditions, uint64_t timeout)
{
    if (is_too_slow(peer, conditions->now, timeout))
        return "it cannot keep up with min-rate";
    if (has_stalled(peer, conditions, timeout))
        return stall_of(peer) ? cause_text(stall_of(peer)) : "it has stopped making progress";
    return loses_nearly_all(table, peer, conditions, timeout) ? "it loses nearly all packets"
                                                              : NULL;
}

static void judge(const struct peer_table *table, struct peer *peer,
                  const struct peer_conditions *conditions, uint64_t timeout)
{
    bool silent = is_silent(peer, conditions, timeout);
    const char *why =
        silent ? "it has fallen silent" : why_hopeless(table, peer, conditions, timeout);
    if (!why)
        return;
    uint64_t wait = timeout << min64(peer->chances, MAX_DOUBLINGS);
    peer->next_chance = conditions->lasting ? conditions->now + wait : NEVER;
    peer->active = false;
    set_state(table, peer, silent ? PEER_SILENT : PEER_SLOW, NOTICE_RECEIVER_FAILED, why);
}

static bool is_gone(const struct peer *peer)
{
    return peer->state == PEER_SILENT || (peer->quit && !has_ended(peer));
}

/* A service outlives many receivers, so it forgets the oldest of those that are gone. */
static void forget_gone(struct peer_table *table, size_t gone)
{
    for (size_t i = 0; gone > MAX_GIVEN_UP + table->config->expect_count;) {
        const struct peer *peer = deque_at(&table->peers, i);
        if (!is_gone(peer)) {
            i++;
            continue;
        }
        map_remove(&table->by_id, peer->id);
        if (map_find_pointer(&table->by_identity, peer->identity) == peer)
            map_remove(&table->by_identity, peer->identity);
        peer_free(deque_remove(&table->peers, i));
        gone--;
    }
}

/* Who limits the rate */

static void follow_limiter(struct peer_table *table, uint64_t now)
{
    struct limiter *limiter = &table->limiter;
    if (table->config->tuning.rate || !limiter_follow(limiter, table->control, now))
        return;
    const struct peer *peer = map_find_pointer(&table->by_id, limiter->named.receiver);
    if (!peer)
        return;
    struct notice notice = {NOTICE_RATE_LIMITED,
                            &peer->address,
                            .receiver = peer->report.name,
                            .why = limiter->named.why,
                            .count = limiter->named.equals,
                            .total = (uint64_t)limiter->named.rate};
    table->host->notice(table->host->context, &notice);
}

static const char *why_limiting(const struct peer_table *table, const struct peer *peer)
{
    const struct limiter_name *named = &table->limiter.named;
    bool is_named =
        !table->config->tuning.rate && peer->state == PEER_RECEIVING && peer->id == named->receiver;
    return is_named ? named->why : NULL;
}

/* Counting */

static bool may_be_restarting(const struct peer *peer, uint64_t now, uint64_t timeout)
{
    return peer->quit == CAUSE_RECEIVER_STOPPED &&
           now < peer->last_heard + min64(RESTART_TIME, timeout);
}

static void count_peer(const struct peer_table *table, struct peer_summary *summary,
                       const struct peer *peer)
{
    bool receiving = peer->state == PEER_RECEIVING;
    bool complete = peer->state == PEER_COMPLETE;
    summary->receiving += receiving;
    if (receiving) {
        uint64_t stated_toi = entry_number_toi(peer->record.stated);
        summary->done_toi = min64(summary->done_toi, peer->report.settled_toi);
        if (sets_pace(table, peer))
            summary->paced_toi = min64(summary->paced_toi, peer->report.settled_toi);
        summary->stated_toi = min64(summary->stated_toi, stated_toi);
        summary->furthest_toi =
            max64(summary->furthest_toi, max64(stated_toi, peer->report.settled_toi));
    }
    if (peer->uncounted)
        return;
    summary->heard++;
    summary->complete += complete;
    if (peer->quota) {
        summary->awaited += receiving;
        summary->quit += peer->quit != CAUSE_NONE;
        summary->given_up += peer->state == PEER_SILENT || peer->state == PEER_SLOW;
        peer->quota->heard++;
        peer->quota->alive += receiving || complete;
        peer->quota->complete += complete;
    }
}

struct peer_summary peer_table_check(struct peer_table *table,
                                     const struct peer_conditions *conditions)
{
    uint64_t timeout = max64(table->config->timeout, TIMEOUT_CYCLES * conditions->cycle);
    struct peer_summary summary = {.done_toi = UINT64_MAX,
                                   .paced_toi = UINT64_MAX,
                                   .stated_toi = UINT64_MAX,
                                   .present = true,
                                   .confirmed = true};
    table->verdict_holds = (struct interval){0};
    for (size_t i = 0; i < table->quota_count; i++)
        table->quotas[i].heard = table->quotas[i].alive = table->quotas[i].complete = 0;

    size_t gone = 0;
    for (size_t i = 0; i < table->peers.count; i++) {
        struct peer *peer = deque_at(&table->peers, i);
        if (peer->state == PEER_RECEIVING)
            judge(table, peer, conditions, timeout);
        count_peer(table, &summary, peer);
        summary.absent += peer->quota && may_be_restarting(peer, conditions->now, timeout);
        gone += is_gone(peer);
    }
    forget_gone(table, gone);
    follow_limiter(table, conditions->now);

    /* Where receivers are expected by name, no other can stand in. */
    if (table->config->expect_names)
        summary.complete = 0;
    for (size_t i = 0; i < table->quota_count; i++) {
        const struct peer_quota *quota = &table->quotas[i];
        summary.complete += quota->name ? min64(quota->complete, quota->wanted) : 0;
        summary.present &= quota->alive >= quota->wanted;
        summary.confirmed &= quota->complete >= quota->wanted;
        if (conditions->now <= table->began + timeout)
            summary.absent += quota->wanted - min64(quota->wanted, quota->heard);
    }
    assert(summary.present || !summary.confirmed);
    return summary;
}

/* What has become of an entry */

/* Without a quota, a receiver matters for what it has said. If it has said nothing of the entry, it
 * matters only while it is receiving, or if it was the one hope for it and has given up. */
static bool matters_unasked(const struct peer *peer, struct disposition said, uint64_t number,
                            bool is_held, uint64_t *until)
{
    if (said.fate != FATE_PENDING || said.cause || peer->state == PEER_RECEIVING)
        return true;
    uint64_t offered = entry_number(peer->offered_toi + 1, 0);
    if (is_held || number >= offered || peer->state == PEER_SILENT)
        return false;
    *until = min64(*until, offered);
    return true;
}

static struct disposition last_word(const struct peer *peer, struct disposition said)
{
    if (said.fate != FATE_PENDING)
        return said;
    if (said.cause)
        return (struct disposition){FATE_FAILED, said.cause};
    return (struct disposition){FATE_MISSED, peer->quit ? peer->quit : CAUSE_UNCONFIRMED};
}

static int gravity(struct disposition disposition)
{
    if (!disposition_is_failure(disposition))
        return !fate_is_delivered(disposition.fate);
    return disposition.cause == CAUSE_UNCONFIRMED ? 2 : 3;
}

static void add_lacking(struct peer_verdict *verdict, struct undelivered undelivered)
{
    bool is_worst = gravity(undelivered.disposition) > gravity(verdict->disposition);
    if (is_worst)
        verdict->disposition = undelivered.disposition;
    if (verdict->count < MAX_NAMED_PEERS)
        verdict->lacking[verdict->count++] = undelivered;
    else if (is_worst)
        verdict->lacking[MAX_NAMED_PEERS - 1] = undelivered;
}

/* Returns whether any receiver has the entry. */
static bool count_holders(struct peer_table *table, uint64_t number, uint64_t *until)
{
    bool is_held = false;
    for (size_t i = 0; i < table->quota_count; i++)
        table->quotas[i].holding = table->quotas[i].members = 0;
    for (size_t i = 0; i < table->peers.count; i++) {
        const struct peer *peer = deque_at(&table->peers, i);
        bool holds = fate_is_delivered(peer_record_find(&peer->record, number, until).fate);
        is_held |= holds;
        if (peer->quota) {
            peer->quota->members++;
            peer->quota->holding += holds;
        }
    }
    return is_held;
}

const struct peer_verdict *peer_table_ask(struct peer_table *table, uint64_t number)
{
    struct peer_verdict *verdict = &table->verdict;
    if (number >= table->verdict_holds.first && number < table->verdict_holds.end)
        return verdict;
    uint64_t until = UINT64_MAX;
    bool is_held = count_holders(table, number, &until);

    *verdict = (struct peer_verdict){0};
    for (size_t i = 0; i < table->peers.count; i++) {
        const struct peer *peer = deque_at(&table->peers, i);
        struct disposition said = peer_record_find(&peer->record, number, &until);
        if (peer->uncounted || fate_is_delivered(said.fate))
            continue;
        verdict->pending |= said.fate == FATE_PENDING && peer->state == PEER_RECEIVING;
        if (table->quota_count ? peer->quota && peer->quota->holding < peer->quota->wanted
                               : matters_unasked(peer, said, number, is_held, &until))
            add_lacking(verdict, (struct undelivered){NULL, last_word(peer, said),
                                                      peer->report.name, &peer->address});
    }
    for (size_t i = 0; i < table->quota_count; i++) {
        const struct peer_quota *quota = &table->quotas[i];
        if (quota->members < quota->wanted)
            add_lacking(verdict,
                        (struct undelivered){.disposition = {FATE_MISSED, CAUSE_UNCONFIRMED},
                                             .receiver = quota->name});
    }
    verdict->confirmed = is_held && !verdict->count;
    table->verdict_holds = (struct interval){number, until};
    return verdict;
}

/* Listing */

static const char *trouble_of(const struct peer *peer)
{
    const struct peer_record *record = &peer->record;
    enum cause cause = stall_of(peer) ? stall_of(peer) : record->first_cause;
    if (!cause && peer_record_has_kept_some(record))
        cause = record->kept_cause;
    return peer->why ? peer->why : cause ? cause_text(cause) : NULL;
}

void peer_table_list(const struct peer_table *table, uint64_t next_toi, peer_callback *callback,
                     void *context)
{
    for (size_t i = 0; i < table->peers.count; i++) {
        const struct peer *peer = deque_at(&table->peers, i);
        struct peer_progress progress = {
            .name = peer->report.name,
            .id = peer->id,
            .address = peer->address,
            .state = peer->state,
            .expected = peer->quota,
            .up_to_date = peer->record.settled >= entry_number(next_toi, 0) &&
                          !peer_record_lacks_some(&peer->record) &&
                          !peer_record_has_kept_some(&peer->record),
            .trouble = trouble_of(peer),
            .limits_rate = why_limiting(table, peer),
            .loss = share_lost(peer->totals),
            .round_trip = peer->flow.round_trip,
            .elapsed = peer->last_heard - min64(peer->last_heard, table->began),
        };
        if (!peer->uncounted)
            callback(context, &progress);
    }
    for (size_t i = 0; i < table->quota_count; i++) {
        const struct peer_quota *quota = &table->quotas[i];
        for (uint64_t n = quota->heard; quota->name && n < quota->wanted; n++)
            callback(context, &(struct peer_progress){
                                  .name = quota->name, .state = PEER_ABSENT, .expected = true});
    }
}
