#include "proto/receive/session.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/receive/fdt_receiver.h"
#include "proto/receive/replay_window.h"
#include "proto/receive/statement_builder.h"

#define MAX_IDLE_PAUSE (5 * SECOND)
#define CHECK_INTERVAL SECOND
#define URGENT_CHECK_INTERVAL (20 * MILLISECOND)

/* By then a sender that hears reports has shown it. */
#define TIME_TO_BE_HEARD (3 * SECOND)

/* For packets that the closing one has overtaken. */
#define CLOSING_GRACE (100 * MILLISECOND)

enum session_state {
    SESSION_ACTIVE,
    SESSION_ENDING,
    SESSION_ENDED,
};

struct session {
    const struct receiver_env *env;
    const struct transfer_totals *totals;
    struct session_id id;

    struct fdt_receiver *fdt_receiver; /* NULL once it has ended */
    struct hold_queue held;
    struct session_account *account;
    const struct session_totals *endings;
    struct toi_table *table;
    const struct toi_summary *objects;
    struct statement_builder builder;
    struct reporter *reporter;
    const struct reporter_summary *feedback;

    bool checked; /* its control packets have EXT_CHECK: a CRC and the sender's incarnation */
    uint32_t incarnation;
    bool accepted;
    bool output_is_taken;
    bool was_finished; /* by an earlier process, so it is only waited out */
    const char *last_refusal;
    enum cause quit; /* what the sender is told, while it holds */

    enum session_state state;
    enum session_result result;
    bool timed_out;
    const char *why_ended;
    uint64_t outage; /* that its sender provides for */
    uint64_t began;
    uint64_t last_heard;
    uint64_t ending_at;
    uint64_t check_at;      /* of its files */
    uint64_t fetches_ended; /* as far as it has seen */

    bool may_be_replaced;       /* by a newer session of its host */
    uint64_t awaiting_deferred; /* since when, or 0 */

    bool is_late;                  /* the latest packet, by its seal */
    struct replay_window window[]; /* one, under a seal */
};

static void notify(const struct session *session, enum notice_kind kind, const char *why)
{
    env_notify(session->env, &session->id, (struct notice){kind, .why = why});
}

/* FDT instances */

static void refuse_fdt(void *context, const char *why, enum cause cause)
{
    struct session *session = context;
    if (!session->accepted)
        session->quit = cause;
    session->env->counters[COUNT_FDTS_REFUSED]++;
    if (why != session->last_refusal)
        notify(session, NOTICE_FDT_REFUSED, why);
    session->last_refusal = why;
}

static const char *why_misplaced(const struct session *session, const struct fdt *fdt, bool checked)
{
    const struct toi_summary *objects = session->objects;
    if (fdt->first_toi && !checked)
        return "its packets have lost their checksums";
    if (session->accepted &&
        (fdt->first_toi != objects->first_toi ||
         (fdt->end_toi && objects->end_toi && fdt->end_toi != objects->end_toi)))
        return "it belongs to another run of the sender";
    if (!session->accepted && session->output_is_taken)
        return "standard output already carries another session";
    return NULL;
}

static bool is_unheard(const struct session *session)
{
    const struct receiver_env *env = session->env;
    return env->config.silent ||
           (!session->feedback->heard && env->now > session->began + TIME_TO_BE_HEARD);
}

/* A sender that expects receivers keeps its files until their reports get through. */
static bool can_ask(const struct session *session)
{
    return !is_unheard(session) ||
           (!session->env->config.silent && session->feedback->poll.expecting);
}

/* A watching sender announces a file once, unless it is asked or waits for somebody. */
static bool is_out_of_reach(const struct session *session)
{
    const struct reporter_summary *feedback = session->feedback;
    return session->objects->run == RUN_ENDLESS && feedback->polled && !feedback->poll.expecting &&
           is_unheard(session);
}

