/* What the sender weighs before each poll: whom it waits for, and whether it is done. */
#include "proto/send/standing.h"
#include "proto/send/state.h"

#define BURST_MEMORY (60 * SECOND)

enum {
    LEAST_CLOSES = 3
};

static bool is_all_sent(const struct sender *sender)
{
    return sender->files_ended && !sender->digests_awaited &&
           schedule_pass_is_idle(&sender->schedule);
}

/* Sending stops early if it can serve nobody, unless it was asked for on behalf of the silent. */
static bool is_redundant(const struct sender *sender)
{
    const struct sender_config *config = &sender->config;
    const struct standing *standing = &sender->audience.standing;
    if (!config->expect_count)
        return false;
    if (!config->rounds)
        return standing->confirmed && (sender->schedule.pass.round > 2 || config->tuning.loss == 0);
    bool deserted = config->linger == NEVER && !standing->receiving && !standing->absent;
    return config->rounds == 1 && config->tuning.loss == 0 && (standing->confirmed || deserted);
}

static bool is_done(const struct sender *sender, uint64_t now)
{
    const struct standing *standing = &sender->audience.standing;
    if (sender->all_sent_at == NEVER && !is_redundant(sender))
        return false;
    /* Whatever reports claim, nobody can still be at work on what left so long ago. One timeout
     * more lets those who are stuck be given up, and named, first. */
    uint64_t patience =
        max64(sender->config.timeout, standing_grace(poller_cycle(&sender->poller)));
    if (now > sender->last_content + (BUSY_TIMEOUTS + 1) * patience)
        return true;
    if (!sender->config.expect_count)
        return !standing->receiving && !poller_is_probing(&sender->poller) &&
               !announcer_is_busy(&sender->announcer);
    if (!standing->confirmed)
        return !standing->awaited && !standing->absent;
    return !standing->receiving ||
           now > sender->confirmed_at + standing_grace(poller_cycle(&sender->poller));
}

static void mark(uint64_t *since, bool holds, uint64_t now)
{
    *since = holds ? min64(*since, now) : NEVER;
}

bool review_awaits_confirmation(const struct sender *sender)
{
    const struct standing *standing = &sender->audience.standing;
    return standing->absent || standing->settled_toi < sender->next_toi ||
           (sender->files_ended && standing->receiving);
}

void review_session(struct sender *sender, uint64_t now)
{
    bool pass_idle = schedule_pass_is_idle(&sender->schedule);
    uint64_t cycle = poller_cycle(&sender->poller);
    standing_review(&sender->audience, now,
                    &(struct circumstances){
                        .cycle = cycle,
                        .roll_call_since = sender->roll_call_since,
                        .frontier_toi = sender->schedule.frontier.toi,
                        .catching_up = pass_idle && !sender->digests_awaited,
                        .loss = sender->config.tuning.loss,
                        .lasting = !sender->files_ended && sender->config.linger != NEVER,
                    });

    bool steering = !sender->config.tuning.rate && !schedule_is_idle(&sender->schedule);
    mark(&sender->roll_call_since, steering || (pass_idle && review_awaits_confirmation(sender)),
         now);
    mark(&sender->all_sent_at, is_all_sent(sender), now);
    mark(&sender->confirmed_at, sender->audience.standing.confirmed, now);
    rate_check_silence(&sender->control, now,
                       standing_grace(cycle) / 2 + sender->control.step_length);
    if (now > sender->burst_raised_at + BURST_MEMORY)
        sender->announcer.burst = sender->config.inp;
    catalog_retire(sender, now);

    if (is_done(sender, now)) {
        sender->closing = true;
        sender->closes_left = (uint32_t)max64(protection_copies(sender->config.tuning.loss),
                                              max64(sender->announcer.burst + 1, LEAST_CLOSES));
    }
}
