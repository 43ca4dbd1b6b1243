#include "proto/send/sender.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "proto/send/offer.h"
#include "proto/send/outage.h"
#include "proto/send/pacer.h"

#define BURST_MEMORY (60 * SECOND)

/* A link that was bad for a while must not cost an expected receiver a file for good. */
#define REPAIR_RENEWAL (600 * SECOND)

enum {
    MAX_REPORTED_BURST = 128,
    MAX_BLOCKS_A_REPORT = 4096,
    MIN_CLOSES = 3,
    POLL_EXTENSION_OVERHEAD = 4,

    /* A newcomer may answer with a quarter of what it has heard, and must not wait for several
     * polls where they are rare. This fits the least MTU, also when sealed. */
    DORMANT_POLL_SIZE = 440,
};

struct sender {
    /* The parts read these, and see a new tuning at once. */
    struct sender_config config;
    struct sender_host host;
    struct protection protection;

    struct catalog catalog;
    struct fdt_encoder *fdt_encoder;
    struct announcer *announcer;
    struct sent_list *sent_list;
    struct repair *repair;
    struct transmit_queue queue;
    struct peer_table *peers;
    struct bounces bounces;
    struct sender_account *account;
    struct offer *offer;
    struct poller poller;
    struct rate_control control;
    struct pacer pacer;
    double pace; /* the most for the datagram that is being written */

    struct packet header; /* the fields that all packets share */
    size_t room;          /* for a datagram before it is sealed */
    uint64_t sequence;    /* of the next datagram */
    uint64_t counters[COUNTERS];

    uint64_t unannounced_skips;
    bool has_untold_failure; /* so receivers must never hear that they have all */
    uint64_t repair_renewed_at;
    bool must_plan;   /* there may be new work for the queue */
    bool was_sending; /* and has not been idle since */
    uint64_t last_busy;

    /* The datagrams in a row whose loss must be survived: `inp`, or what a receiver has seen. */
    uint32_t burst;
    uint64_t burst_raised_at;

    /* As of the last poll. A time is NEVER while the thing does not hold. */
    struct peer_summary receivers;
    uint64_t roll_call_since;
    uint64_t confirmed_since; /* by all who are expected */

    bool closing;
    uint32_t closes_left; /* packets */
    uint32_t late_closes; /* the last so many of those wait out an outage */
    uint64_t next_close_at;
};

static uint64_t current_rate(const struct sender *sender)
{
    uint64_t fixed = sender->config.tuning.rate;
    return fixed ? fixed : (uint64_t)sender->control.rate;
}

/* Files */

bool sender_wants_files(const struct sender *sender)
{
    return !sender->catalog.has_ended && !sender->closing && offer_has_room(sender->offer, false);
}

bool sender_wants_priority_files(const struct sender *sender)
{
    return !sender->catalog.has_ended && !sender->closing && offer_has_room(sender->offer, true);
}

uint64_t sender_add(struct sender *sender, const struct entry *entry, void *handle,
                    const char **why)
{
    assert(!sender->catalog.has_ended);

    /* The room is that of the widest TOI that the file's segments could reach. */
    const struct scheme *scheme = sender->protection.scheme;
    struct packet header = sender->header;
    header.has_toi = true;
    header.toi = sender->catalog.next_toi + (1 << 24);
    size_t room = sender->room - lct_header_size(&header) - scheme->sbn_bytes - scheme->esi_bytes;

    uint64_t toi = catalog_add(&sender->catalog, entry, handle, (uint32_t)room, why);
    sender->must_plan |= toi != 0;
    return toi;
}

void sender_set_digest(struct sender *sender, uint64_t toi, const uint8_t sha256[SHA256_SIZE])
{
    if (catalog_set_digest(&sender->catalog, toi, sha256))
        announcer_update(sender->announcer, toi);
}

/* What is not a failure takes no TOI, since release 1.0 would take it for one. */
void sender_skip(struct sender *sender, const char *path, enum cause cause)
{
    assert(!sender->catalog.has_ended);
    sender_account_skip(sender->account, path, cause);
    if (!disposition_is_failure((struct disposition){FATE_SKIPPED, cause}))
        sender->unannounced_skips++;
    else if (catalog_add_skipped(&sender->catalog, path, cause))
        sender->must_plan = true;
    else
        sender->has_untold_failure = true;
}

