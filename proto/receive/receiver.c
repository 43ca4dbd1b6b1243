/* From datagrams to sessions, and from sessions to the verdict. */
#include <stdlib.h>

#include "proto/receive/state.h"
#include "proto/vote.h"

#define COMPLAINT_INTERVAL (10 * SECOND)

/* A session that has progressed within this time keeps a receiver from leaving with success. */
#define STILL_ACTIVE (2 * SECOND)

/* Longer than any packet is overtaken by another. */
#define REORDERING SECOND

struct receiver *receiver_new(const struct receiver_config *config,
                              const struct receiver_host *host)
{
    struct receiver *receiver = calloc(1, sizeof *receiver);
    if (!receiver)
        return NULL;
    receiver->config = *config;
    receiver->host = *host;
    receiver->random = config->seed;
    receiver->id = random_next(&receiver->random);
    receiver->by_path.salt = random_next(&receiver->random);
    receiver->vote = vote_new();
    if (!receiver->vote) {
        free(receiver);
        return NULL;
    }
    return receiver;
}

void receiver_free(struct receiver *receiver)
{
    if (!receiver)
        return;
    while (receiver->sessions.count)
        session_free(deque_at(&receiver->sessions, 0));
    deque_clear(&receiver->sessions, NULL);
    map_clear(&receiver->by_path);
    codebook_clear(&receiver->codebook);
    vote_free(receiver->vote);
    free(receiver);
}

static void turn_away(struct receiver *receiver, const struct address *from, enum counter counter,
                      const char *why)
{
    receiver->counters[counter]++;
    if (receiver->complained_at && receiver->now < receiver->complained_at + COMPLAINT_INTERVAL)
        return;
    receiver->complained_at = receiver->now + 1;
    receiver->host.notice(receiver->host.context,
                          &(struct notice){NOTICE_SESSION_REFUSED, from, .why = why});
}

static bool is_from(const struct session *session, const struct address *from, uint64_t tsi)
{
    return session->tsi == tsi && memcmp(session->source.ip, from->ip, sizeof from->ip) == 0;
}

static struct session *find_session(struct receiver *receiver, const struct address *from,
                                    uint64_t tsi)
{
    if (receiver->latest && is_from(receiver->latest, from, tsi))
        return receiver->latest;
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        struct session *session = deque_at(&receiver->sessions, i);
        if (is_from(session, from, tsi))
            return session;
    }
    return NULL;
}

/* A new run of the sender; or a session that goes on after we took it to be over. */
static bool begins_anew(const struct session *session, const struct packet *packet,
                        const struct poll *poll)
{
    const struct receiver *receiver = session->receiver;
    if (receiver->config.in_order && session->accepted)
        return false;
    if (packet->checked && (session->checked ? packet->run != session->run : session->accepted))
        return true;
    if (session->state == SESSION_ENDED)
        return !packet->close_session && receiver->now > session->ending_at + REORDERING;
    return poll && poll->oldest_toi < session->reporter.poll.oldest_toi &&
           serial_after(poll->number, session->reporter.poll.number);
}

static struct session *session_for(struct receiver *receiver, const struct address *from,
                                   const struct packet *packet, const struct poll *poll)
{
    struct session *session = find_session(receiver, from, packet->tsi);
    if (session && begins_anew(session, packet, poll)) {
        if (session->accepted && session->state != SESSION_ENDED)
            session_tell(session,
                         (struct notice){NOTICE_SESSION_ENDED, .why = "it has begun anew"});
        session_free(session);
        session = NULL;
    }
    if (session || packet->close_session)
        return session;
    if (budget_admit_session(receiver))
        return session_new(receiver, from, packet->tsi);
    turn_away(receiver, from, COUNT_PACKETS_OVER_LIMIT, "max-sessions are under way already");
    return NULL;
}

/* A poll that was overtaken would move the frontier back. */
static bool is_news(const struct session *session, const struct poll *poll)
{
    const struct reporter *reporter = &session->reporter;
    return !reporter->polled || serial_after(poll->number, reporter->poll.number) ||
           session->receiver->now > reporter->poll_arrival + REORDERING;
}

/* False if the packet is malformed. */
static bool take_packet(struct session *session, const struct address *from,
                        const struct packet *packet, const struct poll *poll)
{
    bool is_set_up = !packet->has_toi || packet->toi == 0;
    if (is_set_up && session->checked && (!packet->checked || packet->run != session->run))
        return false;
    if (packet->checked) {
        session->checked = true;
        session->run = packet->run;
        session->source = *from;
    }
    if (poll && is_news(session, poll))
        session_take_poll(session, packet, poll);
    if (packet->close_session && (is_set_up || !session->checked))
        session_end(session, "the sender has closed it");
    if (session->state == SESSION_ENDED)
        return true;

    if (!is_set_up) {
        data_take(session, packet);
        return true;
    }
    if (!packet->has_fdt)
        return packet->poll.size || packet->close_session;
    budget_relieve(session->receiver, session);
    return announcement_take(session, packet);
}

