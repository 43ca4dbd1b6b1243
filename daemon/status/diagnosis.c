#include "daemon/status/diagnosis.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/net/link.h"
#include "daemon/net/listener.h"
#include "daemon/net/snmp.h"

/* What the kernel says of packets that never reached us. Zeros if it won't. */

/* Packets, for the whole host. All but the last are IPv4's alone. */
struct stack_counts {
    uint64_t filtered;  /* dropped by rp_filter */
    uint64_t multicast; /* for a group that was joined, and not yet through the firewall */
    uint64_t unclaimed; /* of those, for a port that has no socket */
    uint64_t damaged;   /* with a bad UDP checksum */
};

static struct stack_counts stack_read_counts(void)
{
    return (struct stack_counts){
        .filtered = snmp_count("/proc/net/netstat", "TcpExt:", "IPReversePathFilter"),
        .multicast = snmp_count("/proc/net/netstat", "IpExt:", "InMcastPkts"),
        .unclaimed = snmp_count("/proc/net/snmp", "Udp:", "IgnoredMulti"),
        .damaged = snmp_count("/proc/net/snmp", "Udp:", "InCsumErrors") +
                   snmp_count("/proc/net/snmp6", NULL, "Udp6InCsumErrors"),
    };
}

static uint64_t read_rp_filter(const char *interface)
{
    char path[128];
    snprintf(path, sizeof path, "/proc/sys/net/ipv4/conf/%s/rp_filter", interface);
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    int digit = fgetc(file);
    fclose(file);
    return digit == '1' || digit == '2' ? digit - '0' : 0;
}

/* The mode that is in force on an interface. */
static int stack_rp_filter(const char *interface)
{
    return (int)max64(read_rp_filter("all"), read_rp_filter(interface));
}

/* The diagnosis */

enum {
    CAUSE_SIZE = 256,
    SHORT_PACKET = 1200, /* any link that carries IPv6 carries it */
};

enum trouble {
    TROUBLE_NONE,
    TROUBLE_SILENCE,
    TROUBLE_USELESS_PACKETS,
    TROUBLE_DROPS,
    TROUBLE_ONLY_SHORT_PACKETS,
};

/* How things stood at the last check. */
struct reading {
    uint64_t counters[COUNTERS];
    struct stack_counts stack;
};

struct diagnosis {
    struct view *view;
    struct event *timer;
    bool timer_is_set;
    uint64_t last_heard;
    struct reading last;
    enum trouble told;
};

static uint64_t growth(const struct diagnosis *diagnosis, enum counter counter)
{
    return view_totals(diagnosis->view).counters[counter] - diagnosis->last.counters[counter];
}

static void note_source(void *context, const struct session_progress *session)
{
    *(struct address *)context = session->source;
}

static bool blame_filter(const struct diagnosis *diagnosis, const struct listen_address *listening,
                         const struct stack_counts *stack, char cause[CAUSE_SIZE])
{
    int mode =
        address_family(&listening->address) == AF_INET ? stack_rp_filter(listening->link.name) : 0;
    struct address source = address_of(&diagnosis->view->settings->source);
    receiver_visit(diagnosis->view->receiver,
                   &(struct receiver_visitor){.context = &source, .session = note_source});

    struct route back;
    uint64_t filtered = stack->filtered - diagnosis->last.stack.filtered;
    if (mode && !address_is_unspecified(&source) && !route_find(&back, &source, 0))
        snprintf(cause, CAUSE_SIZE, "rp_filter is %d and there is no route back to %s", mode,
                 address_host_text(&source).text);
    else if (mode && filtered)
        snprintf(cause, CAUSE_SIZE,
                 "rp_filter is %d and has dropped %s; add a route back to the sender, or turn it "
                 "off",
                 mode, phrase_count(filtered, "packet").text);
    else
        return false;
    return true;
}

static void blame_damage(uint64_t datagrams, char cause[CAUSE_SIZE])
{
    snprintf(cause, CAUSE_SIZE,
             "%s arrived with a bad checksum; check the link, and checksum offload on both hosts",
             phrase_count(datagrams, "datagram").text);
}

