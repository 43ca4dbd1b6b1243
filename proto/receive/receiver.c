/* Sorts datagrams into sessions, chooses who gives way at a limit, and sums up the results. */
#include "proto/receive/receiver.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/receive/session.h"
#include "proto/vote.h"

#define COMPLAINT_INTERVAL (10 * SECOND)

/* A session that has progressed within this time keeps a receiver from leaving with success. */
#define STILL_ACTIVE (2 * SECOND)

/* A session that has brought so many useful packets, and still brings some, is never evicted. */
#define ESTABLISHED 64
#define STILL_ALIVE (10 * SECOND)

struct receiver {
    struct receiver_env env;
    uint64_t counters[COUNTERS];
    struct account account;
    uint64_t random;
    struct memory_limit memory;
    struct code_cache codes;

    struct transfer_table *transfers;
    struct deque sessions;  /* the oldest first */
    struct session *latest; /* to have had a packet */
    struct vote *vote;
    uint64_t complained_at;

    enum session_result result;  /* of the sessions that have one */
    uint64_t last_success_began; /* sessions that timed out before this do not fail --once */
    bool failed_for_good;
    struct root_set delivered; /* by the sessions that have succeeded */
    struct root_set owed;      /* by the latest that broke off, until another makes up for it */
    bool is_owed;
    bool has_passed_over;
    bool has_finished_session;
    struct session_key finished_session;
    enum verdict verdict;
};

static struct session *session_at(const struct receiver *receiver, size_t index)
{
    return deque_at(&receiver->sessions, index);
}

static void remove_session(struct receiver *receiver, struct session *session, const char *why)
{
    size_t index = 0;
    while (session_at(receiver, index) != session)
        index++;
    deque_remove(&receiver->sessions, index);
    if (receiver->latest == session)
        receiver->latest = NULL;
    session_free(session, why);
}

struct receiver *receiver_new(const struct receiver_config *config,
                              const struct receiver_host *host)
{
    struct receiver *receiver = calloc(1, sizeof *receiver);
    if (!receiver)
        return NULL;
    receiver->random = config->seed;
    receiver->memory = (struct memory_limit){.limit = config->limits.memory};
    receiver->env = (struct receiver_env){
        .config = *config,
        .host = *host,
        .counters = receiver->counters,
        .account = &receiver->account,
        .history = history_new(),
        .random = &receiver->random,
        .memory = &receiver->memory,
        .codes = &receiver->codes,
    };
    receiver->account = (struct account){.side = SIDE_RECEIVER, .counters = receiver->counters};
    receiver->codes.preparer = host->codes;
    receiver->env.id = random_next(&receiver->random);
    receiver->env.salt = random_next(&receiver->random);
    receiver->transfers = transfer_table_new(&receiver->env);
    receiver->vote = vote_new();
    if (receiver->env.history && receiver->transfers && receiver->vote)
        return receiver;
    receiver_free(receiver);
    return NULL;
}

struct history *receiver_history(struct receiver *receiver)
{
    return receiver->env.history;
}

void receiver_stop(struct receiver *receiver, uint64_t now)
{
    receiver->env.now = now;
    for (size_t i = 0; i < receiver->sessions.count; i++)
        session_stop(session_at(receiver, i), CAUSE_RECEIVER_STOPPED);
}

void receiver_free(struct receiver *receiver)
{
    if (!receiver)
        return;
    while (receiver->sessions.count)
        remove_session(receiver, session_at(receiver, 0), NULL);
    deque_clear(&receiver->sessions, NULL);
    transfer_table_free(receiver->transfers);
    assert(memory_is_balanced(&receiver->memory));
    code_cache_clear(&receiver->codes);
    vote_free(receiver->vote);
    history_free(receiver->env.history);
    account_clear(&receiver->account);
    free(receiver);
}

/* Only a sender of the same files can make up for a delivery that has broken off. */
static bool stands_alone(const struct receiver *receiver, struct session_status status)
{
    return status.will_end && status.progress &&
           !root_set_overlaps(status.roots, &receiver->delivered);
}

static void note_broken_off(struct receiver *receiver, struct session_status status)
{
    if (!stands_alone(receiver, status))
        return;
    receiver->failed_for_good |=
        receiver->is_owed && !root_set_overlaps(status.roots, &receiver->owed);
    receiver->owed = *status.roots;
    receiver->is_owed = true;
}

