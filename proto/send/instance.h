/*
 * An FDT instance in the form in which it travels. A short one is a single packet of plain XML that
 * is repeated; a long one is compressed and cut into pieces that RaptorQ protects.
 */
#ifndef PROTO_SEND_INSTANCE_H
#define PROTO_SEND_INSTANCE_H

#include <openssl/types.h>

#include "proto/fdt.h"
#include "proto/lct.h"
#include "proto/protection.h"

struct instance {
    uint32_t id;
    uint8_t *bytes; /* padded to whole symbols */
    enum encoding encoding;
    struct oti oti;
    uint32_t spent; /* packets sent so far */
};

/* What all instances of a session share. */
struct press {
    struct packet header;
    size_t room; /* for a datagram */
    EVP_PKEY *signing_key;
    uint32_t next_id;

    /* NULL if the files travel uncoded too, for receivers that know no code. */
    struct freshet_code *code;
    struct freshet_encoder *encoder;
    const uint8_t *loaded;
};

bool press_init(struct press *press, const struct packet *header, size_t room, bool coded,
                EVP_PKEY *signing_key);
void press_clear(struct press *press);

/* Replaces what the instance held. On failure it stays as it was. */
bool instance_make(struct instance *instance, struct press *press, const struct fdt *fdt);
void instance_clear(struct instance *instance, struct press *press);

uint32_t instance_pieces(const struct instance *instance);

/* The packets to send so that it survives this random loss, and this burst. */
uint32_t instance_packets(const struct instance *instance, const struct press *press, double loss,
                          uint32_t burst);

/* The packets to send to a receiver that lacks so many pieces. */
uint32_t instance_packets_to_mend(const struct instance *instance, uint32_t lacking);

/* Writes its next packet, all but the CRC. */
bool instance_write(struct instance *instance, struct press *press, struct writer *writer,
                    uint64_t sequence);

#endif
