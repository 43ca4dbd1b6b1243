/* The header of an ALC packet (RFC 5775, RFC 5651), with FLUTE's extensions and ours. */
#ifndef PROTO_LCT_H
#define PROTO_LCT_H

#include "proto/bytes.h"

enum {
    FDT_ID_BITS = 20,
    LCT_MAX_HEADER = 255 * 4,
};

/* Spans point into the datagram, and are empty where the packet has no such part. */
struct packet {
    uint64_t tsi;
    uint64_t toi;      /* folded by lct_fold_toi() if it is wider */
    uint32_t sequence; /* the first word of the CCI, where freshet counts its datagrams */
    uint8_t codepoint;
    bool has_toi;
    bool close_session;

    bool has_fdt; /* EXT_FDT */
    uint32_t fdt_id;
    uint8_t cenc; /* EXT_CENC, which is left out when 0 */

    /* EXT_CHECK: a CRC-32 of all the datagram but its CCI, and the sender's incarnation: a random
     * number that tells a restarted sender from the one before. */
    bool checked;
    uint32_t incarnation;

    struct span fti;  /* EXT_FTI, after its type and length */
    struct span poll; /* EXT_POLL, likewise; the writer pads it with zeros to a whole word */
    struct span body; /* the FEC Payload ID and the symbols */
};

enum lct_result {
    LCT_OK,
    LCT_MALFORMED,
    LCT_DAMAGED, /* the CRC is wrong */
};

enum lct_result lct_read(struct packet *packet, struct span datagram);

/* Writes all but the body, with the narrowest TSI and TOI of at least 32 bits that will do. Only a
 * packet that closes the session can go without a TOI. */
void lct_write(struct writer *writer, const struct packet *packet);
size_t lct_header_size(const struct packet *packet);

/* Fills in the CRC of a whole datagram whose packet was `checked`. */
void lct_set_check(uint8_t *datagram, size_t size);

/* TOIs reach 112 bits, but are only ever compared. One of 64 bits or fewer is left as it is. */
uint64_t lct_fold_toi(uint64_t high, uint64_t low);

#endif
