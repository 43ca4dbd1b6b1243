#include "daemon/send.h"

#include <inttypes.h>
#include <sys/resource.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/net/address.h"
#include "daemon/net/tx_socket.h"
#include "daemon/status/diagnosis.h"
#include "daemon/status/notices.h"
#include "daemon/supply/supply.h"
#include "proto/send/outage.h"

/* How long the kernel may hold the last datagrams, as it does while it looks for a neighbour. */
#define MAX_DRAIN_TIME (5 * SECOND)
#define DRAIN_CHECK_INTERVAL (2 * MILLISECOND)

enum {
    /* A loopback's own 64 KiB would pad every small file to that, and is no faster. */
    LOOPBACK_MTU = 1500,
    MIN_MTU = 576,

    PACING_NICENESS = -10,
};

struct sending {
    const struct settings *settings;
    struct service *service;
    struct view *view;
    struct supply *supply;
    struct tx_socket *socket;

    struct sender_config config;
    struct sender *sender; /* once there is a link, whose MTU it needs */
    uint64_t finished_at;  /* or 0 */
    uint64_t paused_at;    /* while nothing can be sent, or 0 */

    struct event *turn;
    struct event *diagnosis; /* for receivers to answer */
    struct event *patience;  /* of a run with an end, while nothing can be sent */
};

static struct sender_tuning tuning_of(const struct settings *settings)
{
    return (struct sender_tuning){settings->rate, settings->min_rate, settings->max_rate,
                                  settings->loss};
}

static struct sender_config config_of(const struct settings *settings, const struct keys *keys,
                                      const struct code_choice *choice)
{
    bool chosen = settings->session != SETTING_UNSET;
    return (struct sender_config){
        .seed = service_random(),
        .tsi = chosen ? settings->session : (uint32_t)service_random(),
        .tsi_reused = chosen,
        .code = choice->code,
        .matrix = choice->matrix,
        .ip_overhead = udp_overhead(settings->addresses.items[0].any.sa_family),
        .tuning = tuning_of(settings),
        .inp = settings->inp,
        .rounds = settings->rounds,
        .outage = settings->outage,
        .max_repair = settings->max_repair,
        .timeout = settings->timeout,
        .expect_count = settings->expect.count,
        .expect_names = settings->expect.names.count ? settings->expect.names.items : NULL,
        .linger = supply_linger(settings),
        .watches = settings->watch,
        .removes = settings_removes_sent(settings),
        .signing_key = keys->signing,
        .seal = keys->seal,
    };
}

static void take_turn_soon(void *context)
{
    struct sending *sending = context;
    event_active(sending->turn, EV_TIMEOUT, 0);
}

static void fill(void *context, struct stripe *stripe)
{
    struct sending *sending = context;
    supply_fill(sending->supply, stripe);
}

static void retire(void *context, void *handle, const struct disposition *dispositions)
{
    struct sending *sending = context;
    supply_retire(sending->supply, handle, dispositions);
}

static void offer_again(void *context)
{
    struct sending *sending = context;
    supply_offer_again(sending->supply);
}

static const struct entry *member(void *context, void *handle, size_t index)
{
    (void)context;
    return supply_member(handle, index);
}

static void take_feedback(void *context, const struct datagram *datagram)
{
    struct sending *sending = context;
    if (!sending->sender || sending->paused_at)
        return;
    sender_input(sending->sender, datagram->arrival + sending->view->clock_offset, &datagram->from,
                 datagram->data, datagram->size);
    take_turn_soon(sending);
}

static void on_bounce(void *context, struct span datagram, enum cause cause)
{
    struct sending *sending = context;
    if (sending->sender)
        sender_bounced(sending->sender, view_now(sending->view), datagram, cause);
}

static bool choose_mtu(struct sending *sending, const struct link *link)
{
    uint64_t asked = sending->settings->mtu;
    uint32_t usual = min64(link->mtu, link->loopback ? LOOPBACK_MTU : UINT16_MAX);
    sending->config.mtu = asked ? asked : usual;
    if (sending->config.mtu > link->mtu)
        log_line(SEVERITY_ERROR, "--mtu %" PRIu64 " is more than the %" PRIu32 " that %s carries",
                 asked, link->mtu, link->name);
    else if (sending->config.mtu < MIN_MTU)
        log_line(SEVERITY_ERROR, "the MTU of %s is %" PRIu32 ", and freshet needs %d", link->name,
                 link->mtu, MIN_MTU);
    else
        return true;
    return false;
}

