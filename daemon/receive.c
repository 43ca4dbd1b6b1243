#include "daemon/receive.h"

#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/code_worker.h"
#include "daemon/finished.h"
#include "daemon/history_file.h"
#include "daemon/http/client.h"
#include "daemon/log.h"
#include "daemon/net/capture.h"
#include "daemon/net/listener.h"
#include "daemon/status/diagnosis.h"
#include "daemon/status/notices.h"
#include "daemon/store/store.h"

/* Past this, the inputs that can wait do: a capture and a web server. */
#define STORE_BUSY 0.5

#define HOOK_CHECK_INTERVAL (20 * MILLISECOND)

enum {
    FRAMES_IN_A_TURN = 512,
    STANDARD_OUTPUT_ID = 2, /* those of directories are odd */
};

struct receiving {
    const struct settings *settings;
    struct keys *keys;
    struct service *service;
    struct view *view;
    char host_name[HOST_NAME_MAX + 1];

    struct store *store;
    struct http *http;
    struct code_worker *codes;
    struct receiver *receiver;
    struct history_file *history_file;
    struct finished_sessions finished;
    struct event *turn;
    double socket_backlog;
    bool has_left; /* the senders have been told */

    /* The input is the network, */
    struct listener *listener;
    struct diagnosis *diagnosis;
    struct event *no_session_timer;

    /* or a capture, until its end. It sets the protocol's clock as it goes. */
    struct capture *capture;
};

/* Senders compare this across a restart of the receiver, which may be an upgrade, so the hash must
 * stay as it is. */
static uint32_t directory_id_of(const struct receiving *receiving)
{
    char path[PATH_MAX];
    if (view_is_stream(receiving->view))
        return STANDARD_OUTPUT_ID;
    if (!realpath(receiving->settings->directory, path))
        return 0;
    size_t size = strlen(path);
    uint64_t hash = mix64(size);
    for (size_t at = 0; at < size; at += sizeof hash) {
        uint64_t word = 0;
        memcpy(&word, path + at, min64(size - at, sizeof word));
        hash = mix64(hash ^ word);
    }
    return (uint32_t)hash | 1;
}

static const char *name_of(const struct receiving *receiving)
{
    return receiving->settings->name ? receiving->settings->name : receiving->host_name;
}

/* It runs for one session from the network. */
static bool takes_next_session(const struct receiving *receiving)
{
    return !view_is_endless(receiving->view) && !receiving->settings->pcap;
}

static struct receiver_config config_of(struct receiving *receiving)
{
    const struct settings *settings = receiving->settings;
    return (struct receiver_config){
        .seed = service_random(),
        .name = name_of(receiving),
        .directory_id = directory_id_of(receiving),
        .started = view_now(receiving->view),
        .tsi = settings->session == SETTING_UNSET ? ANY_TSI : settings->session,
        .timeout = settings->timeout,
        .silent = settings->silent || settings->pcap,
        .once = settings->once || view_is_stream(receiving->view),
        .in_order = view_is_stream(receiving->view),
        .finished = receiving->finished.keys,
        .finished_count = receiving->finished.count,
        .limits.sessions = settings->max_sessions,
        .limits.objects = settings->max_objects,
        .limits.fdt_size = settings->max_fdt_size,
        .limits.fdt_depth = settings->max_fdt_depth,
        .limits.file_size = settings->max_file_size,
        .limits.path = {settings->max_path_length, settings->max_path_depth},
        .limits.memory = min64(settings->max_memory / 2, SIZE_MAX),
        .trust = &receiving->keys->trust,
        .seal = receiving->keys->seal,
    };
}

static void take_turn_soon(void *context)
{
    struct receiving *receiving = context;
    event_active(receiving->turn, EV_TIMEOUT, 0);
}

static bool store_is_busy(void *context)
{
    struct receiving *receiving = context;
    return store_backlog(receiving->store) > STORE_BUSY;
}

static void tell_pressure(struct receiving *receiving, uint64_t dropped)
{
    double backlog = store_backlog(receiving->store);
    receiver_set_write_backlog(receiving->receiver, backlog);
    if (backlog < receiving->socket_backlog)
        backlog = receiving->socket_backlog;
    receiver_set_pressure(receiving->receiver, dropped, backlog);
}

static void take_datagram(void *context, const struct datagram *datagram)
{
    struct receiving *receiving = context;
    receiver_input(receiving->receiver, datagram->arrival, &datagram->from, datagram->data,
                   datagram->size);
}

static void on_drained(void *context, uint64_t dropped, double backlog)
{
    struct receiving *receiving = context;
    receiving->socket_backlog = backlog;
    tell_pressure(receiving, dropped);
    diagnosis_note_activity(receiving->diagnosis);
    take_turn_soon(receiving);
}

