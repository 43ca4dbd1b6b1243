#include "daemon/net/capture.h"

#include <errno.h>
#include <fcntl.h>
#include <pcap/pcap.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/net/frame.h"
#include "daemon/thread.h"

/* Far enough from both ends of the clock that no sum or difference of times wraps. */
#define EARLIEST_SECOND 1
#define LATEST_SECOND (UINT64_C(1) << 40)

enum {
    MESSAGE_SIZE = 96 * 1024 /* more than any datagram, and less than any socket's buffer */
};

/* The thread sends datagrams to the loop over a socket pair, many in a message, each after this
 * header. */
struct record {
    struct address from;
    uint64_t arrival;
    size_t size;
};

struct capture {
    const struct settings *settings;
    bool is_pipe; /* or anything else but a regular file */
    pthread_t thread;
    bool started;
    atomic_bool closing;
    atomic_bool failed;

    /* The event loop's own. */
    int loop_end;
    struct event *readable;
    void (*ready)(void *context);
    void *context;
    size_t incoming_size;
    size_t incoming_used;
    uint8_t incoming[MESSAGE_SIZE];

    /* The thread's own. */
    int input;
    int thread_end;
    pcap_t *pcap;
    enum framing framing;
    uint64_t clock;
    uint64_t taken;
    uint64_t partial;
    uint64_t passed_over;
    struct address last_passed_over;
    size_t outgoing_size;
    uint8_t outgoing[MESSAGE_SIZE];
    char stream_buffer[MESSAGE_SIZE];
};

/* On the thread */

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

static void send_message(struct capture *capture)
{
    if (capture->outgoing_size)
        send(capture->thread_end, capture->outgoing, capture->outgoing_size, MSG_NOSIGNAL);
    capture->outgoing_size = 0;
}

/* Waits for input, or for the loop to hang up. A FIFO that has never had a writer is not readable,
 * though read() would say that it has ended. */
static ssize_t read_input(void *context, char *bytes, size_t size)
{
    struct capture *capture = context;
    send_message(capture);
    struct pollfd waits[] = {{.fd = capture->input, .events = POLLIN}, {.fd = capture->thread_end}};
    while ((poll(waits, 2, -1) >= 0 || errno == EINTR) && !capture->closing) {
        ssize_t got = waits[0].revents ? read(capture->input, bytes, size) : -1;
        if (got >= 0 || (waits[0].revents && errno != EAGAIN))
            return got;
    }
    return -1;
}

