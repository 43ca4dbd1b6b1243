/*
 * Turns FDT instances into packets (RFC 6726, section 3.4). A short one is a single packet of plain
 * XML that is repeated; a long one is compressed and divided into symbols that RaptorQ protects.
 * What fails here does so for want of memory.
 */
#ifndef PROTO_SEND_FDT_ENCODER_H
#define PROTO_SEND_FDT_ENCODER_H

#include "proto/fdt.h"
#include "proto/lct.h"
#include "proto/send/sender.h"

/* An instance in the form in which it travels. All zeros is none. It is fdt_encoder.c's to write.
 */
struct encoded_fdt {
    uint32_t id;
    uint8_t *bytes; /* padded to whole symbols */
    enum encoding encoding;
    struct oti oti;
    uint32_t source_symbols;
    uint32_t sent; /* packets, so far */
};

struct fdt_encoder;

/* For datagrams of `room` bytes that start from this header. It borrows the signing key. */
struct fdt_encoder *fdt_encoder_new(const struct sender_config *config, const struct packet *header,
                                    size_t room);
void fdt_encoder_free(struct fdt_encoder *encoder);

/* Replaces what *instance held, under a new ID. On failure it stays as it was. */
bool fdt_encoder_make(struct fdt_encoder *encoder, struct encoded_fdt *instance,
                      const struct fdt *fdt);
void fdt_encoder_discard(struct fdt_encoder *encoder, struct encoded_fdt *instance);

/* The packets to send so that it survives this random loss, and this burst. */
uint32_t fdt_encoder_packets(const struct fdt_encoder *encoder, const struct encoded_fdt *instance,
                             double loss, uint32_t burst);

/* The packets to send to a receiver that lacks so many symbols. */
uint32_t fdt_encoder_repair_packets(const struct encoded_fdt *instance, uint32_t lacking);

/* Writes its next packet, all but the CRC. */
bool fdt_encoder_write(struct fdt_encoder *encoder, struct encoded_fdt *instance,
                       struct writer *writer, uint64_t sequence);

#endif