/* Who gives way */

static uint64_t recent_progress(const struct receiver *receiver, struct session_status status)
{
    bool alive = !status.ended && receiver->env.now < status.last_progress + STILL_ALIVE;
    return alive ? status.progress : 0;
}

/* Useful packets count most, then an accepted announcement, then mere persistence. */
static uint64_t rank(const struct receiver *receiver, struct session_status status)
{
    if (status.ended)
        return 0;
    return min64(recent_progress(receiver, status), UINT32_MAX) << 17 |
           (uint64_t)status.accepted << 16 | min64(status.packets, UINT16_MAX);
}

/* Among equals, the oldest. */
static struct session *lowest_ranked(const struct receiver *receiver, const struct session *except,
                                     bool with_packets)
{
    struct session *lowest = NULL;
    uint64_t lowest_rank = UINT64_MAX;
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        struct session *session = session_at(receiver, i);
        struct session_status status = session_status(session);
        if (session != except && (!with_packets || status.holds_packets) &&
            rank(receiver, status) < lowest_rank) {
            lowest = session;
            lowest_rank = rank(receiver, status);
        }
    }
    return lowest;
}

static bool evict(struct receiver *receiver, const struct session *except, const char *why)
{
    struct session *session = lowest_ranked(receiver, except, false);
    if (!session)
        return false;
    struct session_status status = session_status(session);
    if (recent_progress(receiver, status) >= ESTABLISHED ||
        (receiver->env.config.in_order && status.accepted))
        return false;
    session_stop(session, CAUSE_LIMIT);
    remove_session(receiver, session, why);
    return true;
}

/* Room is made early, since an announcement that finds none cannot push others out. */
static void make_room_for_files(struct receiver *receiver, const struct session *session)
{
    size_t max_objects = receiver->env.config.limits.objects;
    while (transfer_table_bindings(receiver->transfers) > max_objects / 4 * 3 &&
           evict(receiver, session, "it made no progress, and max-objects is nearly reached"))
        continue;
    while (memory_is_short(&receiver->memory) &&
           evict(receiver, session, "it made no progress, and max-memory is nearly reached"))
        continue;
}

/* Datagrams */

static void turn_away(struct receiver *receiver, const struct address *from, enum counter counter,
                      const char *why)
{
    const struct receiver_env *env = &receiver->env;
    receiver->counters[counter]++;
    if (receiver->complained_at && env->now < receiver->complained_at + COMPLAINT_INTERVAL)
        return;
    receiver->complained_at = env->now + 1;
    env->host.notice(env->host.context, &(struct notice){NOTICE_SESSION_REFUSED, from, .why = why});
}

static struct session *find_session(const struct receiver *receiver, const struct session_id *id)
{
    if (receiver->latest && session_has_id(receiver->latest, id))
        return receiver->latest;
    for (size_t i = 0; i < receiver->sessions.count; i++)
        if (session_has_id(session_at(receiver, i), id))
            return session_at(receiver, i);
    return NULL;
}

static struct session *add_session(struct receiver *receiver, struct session_id id)
{
    if (receiver->sessions.count >= receiver->env.config.limits.sessions &&
        !evict(receiver, NULL, "it gave way to a newer one, since there are max-sessions")) {
        turn_away(receiver, &id.source, COUNT_PACKETS_OVER_LIMIT,
                  "max-sessions are under way already");
        return NULL;
    }
    struct session *session = session_new(&receiver->env, receiver->transfers, id);
    if (session && !deque_push(&receiver->sessions, session)) {
        session_free(session, NULL);
        return NULL;
    }
    return session;
}

/* Where a datagram is from, and its counter if it was sealed. */
struct provenance {
    struct session_id id;
    uint64_t counter;
};

static struct session *begin_session(struct receiver *receiver, const struct provenance *from)
{
    for (size_t i = 0; i < receiver->sessions.count; i++)
        session_note_newer(session_at(receiver, i), &from->id);
    struct session *session = add_session(receiver, from->id);
    return session && !session_is_replay(session, from->counter) ? session : NULL;
}