void sender_withdraw(struct sender *sender, uint64_t toi, enum cause cause)
{
    const struct object *object = catalog_withdraw(&sender->catalog, toi, cause);
    if (!object)
        return;
    sender->must_plan = true; /* the pass may have been waiting for its next round */
    sender_account_withdraw(sender->account, object);
    announcer_update(sender->announcer, toi);
}

void sender_withdraw_member(struct sender *sender, uint64_t toi, size_t index)
{
    bool is_lacked = toi >= min64(sender->receivers.done_toi, sender->queue.frontier.toi);
    if (catalog_withdraw_member(&sender->catalog, toi, index, is_lacked))
        announcer_update(sender->announcer, toi);
}

void sender_end_files(struct sender *sender)
{
    catalog_end(&sender->catalog);
    if (!sender->has_untold_failure)
        announcer_end(sender->announcer, sender->unannounced_skips);
}

void sender_filled(struct sender *sender, struct stripe *stripe)
{
    (void)sender;
    stripe_mark_filled(stripe);
}

/* Reports */

static bool read_report(const struct sender *sender, struct report *report,
                        struct statement *statement, uint8_t *datagram, size_t size)
{
    struct span plain = {datagram, size};
    if (sender->config.seal &&
        seal_open(sender->config.seal, datagram, size, &plain) != SEAL_OPENED)
        return false;
    uint64_t next_toi = sender->catalog.next_toi;
    return report_read(report, plain) && report->tsi == sender->header.tsi &&
           report->incarnation == sender->header.incarnation && report->settled_toi <= next_toi &&
           (!report->final || (sender->catalog.has_ended && report->settled_toi == next_toi)) &&
           statement_read(statement, report->needs) &&
           (!statement->count ||
            statement->marks[statement->count - 1].number <= entry_number(next_toi, 0));
}

static void raise_burst(struct sender *sender, const struct report *report, uint64_t now)
{
    uint32_t burst = (uint32_t)min64(report->burst, MAX_REPORTED_BURST);
    if (burst <= sender->burst)
        return;
    sender->burst = burst;
    sender->burst_raised_at = now;
    sender->host.notice(sender->host.context, &(struct notice){NOTICE_INP_RAISED, .count = burst});
}

/* Those that will not be sent again unasked. */
static uint32_t blocks_sent(const struct sender *sender, const struct object *object)
{
    struct position frontier = sender->queue.frontier;
    uint64_t toi = object->tois.first;
    if (toi < frontier.toi ||
        (object->entry.priority && toi <= transmit_queue_priority_toi(&sender->queue)))
        return object_blocks(object);
    return toi == frontier.toi ? frontier.block : 0;
}

/* Returns the number of blocks that it has looked at. */
static uint32_t answer_symbols(struct sender *sender, const struct need *need,
                               const struct peer_status *peer, const struct repair_context *context)
{
    struct object *object = deque_find(&sender->catalog.objects, need->id);
    if (!object || (!peer->sets_pace && need->id < offer_invited_toi(sender->offer)))
        return 1;
    if (object->entry.withdrawn) {
        struct need entry = {.kind = NEED_ENTRIES, .id = need->id, .count = 1};
        announcer_answer(sender->announcer, &entry, context->sequence);
        return 1;
    }

    uint64_t end =
        min64(need->block + min64(need->blocks, MAX_BLOCKS_A_REPORT), blocks_sent(sender, object));
    for (uint32_t block = need->block; block < end; block++)
        if (!repair_add(sender->repair, object, block, need->count, context))
            sender->host.notice(sender->host.context,
                                &(struct notice){NOTICE_REPAIR_EXHAUSTED, peer->address,
                                                 .name = object->entry.path,
                                                 .receiver = peer->name});
    sender->must_plan = true;
    return need->blocks;
}

static void answer_needs(struct sender *sender, const struct report *report,
                         const struct peer_status *peer, const struct poll_record *poll)
{
    struct repair_context context = {
        .receiver = report->id,
        .expected = peer->expected,
        .sets_pace = peer->sets_pace,
        .loss = peer->loss,
        .limit = peer->limit,
        .sequence = poll->sequence,
        .missed_before = peer->missed_before,
        .alone = sender->receivers.receiving + sender->receivers.absent <= 1 &&
                 sender->config.tuning.loss == 0,
        .link_idle = transmit_queue_pass_is_idle(&sender->queue),
    };
    struct reader reader = reader_of(report->needs);
    struct need need;
    for (uint32_t blocks = 0; blocks < MAX_BLOCKS_A_REPORT && need_read(&reader, &need);) {
        if (need.kind == NEED_SYMBOLS)
            blocks += answer_symbols(sender, &need, peer, &context);
        else
            announcer_answer(sender->announcer, &need, poll->sequence);
    }
}

