/*
 * Makes files and chunks ready to be announced: hashed, and bundled, compressed and given a serial
 * if the settings say so. One thread at a time. It alone writes the two structs below, and never
 * after it has given them out.
 */
#ifndef DAEMON_SUPPLY_PACK_PACKER_H
#define DAEMON_SUPPLY_PACK_PACKER_H

#include <stdatomic.h>

#include "daemon/supply/pack/content.h"
#include "daemon/supply/pack/serial.h"
#include "daemon/supply/scan/chunker.h"
#include "daemon/supply/scan/walk.h"

/* What is sent under one entry: a file, a bundle of files, or a chunk. */
struct packed_item {
    const char *label; /* for messages */
    struct content content;
    bool is_chunk; /* so the content is for chunker_release() */
    char name[32]; /* of a bundle or a chunk */

    /* A bundle has one for each member, in the order of its archive. A chunk has none. */
    size_t file_count;
    struct local_file *files[];
};

/* For a single file, whose digest was to follow. Before the item is cleaned up. */
void packed_item_set_digest(struct packed_item *item, const uint8_t sha256[SHA256_SIZE]);

/* From any thread. */
void packed_item_free(struct packed_item *item);

/* The sender copies the entry, so this need not last as long as the item. It is for free(). */
struct packed_entry {
    struct entry entry; /* its strings are the item's */
    int error;          /* a file error: why it cannot be sent */
    struct packed_item *item;
};

struct packer;

/* Logs why it returns NULL. The spool must outlive the items, and the serials and the flag the
 * packer. Once the flag is set, long work ends with ECANCELED. */
struct packer *packer_new(const struct settings *settings, struct spool *spool,
                          struct serials *serials, const atomic_bool *stopping);
void packer_free(struct packer *packer);

/* Both return a list of packed_entry, which is the caller's with the items. The first takes as many
 * files as should be announced together, which may be none: from `found`, and then from the walk if
 * there is one. All have priority or none has, and `ordered` files keep their order. */
struct deque packer_pack_files(struct packer *packer, struct deque *found, struct walk *walk);
struct deque packer_pack_chunk(struct packer *packer, struct input_chunk chunk);

#endif