static bool take_fdt(void *context, const struct fdt *fdt, uint32_t instance_id, bool checked)
{
    struct session *session = context;
    const char *why = why_misplaced(session, fdt, checked);
    if (why) {
        refuse_fdt(session, why, CAUSE_NONE);
        return false;
    }
    if (!session->accepted) {
        if (fdt->first_toi && !session_account_begin(session->account, fdt, session->incarnation))
            return false;
        session->accepted = true;
        session->quit = CAUSE_NONE;
        session->env->counters[COUNT_SESSIONS]++;
        notify(session, NOTICE_SESSION_BEGAN, NULL);
    }
    session->outage = fdt->outage;
    return toi_table_add_fdt(session->table, fdt, instance_id, session->incarnation) &&
           toi_table_add_sent(session->table, fdt, is_out_of_reach(session));
}

/* The session */

struct session *session_new(const struct receiver_env *env, struct transfer_table *transfers,
                            struct session_id id)
{
    struct session *session =
        calloc(1, sizeof *session + (env->config.seal ? sizeof *session->window : 0));
    if (!session)
        return NULL;
    *session = (struct session){
        .env = env,
        .totals = transfer_table_totals(transfers),
        .id = id,
        .fdt_receiver = fdt_receiver_new(env, (struct fdt_consumer){session, take_fdt, refuse_fdt}),
        .held.memory = env->memory,
        .account = session_account_new(env, &session->id),
        .reporter = reporter_new(env, &session->id),
        .began = env->now,
    };
    session->table = toi_table_new(env, &session->id, transfers, &session->held, session->account);
    if (!session->fdt_receiver || !session->account || !session->table || !session->reporter) {
        session_free(session, NULL);
        return NULL;
    }
    session->builder =
        (struct statement_builder){session->account, session->table, .totals = session->totals};
    session->endings = session_account_totals(session->account);
    session->objects = toi_table_summary(session->table);
    session->feedback = reporter_summary(session->reporter);
    return session;
}

static void drop_packets(struct session *session)
{
    hold_queue_clear(&session->held);
    fdt_receiver_free(session->fdt_receiver);
    session->fdt_receiver = NULL;
}

static void flush_misses(struct session *session)
{
    struct miss_list *misses = session_account_misses(session->account);
    if (misses)
        miss_list_flush(misses);
}

static bool is_watching(const struct session *session)
{
    return session->objects->run == RUN_ENDLESS && !session->objects->end_toi;
}

void session_free(struct session *session, const char *why)
{
    if (why && session->accepted && session->state != SESSION_ENDED) {
        /* Any other sender that begins anew offers its files again. */
        if (is_watching(session) && !session->feedback->heard)
            toi_table_give_up(session->table, session->feedback->poll.frontier.toi);
        flush_misses(session);
        session_account_abandon_stream(session->account);
        notify(session, NOTICE_SESSION_ENDED, why);
    }
    drop_packets(session);
    toi_table_free(session->table);
    session_account_free(session->account);
    free(session->reporter);
    free(session);
}

static bool is_from_host(const struct session *session, const struct session_id *id)
{
    return memcmp(session->id.source.ip, id->source.ip, sizeof id->source.ip) == 0;
}

bool session_has_id(const struct session *session, const struct session_id *id)
{
    return session->id.tsi == id->tsi &&
           (session->env->config.seal ? memcmp(session->id.salt, id->salt, sizeof id->salt) == 0
                                      : is_from_host(session, id));
}

struct session_status session_status(const struct session *session)
{
    bool holds_packets = !hold_queue_is_empty(&session->held);
    return (struct session_status){
        .result = session->result,
        .accepted = session->accepted,
        .ended = session->state == SESSION_ENDED,
        .timed_out = session->timed_out,
        .is_idle = session->was_finished ||
                   (session->state == SESSION_ACTIVE && session->feedback->polled &&
                    !session->accepted && !session->last_refusal && !holds_packets),
        .was_finished = session->was_finished,
        .has_more_to_announce = session->accepted && session->state != SESSION_ENDED &&
                                !toi_table_knows_all(session->table),
        .will_end = session->objects->run == RUN_FINITE || session->feedback->poll.expecting,
        .key = {session->id.tsi, session->incarnation},
        .roots = &session->objects->roots,
        .holds_packets = holds_packets,
        .began = session->began,
        .last_heard = session->last_heard,
        .packets = session->feedback->packets,
        .progress = session->objects->progress,
        .last_progress = session->objects->last_progress,
    };
}

