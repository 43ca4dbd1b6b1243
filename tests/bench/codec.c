/*
 * The speed of RaptorQ on one thread, in MB/s of source data and in XOR passes. docs/codec.md
 * defines the operations.
 *
 * Usage: bench-codec [PATTERN [K...]], where the shell pattern selects operations.
 */
#include "tests/bench/codec.h"

#include "codec/kernels.h"
#include "codec/solver.h"

#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum {
    ROUNDS = 7,
    MAX_SAMPLES = 101,
    DAEMON_SYMBOL_SIZE = 1452,
};

static const double seconds_per_batch = 0.01;

double bench_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

void bench_require(bool condition, const char *what)
{
    if (!condition) {
        fprintf(stderr, "bench-codec: failed: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

/* The yardstick gets huge pages, as the library's own buffers do. */
static void *allocate(size_t size)
{
    size = divide_up(size, HUGE_PAGE) * HUGE_PAGE;
    void *memory = pages_alloc(size);
    bench_require(memory, "there is memory");
    return memset(memory, 1, size);
}

static uint32_t random_below(struct bench *bench, uint32_t limit)
{
    bench->random = bench->random * 6364136223846793005 + 1442695040888963407;
    return (uint32_t)((bench->random >> 32) * limit >> 32);
}

/* Writes `count` of the `range` numbers from `first` on, in rising order. */
static void draw(struct bench *bench, uint32_t *out, uint32_t count, uint32_t first, uint32_t range)
{
    for (uint32_t i = 0; count > 0; i++) {
        if (random_below(bench, range - i) < count) {
            *out++ = first + i;
            count--;
        }
    }
}

void bench_draw_esis(struct bench *bench, uint32_t lost)
{
    uint32_t k = bench->k;
    draw(bench, bench->esis, k - lost, 0, k);
    draw(bench, bench->esis + k - lost, lost + BENCH_SPARE, k, k + BENCH_POOL);
}

static uint8_t *symbol_of(const struct bench *bench, uint32_t esi)
{
    return bench->symbols + esi * bench->size;
}

/* Operations */

static double xor_pass(struct bench *bench)
{
    for (uint32_t i = 0; i < bench->k; i++) {
        uint32_t other = random_below(bench, i + 1);
        bench->esis[i] = bench->esis[other];
        bench->esis[other] = i;
    }
    uint32_t passes = 1 + 10000 / (bench->k + 1); /* enough to hide the cost of the clock */
    double start = bench_now();
    for (uint32_t i = 0; i < passes; i++)
        bench_xor_pass(bench->output, bench->symbols, bench->esis, bench->k);
    return (bench_now() - start) / passes;
}

/* Each block gets its own 10% of repair symbols. */
static double encode_with(struct bench *bench, struct freshet_encoder *encoder, uint32_t blocks)
{
    uint32_t repair = (uint32_t)divide_up(bench->k, 10);
    uint32_t total = blocks * repair;
    uint32_t first = bench->k + random_below(bench, bench->k - total + 1);

    double start = bench_now();
    int status = FRESHET_OK;
    for (uint32_t i = 0; i < total; i++) {
        if (i % repair == 0)
            status |= freshet_encoder_load(encoder, bench->k, bench->size, bench->symbols);
        status |= freshet_encoder_symbol(encoder, first + i, bench->output + i * bench->size);
    }
    double seconds = bench_now() - start;

    bench_require(status == FRESHET_OK &&
                      memcmp(bench->output, symbol_of(bench, first), total * bench->size) == 0,
                  "the repair symbols are right");
    return seconds / blocks;
}

/* Short blocks are timed several at a time, since reading the clock takes a microsecond. */
static double encode(struct bench *bench)
{
    return encode_with(bench, bench->encoder,
                       bench->k < 1000 ? (uint32_t)min_size(bench->k, 5) : 1);
}

static double encode_cold(struct bench *bench)
{
    struct freshet_encoder *encoder;
    bench_require(freshet_encoder_new(&encoder, bench->code) == FRESHET_OK, "there is memory");
    double seconds = encode_with(bench, encoder, 1);
    freshet_encoder_free(encoder);
    return seconds;
}

/* Puts the first K symbols into the block, the repair symbols in the holes. */
static void store_in_place(struct bench *bench, uint32_t lost)
{
    uint32_t source = 0;
    uint32_t repair = bench->k - lost;
    for (uint32_t place = 0; place < bench->k; place++) {
        uint32_t i = bench->esis[source] == place ? source++ : repair++;
        bench->places[i] = memcpy(bench->output + place * bench->size,
                                  symbol_of(bench, bench->esis[i]), bench->size);
    }
}

/* Adds exactly K symbols, and then one more for as long as they fall short. */
static double decode_after_loss(struct bench *bench, uint32_t lost, bool in_place)
{
    uint32_t available = bench->k + BENCH_SPARE;
    bench_draw_esis(bench, lost);
    for (uint32_t i = 0; i < available; i++)
        bench->places[i] = symbol_of(bench, bench->esis[i]);
    if (in_place)
        store_in_place(bench, lost);
    else
        memset(bench->output, 0, bench->k * bench->size);

    double start = bench_now();
    int status = FRESHET_NEED_MORE;
    freshet_decoder_start(bench->decoder, bench->k, bench->size);
    for (uint32_t i = 0; i < available && status == FRESHET_NEED_MORE; i++) {
        freshet_decoder_add(bench->decoder, bench->esis[i], bench->places[i]);
        if (i + 1 >= bench->k)
            status = freshet_decoder_decode(bench->decoder, bench->output);
    }
    double seconds = bench_now() - start;

    bench_require(status == FRESHET_OK &&
                      memcmp(bench->output, bench->symbols, bench->k * bench->size) == 0,
                  "the decoded block is right");
    return seconds;
}

static double decode(struct bench *bench)
{
    return decode_after_loss(bench, (uint32_t)divide_up(bench->k, 10), false);
}

static double decode_in_place(struct bench *bench)
{
    return decode_after_loss(bench, (uint32_t)divide_up(bench->k, 10), true);
}

static double decode_repair_only(struct bench *bench)
{
    return decode_after_loss(bench, bench->k, false);
}

/* Measuring */

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, compare);
    return values[count / 2];
}

static double median_of_batch(struct bench *bench, double (*operation)(struct bench *),
                              size_t at_least)
{
    double samples[MAX_SAMPLES];
    double start = bench_now();
    size_t count = 0;
    while (count < at_least || (count < MAX_SAMPLES && bench_now() - start < seconds_per_batch))
        samples[count++] = operation(bench);
    return median(samples, count);
}

/* Yardstick and operation take turns, so that both meet the same neighbours on a busy machine. */
static void report(struct bench *bench, const char *prefix, const char *suffix,
                   double (*operation)(struct bench *))
{
    char name[64];
    snprintf(name, sizeof name, "%s%s%s", prefix, *suffix ? "-" : "", suffix);
    if (fnmatch(bench->pattern, name, 0) != 0)
        return;

    double seconds[ROUNDS];
    double passes[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        double pass = median_of_batch(bench, xor_pass, 3) * (double)bench->size / BENCH_SYMBOL_SIZE;
        seconds[round] = median_of_batch(bench, operation, 1);
        passes[round] = seconds[round] / pass;
    }
    double megabytes = (double)(bench->k * bench->size) / 1e6;
    printf("%s\t%u\t%.0f\t%.1f\n", name, bench->k, megabytes / median(seconds, ROUNDS),
           median(passes, ROUNDS));
    fflush(stdout);
}

static void use_kernels(struct bench *bench, const struct kernels *kernels)
{
    encoder_set_kernels(bench->encoder, kernels);
    decoder_set_kernels(bench->decoder, kernels);
}

static void make_symbols(struct bench *bench, size_t size)
{
    bench->size = size;
    for (size_t i = 0; i < bench->k * size; i++)
        bench->symbols[i] = (uint8_t)random_below(bench, 256);
    int status = freshet_encoder_load(bench->encoder, bench->k, size, bench->symbols);
    bench_require(status == FRESHET_OK, freshet_strerror(status));
    for (uint32_t esi = bench->k; esi < 2 * bench->k + BENCH_POOL; esi++)
        freshet_encoder_symbol(bench->encoder, esi, symbol_of(bench, esi));
}

static void report_all(struct bench *bench)
{
    make_symbols(bench, BENCH_SYMBOL_SIZE);
    report(bench, "xor", "", xor_pass);
    report(bench, "encode", "", encode);
    report(bench, "decode", "", decode);
    report(bench, "encode", "cold", encode_cold);
    report(bench, "decode", "repair-only", decode_repair_only);
    report(bench, "decode", "in-place", decode_in_place);
#ifdef HAVE_LCRQ
    if (bench->k <= 1000) {
        report(bench, "encode", "liblcrq", bench_lcrq_encode);
        report(bench, "decode", "liblcrq", bench_lcrq_decode);
    }
#endif
    for (size_t i = 0; kernels_at(i); i++) {
        use_kernels(bench, kernels_at(i));
        report(bench, "encode", kernels_at(i)->name, encode);
        report(bench, "decode", kernels_at(i)->name, decode);
    }
    use_kernels(bench, kernels_at(0));

    for (enum solver_strategy i = SOLVER_GREEDY; i < SOLVER_STRATEGY_END; i++) {
        decoder_set_options(bench->decoder, (struct solver_options){.strategy = i});
        report(bench, "decode", solver_strategy_name(i), decode);
    }
    decoder_set_options(bench->decoder, (struct solver_options){0});

    make_symbols(bench, DAEMON_SYMBOL_SIZE);
    report(bench, "encode", "1452", encode);
    report(bench, "decode", "in-place-1452", decode_in_place);
}

static void run(const char *pattern, uint32_t k)
{
    struct bench bench = {.k = k, .pattern = pattern, .random = (uint64_t)time(NULL)};
    bench_require(!freshet_code_new(&bench.code, "raptorq") &&
                      !freshet_encoder_new(&bench.encoder, bench.code) &&
                      !freshet_decoder_new(&bench.decoder, bench.code),
                  "there is memory");
    bench_require(freshet_code_esi_count(bench.code, k), "K is in RaptorQ's range");
    size_t count = 2 * (size_t)k + BENCH_POOL;
    bench.symbols = allocate(count * DAEMON_SYMBOL_SIZE);
    bench.output = allocate((size_t)k * DAEMON_SYMBOL_SIZE);
    bench.esis = allocate(count * sizeof *bench.esis);
    bench.places = allocate(count * sizeof *bench.places);

    report_all(&bench);

    free(bench.symbols);
    free(bench.output);
    free(bench.esis);
    free(bench.places);
    freshet_decoder_free(bench.decoder);
    freshet_encoder_free(bench.encoder);
    freshet_code_free(bench.code);
}

int main(int argc, char **argv)
{
    static const uint32_t usual[] = {100, 1000, 10000, 50000};
    const char *pattern = argc > 1 ? argv[1] : "*";
    puts("operation\tK\tMB/s\txor_passes");
    for (int i = 2; i < argc; i++)
        run(pattern, (uint32_t)strtoul(argv[i], NULL, 10));
    for (size_t i = 0; argc <= 2 && i < sizeof usual / sizeof usual[0]; i++)
        run(pattern, usual[i]);
    return EXIT_SUCCESS;
}
