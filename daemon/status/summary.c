#include "daemon/status/summary.h"

#include <inttypes.h>

#include "conf/text.h"
#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/net/address.h"
#include "daemon/net/listener.h"
#include "daemon/net/tx_socket.h"

enum {
    MAX_LISTED = 20 /* files, at the end of a run */
};

struct line {
    char text[2 * HEADLINE_SIZE];
};

#define say(line, ...) text_append((line)->text, sizeof(line)->text, __VA_ARGS__)

static void say_progress(struct line *line, const struct view *view)
{
    struct view_totals totals = view_totals(view);
    struct view_pace pace = view_pace(view);
    double share = (double)min64(totals.bytes_done, totals.bytes) / (double)max64(totals.bytes, 1);
    if (totals.known)
        say(line, "%d%% of %s", (int)(100 * share), phrase_size(totals.bytes).text);
    else
        say(line, "%s, total not known yet", phrase_size(totals.bytes_done).text);
    say(line, ", %s", phrase_rate(pace.bits_per_second).text);
    if (pace.time_left != NEVER && pace.time_left > 0)
        say(line, ", %s left", phrase_duration(divide_up(pace.time_left, SECOND) * SECOND).text);
}

static void say_loss(struct line *line, const struct view *view)
{
    struct view_loss loss = view_loss(view);
    if (loss.network + loss.host > 0)
        say(line, "; %.1f%% of packets were lost", 100 * (loss.network + loss.host));
    if (loss.host > 0)
        say(line, ", %.1f%% in this host", 100 * loss.host);
}

static void say_if_any(struct line *line, uint64_t count, const char *what)
{
    if (count)
        say(line, ", %" PRIu64 " %s", count, what);
}

static void say_undelivered(struct line *line, const uint64_t *counters)
{
    say_if_any(line, counters[COUNT_FILES_KEPT], "kept");
    say_if_any(line, counters[COUNT_FILES_FAILED], "failed");
    say_if_any(line, counters[COUNT_FILES_MISSED], "missed");
    say_if_any(line, counters[COUNT_FILES_WITHDRAWN], "withdrawn");
    say_if_any(line, counters[COUNT_FILES_SKIPPED], "skipped");
}

static void say_receivers(struct line *line, const struct view *view,
                          const struct sender_progress *progress)
{
    const struct settings *settings = view->settings;
    uint64_t receivers =
        max64(settings->expect.names.count ? 0 : progress->receivers, settings->expect.count);
    bool watches = settings->watch;
    if (receivers)
        say(line, "; %" PRIu64 " of %s %s",
            watches ? view_peer_counts(view).up_to_date : progress->confirmed,
            phrase_count(receivers, "receiver").text, watches ? "up to date" : "confirmed");
}

static void say_awaited(struct line *line, const struct view *view)
{
    struct view_awaited awaited = view_awaited(view);
    struct view_pace pace = view_pace(view);
    if (awaited.receiving) {
        say(line, "; waiting for %s (%s)", awaited.first.name,
            address_host_text(&awaited.first.address).text);
        if (awaited.receiving + awaited.absent > 1)
            say(line, " and %" PRIu64 " more", awaited.receiving + awaited.absent - 1);
        if (pace.repairs && !view_totals(view).busy)
            say(line, ", repairing at %s", phrase_rate(pace.bits_per_second).text);
    } else if (awaited.absent) {
        say(line, "; waiting for %s", phrase_count(awaited.absent, "absent receiver").text);
    }
}

static void say_sender(struct line *line, const struct view *view)
{
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    if (view->settings->rounds != 1)
        say(line, "round %" PRIu64 ": ", progress.round);
    if (view_totals(view).busy)
        say_progress(line, view);
    else
        say(line, "%s sent", phrase_count(progress.counters[COUNT_FILES_SENT], "file").text);
    say_undelivered(line, progress.counters);
    say_receivers(line, view, &progress);
    if (!view_is_endless(view) && progress.bytes_done == progress.bytes)
        say_awaited(line, view);
    if (progress.path)
        say(line, "; %s", progress.path);
}

