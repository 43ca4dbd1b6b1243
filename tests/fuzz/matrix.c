/* Any text is either refused or gives a code that carries a block. */
#include "codec/freshet.h"
#include "tests/simulation/must.h"

#include <stdlib.h>
#include <string.h>

enum {
    MAX_LENGTH = 4096
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void encode(const struct freshet_code *code, uint32_t k, const uint8_t *block, uint8_t *word)
{
    struct freshet_encoder *encoder;
    insist(freshet_encoder_new(&encoder, code) == FRESHET_OK);
    insist(freshet_encoder_load(encoder, k, 1, block) == FRESHET_OK);
    for (uint32_t esi = 0; esi < freshet_code_esi_count(code, k); esi++)
        insist(freshet_encoder_symbol(encoder, esi, &word[esi]) == FRESHET_OK);
    freshet_encoder_free(encoder);
}

/* Loses the first symbols, as many as the code says are certain to be corrected. */
static void decode(const struct freshet_code *code, uint32_t k, const uint8_t *word, uint8_t *block)
{
    struct freshet_decoder *decoder;
    insist(freshet_decoder_new(&decoder, code) == FRESHET_OK);
    insist(freshet_decoder_start(decoder, k, 1) == FRESHET_OK);
    uint32_t length = freshet_code_esi_count(code, k);
    for (uint32_t received = 0; freshet_code_failure(code, k, received) > 0; received++) {
        uint32_t esi = length - 1 - received;
        insist(freshet_decoder_add(decoder, esi, &word[esi]) == FRESHET_OK);
    }
    insist(freshet_decoder_decode(decoder, block) == FRESHET_OK);
    freshet_decoder_free(decoder);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct freshet_code *code;
    if (freshet_code_from_matrix(&code, (const char *)data, size, NULL) != FRESHET_OK)
        return 0;
    uint8_t block[MAX_LENGTH];
    uint8_t word[MAX_LENGTH];
    uint8_t decoded[MAX_LENGTH];
    uint32_t k = 1 + size % freshet_code_max_k(code);
    for (uint32_t i = 0; i < k; i++)
        block[i] = data[i % size] + i;
    encode(code, k, block, word);
    decode(code, k, word, decoded);
    insist(memcmp(block, decoded, k) == 0);
    freshet_code_free(code);
    return 0;
}
