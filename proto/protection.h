/* A file's symbols and blocks, and how many symbols a silent receiver needs sent. */
#ifndef PROTO_PROTECTION_H
#define PROTO_PROTECTION_H

#include "proto/fec.h"

/* The chance that a silent receiver with the stated loss misses a given file. */
#define PROTECTION_FAILURE 1e-6

struct protection {
    const struct scheme *scheme;
    const struct freshet_code *code;
    double loss;       /* of packets, independently */
    bool source_first; /* the ESIs start at 0, so without loss a systematic code needs just K */
    bool on_demand;    /* is how all repair is sent */
    bool interleaved;  /* a wide window of blocks takes turns */
};

/* What is chosen for one file. */
struct fec_params {
    struct oti oti;
    uint32_t symbols_per_packet; /* G in RFC 6330, section 4.4.2 */
};

/*
 * Partitions `length` bytes for packets with `room` bytes for symbols. The OTI depends on the
 * length, the room, the code and the last two flags alone unless the file is short, so that several
 * senders agree on it. An empty file has no blocks. Fails if the file is too long for the code.
 */
bool protection_partition(const struct protection *protection, uint64_t length, uint32_t room,
                          struct fec_params *fec);

/* The symbols to send of a block of `k`. ESIs are used again when the code has fewer. */
uint32_t protection_symbols(const struct protection *protection, const struct fec_params *fec,
                            uint32_t k);

/* The same for a block that may fail with this chance, rather than with its share of the file's. */
uint32_t protection_symbols_within(const struct protection *protection,
                                   const struct fec_params *fec, uint32_t k, double failure);

/* The copies to send of a lone packet. */
uint32_t protection_copies(double loss);

#endif
