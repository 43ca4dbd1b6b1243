#include "daemon/status/json_report.h"

#include <inttypes.h>
#include <jansson.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/net/address.h"
#include "daemon/status/summary.h"
#include "daemon/store/store.h"
#include "daemon/supply/held_files.h"

enum {
    FORMAT = 1,

    /* A report is made on the event loop. This many files that have begun, and as many others. */
    MAX_FILES = 500,
};

struct session_listing {
    uint64_t now;
    json_t *sessions;
    json_t *files;
    size_t begun;
    size_t others;
};

/* Jansson takes NULL for an object or a value, and then sets nothing. */
static void set(json_t *object, const char *key, json_t *value)
{
    json_object_set_new(object, key, value);
}

static json_t *number(uint64_t value)
{
    return value > INT64_MAX ? json_null() : json_integer((json_int_t)value);
}

static json_t *seconds(uint64_t time)
{
    return time == NEVER ? json_null() : json_real((double)time / SECOND);
}

static json_t *fraction(double share)
{
    return json_real((double)(int64_t)(share * 1e6 + 0.5) / 1e6);
}

/* JSON cannot hold bytes that are not UTF-8, so a name that has any is written as logged. */
static json_t *name(const char *raw)
{
    json_t *string = raw ? json_string(raw) : json_null();
    if (string || !raw)
        return string;
    size_t room = strlen(raw) * strlen("\\xNN") + 1;
    char *escaped = malloc(room);
    if (escaped)
        string = json_stringn(escaped, phrase_escape(escaped, room, raw));
    free(escaped);
    return string;
}

static void add_peer(void *list, const struct peer_progress *peer)
{
    bool heard = peer->state != PEER_ABSENT;
    json_t *object = json_object();
    set(object, "name", name(peer->name));
    set(object, "id", heard ? json_sprintf("%016" PRIx64, peer->id) : json_null());
    set(object, "address", name(heard ? address_host_text(&peer->address).text : NULL));
    set(object, "state", name(view_peer_state(peer->state)));
    set(object, "expected", json_boolean(peer->expected));
    set(object, "cause", name(peer->trouble));
    set(object, "limits_rate", name(peer->limits_rate));
    set(object, "up_to_date", json_boolean(view_peer_is_up_to_date(peer)));
    set(object, "loss", heard ? fraction(peer->loss) : json_null());
    set(object, "round_trip_seconds", seconds(heard ? peer->round_trip : NEVER));
    set(object, "seconds", seconds(heard ? peer->elapsed : NEVER));
    json_array_append_new(list, object);
}

static void describe_held(json_t *report, const struct held_files *held)
{
    json_t *list = json_array();
    for (size_t i = 0; held && i < held->listed; i++) {
        json_t *object = json_object();
        set(object, "path", name(held->files[i].path));
        set(object, "cause", name(held->files[i].reason));
        json_array_append_new(list, object);
    }
    set(report, "held_back", list);
    set(report, "held_back_unlisted", number(held ? held->count - held->listed : 0));
}

static void describe_sender(json_t *report, const struct view *view)
{
    struct sender_progress progress = {.tsi = UINT64_MAX};
    json_t *receivers = json_array();
    if (view->sender) {
        sender_visit_peers(view->sender, add_peer, receivers);
        sender_progress(view->sender, &progress);
    }
    set(report, "session", number(progress.tsi));
    set(report, "rate", number(progress.rate));
    set(report, "round", number(progress.round));
    set(report, "files", number(progress.files));
    set(report, "path", name(progress.path));
    set(report, "expected", number(view->settings->expect.count));
    set(report, "confirmed", number(progress.confirmed));
    set(report, "left_behind", number(view->left_behind));
    set(report, "receivers", receivers);
    describe_held(report, view->held_files);
}

static void add_session(void *context, const struct session_progress *session)
{
    struct session_listing *listing = context;
    json_t *object = json_object();
    set(object, "source", name(address_host_text(&session->source).text));
    set(object, "session", number(session->tsi));
    set(object, "accepted", json_boolean(session->accepted));
    set(object, "silent_seconds", seconds(listing->now - min64(listing->now, session->last_heard)));
    set(object, "packets_received", number(session->packets));
    set(object, "packets_lost", number(session->lost));
    set(object, "files", json_array());
    bool added = json_array_append_new(listing->sessions, object) == 0;
    listing->files = added ? json_object_get(object, "files") : NULL;
}