void session_visit(const struct session *session, const struct receiver_visitor *visitor)
{
    if (session->state == SESSION_ENDED || session->was_finished)
        return;
    struct session_progress progress = {
        .source = session->id.source,
        .tsi = session->id.tsi,
        .accepted = session->accepted,
        .last_heard = session->last_heard,
        .packets = session->feedback->packets,
        .lost = session->feedback->lost,
    };
    if (visitor->session)
        visitor->session(visitor->context, &progress);
    if (visitor->file)
        toi_table_visit(session->table, visitor);
}

bool session_is_busy(const struct session *session)
{
    return toi_table_is_busy(session->table);
}

bool session_is_complete(const struct session *session)
{
    return toi_table_is_complete(session->table);
}

static void begin_to_end(struct session *session, const char *why)
{
    if (session->state != SESSION_ACTIVE)
        return;
    session->state = SESSION_ENDING;
    session->why_ended = why;
    session->ending_at = session->env->now;
    session->check_at = 0;
}

/* Packets */

bool session_is_replay(struct session *session, uint64_t counter)
{
    if (!session->env->config.seal)
        return false;
    enum replay_result result = replay_window_add(session->window, counter);
    session->is_late = result == REPLAY_LATE;
    return result == REPLAY_REPEATED || (session->is_late && session->state == SESSION_ENDED);
}

void session_note_newer(struct session *session, const struct session_id *newer)
{
    session->may_be_replaced |= is_from_host(session, newer);
}

bool session_is_superseded(const struct session *session, const struct packet *packet,
                           const struct poll *poll)
{
    const struct poll *latest = &session->feedback->poll;
    if (session->env->config.in_order && session->accepted)
        return false;
    if (packet->checked &&
        (session->checked ? packet->incarnation != session->incarnation : session->accepted))
        return true;
    if (session->state == SESSION_ENDED)
        return !packet->close_session && session->env->now > session->ending_at + MAX_REORDERING;
    return poll && poll->oldest_toi < latest->oldest_toi &&
           serial_after(poll->number, latest->number);
}

static void take_poll(struct session *session, const struct poll *poll, uint32_t sequence)
{
    struct poll before = session->feedback->poll;
    reporter_take_poll(session->reporter, poll, sequence);
    const struct poll *after = &session->feedback->poll;
    if (after->oldest_toi != before.oldest_toi || after->deferral != before.deferral ||
        (after->final && !before.final))
        session->check_at = min64(session->check_at, session->env->now + URGENT_CHECK_INTERVAL);
}

static void pass_over_if_finished(struct session *session)
{
    const struct receiver_config *config = &session->env->config;
    for (size_t i = 0; i < config->finished_count; i++)
        session->was_finished |= config->finished[i].tsi == session->id.tsi &&
                                 config->finished[i].incarnation == session->incarnation;
    if (session->was_finished) {
        notify(session, NOTICE_SESSION_FINISHED_BEFORE, NULL);
        drop_packets(session);
    }
}

/* While older packets wait, a newer one waits behind them, since repair must follow source. */
static enum session_input take_data(struct session *session, const struct packet *packet)
{
    enum packet_result result = hold_queue_is_draining(&session->held)
                                    ? PACKET_BLOCKED
                                    : toi_table_input(session->table, packet);
    if (result == PACKET_USED || result == PACKET_USELESS)
        return SESSION_INPUT_DONE;
    if (!hold_queue_push(&session->held, packet))
        session->env->counters[COUNT_PACKETS_OVER_LIMIT]++;
    if (result == PACKET_BLOCKED)
        hold_queue_wake(&session->held);
    return SESSION_INPUT_HELD;
}