static bool read_header(struct capture *capture)
{
    char error[PCAP_ERRBUF_SIZE] = "out of memory";
    FILE *file = fopencookie(capture, "r", (cookie_io_functions_t){.read = read_input});
    if (file)
        setvbuf(file, capture->stream_buffer, _IOFBF, sizeof capture->stream_buffer);
    capture->pcap = file ? pcap_fopen_offline(file, error) : NULL;
    if (capture->pcap)
        return !capture->closing && choose_framing(capture);
    if (!capture->closing)
        log_file(SEVERITY_ERROR, capture->settings->pcap, "cannot read the capture: %s", error);
    if (file)
        fclose(file);
    return false;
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

static void pass_on(struct capture *capture, const struct pcap_pkthdr *header, const uint8_t *bytes)
{
    struct frame frame;
    enum frame_result result =
        frame_parse(&frame, capture->framing, (struct span){bytes, header->caplen});
    capture->partial += result == FRAME_PARTIAL;
    if (result != FRAME_UDP)
        return;
    if (!is_wanted(capture->settings, &frame)) {
        capture->passed_over++;
        capture->last_passed_over = frame.to;
        return;
    }
    capture->taken++;
    struct record record = {frame.from, advance_clock(capture, header->ts), frame.payload.size};
    if (capture->outgoing_size + sizeof record + record.size > MESSAGE_SIZE)
        send_message(capture);
    uint8_t *at = capture->outgoing + capture->outgoing_size;
    memcpy(mempcpy(at, &record, sizeof record), frame.payload.data, record.size);
    capture->outgoing_size += sizeof record + record.size;
}

static void read_frames(struct capture *capture)
{
    struct pcap_pkthdr *header;
    const uint8_t *bytes;
    int status;
    while ((status = pcap_next_ex(capture->pcap, &header, &bytes)) == 1 && !capture->closing)
        pass_on(capture, header, bytes);
    send_message(capture);
    if (!capture->closing)
        log_end(capture, status == PCAP_ERROR);
}

static void *read_capture(void *context)
{
    struct capture *capture = context;
    if (read_header(capture))
        read_frames(capture);
    else
        capture->failed = true;
    if (capture->pcap)
        pcap_close(capture->pcap);
    io_close(&capture->thread_end);
    return NULL;
}

/* On the event loop */

static enum capture_result receive_message(struct capture *capture)
{
    ssize_t size = recv(capture->loop_end, capture->incoming, MESSAGE_SIZE, MSG_DONTWAIT);
    if (size < 0 && errno == EAGAIN) {
        event_add(capture->readable, NULL);
        return capture->is_pipe ? CAPTURE_QUIET : CAPTURE_PENDING;
    }
    if (size <= 0)
        return capture->failed ? CAPTURE_FAILED : CAPTURE_ENDED;
    capture->incoming_size = (size_t)size;
    capture->incoming_used = 0;
    return CAPTURE_DATAGRAM;
}

enum capture_result capture_next(struct capture *capture, struct datagram *datagram)
{
    enum capture_result result = capture->incoming_used < capture->incoming_size
                                     ? CAPTURE_DATAGRAM
                                     : receive_message(capture);
    if (result != CAPTURE_DATAGRAM)
        return result;
    struct record record;
    uint8_t *at = capture->incoming + capture->incoming_used;
    memcpy(&record, at, sizeof record);
    capture->incoming_used += sizeof record + record.size;
    *datagram =
        (struct datagram){at + sizeof record, record.size, record.from, .arrival = record.arrival};
    return result;
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct capture *capture = context;
    capture->ready(capture->context);
}

/* Without O_NONBLOCK, opening a FIFO would wait for its writer. */
static bool start(struct capture *capture, struct event_base *base)
{
    const char *path = capture->settings->pcap;
    capture->input = strcmp(path, "-") == 0 ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                            : open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    struct stat status;
    int ends[2];
    if (capture->input < 0 || fstat(capture->input, &status) != 0 ||
        socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
        return false;
    capture->is_pipe = !S_ISREG(status.st_mode);
    capture->loop_end = ends[0];
    capture->thread_end = ends[1];
    udp_set(capture->thread_end, SOL_SOCKET, SO_SNDBUF, MIB);
    capture->readable = event_new(base, capture->loop_end, EV_READ, on_readable, capture);
    capture->started =
        capture->readable && thread_start(&capture->thread, "capture", read_capture, capture);
    return capture->started;
}

struct capture *capture_open(struct event_base *base, const struct settings *settings,
                             void (*ready)(void *context), void *context)
{
    struct capture *capture = calloc(1, sizeof *capture);
    if (capture) {
        capture->settings = settings;
        capture->ready = ready;
        capture->context = context;
        capture->input = capture->loop_end = capture->thread_end = -1;
        if (start(capture, base))
            return capture;
    }
    log_file(SEVERITY_ERROR, settings->pcap, "cannot read the capture: %s", strerror(errno));
    capture_close(capture);
    return NULL;
}

void capture_close(struct capture *capture)
{
    if (!capture)
        return;
    capture->closing = true;
    event_free_if_any(capture->readable);
    if (capture->loop_end >= 0)
        shutdown(capture->loop_end, SHUT_RDWR); /* a child may hold a copy until its exec */
    io_close(&capture->loop_end);
    if (capture->started && !thread_join_or_abandon(capture->thread))
        return;
    io_close(&capture->input);
    io_close(&capture->thread_end);
    free(capture);
}
