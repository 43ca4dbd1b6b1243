/* What the sender puts on the wire. */
#include <stdlib.h>

#include "proto/send/state.h"

enum {
    POLL_EXTENSION_OVERHEAD = 4,

    /* A newcomer may answer with a quarter of what it has heard, and must not wait for several
     * polls where they are rare. This fits the least MTU, also when sealed. */
    DORMANT_POLL_SIZE = 440,
};

struct sender *sender_new(const struct sender_config *config, const struct sender_host *host,
                          uint64_t now)
{
    struct sender *sender = calloc(1, sizeof *sender);
    if (!sender)
        return NULL;
    sender->config = *config;
    sender->host = *host;
    config = &sender->config;
    host = &sender->host;

    /* TOIs from a random start keep a run apart from an earlier one, or from a replay of one. */
    uint64_t random = config->seed;
    sender->header = (struct packet){.tsi = config->tsi, .run = (uint32_t)random_next(&random)};
    bool apart = config->tsi_reused || config->signing_key;
    uint64_t first_toi = 1 + (apart ? random_next(&random) >> 33 : 0);
    sender->next_toi = sender->sent_toi = first_toi;
    sender->room = config->mtu - config->ip_overhead - (config->seal ? SEAL_OVERHEAD : 0);
    sender->last_content = now;
    sender->roll_call_since = sender->all_sent_at = sender->confirmed_at = NEVER;

    struct packet poll = sender->header;
    poll.has_toi = poll.checked = true;
    poller_init(&sender->poller, now, config->expect_count,
                sender->room - lct_header_size(&poll) - POLL_EXTENSION_OVERHEAD);
    schedule_init(&sender->schedule, config, host, &sender->objects, first_toi);
    rate_init(&sender->control, now);
    pacer_init(&sender->pacer, now);
    if (!announcer_init(&sender->announcer, config, &sender->objects, &sender->header, sender->room,
                        first_toi, now) ||
        !audience_init(&sender->audience, config, host, now) ||
        !sender->schedule.protection.scheme) {
        sender_free(sender);
        return NULL;
    }
    sender_tune(sender, &config->tuning);
    return sender;
}

void sender_free(struct sender *sender)
{
    if (!sender)
        return;
    catalog_clear(sender);
    schedule_clear(&sender->schedule);
    announcer_clear(&sender->announcer);
    audience_clear(&sender->audience);
    free(sender);
}

void sender_tune(struct sender *sender, const struct sender_tuning *tuning)
{
    sender->config.tuning = *tuning;
    sender->schedule.protection.loss = sender->announcer.loss = tuning->loss;
    rate_set_bounds(&sender->control, tuning->min_rate, tuning->max_rate);
    pacer_set_adaptive(&sender->pacer, !tuning->rate);
}

static uint64_t sender_rate(const struct sender *sender)
{
    uint64_t fixed = sender->config.tuning.rate;
    return fixed ? fixed : (uint64_t)sender->control.rate;
}

void sender_filled(struct sender *sender, struct stripe *stripe)
{
    (void)sender;
    lane_filled(stripe);
}

static void write_poll(struct sender *sender, struct writer *writer, uint64_t now)
{
    const struct standing *standing = &sender->audience.standing;
    bool idle = schedule_is_idle(&sender->schedule);
    bool lingering = sender->objects.count && sender->config.linger != NEVER && standing->present;
    struct poll poll = {
        .expecting = sender->config.expect_count,
        .roll_call = sender->roll_call_since != NEVER,
        .final = sender->files_ended && sender->schedule.frontier.toi == sender->next_toi,
        .oldest_toi = catalog_oldest_toi(sender),
        .frontier = sender->schedule.frontier,
    };
    struct poll_conditions conditions = {
        .rate = sender_rate(sender),
        .datagram_size = sender->config.mtu,
        .receivers = standing->receiving + standing->absent,
        .timeout = sender->config.timeout,
        .eager = !sender->config.tuning.rate && !idle && standing->receiving &&
                 rate_is_climbing(&sender->control),
        .dormant =
            idle && !sender->files_ended && !lingering && !review_awaits_confirmation(sender),
    };
    struct poll_record record = {now, sender->counters[COUNT_BYTES_SENT], sender->sequence};
    poller_issue(&sender->poller, &poll, &record, &conditions);

    uint8_t content[POLL_BASE_SIZE + POLL_MAX_ACKS * POLL_ACK_SIZE] = {0};
    struct writer content_writer = writer_of(content, sizeof content);
    poll_write(&content_writer, &poll);

    struct packet packet = sender->header;
    packet.sequence = (uint32_t)sender->sequence;
    packet.checked = true;
    packet.close_session = sender->closing;
    packet.has_toi = !sender->closing;
    packet.poll = (struct span){
        content, max64(content_writer.size, conditions.dormant ? DORMANT_POLL_SIZE : 0)};
    lct_write(writer, &packet);
    lct_set_check(writer->start, writer->size);
}

