/* Loses every third symbol, and rebuilds the block from the others. */
#include <freshet.h>
#include <stdio.h>

#define K 100
#define T 64

int main(void)
{
    static char block[K * T] = "Any K symbols or so will do.";
    static char packets[2 * K][T];
    static char copy[K * T];
    struct freshet_code *code;
    struct freshet_encoder *encoder;
    struct freshet_decoder *decoder;
    if (freshet_code_new(&code, "raptorq") || freshet_encoder_new(&encoder, code) ||
        freshet_decoder_new(&decoder, code) || freshet_encoder_load(encoder, K, T, block) ||
        freshet_decoder_start(decoder, K, T))
        return 1;

    int status = FRESHET_NEED_MORE;
    for (uint32_t esi = 0; esi < 2 * K && status == FRESHET_NEED_MORE; esi++) {
        freshet_encoder_symbol(encoder, esi, packets[esi]);
        if (esi % 3 != 0 && freshet_decoder_add(decoder, esi, packets[esi]) == FRESHET_OK)
            status = freshet_decoder_decode(decoder, copy);
    }
    puts(status == FRESHET_OK ? copy : freshet_strerror(status));

    freshet_decoder_free(decoder);
    freshet_encoder_free(encoder);
    freshet_code_free(code);
    return status != FRESHET_OK;
}