static void explain_silence(const struct diagnosis *diagnosis,
                            const struct listen_address *listening, char cause[CAUSE_SIZE])
{
    const struct stack_counts *last = &diagnosis->last.stack;
    struct stack_counts stack = stack_read_counts();
    bool multicast = address_is_multicast(&listening->address);
    bool counted = multicast && address_family(&listening->address) == AF_INET;
    if (listening->trouble[0])
        snprintf(cause, CAUSE_SIZE, "%s", listening->trouble);
    else if (blame_filter(diagnosis, listening, &stack, cause))
        return;
    else if (stack.damaged > last->damaged)
        blame_damage(stack.damaged - last->damaged, cause);
    else if (counted && stack.unclaimed > last->unclaimed)
        snprintf(cause, CAUSE_SIZE,
                 "multicast arrives for another port; compare the two --address");
    else if (counted && stack.multicast > last->multicast)
        snprintf(cause, CAUSE_SIZE,
                 "multicast reaches this host, so a firewall may be dropping UDP port %u",
                 listening->address.port);
    else
        snprintf(cause, CAUSE_SIZE,
                 "if a sender is running, check %s, and that firewalls pass UDP port %u",
                 multicast ? "--interface on both hosts, its --ttl if a router is between them"
                           : "its --address",
                 listening->address.port);
}

static void log_silence(const struct diagnosis *diagnosis, enum severity severity)
{
    uint64_t silence = clock_now() - diagnosis->last_heard;
    const struct listen_address *listening;
    for (size_t i = 0; (listening = listener_address(diagnosis->view->listener, i)); i++) {
        char cause[CAUSE_SIZE];
        explain_silence(diagnosis, listening, cause);
        bool named = listening->link.name[0];
        log_line(severity, "no packets on %s%s%s%s for %s; %s",
                 address_text(&listening->address).text, named ? " (" : "", listening->link.name,
                 named ? ")" : "", phrase_duration(silence).text, cause);
    }
}

static const char *explain_uselessness(const struct diagnosis *diagnosis)
{
    const struct settings *settings = diagnosis->view->settings;
    const uint64_t *counters = view_totals(diagnosis->view).counters;
    if (counters[COUNT_PACKETS_UNAUTHENTIC])
        return settings->key ? "they are not under this --key"
                             : "they are encrypted; give the sender's --key";
    if (counters[COUNT_FDTS_REFUSED])
        return "their announcements were refused";
    if (counters[COUNT_PACKETS_OVER_LIMIT])
        return "they are over a limit";
    if (counters[COUNT_PACKETS_MALFORMED] > counters[COUNT_PACKETS_RECEIVED] / 2)
        return "they are not FLUTE; another program may be using this address";
    if (view_totals(diagnosis->view).passes_over)
        return "they are of a session that this host has finished";
    if (settings->session != SETTING_UNSET)
        return "they may be of another --session";
    return "no announcement has come with them";
}

static void log_uselessness(const struct diagnosis *diagnosis, enum severity severity)
{
    uint64_t packets = view_totals(diagnosis->view).counters[COUNT_PACKETS_RECEIVED];
    log_line(severity, "%s arrived, but no session was accepted; %s",
             phrase_count(packets, "packet").text, explain_uselessness(diagnosis));
}

static void log_drops(const struct diagnosis *diagnosis)
{
    size_t buffer_size = listener_address(diagnosis->view->listener, 0)->buffer_size;
    log_line(SEVERITY_WARNING, "this host could not keep up and dropped %s; %s",
             phrase_count(growth(diagnosis, COUNT_PACKETS_OVERFLOWED), "packet").text,
             buffer_size < LISTENER_BUFFER
                 ? "raise net.core.rmem_max, or lower the sender's --rate"
                 : "its disk or processor is too slow for the sender's --rate");
}

/* Long datagrams are also the likelier to be damaged. */
static void log_only_short_packets(const struct diagnosis *diagnosis)
{
    char cause[CAUSE_SIZE] = "lower the sender's --mtu to that of the narrowest link on the way";
    uint64_t damaged = stack_read_counts().damaged - diagnosis->last.stack.damaged;
    if (damaged > growth(diagnosis, COUNT_PACKETS_LOST) / 2)
        blame_damage(damaged, cause);
    log_line(SEVERITY_WARNING, "only short packets arrive; %s", cause);
}

static enum trouble find_trouble(const struct diagnosis *diagnosis)
{
    struct view_totals totals = view_totals(diagnosis->view);
    uint64_t packets = growth(diagnosis, COUNT_PACKETS_RECEIVED);
    if (!packets)
        return totals.busy || !totals.counters[COUNT_PACKETS_RECEIVED] ? TROUBLE_SILENCE
                                                                       : TROUBLE_NONE;
    if (growth(diagnosis, COUNT_PACKETS_OVERFLOWED) > packets / 100)
        return TROUBLE_DROPS;
    if (growth(diagnosis, COUNT_PACKETS_LOST) > packets &&
        !growth(diagnosis, COUNT_SYMBOLS_RECEIVED) &&
        growth(diagnosis, COUNT_BYTES_RECEIVED) < packets * SHORT_PACKET)
        return TROUBLE_ONLY_SHORT_PACKETS;