static void say_broken_sessions(struct line *line, const uint64_t *counters)
{
    if (counters[COUNT_SESSIONS_FAILED])
        say(line, "; %s broke off", phrase_count(counters[COUNT_SESSIONS_FAILED], "session").text);
}

/* A receiver with the wrong key would otherwise look like one that is sent nothing. */
static void say_refusals(struct line *line, const uint64_t *counters)
{
    if (counters[COUNT_FDTS_REFUSED])
        say(line, "; %s refused", phrase_count(counters[COUNT_FDTS_REFUSED], "announcement").text);
    if (counters[COUNT_PACKETS_UNAUTHENTIC])
        say(line, "; %s not under our key",
            phrase_count(counters[COUNT_PACKETS_UNAUTHENTIC], "packet").text);
}

static void say_receiver(struct line *line, const struct view *view)
{
    struct view_totals totals = view_totals(view);
    const struct listen_address *unusable = view_unusable_address(view);
    if (totals.busy)
        say_progress(line, view);
    else if (unusable)
        say(line, "waiting to listen on %s: %s", address_text(&unusable->address).text,
            unusable->trouble);
    else
        say(line, "listening");
    say(line, "; %s received", phrase_count(totals.counters[COUNT_FILES_RECEIVED], "file").text);
    say_undelivered(line, totals.counters);
    say_broken_sessions(line, totals.counters);
    say_refusals(line, totals.counters);
    say_loss(line, view);
}

void summary_headline(const struct view *view, char headline[HEADLINE_SIZE])
{
    struct line line = {""};
    const char *trouble = view->tx_socket ? tx_socket_trouble(view->tx_socket) : NULL;
    if (view->sender && trouble)
        say(&line, "cannot send: %s; ", trouble);
    if (view->sender)
        say_sender(&line, view);
    else if (view->receiver)
        say_receiver(&line, view);
    else
        say(&line, "waiting for the network%s%s", trouble ? ": " : "", trouble ? trouble : "");
    phrase_escape(headline, HEADLINE_SIZE, line.text);
}

static bool serves_only_the_silent(const struct view *view)
{
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    if (!progress.totals_known)
        return false;
    if (view->settings->expect.count && progress.expectation_met)
        return true;
    return progress.bytes_done == progress.bytes && !progress.absent &&
           !view_awaited(view).receiving;
}

bool summary_log_why_it_goes_on(const struct view *view)
{
    const struct settings *settings = view->settings;
    if (!view->sender || view_is_endless(view) || !serves_only_the_silent(view))
        return false;
    bool busy = view_totals(view).busy;
    if (settings->rounds == 1 && settings->outage)
        log_line(SEVERITY_INFO,
                 "going on for silent receivers: --outage adds about %s to the end of a run",
                 phrase_duration(2 * settings->outage).text);
    else if (settings->rounds > 1 && (busy || settings->outage))
        log_line(SEVERITY_INFO, "going on for silent receivers: --rounds asks for %s",
                 phrase_count(settings->rounds, "round").text);
    else if (settings->loss > 0 && busy)
        log_line(SEVERITY_INFO, "going on for silent receivers: --loss asks for a whole pass");
    else
        return false;
    return true;
}

static void log_peer(void *context, const struct peer_progress *peer)
{
    const struct settings *settings = ((const struct view *)context)->settings;
    static const char *const results[] = {
        [PEER_RECEIVING] = "unfinished",
        [PEER_COMPLETE] = "complete",
        [PEER_FAILED] = "failed",
        [PEER_SILENT] = "given up as silent",
        [PEER_SLOW] = "given up as too slow",
    };
    if (peer->state == PEER_ABSENT) {
        log_line(SEVERITY_WARNING, "  %s: never heard from", peer->name);
        return;
    }
    bool well = view_peer_is_up_to_date(peer) && (settings->watch || peer->state == PEER_COMPLETE);
    struct line line = {""};
    say(&line, "%s after %s, %.1f%% loss",
        well && peer->state == PEER_RECEIVING ? "up to date" : results[peer->state],
        phrase_duration(peer->elapsed).text, 100 * peer->loss);
    if (settings->expect.count && !peer->expected)
        say(&line, "; not expected");
    if (peer->trouble)
        say(&line, "; %s", peer->trouble);
    log_line(well ? SEVERITY_INFO : SEVERITY_WARNING, "  %s (%s): %s", peer->name,
             address_host_text(&peer->address).text, line.text);
}

