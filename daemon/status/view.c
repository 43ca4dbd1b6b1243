#include "daemon/status/view.h"

#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/net/listener.h"

/* No samples for this long means that nothing was happening. */
#define STALE_AFTER (3 * SECOND)

void view_init(struct view *view, const struct settings *settings)
{
    *view = (struct view){.settings = settings, .began = clock_now()};
    view->older.time = view->newer.time = view->began;
    if (settings->instance)
        snprintf(view->instance, sizeof view->instance, "%s", settings->instance);
    else
        snprintf(view->instance, sizeof view->instance, "%s-%d", view_role(view), getpid());
}

bool view_is_sender(const struct view *view)
{
    return view->settings->command == COMMAND_SEND;
}

const char *view_role(const struct view *view)
{
    return view_is_sender(view) ? "sender" : "receiver";
}

bool view_is_stream(const struct view *view)
{
    return !view_is_sender(view) && strcmp(view->settings->directory, "-") == 0;
}

bool view_is_endless(const struct view *view)
{
    const struct settings *settings = view->settings;
    if (view_is_sender(view))
        return settings->watch || settings->rounds == ROUNDS_FOREVER;
    return !settings->once && !settings->pcap && !view_is_stream(view);
}

bool view_is_at_work(const struct view *view)
{
    struct view_totals totals = view_totals(view);
    if (totals.busy || !view->sender)
        return totals.busy;
    return totals.known || view_awaited(view).receiving;
}

/* A receiver's verdict has weighed its account already: one sender may make up for another. */
bool view_is_flawless(const struct view *view)
{
    const struct settings *settings = view->settings;
    struct view_totals totals = view_totals(view);
    if (!view_is_sender(view))
        return !view->failed_hooks;
    return !totals.account->failures && !view->left_behind &&
           !(settings_removes_sent(settings) && totals.counters[COUNT_FILES_KEPT]);
}

bool view_has_counter(const struct view *view, enum counter counter)
{
    return counter_info[counter].sides & (view_is_sender(view) ? SIDE_SENDER : SIDE_RECEIVER);
}

uint64_t view_now(const struct view *view)
{
    return view->capture_time ? view->capture_time : clock_now() + view->clock_offset;
}

uint64_t view_real_time(const struct view *view, uint64_t time)
{
    if (time == NEVER || !view->clock_offset)
        return time;
    return time <= view_now(view) ? 0 : time - view->clock_offset;
}

struct view_totals view_totals(const struct view *view)
{
    static const uint64_t zeros[COUNTERS];
    static const struct account empty;
    if (view->sender) {
        struct sender_progress progress;
        sender_progress(view->sender, &progress);
        return (struct view_totals){progress.counters,
                                    progress.counters[COUNT_BYTES_SENT],
                                    progress.bytes,
                                    progress.bytes_done,
                                    progress.path || progress.bytes_done < progress.bytes,
                                    progress.totals_known,
                                    progress.account,
                                    false};
    }
    if (view->receiver) {
        struct receiver_progress progress;
        receiver_progress(view->receiver, &progress);
        return (struct view_totals){
            progress.counters,       progress.counters[COUNT_BYTES_RECEIVED],
            progress.bytes,          progress.bytes_done,
            progress.open_files > 0, progress.totals_known,
            progress.account,        progress.passes_over};
    }
    return (struct view_totals){.counters = zeros, .account = &empty};
}

struct view_loss view_loss(const struct view *view)
{
    const uint64_t *counters = view_totals(view).counters;
    uint64_t in_host = counters[COUNT_PACKETS_OVERFLOWED];
    uint64_t lost = max64(counters[COUNT_PACKETS_LOST], in_host);
    double all = (double)max64(counters[COUNT_PACKETS_RECEIVED] + lost, 1);
    return (struct view_loss){(double)(lost - in_host) / all, (double)in_host / all};
}

static void count_peer(void *context, const struct peer_progress *peer)
{
    struct view_peer_counts *counts = context;
    counts->by_state[peer->state]++;
    counts->up_to_date += view_peer_is_up_to_date(peer) && (peer->expected || !counts->by_name);
    if (peer->state == PEER_RECEIVING && peer->loss > counts->worst_loss)
        counts->worst_loss = peer->loss;
}

struct view_peer_counts view_peer_counts(const struct view *view)
{
    struct view_peer_counts counts = {.by_name = view->settings->expect.names.count};
    sender_visit_peers(view->sender, count_peer, &counts);
    return counts;
}

struct awaited_search {
    bool only_expected;
    struct view_awaited found;
};

static void note_if_awaited(void *context, const struct peer_progress *peer)
{
    struct awaited_search *search = context;
    if (peer->state != PEER_RECEIVING || peer->up_to_date ||
        (search->only_expected && !peer->expected))
        return;
    if (search->found.receiving++ == 0)
        search->found.first = *peer;
}

struct view_awaited view_awaited(const struct view *view)
{
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    struct awaited_search search = {view->settings->expect.count, {.absent = progress.absent}};
    sender_visit_peers(view->sender, note_if_awaited, &search);
    return search.found;
}

const struct listen_address *view_unusable_address(const struct view *view)
{
    const struct listen_address *listening;
    for (size_t i = 0; view->listener && (listening = listener_address(view->listener, i)); i++)
        if (listening->trouble[0])
            return listening;
    return NULL;
}

uint64_t view_bits_per_second(uint64_t bytes, uint64_t elapsed)
{
    double rate = elapsed ? 8 * (double)bytes * SECOND / (double)elapsed : 0;
    return rate < (double)INT64_MAX ? (uint64_t)rate : 0;
}

uint64_t view_time_left(uint64_t rest, uint64_t done, uint64_t elapsed)
{
    double left = done ? (double)rest / (double)done * (double)elapsed : (double)NEVER;
    return left < (double)INT64_MAX ? (uint64_t)left : NEVER;
}

struct view_pace view_pace(const struct view *view)
{
    uint64_t now = clock_now();
    struct view_totals totals = view_totals(view);
    const struct view_sample *since =
        now - view->newer.time > STALE_AFTER ? &view->newer : &view->older;
    uint64_t elapsed = max64(now - since->time, 1);
    return (struct view_pace){
        .bits_per_second = view_bits_per_second(totals.traffic - since->traffic, elapsed),
        .time_left =
            !totals.known
                ? NEVER
                : view_time_left(totals.bytes - min64(totals.bytes, totals.bytes_done),
                                 totals.bytes_done - min64(totals.bytes_done, since->bytes_done),
                                 elapsed),
        .repairs = totals.counters[COUNT_SYMBOLS_REQUESTED] > since->symbols_requested,
    };
}

void view_sample(struct view *view)
{
    uint64_t now = clock_now();
    if (now - view->newer.time < SECOND)
        return;
    struct view_totals totals = view_totals(view);
    struct view_sample sample = {now, totals.traffic, totals.bytes_done,
                                 totals.counters[COUNT_SYMBOLS_REQUESTED]};
    view->older = now - view->newer.time > STALE_AFTER ? sample : view->newer;
    view->newer = sample;
}

const char *view_peer_state(enum peer_state state)
{
    static const char *const names[] = {
        [PEER_ABSENT] = "absent", [PEER_RECEIVING] = "receiving", [PEER_COMPLETE] = "complete",
        [PEER_FAILED] = "failed", [PEER_SILENT] = "silent",       [PEER_SLOW] = "slow",
    };
    return names[state];
}

bool view_peer_is_up_to_date(const struct peer_progress *peer)
{
    return peer->up_to_date && (peer->state == PEER_COMPLETE || peer->state == PEER_RECEIVING);
}