/* Expected receivers ask for their repair, so with them it is no news that none is sent unasked. */
static void log_what_is_survived(const struct sender_config *config)
{
    uint64_t cut = outage_survived(config);
    double percent = 100 * config->tuning.loss;
    if (cut == NEVER)
        log_line(SEVERITY_INFO,
                 "a silent receiver survives any loss, and any cut within its --timeout");
    else if (cut)
        log_line(SEVERITY_INFO, "a silent receiver survives %g%% loss and a cut of %s%s", percent,
                 phrase_duration(cut).text,
                 cut > config->outage + config->timeout ? ", if its --timeout allows" : "");
    else if (percent > 0)
        log_line(SEVERITY_INFO,
                 "a silent receiver survives %g%% loss, or a cut of %s; --outage provides for a "
                 "longer one",
                 percent, phrase_count(config->inp, "datagram").text);
    else if (!config->expect_count)
        log_line(SEVERITY_INFO,
                 "a silent receiver survives no loss and no cut; --loss and --outage provide for "
                 "them");
}

static bool begin_session(struct sending *sending)
{
    if (!choose_mtu(sending, tx_socket_link(sending->socket)))
        return false;
    const struct address *to = tx_socket_destination(sending->socket);
    sending->config.unicast = !address_is_multicast(to) && !route_is_broadcast(to);
    tx_socket_set_mtu(sending->socket, sending->config.mtu);
    struct sender_host host = {.context = sending,
                               .fill = fill,
                               .retire = retire,
                               .offer_again = offer_again,
                               .member = member,
                               .notice = notices_log};
    sending->config.unix_time = clock_read(CLOCK_REALTIME) / SECOND;
    sending->sender = sender_new(&sending->config, &host, view_now(sending->view));
    if (!sending->sender)
        return log_out_of_memory();
    log_line(SEVERITY_DEBUG, "session %" PRIu64 ": code %s, MTU %" PRIu32, sending->config.tsi,
             freshet_code_name(sending->config.code), sending->config.mtu);
    log_what_is_survived(&sending->config);
    sending->view->sender = sending->sender;
    supply_start(sending->supply, sending->sender);
    clock_wake_at(sending->diagnosis,
                  clock_now() + min64(DIAGNOSIS_DELAY, sending->settings->timeout / 2));
    return true;
}

/* Returns whether the batch filled up before the sender ran out. */
static bool gather(struct sending *sending)
{
    struct batch *batch = tx_socket_batch(sending->socket);
    size_t largest = sending->config.mtu - sending->config.ip_overhead;
    uint64_t now = view_now(sending->view);
    for (uint8_t *room; (room = batch_room(batch, largest));) {
        size_t size = sender_next(sending->sender, now, room);
        if (size == 0)
            return false;
        batch_add(batch, size);
    }
    return true;
}

static void finish_once_drained(struct sending *sending)
{
    uint64_t now = clock_now();
    sending->finished_at = sending->finished_at ? sending->finished_at : now;
    if (!tx_socket_is_drained(sending->socket) && now < sending->finished_at + MAX_DRAIN_TIME) {
        clock_wake_at(sending->turn, now + DRAIN_CHECK_INTERVAL);
        return;
    }
    struct sender_progress progress;
    sender_progress(sending->sender, &progress);
    service_stop(sending->service, progress.expectation_met);
}

/* One batch, and then the loop's other events have their turn. */
static void send_batch(struct sending *sending)
{
    bool more = gather(sending);
    bool flushed = tx_socket_flush(sending->socket);
    supply_pump(sending->supply);
    if (!flushed)
        return;

    if (sender_finished(sending->sender))
        finish_once_drained(sending);
    else
        clock_wake_at(sending->turn,
                      more ? 0 : view_real_time(sending->view, sender_deadline(sending->sender)));
}

/* The sender's clock stands still while it cannot send, or it would give up every receiver. */
static void set_paused(struct sending *sending, bool paused)
{
    if (paused && !sending->paused_at) {
        sending->paused_at = clock_now();
    } else if (!paused && sending->paused_at) {
        sending->view->clock_offset -= clock_now() - sending->paused_at;
        sending->paused_at = 0;
    }
}

/* When a run with an end gives up, unless something has been sent by then; or NEVER. */
static uint64_t end_of_patience(const struct sending *sending)
{
    uint64_t since = tx_socket_blocked_since(sending->socket);
    return since == NEVER || view_is_endless(sending->view) ? NEVER
                                                            : since + sending->settings->timeout;
}

