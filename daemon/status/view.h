/* A running sender or receiver, as all that reports on it sees it. */
#ifndef DAEMON_STATUS_VIEW_H
#define DAEMON_STATUS_VIEW_H

#include "conf/settings.h"
#include "proto/receive/receiver.h"
#include "proto/send/sender.h"

struct held_files;
struct listener;
struct store;
struct tx_socket;

struct view_sample {
    uint64_t time;
    uint64_t traffic;
    uint64_t bytes_done;
    uint64_t symbols_requested;
};

struct view {
    const struct settings *settings;
    char instance[128];
    uint64_t began;

    /* One of them, or neither before the start. */
    const struct sender *sender;
    const struct receiver *receiver;
    const struct store *store; /* a receiver's */
    const struct tx_socket *tx_socket;
    const struct listener *listener;     /* while a receiver takes input from the network */
    const struct held_files *held_files; /* of a sender that watches */

    /* The protocol's clock stands at a capture's time unless that is 0, and else runs this far
     * ahead of the real one, modulo 2^64. */
    uint64_t capture_time;
    uint64_t clock_offset;

    /* What spoils a run besides its account. They are known at the end. */
    uint64_t left_behind; /* delivered, and yet not removed or moved */
    uint64_t failed_hooks;

    /* Rates are taken from here to the present. */
    struct view_sample older;
    struct view_sample newer;
};

struct view_totals {
    const uint64_t *counters;
    uint64_t traffic; /* bytes sent or received */
    uint64_t bytes;
    uint64_t bytes_done;
    bool busy;
    bool known; /* no more bytes will be added */
    const struct account *account;
    bool passes_over; /* a receiver, a session that it has finished before */
};

struct view_pace {
    uint64_t bits_per_second;
    uint64_t time_left; /* or NEVER */
    bool repairs;       /* a sender, on request */
};

/* Shares of all the datagrams that were sent to a receiver. */
struct view_loss {
    double network;
    double host;
};

/* A sender's receivers. */
struct view_peer_counts {
    bool by_name; /* they are expected by name */
    uint64_t by_state[PEER_SLOW + 1];
    uint64_t up_to_date; /* without those that --expect does not name */
    double worst_loss;   /* of those that are receiving */
};

/* Those whose confirmation a sender lacks and waits for. */
struct view_awaited {
    uint64_t receiving;
    uint64_t absent;
    struct peer_progress first; /* of the receiving; good until the sender changes */
};

void view_init(struct view *view, const struct settings *settings);

bool view_is_sender(const struct view *view);
const char *view_role(const struct view *view);

/* The data goes to standard output. */
bool view_is_stream(const struct view *view);

/* Only a signal ends the process. */
bool view_is_endless(const struct view *view);

/* It has a transfer to finish, if only by waiting for receivers. An idle stream has none. */
bool view_is_at_work(const struct view *view);

/* Nothing stands against success, if the role itself has ended well. */
bool view_is_flawless(const struct view *view);

bool view_has_counter(const struct view *view, enum counter counter);

/* The protocol's clock, and the real moment at which it will show a time. */
uint64_t view_now(const struct view *view);
uint64_t view_real_time(const struct view *view, uint64_t time);

struct view_totals view_totals(const struct view *view);
struct view_loss view_loss(const struct view *view);
struct view_peer_counts view_peer_counts(const struct view *view);
struct view_awaited view_awaited(const struct view *view);

/* The first of a receiver's addresses on which nothing can arrive, or NULL. */
const struct listen_address *view_unusable_address(const struct view *view);

/* Over the last second or two, if view_sample() is called often while anything happens. */
struct view_pace view_pace(const struct view *view);
void view_sample(struct view *view);

uint64_t view_bits_per_second(uint64_t bytes, uint64_t elapsed);

/* How long the rest takes if `done` took `elapsed`; NEVER if there is no telling. */
uint64_t view_time_left(uint64_t rest, uint64_t done, uint64_t elapsed);

/* As in the JSON reports and the metrics. */
const char *view_peer_state(enum peer_state state);

/* It lacks nothing for now. In a session without an end, no receiver is ever complete. */
bool view_peer_is_up_to_date(const struct peer_progress *peer);

#endif