void sender_input(struct sender *sender, uint64_t arrival, const struct address *from,
                  uint8_t *datagram, size_t size)
{
    struct report report;
    struct statement statement;
    bool sound = read_report(sender, &report, &statement, datagram, size);
    struct report_arrival how = {
        .time = arrival,
        .from = from,
        .poll = sound ? poller_recall(&sender->poller, report.poll) : NULL,
        .counted = sound ? poller_recall(&sender->poller, report.counted_poll) : NULL,
        .retired = {sender->catalog.first_toi, offer_oldest_toi(sender->offer)},
        .frontier = sender->queue.frontier,
    };
    struct peer_status peer;
    bool heard =
        how.poll && how.counted && peer_table_hear(sender->peers, &report, &statement, &how, &peer);
    sender->counters[heard ? COUNT_REPORTS_RECEIVED : COUNT_REPORTS_DROPPED]++;
    if (!heard)
        return;

    poller_acknowledge(&sender->poller, &report);
    sender_account_warn(sender->account, &peer, &statement);
    if (report.final || statement.quit ||
        (peer.state == PEER_RECEIVING && !sender->receivers.receiving))
        poller_hurry(&sender->poller);
    if (peer.state != PEER_RECEIVING)
        return;
    raise_burst(sender, &report, arrival);
    if (offer_hear(sender->offer, &report, &peer))
        answer_needs(sender, &report, &peer, how.poll);
}

void sender_bounced(struct sender *sender, uint64_t now, struct span datagram, enum cause cause)
{
    uint64_t sequence = bounces_find_sequence(&sender->bounces, datagram, sender->sequence);
    bounces_add(&sender->bounces, now, sequence, announcer_covered_toi(sender->announcer), cause);
}

/* Before each poll: whom to wait for, and whether the session is over */

/* Some receiver, known or expected, has yet to say that it has all that was sent. */
static bool awaits_confirmation(const struct sender *sender)
{
    const struct peer_summary *receivers = &sender->receivers;
    return receivers->absent || receivers->done_toi < sender->catalog.next_toi ||
           (sender->catalog.has_ended && receivers->receiving);
}

/* Sending stops early if it can serve nobody, unless it was asked for on behalf of the silent. */
static bool is_redundant(const struct sender *sender)
{
    const struct sender_config *config = &sender->config;
    const struct peer_summary *receivers = &sender->receivers;
    if (!config->expect_count)
        return false;
    if (is_endless_carousel(config))
        return receivers->confirmed &&
               (transmit_queue_round(&sender->queue) > 2 || config->tuning.loss == 0);
    bool none_will_return =
        config->linger == NEVER || (!config->watches && receivers->quit && !receivers->given_up);
    bool deserted = none_will_return && !receivers->receiving && !receivers->absent;
    return config->rounds == 1 && config->tuning.loss == 0 && !config->outage &&
           (receivers->confirmed || deserted);
}

static bool is_over(const struct sender *sender, bool all_sent, uint64_t now)
{
    const struct peer_summary *receivers = &sender->receivers;
    if (!all_sent && !is_redundant(sender))
        return false;

    /* Whatever reports claim, nobody can still be at work on what left so long ago. One timeout
     * more lets those who are stuck be given up, and named, first. */
    uint64_t grace = peer_grace_period(poller_cycle(&sender->poller));
    if (now > sender->last_busy + (BUSY_TIMEOUTS + 1) * max64(sender->config.timeout, grace))
        return true;
    if (!sender->config.expect_count)
        return !receivers->receiving && !poller_is_probing(&sender->poller) &&
               !announcer_is_busy(sender->announcer) &&
               (receivers->complete || now >= sender->last_busy + bounces_delay(&sender->bounces));
    if (!receivers->confirmed)
        return !receivers->awaited && !receivers->absent;
    return !receivers->receiving || now > sender->confirmed_since + grace;
}