static struct session *session_for(struct receiver *receiver, const struct provenance *from,
                                   const struct packet *packet, const struct poll *poll)
{
    struct session *session = find_session(receiver, &from->id);
    if (session && session_is_replay(session, from->counter))
        return NULL;
    if (session && !session_is_superseded(session, packet, poll))
        return session;
    if (session && session_status(session).result == SESSION_PENDING)
        note_broken_off(receiver, session_status(session));
    if (session)
        remove_session(receiver, session, "it has begun anew");
    return packet->close_session ? NULL : begin_session(receiver, from);
}

static bool output_is_taken(const struct receiver *receiver)
{
    for (size_t i = 0; receiver->env.config.in_order && i < receiver->sessions.count; i++)
        if (session_status(session_at(receiver, i)).accepted)
            return true;
    return false;
}

/* False if it is malformed. The steps are those of RFC 5775, section 4.4. */
static bool take_datagram(struct receiver *receiver, struct provenance from, struct span datagram)
{
    struct packet packet;
    if (lct_read(&packet, datagram) != LCT_OK)
        return false;
    if (receiver->env.config.tsi != ANY_TSI && packet.tsi != receiver->env.config.tsi)
        return true;

    struct poll content;
    const struct poll *poll = packet.checked && poll_read(&content, packet.poll) ? &content : NULL;
    from.id.tsi = packet.tsi;
    struct session *session = session_for(receiver, &from, &packet, poll);
    if (!session)
        return true;
    receiver->latest = session;

    switch (session_input(session, &from.id.source, &packet, poll, datagram.size)) {
    case SESSION_INPUT_DONE:
        break;
    case SESSION_INPUT_HELD:
        while (memory_holds_too_many_packets(&receiver->memory))
            session_drop_oldest_packet(lowest_ranked(receiver, NULL, true));
        break;
    case SESSION_INPUT_FDT:
        make_room_for_files(receiver, session);
        return session_input_fdt(session, &packet, output_is_taken(receiver));
    case SESSION_INPUT_MALFORMED:
        return false;
    }
    return true;
}

static const char *why_unauthentic(struct seal *seal, uint8_t *datagram, struct span *plain)
{
    if (!seal)
        return seal_is_sealed(*plain) ? "its packets are encrypted, and no key is set" : NULL;
    switch (seal_open(seal, datagram, plain->size, plain)) {
    case SEAL_OPENED:
        return NULL;
    case SEAL_NOT_SEALED:
        return "its packets are not encrypted, and a key is set";
    case SEAL_OTHER_KEY:
        return "wrong key: its packets are encrypted with another group key";
    case SEAL_FORGED:
        break;
    }
    return "a packet is forged or damaged";
}

void receiver_input(struct receiver *receiver, uint64_t arrival, const struct address *from,
                    uint8_t *datagram, size_t size)
{
    receiver->env.now = arrival;
    receiver->counters[COUNT_PACKETS_RECEIVED]++;
    receiver->counters[COUNT_BYTES_RECEIVED] += size;

    struct span plain = {datagram, size};
    const char *why = why_unauthentic(receiver->env.config.seal, datagram, &plain);
    if (why) {
        turn_away(receiver, from, COUNT_PACKETS_UNAUTHENTIC, why);
        return;
    }
    struct provenance provenance = {.id.source = *from};
    if (receiver->env.config.seal) {
        struct span sealed = {datagram, size};
        memcpy(provenance.id.salt, seal_salt(sealed), SEAL_SALT_SIZE);
        seal_read_counter(sealed, &provenance.counter);
    }
    if (take_datagram(receiver, provenance, plain))
        return;

    receiver->counters[COUNT_PACKETS_MALFORMED]++;
    struct span mended = vote_add(receiver->vote, plain);
    if (mended.size && take_datagram(receiver, provenance, mended))
        receiver->counters[COUNT_PACKETS_MENDED]++;
}

void receiver_set_pressure(struct receiver *receiver, uint64_t dropped, double backlog)
{
    receiver->env.backlog = (uint8_t)(backlog < 1 ? backlog * UINT8_MAX : UINT8_MAX);
    receiver->counters[COUNT_PACKETS_OVERFLOWED] += dropped;
    for (size_t i = 0; dropped && i < receiver->sessions.count; i++)
        session_count_overflow(session_at(receiver, i), dropped);
}

void receiver_set_write_backlog(struct receiver *receiver, double backlog)
{
    receiver->env.write_backlog = backlog;
    transfer_table_note_backlog(receiver->transfers);
}

