/* A pcap or pcapng file or pipe, read in place of the network. A thread does the waiting. */
#ifndef DAEMON_NET_CAPTURE_H
#define DAEMON_NET_CAPTURE_H

#include <event2/event.h>

#include "daemon/net/udp.h"

struct capture;

/* Logs why it returns NULL. The settings must outlive the capture. */
struct capture *capture_open(struct event_base *base, const struct settings *settings,
                             void (*ready)(void *context), void *context);
void capture_close(struct capture *capture);

enum capture_result {
    CAPTURE_DATAGRAM,
    CAPTURE_PENDING, /* the next is being read from a file; `ready` follows */
    CAPTURE_QUIET,   /* the pipe has nothing for now; `ready` follows */
    CAPTURE_ENDED,   /* what was wrong with the file has been logged */
    CAPTURE_FAILED,  /* it is no capture that can be read, which has been logged */
};

/* Gives the datagrams that are for the settings' addresses and from their source. Arrivals are on
 * the capture's clock, and never step back. The data lasts until the next call. */
enum capture_result capture_next(struct capture *capture, struct datagram *datagram);

#endif