static void add_file(void *context, const struct file_progress *file)
{
    struct session_listing *listing = context;
    if (++*(file->began ? &listing->begun : &listing->others) > MAX_FILES)
        return;
    uint64_t elapsed = file->began ? listing->now - min64(listing->now, file->began) : 0;
    uint64_t rest = file->bytes - min64(file->bytes, file->bytes_done);

    json_t *object = json_object();
    set(object, "path", name(file->path));
    set(object, "bytes", number(file->bytes));
    set(object, "bytes_done", number(file->bytes_done));
    set(object, "bits_per_second", number(view_bits_per_second(file->bytes_done, elapsed)));
    set(object, "seconds_left",
        seconds(elapsed ? view_time_left(rest, file->bytes_done, elapsed) : NEVER));
    json_array_append_new(listing->files, object);
}

static void describe_receiver(json_t *report, const struct view *view)
{
    struct receiver_progress progress = {0};
    struct session_listing listing = {.now = view_now(view), .sessions = json_array()};
    if (view->receiver) {
        receiver_visit(view->receiver, &(struct receiver_visitor){&listing, add_session, add_file});
        receiver_progress(view->receiver, &progress);
    }
    struct view_loss loss = view_loss(view);
    set(report, "network_loss", fraction(loss.network));
    set(report, "host_loss", fraction(loss.host));
    set(report, "exec_failures", number(view->failed_hooks));
    set(report, "exec_waiting", number(view->store ? store_waiting_hooks(view->store) : 0));
    set(report, "open_files", number(progress.open_files));
    set(report, "sessions", listing.sessions);
}

static json_t *addresses_of(const struct settings *settings)
{
    json_t *list = json_array();
    for (size_t i = 0; i < settings->addresses.count; i++) {
        struct address address = address_of(&settings->addresses.items[i]);
        json_array_append_new(list, name(address_text(&address).text));
    }
    return list;
}

static json_t *undelivered_of(const struct account *account)
{
    json_t *list = json_array();
    for (size_t i = 0; i < account->named.count; i++) {
        const struct undelivered *file = deque_at(&account->named, i);
        json_t *object = json_object();
        set(object, "path", name(file->path));
        set(object, "state", name(fate_name(file->disposition.fate)));
        set(object, "cause",
            name(file->disposition.cause ? cause_text(file->disposition.cause) : NULL));
        set(object, "receiver", name(file->receiver));
        set(object, "address", name(file->address ? address_host_text(file->address).text : NULL));
        json_array_append_new(list, object);
    }
    return list;
}

static json_t *counters_of(const struct view *view)
{
    const uint64_t *counters = view_totals(view).counters;
    json_t *object = json_object();
    for (size_t i = 0; i < COUNTERS; i++)
        if (view_has_counter(view, i))
            set(object, counter_info[i].name, number(counters[i]));
    return object;
}

json_t *json_report_new(const struct view *view)
{
    char headline[HEADLINE_SIZE];
    summary_headline(view, headline);
    struct view_totals totals = view_totals(view);
    struct view_pace pace = view_pace(view);

    json_t *report = json_object();
    set(report, "format", number(FORMAT));
    set(report, "version", name(FRESHET_VERSION));
    set(report, "role", name(view_role(view)));
    set(report, "instance", name(view->instance));
    set(report, "pid", number(getpid()));
    set(report, "addresses", addresses_of(view->settings));
    set(report, "summary", name(headline));
    set(report, "seconds", seconds(clock_now() - view->began));
    set(report, "bytes", number(totals.bytes));
    set(report, "bytes_done", number(totals.bytes_done));
    set(report, "totals_known", json_boolean(totals.known));
    set(report, "bits_per_second", number(pace.bits_per_second));
    set(report, "seconds_left", seconds(totals.busy ? pace.time_left : NEVER));
    if (view_is_sender(view))
        describe_sender(report, view);
    else
        describe_receiver(report, view);
    set(report, "undelivered", undelivered_of(totals.account));
    set(report, "undelivered_unlisted", number(totals.account->unnamed));
    set(report, "counters", counters_of(view));
    return report;
}

char *json_report_close(json_t *report, bool done)
{
    set(report, "ok", json_boolean(done));
    char *object = json_dumps(report, JSON_REPORT_STYLE);
    char *line = NULL;
    if (object && asprintf(&line, "%s\n", object) < 0)
        line = NULL;
    free(object);
    json_decref(report);
    return line;
}
