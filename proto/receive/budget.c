#include "proto/receive/state.h"

/* A session that has brought so many useful symbols, and still brings some, is never pushed out. */
#define ESTABLISHED 64
#define STILL_ALIVE (10 * SECOND)

enum {
    HOLDING_DIVISOR = 3 /* of the memory */
};

bool budget_take(struct receiver *receiver, size_t bytes)
{
    size_t limit = receiver->config.limits.memory;
    if (bytes > limit - min64(receiver->memory, limit))
        return false;
    receiver->memory += bytes;
    return true;
}

/* Files that took all the memory would leave none to receive them in. */
bool budget_take_for_file(struct receiver *receiver, size_t bytes)
{
    return receiver->memory < receiver->config.limits.memory / 8 * 7 &&
           budget_take(receiver, bytes);
}

void budget_give(struct receiver *receiver, size_t bytes)
{
    receiver->memory -= bytes;
}

static uint64_t recent_progress(const struct session *session)
{
    bool alive = session->receiver->now < session->last_progress + STILL_ALIVE;
    return alive && session->state != SESSION_ENDED ? session->progress : 0;
}

/* Useful symbols count most, then an accepted announcement, then mere persistence. */
static uint64_t worth(const struct session *session)
{
    if (session->state == SESSION_ENDED)
        return 0;
    return min64(recent_progress(session), UINT32_MAX) << 17 | (uint64_t)session->accepted << 16 |
           min64(session->reporter.packets, UINT16_MAX);
}

/* Among equals, the oldest. */
static struct session *least_worthy(const struct receiver *receiver, const struct session *keep,
                                    bool holding)
{
    struct session *least = NULL;
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        struct session *session = deque_at(&receiver->sessions, i);
        if (session != keep && (!holding || session->holding.size) &&
            (!least || worth(session) < worth(least)))
            least = session;
    }
    return least;
}

static bool evict(struct receiver *receiver, const struct session *keep, const char *why)
{
    struct session *session = least_worthy(receiver, keep, false);
    if (!session || recent_progress(session) >= ESTABLISHED ||
        (receiver->config.in_order && session->accepted))
        return false;
    if (session->accepted && session->state != SESSION_ENDED)
        session_tell(session, (struct notice){NOTICE_SESSION_ENDED, .why = why});
    session_free(session);
    return true;
}

bool budget_admit_session(struct receiver *receiver)
{
    return receiver->sessions.count < receiver->config.limits.sessions ||
           evict(receiver, NULL, "it gave way to a newer one, since there are max-sessions");
}

/* Room is made early, since an announcement that finds none cannot push others out. */
void budget_relieve(struct receiver *receiver, const struct session *keep)
{
    const struct receiver_limits *limits = &receiver->config.limits;
    while (receiver->objects > limits->objects / 4 * 3 &&
           evict(receiver, keep, "it made no progress, and max-objects is nearly reached"))
        continue;
    while (receiver->memory > limits->memory / 4 * 3 &&
           evict(receiver, keep, "it made no progress, and max-memory is nearly reached"))
        continue;
}

void budget_hold(struct session *session, const struct packet *packet)
{
    struct receiver *receiver = session->receiver;
    receiver->held -= session->holding.size;
    receiver->counters[COUNT_PACKETS_OVER_LIMIT] += !holding_add(&session->holding, packet);
    receiver->held += session->holding.size;

    size_t limit = receiver->config.limits.memory;
    while (receiver->held >
           min64(limit / HOLDING_DIVISOR, limit - min64(receiver->memory, limit))) {
        struct holding *holding = &least_worthy(receiver, NULL, true)->holding;
        receiver->held -= holding->size;
        holding_drop_oldest(holding);
        receiver->held += holding->size;
        receiver->counters[COUNT_PACKETS_OVER_LIMIT]++;
    }
}
