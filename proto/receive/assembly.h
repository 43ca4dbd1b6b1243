/* Collects the pieces of one FDT instance in memory, across repeats, until it can be decoded. */
#ifndef PROTO_RECEIVE_ASSEMBLY_H
#define PROTO_RECEIVE_ASSEMBLY_H

#include "proto/compress.h"
#include "proto/fec.h"

struct assembly {
    uint32_t id;
    enum encoding encoding;
    struct oti oti;
    const struct freshet_code *code;
    bool checked;   /* every piece had a CRC */
    unsigned asked; /* times that its pieces were requested since one last came */

    struct payload_id *ids;
    uint8_t *symbols;
    uint32_t count;
    uint32_t capacity;
    uint32_t *held; /* for each block */
    uint32_t lacking;
};

enum assembly_result {
    ASSEMBLY_PARTIAL,
    ASSEMBLY_WHOLE,
    ASSEMBLY_MALFORMED, /* the packet; the assembly is unharmed */
    ASSEMBLY_HOPELESS,
};

/* Whether an instance so cut is within what assembling can do in bounded time. */
bool assembly_accepts(const struct oti *oti);

struct assembly *assembly_new(uint32_t id, enum encoding encoding, const struct oti *oti,
                              const struct freshet_code *code);
void assembly_free(struct assembly *assembly);
size_t assembly_size(const struct assembly *assembly);

/* Takes a packet's body. When whole, *bytes has the transfer length, and the caller frees it. */
enum assembly_result assembly_add(struct assembly *assembly, struct span body, uint8_t **bytes);

#endif
