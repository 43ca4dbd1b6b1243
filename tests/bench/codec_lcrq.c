/* Debian's liblcrq on the same work. It keeps no plan, so its encode is a cold one. */
#include "tests/bench/codec.h"

#include <lcrq.h>
#include <stdlib.h>
#include <string.h>

static void make_symbol(const rq_t *rq, uint32_t esi, uint8_t *symbol)
{
    rq_pid_t id = htonl(esi) >> 8;
    rq_symbol(rq, &id, symbol, 0);
}

double bench_lcrq_encode(struct bench *bench)
{
    size_t length = bench->k * bench->size;
    uint32_t repair = bench->k / 10;

    double start = bench_now();
    rq_t *rq = rq_init(length, (uint16_t)bench->size);
    bench_require(rq && rq_encode(rq, bench->symbols, length) == 0, "liblcrq encodes");
    for (uint32_t i = 0; i < repair; i++)
        make_symbol(rq, bench->k + i, bench->output + i * bench->size);
    double seconds = bench_now() - start;

    bench_require(memcmp(bench->output, bench->symbols + length, repair * bench->size) == 0,
                  "liblcrq makes the same symbols");
    rq_free(rq);
    return seconds;
}

/* It takes no more symbols after a failure, so it gets the overhead that its header asks for. */
double bench_lcrq_decode(struct bench *bench)
{
    size_t length = bench->k * bench->size;
    rq_t *rq = rq_init(length, (uint16_t)bench->size);
    bench_require(rq, "liblcrq starts");
    uint32_t count = rq_KP(rq) + RQ_OVERHEAD;
    uint8_t *received = calloc(2 * (size_t)count, bench->size);
    bench_require(received, "there is memory");
    uint8_t *decoded = received + count * bench->size;
    bench_draw_esis(bench, bench->k / 10);
    for (uint32_t i = 0; i < count; i++)
        memcpy(received + i * bench->size, bench->symbols + bench->esis[i] * bench->size,
               bench->size);

    double start = bench_now();
    int status = rq_decode(rq, decoded, received, bench->esis, count);
    double seconds = bench_now() - start;

    bench_require(status == 0 && memcmp(decoded, bench->symbols, length) == 0, "liblcrq decodes");
    free(received);
    rq_free(rq);
    return seconds;
}
