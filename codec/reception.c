#include "codec/reception.h"

void reception_start(struct reception *reception, uint32_t k, size_t symbol_size, bool systematic)
{
    for (uint32_t i = 0; i < reception->count; i++)
        reception->esis[reception->inputs[i].esi / 64] = 0;
    reception->count = reception->source_count = 0;
    reception->k = k;
    reception->symbol_size = symbol_size;
    reception->source_esis = systematic ? k : 0;
}

void reception_free(struct reception *reception)
{
    buffer_free(reception->inputs);
    buffer_free(reception->esis);
}

static bool cover_esi(struct reception *reception, uint32_t esi)
{
    if (!BUFFER_GROW(reception->esis, esi / 64 + 1))
        return false;
    while (reception->esi_words <= esi / 64)
        reception->esis[reception->esi_words++] = 0;
    return true;
}

int reception_add(struct reception *reception, uint32_t esi, const void *symbol)
{
    if (reception_has(reception, esi))
        return FRESHET_ERROR_ESI_DUPLICATE;
    if (!cover_esi(reception, esi) || !BUFFER_GROW(reception->inputs, reception->count + 1))
        return FRESHET_ERROR_MEMORY;
    reception->esis[esi / 64] |= (uint64_t)1 << esi % 64;
    reception->inputs[reception->count++] = (struct input){.symbol = symbol, .esi = esi};
    reception->source_count += esi < reception->source_esis;
    return FRESHET_OK;
}
