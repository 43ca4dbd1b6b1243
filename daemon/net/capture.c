#include "daemon/net/capture.h"

#include <errno.h>
#include <pcap/pcap.h>
#include <stdlib.h>

#include "daemon/log.h"
#include "daemon/net/frame.h"

/* Far enough from both ends of the clock that no sum or difference of times wraps. */
#define EARLIEST_SECOND 1
#define LATEST_SECOND (UINT64_C(1) << 40)

struct capture {
    const struct settings *settings;
    pcap_t *pcap;
    enum framing framing;
    uint64_t clock;
    uint64_t taken;
    uint64_t partial;
    uint64_t passed_over;
    struct address last_passed_over;
    uint8_t data[UINT16_MAX];
};

static bool choose_framing(struct capture *capture)
{
    static const struct {
        int link_type;
        enum framing framing;
    } known[] = {
        {DLT_EN10MB, FRAMING_ETHERNET},
        {DLT_LINUX_SLL, FRAMING_COOKED},
        {DLT_LINUX_SLL2, FRAMING_COOKED_2},
        {DLT_NULL, FRAMING_LOOPBACK},
        {DLT_LOOP, FRAMING_LOOPBACK},
        {DLT_RAW, FRAMING_RAW},
        {DLT_IPV4, FRAMING_RAW},
        {DLT_IPV6, FRAMING_RAW},
    };
    int link_type = pcap_datalink(capture->pcap);
    for (size_t i = 0; i < sizeof known / sizeof *known; i++) {
        capture->framing = known[i].framing;
        if (known[i].link_type == link_type)
            return true;
    }
    log_file(SEVERITY_ERROR, capture->settings->pcap,
             "cannot read frames of type %s; only Ethernet, Linux cooked, loopback and raw IP",
             pcap_datalink_val_to_description_or_dlt(link_type));
    return false;
}

static pcap_t *open_pcap(const char *path)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "rbe");
    if (!file) {
        log_file(SEVERITY_ERROR, path, "cannot read the capture: %s", strerror(errno));
        return NULL;
    }
    char error[PCAP_ERRBUF_SIZE];
    pcap_t *pcap = pcap_fopen_offline(file, error);
    if (!pcap) {
        log_file(SEVERITY_ERROR, path, "cannot read the capture: %s", error);
        fclose(file);
    }
    return pcap;
}

struct capture *capture_open(const struct settings *settings)
{
    struct capture *capture = calloc(1, sizeof *capture);
    if (!capture) {
        log_line(SEVERITY_ERROR, "out of memory");
        return NULL;
    }
    capture->settings = settings;
    capture->pcap = open_pcap(settings->pcap);
    if (capture->pcap && choose_framing(capture))
        return capture;
    capture_close(capture);
    return NULL;
}

void capture_close(struct capture *capture)
{
    if (capture && capture->pcap)
        pcap_close(capture->pcap);
    free(capture);
}

static bool host_matches(const struct address *wanted, const struct address *seen)
{
    return address_is_unspecified(wanted) || address_same_host(wanted, seen);
}

static bool is_wanted(const struct settings *settings, const struct frame *frame)
{
    struct address source = address_of(&settings->source);
    if (!host_matches(&source, &frame->from))
        return false;
    for (size_t i = 0; i < settings->addresses.count; i++) {
        struct address address = address_of(&settings->addresses.items[i]);
        if (address.port == frame->to.port && host_matches(&address, &frame->to))
            return true;
    }
    return settings->addresses.count == 0;
}

static void log_end(const struct capture *capture, bool damaged)
{
    const char *path = capture->settings->pcap;
    if (damaged)
        log_file(SEVERITY_WARNING, path, "ends early: %s", pcap_geterr(capture->pcap));
    if (capture->partial)
        log_file(SEVERITY_WARNING, path, "left out %s: IP fragments, or cut by the snapshot length",
                 phrase_count(capture->partial, "frame").text);
    if (!capture->taken && capture->passed_over)
        log_file(SEVERITY_WARNING, path, "nothing matches --address and --source; it has %s to %s",
                 capture->passed_over > 1 ? "datagrams" : "a datagram",
                 address_text(&capture->last_passed_over).text);
}

static uint64_t advance_clock(struct capture *capture, struct timeval stamp)
{
    uint64_t seconds = clamp64((uint64_t)stamp.tv_sec, EARLIEST_SECOND, LATEST_SECOND);
    capture->clock = max64(capture->clock, seconds * SECOND + (uint64_t)stamp.tv_usec % SECOND);
    return capture->clock;
}

enum capture_result capture_next(struct capture *capture, struct datagram *datagram)
{
    struct pcap_pkthdr *header;
    const uint8_t *bytes;
    int status = pcap_next_ex(capture->pcap, &header, &bytes);
    if (status != 1) {
        log_end(capture, status == PCAP_ERROR);
        return CAPTURE_ENDED;
    }

    struct frame frame;
    enum frame_result result =
        frame_parse(&frame, capture->framing, (struct span){bytes, header->caplen});
    capture->partial += result == FRAME_PARTIAL;
    if (result != FRAME_UDP)
        return CAPTURE_SKIPPED;
    if (!is_wanted(capture->settings, &frame)) {
        capture->passed_over++;
        capture->last_passed_over = frame.to;
        return CAPTURE_SKIPPED;
    }
    capture->taken++;
    *datagram = (struct datagram){
        .data = memcpy(capture->data, frame.payload.data, frame.payload.size),
        .size = frame.payload.size,
        .from = frame.from,
        .arrival = advance_clock(capture, header->ts),
    };
    return CAPTURE_DATAGRAM;
}
