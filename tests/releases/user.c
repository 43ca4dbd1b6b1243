/*
 * A stranger's program: it calls every function of release 1.0 and prints what it is told.
 * With no argument it lists the codes, and else it tries those that are named.
 */
#include <freshet.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define SHOW(call) printf("%s = %" PRId64 "\n", #call, (int64_t)(call))

enum {
    MAX_K = 40,
    T = 24,
    MAX_ESIS = 20 * MAX_K,
};

static uint8_t block[MAX_K * T];

static void show_bytes(const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        printf("%02x", bytes[i]);
    putchar('\n');
}

/* Every fifth symbol is lost. */
static void carry_block(struct freshet_encoder *encoder, struct freshet_decoder *decoder,
                        uint32_t k, uint32_t esis)
{
    static uint8_t symbols[MAX_ESIS][T];
    uint8_t copy[sizeof block] = {0};
    bool known[MAX_K] = {0};
    SHOW(freshet_encoder_load(encoder, k, T, block));
    SHOW(freshet_decoder_start(decoder, k, T));
    int status = FRESHET_NEED_MORE;
    for (uint32_t esi = 0; esi < esis && esi < MAX_ESIS && status == FRESHET_NEED_MORE; esi++) {
        SHOW(freshet_encoder_symbol(encoder, esi, symbols[esi]));
        show_bytes(symbols[esi], T);
        if (esi % 5 == 1)
            continue;
        SHOW(freshet_decoder_add(decoder, esi, symbols[esi]));
        status = freshet_decoder_plan(decoder);
        SHOW(status == FRESHET_NEED_MORE && freshet_decoder_lacking(decoder) > 0);
    }
    SHOW(freshet_decoder_add(decoder, 0, symbols[0]));
    SHOW(freshet_decoder_add(decoder, esis, symbols[0]));
    SHOW(freshet_decoder_decode_partial(decoder, copy, known));
    for (size_t i = 0; i < k; i++)
        SHOW(known[i] && memcmp(copy + i * T, block + i * T, T) == 0);
    SHOW(freshet_decoder_decode(decoder, copy));
    SHOW(memcmp(copy, block, (size_t)k * T) == 0);
}

static void try_code(struct freshet_code *code)
{
    uint32_t k = freshet_code_max_k(code) < MAX_K ? freshet_code_max_k(code) : MAX_K;
    struct freshet_encoder *encoder;
    struct freshet_decoder *decoder;
    puts(freshet_code_name(code));
    SHOW(freshet_code_max_k(code));
    SHOW(freshet_code_is_systematic(code));
    SHOW(freshet_code_esi_count(code, k));
    SHOW(freshet_code_failure(code, k, k - 1) > 0.5);
    SHOW(freshet_encoder_new(&encoder, code));
    SHOW(freshet_decoder_new(&decoder, code));
    SHOW(freshet_decoder_plan(decoder));
    SHOW(freshet_encoder_load(encoder, 0, T, block));
    SHOW(freshet_decoder_start(decoder, k, 0));
    carry_block(encoder, decoder, k, freshet_code_esi_count(code, k));
    freshet_decoder_free(decoder);
    freshet_encoder_free(encoder);
    freshet_code_free(code);
}

static void try_matrix(const char *text)
{
    struct freshet_code *code;
    size_t line = 0;
    SHOW(freshet_code_from_matrix(&code, text, strlen(text), &line));
    SHOW(line);
    if (code)
        try_code(code);
}

static void try_partition(void)
{
    struct freshet_partition p = {
        .length = 1000, .symbol_size = T, .blocks = 4, .sub_blocks = 3, .alignment = 4};
    uint8_t symbols[sizeof block] = {0};
    uint8_t copy[sizeof block] = {0};
    SHOW(freshet_partition_check(&p));
    for (uint32_t number = 0; number < p.blocks; number++) {
        SHOW(freshet_partition_k(&p, number));
        SHOW(freshet_partition_first_symbol(&p, number));
    }
    freshet_partition_to_symbols(&p, freshet_partition_k(&p, 0), block, symbols);
    freshet_partition_from_symbols(&p, freshet_partition_k(&p, 0), symbols, copy);
    show_bytes(symbols, sizeof symbols);
    show_bytes(copy, sizeof copy);
    p.alignment = 5;
    SHOW(freshet_partition_check(&p));
}

int main(int argc, char *argv[])
{
    if (argc == 1) {
        for (size_t i = 0; freshet_code_name_at(i); i++)
            puts(freshet_code_name_at(i));
        return 0;
    }
    for (size_t i = 0; i < sizeof block; i++)
        block[i] = (uint8_t)(i * i % 251);
    for (int i = 1; i < argc; i++) {
        struct freshet_code *code;
        SHOW(freshet_code_new(&code, argv[i]));
        if (code)
            try_code(code);
    }
    try_matrix("0 1 2 4\n0 1 3 5\n0 2 3 6\n");
    try_matrix("0 1 2\n0 x 3\n");
    try_partition();
    SHOW(*freshet_strerror(FRESHET_ERROR_MEMORY) != '\0');
    return 0;
}
