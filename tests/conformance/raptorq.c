/*
 * Holds the library against reference data from other implementations of RFC 6330.
 *
 * Usage: raptorq vectors|objects|rank. The data is $FRESHET_SHARED/vectors/raptorq-NAME.tsv.
 */
#include "codec/freshet.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    EXIT_SKIP = 77
};

static struct freshet_encoder *encoder;
static struct freshet_decoder *decoder;

static void *allocate(size_t size)
{
    void *memory = calloc(size + 1, 1);
    if (!memory)
        abort();
    return memory;
}

/* xorshift32, and then zeros up to padded_size. */
static uint8_t *generate(uint32_t x, size_t size, size_t padded_size)
{
    uint8_t *bytes = allocate(padded_size);
    for (size_t i = 0; i < size; i++) {
        x ^= x << 13;
        x ^= x >> 17;
        x ^= x << 5;
        bytes[i] = (uint8_t)x;
    }
    return bytes;
}

static const char *take_text(char **line)
{
    const char *text = strsep(line, "\t,\r\n");
    return text ? text : "";
}

static uint32_t take_number(char **line)
{
    return (uint32_t)strtoul(take_text(line), NULL, 10);
}

static bool symbol_is(uint32_t esi, size_t size, const char *hex)
{
    uint8_t *symbol = allocate(size);
    bool same = strlen(hex) == 2 * size && freshet_encoder_symbol(encoder, esi, symbol) == 0;
    for (size_t i = 0; same && i < size; i++)
        same = symbol[i] == strtoul((char[]){hex[2 * i], hex[2 * i + 1], 0}, NULL, 16);
    free(symbol);
    return same;
}

/* The rows of one block are adjacent, so it is kept for the next. */
static bool check_vector(char *line)
{
    static uint32_t loaded[3];
    static uint8_t *block;
    uint32_t k = take_number(&line);
    uint32_t size = take_number(&line);
    uint32_t seed = take_number(&line);
    uint32_t esi = take_number(&line);

    const uint32_t wanted[3] = {k, size, seed};
    if (memcmp(loaded, wanted, sizeof wanted) != 0) {
        memcpy(loaded, wanted, sizeof wanted);
        free(block);
        block = generate(seed, (size_t)k * size, (size_t)k * size);
        if (freshet_encoder_load(encoder, k, size, block) != FRESHET_OK)
            return false;
    }
    return symbol_is(esi, size, take_text(&line));
}

static bool check_object(char *line)
{
    struct freshet_partition p = {.length = strtoull(take_text(&line), NULL, 10)};
    p.symbol_size = take_number(&line);
    p.blocks = take_number(&line);
    p.sub_blocks = take_number(&line);
    p.alignment = take_number(&line);
    uint32_t seed = take_number(&line);
    uint32_t sbn = take_number(&line);
    uint32_t esi = take_number(&line);
    if (freshet_partition_check(&p) != FRESHET_OK)
        return false;

    size_t size = p.symbol_size;
    uint32_t k = freshet_partition_k(&p, sbn);
    uint8_t *object = generate(seed, p.length, p.length + size);
    uint8_t *block = object + freshet_partition_first_symbol(&p, sbn) * size;
    uint8_t *symbols = allocate(k * size);
    uint8_t *restored = allocate(k * size);
    freshet_partition_to_symbols(&p, k, block, symbols);
    freshet_partition_from_symbols(&p, k, symbols, restored);
    bool passed = memcmp(block, restored, k * size) == 0 &&
                  freshet_encoder_load(encoder, k, size, symbols) == FRESHET_OK &&
                  symbol_is(esi, size, take_text(&line));
    free(object);
    free(symbols);
    free(restored);
    return passed;
}

static bool check_rank(char *line)
{
    const size_t size = 8;
    uint32_t k = take_number(&line);
    bool decodable = strcmp(take_text(&line), "yes") == 0;
    uint8_t *block = generate(1, k * size, k * size);
    uint8_t *decoded = allocate(k * size);
    uint8_t *symbols = allocate(line ? strlen(line) * size : 0);
    uint8_t *symbol = symbols;

    bool passed = freshet_encoder_load(encoder, k, size, block) == FRESHET_OK &&
                  freshet_decoder_start(decoder, k, size) == FRESHET_OK;
    for (; passed && line && *line >= '0'; symbol += size) {
        uint32_t esi = take_number(&line);
        passed = freshet_encoder_symbol(encoder, esi, symbol) == FRESHET_OK &&
                 freshet_decoder_add(decoder, esi, symbol) == FRESHET_OK;
    }
    int status = freshet_decoder_decode(decoder, decoded);
    passed = passed && (decodable ? status == FRESHET_OK && memcmp(block, decoded, k * size) == 0
                                  : status == FRESHET_NEED_MORE);
    free(block);
    free(decoded);
    free(symbols);
    return passed;
}

/* Sanitizers make a row several times as dear, and a sample takes the same paths. It is taken in
 * runs, since most of the cost is in loading a block, which adjacent rows share. */
#ifdef SANITIZED
#define IS_SAMPLED(row) ((row) / 12 % 5 == 0)
#else
#define IS_SAMPLED(row) true
#endif

static int check_file(FILE *file, const char *path, bool (*check)(char *line))
{
    char *line = NULL;
    size_t capacity = 0;
    size_t rows = 0;
    size_t failed = 0;
    for (size_t number = 1; getline(&line, &capacity, file) > 0; number++) {
        if (number == 1 || !IS_SAMPLED(number - 2) || line[strspn(line, "\r\n")] == '\0')
            continue;
        rows++;
        if (!check(line)) {
            printf("%s:%zu: differs\n", path, number);
            failed++;
        }
    }
    free(line);
    printf("%zu of %zu rows pass\n", rows - failed, rows);
    return rows && !failed ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run(const char *name, bool (*check)(char *line))
{
    const char *shared = getenv("FRESHET_SHARED");
    char path[4096];
    snprintf(path, sizeof path, "%s/vectors/raptorq-%s.tsv", shared ? shared : "../shared", name);
    FILE *file = fopen(path, "r");
    if (!file) {
        printf("skipped: cannot read %s; set FRESHET_SHARED\n", path);
        return EXIT_SKIP;
    }

    struct freshet_code *code;
    if (freshet_code_new(&code, "raptorq") || freshet_encoder_new(&encoder, code) ||
        freshet_decoder_new(&decoder, code))
        abort();
    int status = check_file(file, path, check);
    freshet_decoder_free(decoder);
    freshet_encoder_free(encoder);
    freshet_code_free(code);
    fclose(file);
    return status;
}

int main(int argc, char **argv)
{
    const char *name = argc == 2 ? argv[1] : "";
    if (strcmp(name, "vectors") == 0)
        return run(name, check_vector);
    if (strcmp(name, "objects") == 0)
        return run(name, check_object);
    if (strcmp(name, "rank") == 0)
        return run(name, check_rank);
    fputs("usage: raptorq vectors|objects|rank\n", stderr);
    return 2;
}