static void take_turn(struct sending *sending)
{
    struct tx_socket *socket = sending->socket;
    bool can_send = tx_socket_link(socket)->up && tx_socket_flush(socket);
    set_paused(sending, !can_send && tx_socket_trouble(socket));
    service_note_activity(sending->service);
    if (can_send && !sending->sender && !begin_session(sending))
        service_stop(sending->service, false);
    else if (can_send)
        send_batch(sending);
}

static void on_turn(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct sending *sending = context;
    take_turn(sending);
    if (!evtimer_pending(sending->patience, NULL))
        clock_wake_at(sending->patience, end_of_patience(sending));
}

static void on_patience_over(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct sending *sending = context;
    take_turn(sending);
    const char *trouble = tx_socket_trouble(sending->socket);
    if (clock_now() < end_of_patience(sending)) {
        clock_wake_at(sending->patience, end_of_patience(sending));
        return;
    }
    if (!trouble) /* one datagram was refused, and there has been no other */
        return;
    log_line(SEVERITY_ERROR, "no way to send for %s (%s); giving up",
             phrase_duration(sending->settings->timeout).text, trouble);
    service_stop(sending->service, false);
}

static void on_diagnosis(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct sending *sending = context;
    if (!tx_socket_trouble(sending->socket))
        diagnosis_of_sender(sending->view, tx_socket_link(sending->socket));
}

static void reload(void *context, const struct settings *fresh, struct keys *keys)
{
    (void)keys;
    struct sending *sending = context;
    struct sender_tuning tuning = tuning_of(fresh);
    bool has_new_loss = tuning.loss != sending->config.tuning.loss;
    sending->config.tuning = tuning;
    if (sending->sender)
        sender_tune(sending->sender, &tuning);
    if (sending->sender && has_new_loss)
        log_what_is_survived(&sending->config);
    supply_reload(sending->supply, fresh);
    take_turn_soon(sending);
}

/* A link that is left idle while the processors are busy cannot make up for it. Linux keeps the
 * niceness for each thread, so the workers keep theirs; without the privilege nothing changes. */
static void favour_pacing(const struct settings *settings)
{
    if (settings->rate != RATE_AUTO && getpriority(PRIO_PROCESS, 0) == 0)
        setpriority(PRIO_PROCESS, 0, PACING_NICENESS);
}

static bool set_up(void *context, struct service *service, struct event_base *base,
                   struct view *view)
{
    struct sending *sending = context;
    sending->service = service;
    sending->view = view;
    const struct settings *settings = sending->settings;
    sending->turn = evtimer_new(base, on_turn, sending);
    sending->diagnosis = evtimer_new(base, on_diagnosis, sending);
    sending->patience = evtimer_new(base, on_patience_over, sending);
    if (!sending->turn || !sending->diagnosis || !sending->patience)
        return log_out_of_memory();
    sending->supply = supply_new(base, settings, sending->config.code, take_turn_soon, sending);
    if (!sending->supply)
        return false;
    view->held_files = supply_held_files(sending->supply);
    favour_pacing(settings);
    sending->socket =
        tx_socket_new(base, settings,
                      &(struct tx_socket_host){sending, take_turn_soon, take_feedback, on_bounce});
    view->tx_socket = sending->socket;
    take_turn_soon(sending);
    return sending->socket != NULL;
}

static void conclude(void *context)
{
    struct sending *sending = context;
    supply_stop(sending->supply);
    tx_socket_give_up(sending->socket);
    if (sending->sender)
        sender_conclude(sending->sender, view_now(sending->view));
    supply_stop(sending->supply);
    sending->view->left_behind = supply_left_behind(sending->supply);
}

static void tear_down(void *context)
{
    struct sending *sending = context;
    if (sending->supply)
        supply_stop(sending->supply);
    sender_free(sending->sender);
    supply_free(sending->supply);
    tx_socket_free(sending->socket);
    event_free_if_any(sending->turn);
    event_free_if_any(sending->diagnosis);
    event_free_if_any(sending->patience);
}

bool send_run(const struct invocation *invocation, const struct keys *keys,
              const struct code_choice *choice)
{
    struct sending sending = {
        .settings = invocation->settings,
        .config = config_of(invocation->settings, keys, choice),
    };
    return service_main(invocation,
                        &(struct service_host){&sending, set_up, reload, conclude, tear_down});
}