enum session_input session_input(struct session *session, const struct address *from,
                                 const struct packet *packet, const struct poll *poll, size_t size)
{
    session->last_heard = session->env->now;
    session->may_be_replaced &= session->is_late;
    if (session->state == SESSION_ENDING && session->timed_out) {
        session->state = SESSION_ACTIVE;
        session->timed_out = false;
    }
    reporter_count_packet(session->reporter, packet->sequence, size);

    /* TOI 0 is the FDT's (RFC 6726, section 3.3). */
    bool is_control = !packet->has_toi || packet->toi == 0;
    if (is_control && session->checked &&
        (!packet->checked || packet->incarnation != session->incarnation))
        return SESSION_INPUT_MALFORMED;
    if (packet->checked && !session->is_late)
        session->id.source = *from;
    if (packet->checked && !session->checked) {
        session->checked = true;
        session->incarnation = packet->incarnation;
        pass_over_if_finished(session);
    }
    if (session->was_finished)
        return SESSION_INPUT_DONE;
    if (poll)
        take_poll(session, poll, packet->sequence);

    /* The flag A (RFC 5651, section 5.1) is believed only under a CRC, if the sender has those. */
    if (packet->close_session && (is_control || !session->checked))
        begin_to_end(session, "the sender has closed it");
    if (session->state == SESSION_ENDED)
        return SESSION_INPUT_DONE;

    if (!is_control)
        return take_data(session, packet);
    if (packet->has_fdt)
        return SESSION_INPUT_FDT;
    return packet->poll.size || packet->close_session ? SESSION_INPUT_DONE
                                                      : SESSION_INPUT_MALFORMED;
}

bool session_input_fdt(struct session *session, const struct packet *packet, bool output_is_taken)
{
    assert(session->state != SESSION_ENDED);
    session->output_is_taken = output_is_taken;
    return fdt_receiver_input(session->fdt_receiver, packet);
}

void session_drop_oldest_packet(struct session *session)
{
    hold_queue_drop_oldest(&session->held);
    session->env->counters[COUNT_PACKETS_OVER_LIMIT]++;
}

void session_count_overflow(struct session *session, uint64_t dropped)
{
    reporter_count_overflow(session->reporter, dropped);
}

/* Reports */

static void write_needs(void *context, struct need_list *list)
{
    struct session *session = context;
    const struct poll *poll = &session->feedback->poll;
    if (session->quit)
        return;
    toi_table_write_priority_needs(session->table, list, poll);
    if (toi_table_has_room(session->table) &&
        !fdt_receiver_write_needs(session->fdt_receiver, list))
        toi_table_write_entry_needs(session->table, list, poll);
    toi_table_write_symbol_needs(session->table, list, poll->frontier);
}

/* Returns whether the receiver is done, and can say so. */
static bool update_standing(struct session *session)
{
    struct standing standing = statement_builder_advance(&session->builder, session->feedback);
    if (standing.final && !session->quit)
        session->quit = session->endings->withdrawal;
    standing.quit = session->quit;
    reporter_update(session->reporter, standing);
    return standing.final;
}

static struct report describe(struct session *session, struct statement *statement)
{
    statement_builder_fill(&session->builder, statement);
    statement->quit = session->quit;
    return (struct report){
        .busy = session_is_busy(session),
        .incarnation = session->incarnation,
        .progress = (uint32_t)session->objects->progress,
        .failed_toi = session->endings->failed_toi,
    };
}

/* A sender that is refused because the output is taken may be meant for the next process. */
static bool may_speak(const struct session *session)
{
    return !session->env->config.silent &&
           (session->accepted || !session->last_refusal || session->quit);
}

static void answer_poll(struct session *session)
{
    if (is_unheard(session))
        session_account_forget(session->account,
                               entry_number(session->feedback->poll.oldest_toi, 0));
    update_standing(session);
    size_t room = reporter_take_turn(session->reporter);
    if (!room || !may_speak(session))
        return;
    struct statement statement;
    struct report report = describe(session, &statement);
    reporter_send(session->reporter, &report, &statement, room, write_needs, session);
}