static void send_feedback(void *context, const struct address *to, struct span datagram)
{
    struct receiving *receiving = context;
    if (receiving->listener)
        listener_answer(receiving->listener, to, datagram);
}

static bool has_verdict(const struct receiving *receiving)
{
    return receiver_verdict(receiving->receiver) != VERDICT_PENDING;
}

/* A capture never outruns the store. */
static bool can_play(struct receiving *receiving)
{
    return receiving->capture && !has_verdict(receiving) &&
           !receiver_is_waiting(receiving->receiver) && !store_is_busy(receiving);
}

static void close_input(struct receiving *receiving)
{
    diagnosis_free(receiving->diagnosis);
    listener_free(receiving->listener);
    receiving->diagnosis = NULL;
    receiving->listener = NULL;
    if (HAVE_PCAP)
        capture_close(receiving->capture);
    receiving->capture = NULL;
}

/* Until the next datagram, the capture's clock runs as the real one does. */
static void let_clock_run(struct view *view)
{
    view->clock_offset = view_now(view) - clock_now();
    view->capture_time = 0;
}

static void await_session(struct receiving *receiving)
{
    if (receiving->settings->timeout_given)
        clock_wake_at(receiving->no_session_timer, clock_now() + receiving->settings->timeout);
}

/* False if there is none for now. */
static bool play_frame(struct receiving *receiving)
{
    struct view *view = receiving->view;
    struct datagram datagram;
    switch (HAVE_PCAP ? capture_next(receiving->capture, &datagram) : CAPTURE_ENDED) {
    case CAPTURE_DATAGRAM:
        view->capture_time = max64(datagram.arrival, view_now(view));
        event_del(receiving->no_session_timer);
        receiver_input(receiving->receiver, view->capture_time, &datagram.from, datagram.data,
                       datagram.size);
        receiver_tick(receiving->receiver, view->capture_time);
        return true;
    case CAPTURE_PENDING:
        break;
    case CAPTURE_QUIET:
        if (view->capture_time)
            await_session(receiving);
        let_clock_run(view);
        break;
    case CAPTURE_ENDED:
        close_input(receiving);
        let_clock_run(view);
        receiver_end_input(receiving->receiver);
        break;
    case CAPTURE_FAILED:
        close_input(receiving);
        service_stop(receiving->service, false);
        break;
    }
    return false;
}

static void advance(struct receiving *receiving)
{
    bool has_frames = true;
    for (int i = 0; i < FRAMES_IN_A_TURN && has_frames && can_play(receiving); i++)
        has_frames = play_frame(receiving);
    if (HAVE_HTTP && receiving->http)
        http_resume(receiving->http);

    tell_pressure(receiving, 0);
    uint64_t deadline = receiver_tick(receiving->receiver, view_now(receiving->view));
    history_file_update(receiving->history_file);
    if (has_frames && can_play(receiving))
        clock_wake_at(receiving->turn, 0);
    else if (!receiving->view->capture_time)
        clock_wake_at(receiving->turn, view_real_time(receiving->view, deadline));
}

static void take_leave(struct receiving *receiving)
{
    if (!receiving->has_left)
        receiver_stop(receiving->receiver, view_now(receiving->view));
    receiving->has_left = true;
    close_input(receiving);
}

/* The loop runs on while `exec` does, so that signals and the watchdog are still attended to. */
static void wind_up(struct receiving *receiving)
{
    take_leave(receiving);
    if (store_awaits_hook(receiving->store))
        clock_wake_at(receiving->turn, clock_now() + HOOK_CHECK_INTERVAL);
    else
        service_stop(receiving->service, receiver_verdict(receiving->receiver) == VERDICT_COMPLETE);
}

static void on_turn(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct receiving *receiving = context;
    service_note_activity(receiving->service);
    if (!has_verdict(receiving))
        advance(receiving);
    if (has_verdict(receiving))
        wind_up(receiving);
}

static void on_no_session(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct receiving *receiving = context;
    if (has_verdict(receiving) || view_totals(receiving->view).counters[COUNT_SESSIONS] > 0)
        return;

    /* A stream or a watched directory may have nothing to send for a long time, and `exec` may be
     * going through what an earlier process has left. */
    struct receiver_progress progress;
    receiver_progress(receiving->receiver, &progress);
    if (progress.idle_senders || store_awaits_hook(receiving->store)) {
        await_session(receiving);
        return;
    }
    if (receiving->diagnosis)
        diagnosis_give_up(receiving->diagnosis);
    else
        log_file(SEVERITY_ERROR, receiving->settings->pcap, "nothing has come for %s; giving up",
                 phrase_duration(receiving->settings->timeout).text);
    service_stop(receiving->service, false);
}

/* Trust cannot begin in flight, with unsigned files under way and no ledger. Nor can it end, which
 * would let strangers put their serials in the ledger. */