static void write_parcel(const struct sender *sender, struct writer *writer,
                         const struct parcel *parcel)
{
    const struct oti *oti = &parcel->object->cut.oti;
    struct packet packet = sender->header;
    packet.sequence = (uint32_t)sender->sequence;
    packet.codepoint = oti->scheme->encoding_id;
    packet.has_toi = true;
    packet.toi = parcel->object->tois.first + parcel->block / oti->scheme->max_blocks;
    lct_write(writer, &packet);
    payload_id_write(writer, oti->scheme,
                     (struct payload_id){parcel->block % oti->scheme->max_blocks, parcel->esi});

    /* Receivers of the uncoded scheme expect the file's last symbol without its padding. */
    uint64_t size = (uint64_t)parcel->count * oti->partition.symbol_size;
    if (oti->scheme->encoding_id == FEC_NO_CODE) {
        uint64_t symbol =
            freshet_partition_first_symbol(&oti->partition, parcel->block) + parcel->esi;
        size = min64(size, oti->partition.length - symbol * oti->partition.symbol_size);
    }
    write_bytes(writer, parcel->symbols, size);
}

static void plan(struct sender *sender)
{
    sender->must_plan = false;
    schedule_plan(&sender->schedule, sender_rate(sender), sender->announcer.burst);
}

/* Announcements go before data. False if neither is ready. */
static bool write_content(struct sender *sender, struct writer *writer, uint64_t now)
{
    struct schedule *schedule = &sender->schedule;
    while (!announcer_is_busy(&sender->announcer)) {
        struct parcel parcel;
        struct interval begun;
        enum schedule_step step = schedule_next(schedule, sender->sequence, &parcel, &begun);
        if (step == SCHEDULE_NOTHING)
            return false;
        if (step == SCHEDULE_ANNOUNCE) {
            announcer_begin(&sender->announcer, begun);
        } else if (step == SCHEDULE_ADVANCED) {
            catalog_mark_sent(sender, now);
            announcer_remind(&sender->announcer, schedule->current_toi, now, sender->sequence);
            plan(sender);
        } else {
            sender->counters[COUNT_SYMBOLS_REQUESTED] += step == SCHEDULE_REPAIR ? parcel.count : 0;
            write_parcel(sender, writer, &parcel);
            return true;
        }
    }
    if (!announcer_write(&sender->announcer, writer, now, sender->sequence))
        return false;
    lct_set_check(writer->start, writer->size);
    return true;
}

/* A poll must not vouch for an announcement that is still on its way out. */
static bool is_poll_due(const struct sender *sender, uint64_t now)
{
    uint64_t slack = announcer_is_busy(&sender->announcer) ? sender->poller.interval : 0;
    return now >= sender->poller.due + slack;
}

static bool write_datagram(struct sender *sender, struct writer *writer, uint64_t now)
{
    if (!sender->closing && !is_poll_due(sender, now)) {
        bool sending = write_content(sender, writer, now);
        bool idle = !sending && schedule_is_idle(&sender->schedule);
        if (sending ? !sender->was_sending : idle && sender->was_sending)
            poller_hurry(&sender->poller);
        sender->was_sending = sending || (sender->was_sending && !idle);
        if (idle)
            pacer_rest(&sender->pacer);
        else
            sender->last_content = now;
        return sending;
    }
    if (!sender->closing)
        review_session(sender, now);
    write_poll(sender, writer, now);
    sender->closes_left -= sender->closing;
    return true;
}

size_t sender_next(struct sender *sender, uint64_t now, uint8_t *datagram)
{
    if (sender_finished(sender))
        return 0;
    if (sender->must_plan && !sender->closing)
        plan(sender);

    struct seal *seal = sender->config.seal;
    struct writer writer = writer_of(datagram + (seal ? SEAL_HEADER_SIZE : 0), sender->room);
    if (!pacer_allows(&sender->pacer, now) || !write_datagram(sender, &writer, now))
        return 0;
    size_t size = seal ? seal_close(seal, datagram, writer.size) : writer.size;

    size_t on_wire = size + sender->config.ip_overhead;
    pacer_spend(&sender->pacer, now, on_wire, sender_rate(sender));
    sender->control.step_bytes += on_wire;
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
        return paced;
    if (sender->must_plan)
        return 0;
    if (announcer_is_busy(&sender->announcer) || schedule_is_ready(&sender->schedule))
        return paced;
    return max64(paced, sender->poller.due);
}

bool sender_finished(const struct sender *sender)
{
    return sender->closing && !sender->closes_left;
}

void sender_progress(const struct sender *sender, struct sender_progress *progress)
{
    const struct schedule *schedule = &sender->schedule;
    const struct object *current = deque_find(&sender->objects, schedule->current_toi);
    uint64_t rounds = sender->config.rounds;
    *progress = (struct sender_progress){
        .counters = sender->counters,
        .tsi = sender->header.tsi,
        .rate = sender_rate(sender),
        .round = rounds ? min64(schedule->pass.round, rounds) : schedule->pass.round,
        .files = sender->files,
        .bytes = sender->bytes,
        .bytes_done = min64(schedule->bytes_done, sender->bytes),
        .path = current && !schedule_pass_is_idle(schedule) ? current->entry.path : NULL,
        .receivers = sender->audience.standing.heard,
        .confirmed = sender->audience.standing.complete,
        .expectation_met = sender->audience.standing.confirmed,
    };
}

void sender_visit_peers(const struct sender *sender,
                        void (*visit)(void *context, const struct peer_progress *peer),
                        void *context)
{
    audience_visit(&sender->audience, sender->next_toi, visit, context);
}
