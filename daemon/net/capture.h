/* A pcap or pcapng file, read in place of the network. */
#ifndef DAEMON_NET_CAPTURE_H
#define DAEMON_NET_CAPTURE_H

#include "daemon/net/udp.h"

struct capture;

/* Logs why it returns NULL. The settings must outlive the capture. */
struct capture *capture_open(const struct settings *settings);
void capture_close(struct capture *capture);

enum capture_result {
    CAPTURE_DATAGRAM,
    CAPTURE_SKIPPED, /* a frame that is not for the settings' addresses, or not from their source */
    CAPTURE_ENDED,   /* what was wrong with the file has been logged */
};

/* Arrivals are on the capture's clock, and never step back. The data lasts until the next call. */
enum capture_result capture_next(struct capture *capture, struct datagram *datagram);

#endif