static void reload(void *context, const struct settings *fresh, struct keys *keys)
{
    struct receiving *receiving = context;
    struct trust old = receiving->keys->trust;
    if ((keys->trust.count > 0) != (old.count > 0)) {
        log_line(SEVERITY_WARNING, "only a restart can turn trust on or off");
    } else {
        receiving->keys->trust = keys->trust;
        keys->trust = old;
    }
    store_reload(receiving->store, fresh);
}

static bool open_network(struct receiving *receiving, struct event_base *base)
{
    const struct settings *settings = receiving->settings;
    receiving->listener =
        listener_new(base, settings, &(struct listener_host){receiving, take_datagram, on_drained});
    if (!receiving->listener)
        return false;
    receiving->diagnosis = diagnosis_new(base, receiving->view, receiving->listener);
    if (!receiving->diagnosis)
        return log_out_of_memory();
    await_session(receiving);
    if (receiving->keys->trust.count == 0 && !receiving->keys->seal)
        log_line(SEVERITY_WARNING, "trusting every sender; --trust or --key keeps strangers out");
    return true;
}

static bool open_input(struct receiving *receiving, struct event_base *base)
{
    if (!receiving->settings->pcap)
        return open_network(receiving, base);
    take_turn_soon(receiving);
    receiving->view->capture_time = 1;
    receiving->capture =
        HAVE_PCAP ? capture_open(base, receiving->settings, take_turn_soon, receiving) : NULL;
    return receiving->capture;
}

static bool make_receiver(struct receiving *receiving, struct event_base *base)
{
    receiving->codes = code_worker_new(base, take_turn_soon, receiving);
    if (!receiving->codes)
        return log_out_of_memory();
    struct receiver_config config = config_of(receiving);
    struct receiver_host host = {
        .storage = store_storage(receiving->store),
        .context = receiving,
        .send = send_feedback,
        .notice = notices_log,
        .codes = code_worker_preparer(receiving->codes),
    };
    if (HAVE_HTTP && receiving->settings->repair_url) {
        receiving->http = http_new(base, receiving->settings,
                                   &(struct http_host){receiving, store_is_busy, take_turn_soon});
        if (!receiving->http)
            return false;
        host.origin = http_origin(receiving->http);
    }
    receiving->view->receiver = receiving->receiver = receiver_new(&config, &host);
    if (!receiving->receiver)
        return log_out_of_memory();
    if (receiving->settings->pcap || view_is_stream(receiving->view))
        return true;
    receiving->history_file =
        history_file_new(base, receiving->settings, receiver_history(receiving->receiver));
    return receiving->history_file || log_out_of_memory();
}

/* The input comes first, so that datagrams queue while the store looks over its directory. */
static bool set_up(void *context, struct service *service, struct event_base *base,
                   struct view *view)
{
    struct receiving *receiving = context;
    receiving->service = service;
    receiving->view = view;
    receiving->turn = evtimer_new(base, on_turn, receiving);
    receiving->no_session_timer = evtimer_new(base, on_no_session, receiving);
    if (!receiving->turn || !receiving->no_session_timer)
        return log_out_of_memory();

    /* A session that a neighbour finishes once we are listening is ours too. */
    gethostname(receiving->host_name, sizeof receiving->host_name - 1);
    if (takes_next_session(receiving) && receiving->settings->session == SETTING_UNSET)
        finished_load(&receiving->finished, name_of(receiving));
    if (!open_input(receiving, base))
        return false;
    view->store = receiving->store =
        store_new(base, receiving->settings, take_turn_soon, receiving);
    return receiving->store && make_receiver(receiving, base);
}

static void conclude(void *context)
{
    struct receiving *receiving = context;
    store_stop(receiving->store);
    take_leave(receiving);
    receiving->view->failed_hooks = store_failed_hooks(receiving->store);
    const struct session_key *finished = receiver_finished_session(receiving->receiver);
    if (finished && takes_next_session(receiving) && view_is_flawless(receiving->view))
        finished_add(name_of(receiving), *finished);
}

static void tear_down(void *context)
{
    struct receiving *receiving = context;
    close_input(receiving);
    if (receiving->store)
        store_stop(receiving->store);
    history_file_free(receiving->history_file);
    code_worker_free(receiving->codes);
    receiver_free(receiving->receiver);
    if (HAVE_HTTP)
        http_free(receiving->http);
    store_free(receiving->store);
    event_free_if_any(receiving->turn);
    event_free_if_any(receiving->no_session_timer);
}

bool receive_run(const struct invocation *invocation, struct keys *keys)
{
    struct receiving receiving = {.settings = invocation->settings, .keys = keys};
    return service_main(invocation,
                        &(struct service_host){&receiving, set_up, reload, conclude, tear_down});
}