static uint64_t since(uint64_t before, bool holds, uint64_t now)
{
    return holds ? min64(before, now) : NEVER;
}

static void renew_repair(struct sender *sender, uint64_t now)
{
    if (!sender->config.watches || now < sender->repair_renewed_at + REPAIR_RENEWAL)
        return;
    sender->repair_renewed_at = now;
    repair_renew(sender->repair);
    announcer_renew_answers(sender->announcer);
}

static void begin_closing(struct sender *sender)
{
    uint32_t copies = (uint32_t)max64(protection_copies(sender->config.tuning.loss),
                                      max64(sender->burst + 1, MIN_CLOSES));
    sender->closing = true;
    sender->late_closes = sender->config.outage ? copies : 0;
    sender->closes_left = copies + sender->late_closes;
    sent_list_end(sender->sent_list);
}

static void update_session(struct sender *sender, uint64_t now)
{
    bool pass_idle = transmit_queue_pass_is_idle(&sender->queue);
    struct peer_conditions conditions = {
        .now = now,
        .cycle = poller_cycle(&sender->poller),
        .roll_call_since = sender->roll_call_since,
        .frontier_toi = sender->queue.frontier.toi,
        .serving_all = pass_idle && !sender->catalog.digests_awaited,
        .lasting = !sender->catalog.has_ended && sender->config.linger != NEVER,
    };
    sender->receivers = peer_table_check(sender->peers, &conditions);

    bool steering = !sender->config.tuning.rate && !transmit_queue_is_idle(&sender->queue);
    bool roll_call = steering || (pass_idle && awaits_confirmation(sender));
    sender->roll_call_since = since(sender->roll_call_since, roll_call, now);
    sender->confirmed_since = since(sender->confirmed_since, sender->receivers.confirmed, now);
    rate_check_silence(&sender->control, now, peer_grace_period(conditions.cycle) / 2);
    if (now > sender->burst_raised_at + BURST_MEMORY)
        sender->burst = sender->config.inp;
    renew_repair(sender, now);
    offer_update(sender->offer, now);

    bool all_sent =
        sender->catalog.has_ended && conditions.serving_all && announcer_is_done(sender->announcer);
    if (is_over(sender, all_sent, now))
        begin_closing(sender);
}

/* Datagrams */

/* A packet that closes the session, and has no payload, has no TOI (RFC 6726, section 3.1). */
static void write_poll(struct sender *sender, struct writer *writer, uint64_t now)
{
    const struct peer_summary *receivers = &sender->receivers;
    bool idle = transmit_queue_is_idle(&sender->queue);
    bool steering = !sender->config.tuning.rate && !idle && receivers->receiving;
    const struct rate_limit *limit = rate_lowest_limit(&sender->control);
    bool lingering =
        sender->catalog.objects.count && sender->config.linger != NEVER && receivers->present;
    struct poll poll = {
        .expecting = sender->config.expect_count,
        .roll_call = sender->roll_call_since != NEVER,
        .final =
            sender->catalog.has_ended && sender->queue.frontier.toi == sender->catalog.next_toi,
        .frontier = sender->queue.frontier,
        .priority_toi = transmit_queue_priority_toi(&sender->queue),
        .limiter = steering && limit && sender->poller.turns > 1 ? (uint32_t)limit->receiver : 0,
    };
    offer_describe(sender->offer, &poll);
    struct poll_conditions conditions = {
        .rate = current_rate(sender),
        .datagram_size = sender->config.mtu,
        .receivers = receivers->receiving + receivers->absent,
        .timeout = sender->config.timeout,
        .steering = steering,
        .eager = steering && rate_is_climbing(&sender->control),
        .dormant = idle && !sender->catalog.has_ended && !lingering && !awaits_confirmation(sender),
    };
    struct poll_record record = {now,
                                 sender->counters[COUNT_BYTES_SENT],
                                 sender->sequence,
                                 pacer_idle_time(&sender->pacer, now),
                                 (double)conditions.rate,
                                 .fell_at = sender->control.fell_at};
    poller_issue(&sender->poller, &poll, &record, &conditions);

    uint8_t content[POLL_BASE_SIZE + POLL_MAX_ACKS * POLL_ACK_SIZE + POLL_TRAILER_SIZE] = {0};
    struct writer content_writer = writer_of(content, sizeof content);
    poll_write(&content_writer, &poll);

    struct packet header = sender->header;
    header.sequence = (uint32_t)sender->sequence;
    header.checked = true;
    header.close_session = sender->closing;
    header.has_toi = !sender->closing;
    header.poll = (struct span){
        content, max64(content_writer.size, conditions.dormant ? DORMANT_POLL_SIZE : 0)};
    lct_write(writer, &header);
    lct_set_check(writer->start, writer->size);
}