/* One that is complete has only its confirmation to repeat. */
static void take_leave(struct session *session, enum cause cause)
{
    if (!may_speak(session))
        return;
    if (!update_standing(session) && !session->quit)
        session->quit = cause;
    update_standing(session);
    struct statement statement;
    struct report report = describe(session, &statement);
    reporter_send_last(session->reporter, &report, &statement);
}

/* Time */

void session_end_input(struct session *session)
{
    assert(session->env->input_ended);
    begin_to_end(session, "the capture has ended");
}

void session_stop(struct session *session, enum cause cause)
{
    if (session->state == SESSION_ACTIVE || session->timed_out)
        take_leave(session, session->timed_out ? CAUSE_INCOMPLETE : cause);
    flush_misses(session);
}

/* A sender ends its deferral only for a receiver that it expects, and does not say who those are.
 */
static void heed_deferral(struct session *session, struct sender_offer *offer)
{
    const struct poll *poll = &session->feedback->poll;
    uint64_t now = session->env->now;
    if (poll->deferral != DEFERRAL_WAITING)
        session->awaiting_deferred = 0;
    if (!poll->deferral || !can_ask(session))
        return;
    if (poll->deferral == DEFERRAL_OVER) {
        offer->deferred = (struct interval){poll->deferred_toi, poll->oldest_toi};
        return;
    }
    if (!session->awaiting_deferred)
        session->awaiting_deferred = now;
    if (now < session->awaiting_deferred + session->env->config.timeout)
        offer->oldest_toi =
            min64(poll->oldest_toi,
                  session_account_first_undelivered(session->account, poll->deferred_toi));
}

/* Returns whether anything may yet be finished without the sender. */
static bool check_files(struct session *session)
{
    const struct reporter_summary *feedback = session->feedback;
    struct sender_offer offer = {
        .ended = session->state != SESSION_ACTIVE,
        .oldest_toi = feedback->poll.oldest_toi,
        .unheard_toi = feedback->heard ? 0 : feedback->poll.frontier.toi,
    };
    heed_deferral(session, &offer);
    session->check_at = session->env->now + (offer.ended ? URGENT_CHECK_INTERVAL : CHECK_INTERVAL);
    return toi_table_check_files(session->table, offer, &session->check_at);
}

static void conclude(struct session *session, bool cut_short)
{
    bool failed = cut_short || session->endings->failures || session->objects->stream_open;
    if (session->result == SESSION_PENDING)
        session->result = failed ? SESSION_FAILED : SESSION_SUCCEEDED;
}

static void end(struct session *session)
{
    const struct toi_summary *objects = session->objects;
    toi_table_give_up(session->table, session->feedback->poll.frontier.toi);
    flush_misses(session);
    session_account_abandon_stream(session->account);
    if (objects->stream_open && !session->endings->failures) {
        struct notice notice = {NOTICE_FILE_INCOMPLETE, .name = "the stream",
                                .why = "its end never came"};
        env_notify(session->env, &session->id, notice);
        account_enter(session->env->account, &(struct entry){.path = (char *)notice.name},
                      (struct disposition){FATE_FAILED, CAUSE_INCOMPLETE});
    }
    bool cut_short = objects->first_toi && !objects->end_toi;

    /* A watching sender has no last file, which matters only to a receiver that waits for one. */
    if (cut_short &&
        (objects->run == RUN_FINITE || session->env->config.once || session->env->input_ended)) {
        session->env->counters[COUNT_SESSIONS_FAILED]++;
        notify(session, NOTICE_SESSION_CUT_SHORT, NULL);
    }
    if (!session->timed_out)
        session_account_keep_history(session->account, false);
    if (session->accepted)
        notify(session, NOTICE_SESSION_ENDED, session->why_ended);
    drop_packets(session);
    conclude(session, cut_short);
    session->state = SESSION_ENDED;
}

/* An idle sender says when it will next be heard, which may be later than a short timeout. */
static uint64_t silent_from(const struct session *session)
{
    uint64_t pause = min64(session->feedback->poll.interval, MAX_IDLE_PAUSE);
    return session->last_heard + pause + session->outage + session->env->config.timeout;
}

