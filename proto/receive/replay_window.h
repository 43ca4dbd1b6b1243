/* Which of a sender's sealed datagrams have come, by their counters (RFC 4303, section 3.4.3). */
#ifndef PROTO_RECEIVE_REPLAY_WINDOW_H
#define PROTO_RECEIVE_REPLAY_WINDOW_H

#include <stdint.h>

enum {
    REPLAY_WINDOW_WORDS = 512 /* of 64 datagrams: some 40 ms of reordering at 10 Gbit/s */
};

/* All zeros has seen none. */
struct replay_window {
    uint64_t end; /* one past the greatest counter */
    uint64_t seen[REPLAY_WINDOW_WORDS];
};

enum replay_result {
    REPLAY_NEWEST,
    REPLAY_LATE,
    REPLAY_REPEATED, /* or too late to tell */
};

/* For a datagram that has proved genuine. */
enum replay_result replay_window_add(struct replay_window *window, uint64_t counter);

#endif