/* An ALC packet (RFC 5775, section 4.1). */
static void write_symbols(const struct sender *sender, struct writer *writer,
                          const struct packet_symbols *packet)
{
    const struct oti *oti = &packet->object->fec.oti;
    struct packet header = sender->header;
    header.sequence = (uint32_t)sender->sequence;
    header.codepoint = oti->scheme->encoding_id;
    header.has_toi = true;
    header.toi = packet->object->tois.first + packet->block / oti->scheme->max_blocks;
    lct_write(writer, &header);
    payload_id_write(writer, oti->scheme,
                     (struct payload_id){packet->block % oti->scheme->max_blocks, packet->esi});

    /* Receivers of the uncoded scheme expect the file's last symbol without its padding (RFC 5445,
     * section 3.2.2.2). */
    uint64_t size = (uint64_t)packet->count * oti->partition.symbol_size;
    if (oti->scheme->encoding_id == FEC_NO_CODE) {
        uint64_t symbol =
            freshet_partition_first_symbol(&oti->partition, packet->block) + packet->esi;
        size = min64(size, oti->partition.length - symbol * oti->partition.symbol_size);
    }
    write_bytes(writer, packet->symbols, size);
    assert(!writer->overrun);
}

static void plan(struct sender *sender, uint64_t now)
{
    sender->must_plan = false;
    transmit_queue_plan(&sender->queue, current_rate(sender), sender->burst, now);
}

static void note_sent(struct sender *sender, uint64_t now)
{
    for (const struct object *object;
         (object = catalog_next_sent(&sender->catalog, sender->queue.frontier.toi, now,
                                     sender->sequence));) {
        if (!object->entry.withdrawn)
            sender->counters[COUNT_FILES_SENT] += entry_file_count(&object->entry);
    }
}

/* Announcements go before data. False if neither is ready. */
static bool write_content(struct sender *sender, struct writer *writer, uint64_t now)
{
    struct transmit_queue *queue = &sender->queue;
    announcer_tick(sender->announcer, now);
    while (!announcer_is_busy(sender->announcer)) {
        struct packet_symbols packet;
        struct interval begun;
        switch (transmit_queue_next(queue, now, sender->sequence, &packet, &begun)) {
        case TRANSMIT_NOTHING:
            return false;
        case TRANSMIT_REPAIR:
            sender->counters[COUNT_SYMBOLS_REQUESTED] += packet.count;
            sender->pace = repair_latest_pace(sender->repair);
            __attribute__((fallthrough));
        case TRANSMIT_PASS:
            write_symbols(sender, writer, &packet);
            return true;
        case TRANSMIT_ANNOUNCE:
            announcer_begin(sender->announcer, begun);
            bounces_begin_round(&sender->bounces, begun, now);
            break;
        case TRANSMIT_ADVANCED:
            note_sent(sender, now);
            announcer_remind(sender->announcer, queue->current_toi, now, sender->sequence);
            plan(sender, now);
        }
    }
    if (!announcer_write(sender->announcer, writer, sender->burst, now, sender->sequence))
        return false;
    lct_set_check(writer->start, writer->size);
    return true;
}

/* A poll must not vouch for an announcement that is still on its way out. */
static bool is_poll_due(const struct sender *sender, uint64_t now)
{
    uint64_t slack = announcer_is_busy(sender->announcer) ? sender->poller.interval : 0;
    return now >= sender->poller.due + slack;
}

/* Its pages begin after a poll, one behind another, and never inside an announcement. */
static void tick_sent_list(struct sender *sender, uint64_t now)
{
    if (!announcer_is_busy(sender->announcer))
        sent_list_tick(sender->sent_list, now, current_rate(sender));
}

static bool write_sent_list(struct sender *sender, struct writer *writer, uint64_t now)
{
    if (!sent_list_write(sender->sent_list, writer, sender->sequence))
        return false;
    lct_set_check(writer->start, writer->size);
    tick_sent_list(sender, now);
    return true;
}