static bool take_datagram(struct receiver *receiver, const struct address *from,
                          struct span datagram)
{
    struct packet packet;
    if (lct_read(&packet, datagram) != LCT_OK)
        return false;
    if (receiver->config.tsi != ANY_TSI && packet.tsi != receiver->config.tsi)
        return true;

    struct poll content;
    const struct poll *poll = packet.checked && poll_read(&content, packet.poll) ? &content : NULL;
    struct session *session = session_for(receiver, from, &packet, poll);
    if (!session)
        return true;
    receiver->latest = session;
    session->last_heard = receiver->now;
    if (session->state == SESSION_ENDING && session->timed_out) {
        session->state = SESSION_ACTIVE;
        session->timed_out = false;
    }
    reporter_count(&session->reporter, packet.sequence, datagram.size);
    return take_packet(session, from, &packet, poll);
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
    default:
        return "a packet is forged or damaged";
    }
}

void receiver_input(struct receiver *receiver, uint64_t arrival, const struct address *from,
                    uint8_t *datagram, size_t size)
{
    receiver->now = arrival;
    receiver->counters[COUNT_PACKETS_RECEIVED]++;
    receiver->counters[COUNT_BYTES_RECEIVED] += size;

    struct span plain = {datagram, size};
    const char *why = why_unauthentic(receiver->config.seal, datagram, &plain);
    if (why) {
        turn_away(receiver, from, COUNT_PACKETS_UNAUTHENTIC, why);
        return;
    }
    if (take_datagram(receiver, from, plain))
        return;

    receiver->counters[COUNT_PACKETS_MALFORMED]++;
    struct span mended = vote_add(receiver->vote, plain);
    if (mended.size && take_datagram(receiver, from, mended))
        receiver->counters[COUNT_PACKETS_MENDED]++;
}

void receiver_set_pressure(struct receiver *receiver, uint64_t dropped, double backlog)
{
    receiver->backlog = (uint8_t)(backlog < 1 ? backlog * UINT8_MAX : UINT8_MAX);
    receiver->counters[COUNT_PACKETS_OVERFLOWED] += dropped;
    for (size_t i = 0; dropped && i < receiver->sessions.count; i++) {
        struct session *session = deque_at(&receiver->sessions, i);
        session->reporter.overflowed += (uint32_t)dropped;
        session->reporter.just_overflowed = true;
    }
}

void receiver_end_input(struct receiver *receiver)
{
    receiver->input_ended = true;
    for (size_t i = 0; i < receiver->sessions.count; i++)
        session_end(deque_at(&receiver->sessions, i), "the capture has ended");
}

/* Until when some session that has not concluded is worth waiting for. */
static uint64_t awaited_until(const struct receiver *receiver)
{
    uint64_t until = 0;
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        const struct session *session = deque_at(&receiver->sessions, i);
        if (session->concluded)
            continue;
        bool matters = receiver->result == VERDICT_INCOMPLETE || session_is_working(session);
        if (receiver->input_ended || (session->progress && matters))
            return NEVER;
        if (session->progress && !objects_are_complete(session))
            until = max64(until, session->last_progress + STILL_ACTIVE);
    }
    return until;
}

static uint64_t judge(struct receiver *receiver)
{
    if (!receiver->input_ended && (!receiver->config.once || receiver->result == VERDICT_PENDING))
        return NEVER;
    uint64_t until = awaited_until(receiver);
    if (receiver->now < until)
        return until;
    bool success = receiver->result == VERDICT_COMPLETE && !receiver->failed_for_good;
    receiver->verdict = success ? VERDICT_COMPLETE : VERDICT_INCOMPLETE;
    return NEVER;
}

uint64_t receiver_tick(struct receiver *receiver, uint64_t now)
{
    receiver->now = now;
    uint64_t next = NEVER;
    for (size_t i = receiver->sessions.count; i-- > 0;) {
        struct session *session = deque_at(&receiver->sessions, i);
        uint64_t due = session_tick(session);
        if (due)
            next = min64(next, due);
        else
            session_free(session);
    }
    return min64(next, judge(receiver));
}

bool receiver_is_waiting(const struct receiver *receiver)
{
    return receiver->questions > 0;
}

enum verdict receiver_verdict(const struct receiver *receiver)
{
    return receiver->verdict;
}
