#include "proto/send/standing.h"

enum {
    MAX_GIVEN_UP = 1024, /* that were not expected, and are remembered for the report */
    CYCLES_OF_PATIENCE = 4,
    TRIAL_DATAGRAMS = 200,
    MOST_DOUBLINGS = 4, /* of the wait for another chance */
};

/* A receiver that gets less of what is sent would cost five times what the others do. */
#define LEAST_SHARE 0.2

uint64_t standing_grace(uint64_t cycle)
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
           now > max64(peer->last_heard, state->roll_call_since) + standing_grace(state->cycle) +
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
    uint64_t lost = tally_steadily_lost(&peer->tally);
    uint64_t sent = received + lost - min64(lost, tally_steadily_lost(&peer->trial));
    if (now < peer->trial_began + patience || sent < TRIAL_DATAGRAMS)
        return NULL;
    peer_begin_trial(peer, now);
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
        audience_tell(audience, peer, NOTICE_RECEIVER_FAILED, why);
    }
}

static void count_peer(struct standing *standing, const struct peer *peer)
{
    bool receiving = peer->state == PEER_RECEIVING;
    bool complete = peer->state == PEER_COMPLETE;
    standing->receiving += receiving;
    if (receiving)
        standing->settled_toi = min64(standing->settled_toi, peer->report.settled_toi);
    if (peer->encore)
        return;
    standing->heard++;
    standing->complete += complete;
    if (receiving || peer_has_ended(peer))
        standing->failed_toi = max64(standing->failed_toi, peer->report.failed_toi);
    if (peer->quota) {
        standing->awaited += receiving;
        peer->quota->heard++;
        peer->quota->alive += receiving || complete;
        peer->quota->complete += complete;
    }
}

void standing_review(struct audience *audience, uint64_t now, const struct circumstances *state)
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
    audience_forget_silent(audience,
                           silent - min64(silent, MAX_GIVEN_UP + audience->config->expect_count));

    for (size_t i = 0; i < audience->quota_count; i++) {
        const struct quota *quota = &audience->quotas[i];
        standing.present &= quota->alive >= quota->wanted;
        standing.confirmed &= quota->complete >= quota->wanted;
        if (now <= audience->began + patience_of(audience, state))
            standing.absent += quota->wanted - min64(quota->wanted, quota->heard);
    }
    audience->standing = standing;
}