/* Nothing else may come in between, or a receiver that has closed would take it for a new session.
 */
static bool write_close(struct sender *sender, struct writer *writer, uint64_t now)
{
    if (now < sender->next_close_at)
        return false;
    write_poll(sender, writer, now);
    if (--sender->closes_left == sender->late_closes)
        sender->next_close_at = now + outage_spacing(&sender->config);
    return true;
}

static bool write_datagram(struct sender *sender, struct writer *writer, uint64_t now)
{
    if (!sender->closing && is_poll_due(sender, now)) {
        update_session(sender, now);
        tick_sent_list(sender, now);
        if (!sender->closing) {
            write_poll(sender, writer, now);
            return true;
        }
    }
    if (sent_list_is_busy(sender->sent_list))
        return write_sent_list(sender, writer, now);
    if (sender->closing)
        return write_close(sender, writer, now);
    bool sending = write_content(sender, writer, now);
    bool idle = !sending && transmit_queue_is_idle(&sender->queue);

    /* Receivers should hear soon that the flow has begun, or has ended. */
    if (sender->was_sending ? idle : sending) {
        sender->was_sending = sending;
        poller_hurry(&sender->poller);
    }
    if (idle)
        pacer_rest(&sender->pacer);
    else
        sender->last_busy = now;
    return sending;
}

size_t sender_next(struct sender *sender, uint64_t now, uint8_t *datagram)
{
    if (sender_finished(sender))
        return 0;
    if (!sender->closing && (sender->must_plan || now >= transmit_queue_deadline(&sender->queue)))
        plan(sender, now);

    struct seal *seal = sender->config.seal;
    struct writer writer = writer_of(datagram + (seal ? SEAL_HEADER_SIZE : 0), sender->room);
    sender->pace = INFINITY;
    if (!pacer_allows(&sender->pacer, now) || !write_datagram(sender, &writer, now))
        return 0;
    size_t size = seal ? seal_close(seal, datagram, writer.size) : writer.size;

    size_t on_wire = size + sender->config.ip_overhead;
    uint64_t rate = (uint64_t)fmin(sender->pace, (double)current_rate(sender));
    pacer_spend(&sender->pacer, now, on_wire, rate, !sender->config.tuning.rate);
    if (!sender->was_sending) /* a poll does not end a rest */
        pacer_rest(&sender->pacer);
    sender->counters[COUNT_BYTES_SENT] += on_wire;
    sender->counters[COUNT_PACKETS_SENT]++;
    sender->sequence++;
    return size;
}

uint64_t sender_deadline(const struct sender *sender)
{
    if (sender_finished(sender))
        return NEVER;
    uint64_t paced = pacer_deadline(&sender->pacer);
    if (sender->closing)
        return max64(paced, sender->next_close_at);
    if (sender->must_plan)
        return 0;
    if (announcer_is_busy(sender->announcer) || sent_list_is_busy(sender->sent_list) ||
        transmit_queue_is_ready(&sender->queue))
        return paced;
    uint64_t repeat =
        min64(transmit_queue_deadline(&sender->queue), announcer_deadline(sender->announcer));
    return max64(paced, min64(sender->poller.due, repeat));
}

bool sender_finished(const struct sender *sender)
{
    return sender->closing && !sender->closes_left;
}

/* Beginning and end */