/* The receiver's log has named each file already, but a sender knows some only at the end. */
static void log_undelivered(const struct account *account)
{
    size_t listed = min64(account->named.count, MAX_LISTED);
    for (size_t i = 0; i < listed; i++) {
        const struct undelivered *file = deque_at(&account->named, i);
        log_line(SEVERITY_WARNING, "  %s: %s%s%s: %s", file->path,
                 fate_name(file->disposition.fate), file->receiver ? " at " : "",
                 file->receiver ? file->receiver : "", cause_text(file->disposition.cause));
    }
    uint64_t more = account->named.count - listed + account->unnamed;
    if (more)
        log_line(SEVERITY_WARNING, "  and %" PRIu64 " more", more);
}

/* A run with no end of its own is always done, so there the account decides. */
static void log_outcome(const struct view *view, bool done, const char *verb, struct line *line)
{
    bool well = done && (!view_is_endless(view) || !view_totals(view).account->failures);
    if (!done)
        say(line, "; not all was done");
    log_line(well ? SEVERITY_INFO : SEVERITY_WARNING, "%s %s", verb, line->text);
}

static void log_sender(const struct view *view, bool done)
{
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    uint64_t elapsed = clock_now() - view->began;
    uint64_t traffic = progress.counters[COUNT_BYTES_SENT];
    uint64_t sent =
        max64(progress.counters[COUNT_FILES_SENT], progress.counters[COUNT_FILES_DELIVERED]);

    struct line line = {""};
    if (sent < progress.files)
        say(&line, "%" PRIu64 " of ", sent);
    say(&line, "%s (%s) in %s, as %s at %s", phrase_count(progress.files, "file").text,
        phrase_size(progress.bytes).text, phrase_duration(elapsed).text, phrase_size(traffic).text,
        phrase_rate(view_bits_per_second(traffic, elapsed)).text);
    say_undelivered(&line, progress.counters);
    say_if_any(&line, view->left_behind, view->settings->move_sent ? "not moved" : "not removed");
    if (!progress.totals_known && !view->settings->watch)
        say(&line, "; stopped before the last file was found");
    say_receivers(&line, view, &progress);
    if (!progress.receivers)
        say(&line, "; no receiver answered");
    log_outcome(view, done, "sent", &line);
    sender_visit_peers(view->sender, log_peer, (void *)view);
    log_undelivered(progress.account);
}

static void log_receiver(const struct view *view, bool done)
{
    struct receiver_progress progress;
    receiver_progress(view->receiver, &progress);
    const uint64_t *counters = progress.counters;

    struct line line = {""};
    say(&line, "%s (%s)", phrase_count(counters[COUNT_FILES_RECEIVED], "file").text,
        phrase_size(progress.bytes_published).text);
    say_if_any(&line, counters[COUNT_FILES_IN_PLACE], "already in place");
    say_undelivered(&line, counters);
    say_if_any(&line, progress.open_files, "unfinished");
    say_broken_sessions(&line, counters);
    if (view->failed_hooks)
        say(&line, "; --exec failed for %s", phrase_count(view->failed_hooks, "file").text);
    if (!counters[COUNT_SESSIONS])
        say(&line, "; no session was accepted");
    say_loss(&line, view);
    if (counters[COUNT_FILES_FAILED] && counters[COUNT_PACKETS_OVER_LIMIT])
        say(&line, "; %s dropped for a limit, as when a slow disk fills max-memory",
            phrase_count(counters[COUNT_PACKETS_OVER_LIMIT], "packet").text);
    log_outcome(view, done, "received", &line);
}

void summary_log(const struct view *view, bool done)
{
    if (view->sender)
        log_sender(view, done);
    else if (view->receiver)
        log_receiver(view, done);
}
