/*
 * From the packets of TOI 0 to FDT instances (RFC 6726, section 3.4). It reassembles a few at a
 * time in memory, across their repeats; then it inflates, checks the signature and reads the XML.
 */
#ifndef PROTO_RECEIVE_FDT_RECEIVER_H
#define PROTO_RECEIVE_FDT_RECEIVER_H

#include "proto/fdt.h"
#include "proto/feedback.h"
#include "proto/lct.h"
#include "proto/receive/env.h"

struct fdt_consumer {
    void *context;

    /* `checked` if every packet of it had a CRC. Returns whether there is nothing more to be had
     * from the instance, whose repeats are then passed over. */
    bool (*take)(void *context, const struct fdt *fdt, uint32_t instance_id, bool checked);

    /* A refused instance is not remembered, or a forged one could shut out the real one. Its
     * repeats are therefore refused again. */
    void (*refuse)(void *context, const char *why, enum cause cause);
};

struct fdt_receiver;

struct fdt_receiver *fdt_receiver_new(const struct receiver_env *env, struct fdt_consumer consumer);
void fdt_receiver_free(struct fdt_receiver *receiver);

/* For a packet with EXT_FDT. False if it is malformed. */
bool fdt_receiver_input(struct fdt_receiver *receiver, const struct packet *packet);

/* Asks for the symbols that unfinished instances lack, a few times each. Returns whether it has
 * asked, in which case those may well be all that is missing. */
bool fdt_receiver_write_needs(struct fdt_receiver *receiver, struct need_list *list);

#endif
