/* Work on whole blocks of a body, in buffers that are reused. All calls are for the disk thread. */
#ifndef DAEMON_STORE_CODER_H
#define DAEMON_STORE_CODER_H

#include "daemon/store/body.h"

struct arena {
    uint8_t *bytes;
    size_t size;
};

/* All zeros is a coder that holds nothing. */
struct coder {
    const struct freshet_code *code;
    struct freshet_decoder *decoder;
    struct freshet_encoder *encoder;
    struct arena symbols;
    struct arena reordered;
    bool used; /* since the last coder_trim() */
};

/* Sets the body's `code_identity`, before it is looked for or written. */
void coder_identify(struct body *body);

/* The bytes that must be in memory at once to finish the largest block; 0 if none need be. */
uint64_t coder_demand(const struct body *body);

/* The block's source symbols are all in their own slots. */
enum outcome coder_complete(struct coder *coder, struct body *body, uint32_t block);

/* Sorts the list, which is not empty. *lacking is 0 if the block is finished. */
enum outcome coder_decode(struct coder *coder, struct body *body, struct placement *symbols,
                          size_t count, uint32_t *lacking);

/* Whether the finished block yields the symbol, which has the full size. */
enum outcome coder_audit(struct coder *coder, struct body *body, uint32_t block, uint32_t esi,
                         const uint8_t *symbol, bool *agrees);

/* Clears the coder if it has been idle since the last call, and tells whether that freed much. */
bool coder_trim(struct coder *coder);
void coder_clear(struct coder *coder);

#endif