void receiver_end_input(struct receiver *receiver)
{
    receiver->env.input_ended = true;
    for (size_t i = 0; i < receiver->sessions.count; i++)
        session_end_input(session_at(receiver, i));
}

/* The verdict */

/* A session that falls silent may be a sender that was restarted, so a later one can make up for
 * it. */
static void count_result(struct receiver *receiver, struct session_status status)
{
    if (status.result == SESSION_FAILED) {
        note_broken_off(receiver, status);
    } else {
        root_set_merge(&receiver->delivered, status.roots);
        receiver->is_owed &= !root_set_overlaps(status.roots, &receiver->owed);
    }
    if (!status.accepted || (status.timed_out && status.last_heard < receiver->last_success_began))
        return;
    if (status.progress || receiver->result == SESSION_PENDING)
        receiver->result = status.result;
    if (status.result == SESSION_SUCCEEDED && status.progress) {
        receiver->last_success_began = max64(receiver->last_success_began, status.began);
        receiver->has_finished_session = status.will_end;
        receiver->finished_session = status.key;
    }
    if (status.result == SESSION_FAILED && !status.timed_out &&
        (status.progress || receiver->env.input_ended))
        receiver->failed_for_good = true;
}

/* Until when some session without a result is worth waiting for. */
static uint64_t awaited_until(const struct receiver *receiver)
{
    uint64_t until = 0;
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        const struct session *session = session_at(receiver, i);
        struct session_status status = session_status(session);
        if (status.result != SESSION_PENDING)
            continue;
        bool matters = receiver->result == SESSION_FAILED || session_is_busy(session) ||
                       stands_alone(receiver, status);
        if (receiver->env.input_ended || (status.progress && matters))
            return NEVER;
        if (status.progress && !session_is_complete(session))
            until = max64(until, status.last_progress + STILL_ACTIVE);
    }
    return until;
}

static uint64_t judge(struct receiver *receiver)
{
    const struct receiver_env *env = &receiver->env;
    if (!env->input_ended && (!env->config.once || receiver->result == SESSION_PENDING))
        return NEVER;
    uint64_t until = awaited_until(receiver);
    if (env->now < until)
        return until;
    bool success =
        receiver->result == SESSION_SUCCEEDED && !receiver->failed_for_good && !receiver->is_owed;
    receiver->verdict = success ? VERDICT_COMPLETE : VERDICT_INCOMPLETE;
    return NEVER;
}

uint64_t receiver_tick(struct receiver *receiver, uint64_t now)
{
    receiver->env.now = now;
    uint64_t next = NEVER;
    for (size_t i = receiver->sessions.count; i-- > 0;) {
        struct session *session = session_at(receiver, i);
        enum session_result before = session_status(session).result;
        uint64_t due = session_tick(session);
        struct session_status status = session_status(session);
        receiver->has_passed_over |= status.was_finished;
        if (status.result != before)
            count_result(receiver, status);
        if (due)
            next = min64(next, due);
        else
            remove_session(receiver, session, NULL);
    }
    return min64(next, judge(receiver));
}

bool receiver_is_waiting(const struct receiver *receiver)
{
    return transfer_table_totals(receiver->transfers)->requests > 0;
}

enum verdict receiver_verdict(const struct receiver *receiver)
{
    return receiver->verdict;
}

const struct session_key *receiver_finished_session(const struct receiver *receiver)
{
    bool has_one = receiver->verdict == VERDICT_COMPLETE && receiver->has_finished_session;
    return has_one ? &receiver->finished_session : NULL;
}

/* Progress */

void receiver_progress(const struct receiver *receiver, struct receiver_progress *progress)
{
    *progress =
        (struct receiver_progress){receiver->counters, &receiver->account,
                                   .passes_over = receiver->has_passed_over, .totals_known = true};
    transfer_table_add_progress(receiver->transfers, progress);
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        struct session_status status = session_status(session_at(receiver, i));
        progress->sessions += !status.ended;
        progress->idle_senders += status.is_idle;
        progress->totals_known &= !status.has_more_to_announce;
    }
}

void receiver_visit(const struct receiver *receiver, const struct receiver_visitor *visitor)
{
    for (size_t i = 0; i < receiver->sessions.count; i++)
        session_visit(session_at(receiver, i), visitor);
}
