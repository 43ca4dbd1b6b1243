/*
 * The names of what was sent lately, repeated so that a receiver which cannot ask learns what it
 * has missed (docs/wire.md). They go in pages, each an FDT instance, within a small share of the
 * rate. What does not fit in memory is left out, and receivers then count it without a name.
 */
#ifndef PROTO_SEND_SENT_LIST_H
#define PROTO_SEND_SENT_LIST_H

#include "proto/send/catalog.h"
#include "proto/send/fdt_encoder.h"

struct sent_list;

/* It borrows all three. NULL for want of memory. */
struct sent_list *sent_list_new(const struct catalog *catalog, const struct sender_host *host,
                                struct fdt_encoder *encoder, uint64_t now);
void sent_list_free(struct sent_list *list);

/* Adds the objects below this TOI that the pass was done with by this time. With `resends`, one
 * that has bounced is going to be offered again. */
void sent_list_add(struct sent_list *list, uint64_t end_toi, uint64_t sent_by, bool resends,
                   uint64_t now);

/* The session is about to close, so every page has one last turn, as far as the share allows. */
void sent_list_end(struct sent_list *list);

/* Begins a page if one is due. Call it now and then, between announcements. */
void sent_list_tick(struct sent_list *list, uint64_t now, uint64_t rate);

/* It has packets to send. */
bool sent_list_is_busy(const struct sent_list *list);

/* Writes the next packet of a busy list, all but its CRC. Fails for want of memory. */
bool sent_list_write(struct sent_list *list, struct writer *writer, uint64_t sequence);

#endif
