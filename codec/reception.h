/* The symbols that a decoder was given for one block, and where they lie. */
#ifndef CODEC_RECEPTION_H
#define CODEC_RECEPTION_H

#include "codec/buffer.h"
#include "codec/freshet.h"

struct reception {
    uint32_t k;
    size_t symbol_size;
    uint32_t source_esis; /* the ESIs below this are source symbols: K, or 0 */

    struct input {
        const uint8_t *symbol;
        uint32_t esi;
        uint32_t slot; /* once the planner has it */
    } * inputs;
    uint32_t count, source_count;

    uint64_t *esis; /* a bit set, up to the highest so far */
    size_t esi_words;
};

static inline bool reception_has(const struct reception *reception, uint32_t esi)
{
    return esi / 64 < reception->esi_words && reception->esis[esi / 64] >> esi % 64 & 1;
}

static inline bool reception_has_source(const struct reception *reception, uint32_t index)
{
    return index < reception->source_esis && reception_has(reception, index);
}

void reception_start(struct reception *reception, uint32_t k, size_t symbol_size, bool systematic);
void reception_free(struct reception *reception);

/* Returns a freshet_status. */
int reception_add(struct reception *reception, uint32_t esi, const void *symbol);

#endif
