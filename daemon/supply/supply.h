/*
 * The sender's files, from the disk to their symbols:
 *
 *   scan/    finds the files by a walk, or reads standard input in chunks
 *   watch/   finds each version of each file as it is completed
 *   pack/    hashes, bundles and compresses them, which gives the entries for sender_add()
 *   encode/  fills the stripes that the sender orders
 *   remove/  removes or moves the files that were delivered
 *
 * That work is done on other threads. supply.c alone acts on its results and talks to
 * the sender, all on the event loop, from which every call here must come. A file that fails is
 * logged, and withdrawn or skipped, and the others go on. A want of memory ends the process.
 */
#ifndef DAEMON_SUPPLY_SUPPLY_H
#define DAEMON_SUPPLY_SUPPLY_H

#include <event2/event.h>

#include "conf/settings.h"
#include "daemon/supply/held_files.h"
#include "proto/send/sender.h"

struct supply;

/* Before anything else, and for --check. False, after logging why, if the directory of move-sent is
 * of no use. */
bool supply_check(const struct settings *settings);

/* Logs why it returns NULL, as for a path that is not there. `changed` is called after the supply
 * has told the sender something. The supply copies what it needs of the settings. */
struct supply *supply_new(struct event_base *base, const struct settings *settings,
                          const struct freshet_code *code, void (*changed)(void *context),
                          void *context);

/* The `linger` of the sender's configuration that suits these settings. */
uint64_t supply_linger(const struct settings *settings);

/* The sender is borrowed until supply_stop(). */
void supply_start(struct supply *supply, struct sender *sender);

/* Looks for more files if the sender wants them. It is cheap: call it whenever the sender ran. */
void supply_pump(struct supply *supply);

/* For struct sender_host. */
void supply_fill(struct supply *supply, struct stripe *stripe);
void supply_retire(struct supply *supply, void *handle, const struct disposition *dispositions);
void supply_offer_again(struct supply *supply);
const struct entry *supply_member(const void *handle, size_t index);

/* Always up to date, until the supply is freed. NULL unless it watches. */
const struct held_files *supply_held_files(const struct supply *supply);

/* Takes up `paths`, `exclude` and `priority` after a reload. */
void supply_reload(struct supply *supply, const struct settings *settings);

/* To end: supply_stop(), after which no stripe is touched and the sender is told nothing more. Once
 * the sender has retired what is left, a second call finishes removing or moving what was sent. */
void supply_stop(struct supply *supply);

/* The files that were delivered and were to be removed or moved, but stay. One that a watching
 * sender keeps for a writer or a change is not among them, since it is due to be sent again. */
uint64_t supply_left_behind(const struct supply *supply);

/* After sender_free(). */
void supply_free(struct supply *supply);

#endif