static uint64_t tick_ending(struct session *session)
{
    const struct receiver_env *env = session->env;
    if (session_is_busy(session))
        return NEVER;
    uint64_t quiet_at = session->ending_at + CLOSING_GRACE;
    if (toi_table_has_open_files(session->table) && env->now < quiet_at && !env->input_ended)
        return quiet_at;
    if (check_files(session))
        return session->check_at;
    end(session);
    return env->now + 1;
}

/* A session is met again after a cut or a restart, and by then its files may be off offer. */
static void keep_history(struct session *session)
{
    const struct toi_summary *objects = session->objects;
    if (session->env->config.once && session_is_complete(session))
        session_account_keep_history(session->account, false);
    else if (is_watching(session) || session->feedback->poll.oldest_toi > objects->first_toi)
        session_account_keep_history(session->account, true);
}

static uint64_t tick_misses(struct session *session)
{
    struct miss_list *misses = session_account_misses(session->account);
    if (misses && session->env->now >= miss_list_deadline(misses))
        miss_list_flush(misses);
    return misses ? miss_list_deadline(misses) : NEVER;
}

static uint64_t tick_active(struct session *session)
{
    const struct receiver_env *env = session->env;
    bool needs_checks = session->accepted && (toi_table_has_open_files(session->table) ||
                                              toi_table_settled_toi(session->table) <
                                                  session->feedback->poll.oldest_toi);
    if (needs_checks && env->now >= session->check_at)
        check_files(session);
    keep_history(session);
    answer_poll(session);

    uint64_t next =
        min64(min64(session->feedback->due, silent_from(session)), tick_misses(session));
    if (needs_checks)
        next = min64(next, session->check_at);
    if (session->result != SESSION_PENDING || !session_is_complete(session))
        return next;

    bool talks = session->checked && !env->config.silent;
    uint64_t leave_at = talks ? reporter_leave_at(session->reporter) : 0;
    if (env->now < leave_at)
        return min64(next, leave_at);
    conclude(session, false);
    return next;
}

/* What has not been confirmed to a sender that expects that comes again when the sender is back. */
static struct order_horizon horizon_of(const struct session *session)
{
    const struct receiver_env *env = session->env;
    const struct poll *poll = &session->feedback->poll;
    bool is_over = session->state != SESSION_ACTIVE &&
                   (env->input_ended || env->now >= session->ending_at + CLOSING_GRACE);
    if (can_ask(session))
        return (struct order_horizon){.ended = is_over && !poll->expecting};
    return (struct order_horizon){poll->frontier.toi, poll->priority_toi + 1, .ended = is_over};
}

static uint64_t advance_order(struct session *session)
{
    if (session->may_be_replaced)
        return NEVER;
    struct order_horizon horizon = horizon_of(session);
    horizon.outage = session->outage;
    return toi_table_advance_order(session->table, horizon);
}

uint64_t session_tick(struct session *session)
{
    const struct receiver_env *env = session->env;
    uint64_t silent_at = silent_from(session);
    if (session->state == SESSION_ENDED || session->was_finished)
        return env->now >= silent_at ? 0 : silent_at;

    /* The end of any session's fetch makes room for another. */
    if (session->fetches_ended != session->totals->fetches_ended) {
        session->fetches_ended = session->totals->fetches_ended;
        session->check_at = 0;
    }
    hold_queue_drain(&session->held, toi_table_input, session->table);
    if (session->state == SESSION_ACTIVE && env->now >= silent_at) {
        session->timed_out = true;
        begin_to_end(session, "it has fallen silent");
    }
    if (!env->config.in_order || !session->endings->failures) {
        toi_table_advance_stream(session->table);
    } else if (session->state == SESSION_ACTIVE) {
        enum cause cause = session->endings->first_cause;
        take_leave(session, cause ? cause : CAUSE_INCOMPLETE);
        begin_to_end(session, "there is a gap that cannot be repaired");
    }
    if (session->state == SESSION_ACTIVE) {
        uint64_t next = tick_active(session);
        return min64(next, advance_order(session));
    }
    advance_order(session);
    return tick_ending(session);
}