struct sender *sender_new(const struct sender_config *config, const struct sender_host *host,
                          uint64_t now)
{
    struct sender *sender = calloc(1, sizeof *sender);
    if (!sender)
        return NULL;
    sender->config = *config;
    sender->config.timeout += config->outage;
    sender->host = *host;
    sender->protection = (struct protection){
        .scheme = scheme_by_name(freshet_code_name(config->code)),
        .code = config->code,
        .source_first = config->rounds == 1 && freshet_code_is_systematic(config->code),
        .on_demand = config->rounds == 1 && config->tuning.loss == 0 && !config->outage,
        .interleaved = outage_needs_interleaving(config),
    };

    /* TOIs from a random start keep a session apart from an earlier one, or a replay of one. */
    uint64_t random = config->seed;
    sender->header =
        (struct packet){.tsi = config->tsi, .incarnation = (uint32_t)random_next(&random)};
    bool apart = config->tsi_reused || config->signing_key;
    uint64_t first_toi = 1 + (apart ? random_next(&random) >> 33 : 0);
    sender->room = config->mtu - config->ip_overhead - (config->seal ? SEAL_OVERHEAD : 0);
    sender->last_busy = sender->repair_renewed_at = now;
    sender->burst = config->inp;
    sender->receivers.absent = config->expect_count;
    sender->receivers.confirmed = sender->receivers.present = !config->expect_count;
    sender->roll_call_since = sender->confirmed_since = NEVER;

    struct packet poll = sender->header;
    poll.has_toi = poll.checked = true;
    poller_init(&sender->poller, now, config->expect_count,
                sender->room - lct_header_size(&poll) - POLL_EXTENSION_OVERHEAD);
    catalog_init(&sender->catalog, &sender->config, &sender->protection, first_toi, now);
    bounces_init(&sender->bounces, &sender->catalog);
    sender->repair = repair_new(&sender->config);
    bool has_queue =
        transmit_queue_init(&sender->queue, &sender->catalog, &sender->host, sender->repair);
    rate_init(&sender->control, now);
    pacer_init(&sender->pacer, now);
    sender->fdt_encoder = fdt_encoder_new(&sender->config, &sender->header, sender->room);
    sender->announcer = announcer_new(&sender->catalog, sender->fdt_encoder);
    sender->sent_list = sent_list_new(&sender->catalog, &sender->host, sender->fdt_encoder, now);
    sender->peers = peer_table_new(&sender->config, &sender->host, &sender->control, now);
    sender->account =
        sender_account_new(&sender->catalog, &sender->host, sender->peers, sender->counters);
    sender->offer = offer_new(
        &(struct offer_parts){&sender->config, &sender->receivers, &sender->queue, &sender->poller,
                              &sender->bounces, &sender->host, &sender->catalog, sender->announcer,
                              sender->sent_list, sender->repair, sender->account});
    if (!has_queue || !sender->offer || !sender->repair || !sender->fdt_encoder ||
        !sender->announcer || !sender->sent_list || !sender->peers || !sender->account ||
        !sender->protection.scheme) {
        sender_free(sender);
        return NULL;
    }
    sender_tune(sender, &config->tuning);
    return sender;
}

void sender_conclude(struct sender *sender, uint64_t now)
{
    if (sender->offer)
        offer_retire_all(sender->offer, now);
    if (sender->account)
        sender_account_close(sender->account);
}

void sender_free(struct sender *sender)
{
    if (!sender)
        return;
    sender_conclude(sender, 0);
    free(sender->offer);
    transmit_queue_clear(&sender->queue);
    repair_free(sender->repair);
    catalog_clear(&sender->catalog);
    announcer_free(sender->announcer);
    sent_list_free(sender->sent_list);
    fdt_encoder_free(sender->fdt_encoder);
    sender_account_free(sender->account);
    peer_table_free(sender->peers);
    free(sender);
}

void sender_tune(struct sender *sender, const struct sender_tuning *tuning)
{
    sender->config.tuning = *tuning;
    sender->protection.loss = tuning->loss;
    rate_set_bounds(&sender->control, tuning->min_rate, tuning->max_rate);
}

/* Progress */

void sender_progress(const struct sender *sender, struct sender_progress *progress)
{
    const struct catalog *catalog = &sender->catalog;
    const struct object *current = deque_find(&catalog->objects, sender->queue.current_toi);
    bool sending = current && !transmit_queue_pass_is_idle(&sender->queue);
    uint64_t round = transmit_queue_round(&sender->queue);
    *progress = (struct sender_progress){
        .counters = sender->counters,
        .account = sender_account_totals(sender->account),
        .tsi = sender->header.tsi,
        .rate = current_rate(sender),
        .round = is_endless_carousel(&sender->config) ? round : min64(round, sender->config.rounds),
        .files = catalog->files,
        .bytes = catalog->bytes,
        .totals_known = catalog->has_ended,
        .bytes_done = min64(transmit_queue_bytes_done(&sender->queue), catalog->bytes),
        .path = sending ? current->entry.path : NULL,
        .receivers = sender->receivers.heard,
        .absent = sender->receivers.absent,
        .confirmed = sender->receivers.complete,
        .expectation_met = sender->receivers.confirmed,
    };
}

void sender_visit_peers(const struct sender *sender, peer_callback *callback, void *context)
{
    peer_table_list(sender->peers, sender->catalog.next_toi, callback, context);
}