    /* A session that began only just now may not have announced anything yet. */
    bool had_time = diagnosis->last.counters[COUNT_PACKETS_RECEIVED] > 0;
    return had_time && !totals.counters[COUNT_SESSIONS] && !totals.passes_over
               ? TROUBLE_USELESS_PACKETS
               : TROUBLE_NONE;
}

/* A stall is explained before the time-out ends its session. */
static void set_timer(struct diagnosis *diagnosis)
{
    uint64_t period = clamp64(diagnosis->view->settings->timeout / 3, SECOND, DIAGNOSIS_DELAY);
    diagnosis->timer_is_set = true;
    clock_wake_at(diagnosis->timer, clock_now() + period);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct diagnosis *diagnosis = context;
    struct view_totals totals = view_totals(diagnosis->view);
    enum trouble trouble = find_trouble(diagnosis);
    enum trouble news = trouble == diagnosis->told ? TROUBLE_NONE : trouble;
    diagnosis->told = trouble;
    if (news == TROUBLE_SILENCE)
        log_silence(diagnosis, totals.busy ? SEVERITY_WARNING : SEVERITY_INFO);
    else if (news == TROUBLE_USELESS_PACKETS)
        log_uselessness(diagnosis, SEVERITY_WARNING);
    else if (news == TROUBLE_DROPS)
        log_drops(diagnosis);
    else if (news == TROUBLE_ONLY_SHORT_PACKETS)
        log_only_short_packets(diagnosis);

    diagnosis->timer_is_set = false;
    if (growth(diagnosis, COUNT_PACKETS_RECEIVED)) {
        set_timer(diagnosis);
        diagnosis->last.stack = stack_read_counts();
    }
    memcpy(diagnosis->last.counters, totals.counters, sizeof diagnosis->last.counters);
}

void diagnosis_note_activity(struct diagnosis *diagnosis)
{
    diagnosis->last_heard = clock_now();
    if (!diagnosis->timer_is_set)
        set_timer(diagnosis);
}

void diagnosis_give_up(struct diagnosis *diagnosis)
{
    if (view_totals(diagnosis->view).counters[COUNT_PACKETS_RECEIVED])
        log_uselessness(diagnosis, SEVERITY_ERROR);
    else
        log_silence(diagnosis, SEVERITY_ERROR);
}

struct diagnosis *diagnosis_new(struct event_base *base, struct view *view,
                                const struct listener *listener)
{
    struct diagnosis *diagnosis = malloc(sizeof *diagnosis);
    struct event *timer = diagnosis ? evtimer_new(base, on_timer, diagnosis) : NULL;
    if (!timer) {
        free(diagnosis);
        return NULL;
    }
    view->listener = listener;
    *diagnosis = (struct diagnosis){.view = view, .timer = timer};
    diagnosis->last.stack = stack_read_counts();
    diagnosis_note_activity(diagnosis);
    return diagnosis;
}

void diagnosis_free(struct diagnosis *diagnosis)
{
    if (!diagnosis)
        return;
    diagnosis->view->listener = NULL;
    event_free(diagnosis->timer);
    free(diagnosis);
}

/* A stateful firewall takes reports for replies only if they come from where the data went. */
static void log_no_answer(const struct settings *settings, const struct link *link)
{
    struct address to = address_of(&settings->addresses.items[0]);
    bool multicast = address_is_multicast(&to);
    char rule[CAUSE_SIZE] = "";
    if (settings->source_port)
        snprintf(rule, sizeof rule, " (reports come to port %" PRIu64 ")", settings->source_port);
    else if (multicast || route_is_broadcast(&to))
        snprintf(rule, sizeof rule, " (one on this host needs --source-port, and a rule for it)");
    log_line(SEVERITY_WARNING,
             "no receiver has answered on %s (%s); check --interface on both hosts, %sthat "
             "firewalls pass UDP both ways%s, and that the keys agree",
             address_text(&to).text, link->name,
             multicast ? "--ttl if a router is between them, " : "", rule);
}

void diagnosis_of_sender(const struct view *view, const struct link *link)
{
    const struct settings *settings = view->settings;
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    if (progress.receivers > 0 || progress.files == 0)
        return;
    if (settings->expect.count)
        log_no_answer(settings, link);
    else if (settings->rate == RATE_AUTO && view_totals(view).busy)
        log_line(SEVERITY_INFO,
                 "no receiver has answered, so the rate stays at %s; on a one-way link, set --rate",
                 phrase_rate(progress.rate).text);
}
