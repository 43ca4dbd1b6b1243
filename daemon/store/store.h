/*
 * The receiver's disk: stages, decodes, verifies and publishes files. The work is done on other
 * threads; all calls here and all answers to transfers are made on the event loop.
 * docs/storage.md describes the modules, the rules and the formats.
 */
#ifndef DAEMON_STORE_STORE_H
#define DAEMON_STORE_STORE_H

#include <event2/event.h>

#include "conf/settings.h"
#include "proto/receive/storage.h"

struct store;

/* Logs why it returns NULL. `changed` is called after the store has answered transfers or made
 * room. The store copies what it needs of the settings, and takes half of their `max_memory`. */
struct store *store_new(struct event_base *base, const struct settings *settings,
                        void (*changed)(void *context), void *context);

/* For the receiver, under the rules of proto/receive/storage.h. A file is freed some time after
 * close().
 */
struct storage store_storage(struct store *store);

/* How full the queue of writes is, from 0 to 1. */
double store_backlog(const struct store *store);

/* Takes up `existing` and `exec` after a reload. */
void store_reload(struct store *store, const struct settings *settings);

/* Whether `exec` has yet to finish with some published file. `changed` does not tell of this. */
bool store_awaits_hook(const struct store *store);

/* How many files are in its queue, with the one that it is running for. */
uint64_t store_waiting_hooks(const struct store *store);

/* For how many files `exec` could not start, exited with another status than 0, or
 * died of a signal. */
uint64_t store_failed_hooks(const struct store *store);

/* Before receiver_free(). Gives a running `exec` command some seconds to finish. Saves the symbols
 * that are queued, publishes what has been verified and answers those transfers, and cuts other
 * work short. Once it has returned the store answers no transfer, uses no code, and takes no
 * request but close(). */
void store_stop(struct store *store);

/* After receiver_free(). */
void store_free(struct store *store);

#endif
