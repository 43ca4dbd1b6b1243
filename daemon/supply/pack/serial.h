/*
 * The serials of a signing sender: the time in microseconds, unless that is no more than the last.
 *
 * So that they also rise across restarts when the clock is set back, the file `serial` in the state
 * directory holds a number that none has passed: the line "freshet-serial 1", then the number in
 * decimal on a line of its own. Senders may share it.
 */
#ifndef DAEMON_SUPPLY_PACK_SERIAL_H
#define DAEMON_SUPPLY_PACK_SERIAL_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

/* Starts as zeros, and is serial.c's to write. Any thread may use it. */
struct serials {
    pthread_mutex_t lock;
    uint64_t last;
    uint64_t reserved; /* the file allows those up to this one */
    bool warned;       /* that the file cannot be kept */
};

/* Waits for the disk at most once a second. */
uint64_t serial_next(struct serials *serials, uint64_t unix_microseconds);

#endif
