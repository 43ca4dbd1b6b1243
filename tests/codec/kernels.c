/* Every version of the kernels against plain C, and plain C against arithmetic byte by byte. It
 * needs nothing but libc, so that it can be cross-compiled. */
#include "codec/kernels.h"
#include "codec/gf256.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    SLOTS = 24,
    SYMBOL_SIZE = 1601, /* odd, so that the slots have every alignment */
    ROWS = 12,
    MAX_TERMS = 6,
    STEPS = 9,
};

struct job {
    struct row rows[ROWS];
    uint32_t terms[ROWS * MAX_TERMS];
    uint8_t factors[ROWS * MAX_TERMS];
    struct recurrence_step steps[STEPS];
    struct rows program;
    struct recurrence recurrence;
};

static uint32_t random_below(uint32_t limit)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005 + 1442695040888963407;
    return (uint32_t)((state >> 32) * limit >> 32);
}

static uint8_t multiply(unsigned a, unsigned b)
{
    unsigned product = 0;
    for (; b; b >>= 1, a = a << 1 ^ (a & 0x80 ? 0x11d : 0))
        product ^= b & 1 ? a : 0;
    return (uint8_t)product;
}

static void sum_bytes(const struct rows *program, struct strip strip, bool weighted)
{
    for (const struct row *row = program->at; row < program->at + program->count; row++) {
        for (size_t at = strip.offset; at < strip.offset + strip.width; at++) {
            uint8_t sum = 0;
            for (uint32_t i = row->start; i < row->end; i++)
                sum ^= multiply(strip.slots[program->terms[i]][at],
                                weighted ? program->factors[i] : 1);
            strip.slots[row->slot][at] = sum;
        }
    }
}

static void bytewise_sum(const struct rows *program, struct strip strip)
{
    sum_bytes(program, strip, false);
}

static void bytewise_weighted_sum(const struct rows *program, struct strip strip)
{
    sum_bytes(program, strip, true);
}

static void bytewise_recur(const struct recurrence *recurrence, struct strip strip)
{
    for (size_t at = strip.offset; at < strip.offset + strip.width; at++) {
        uint8_t running = 0;
        uint8_t rows[CODE_MAX_HDPC_ROWS] = {0};
        for (uint32_t i = 0; i < recurrence->count; i++) {
            struct recurrence_step step = recurrence->steps[i];
            running = multiply(running, 2) ^ strip.slots[step.slot][at];
            for (int j = 0; j < 2 && i + 1 < recurrence->count; j++)
                rows[step.rows[j]] ^= running;
        }
        for (uint32_t i = 0; i < recurrence->exponent; i++)
            running = multiply(running, 2);
        for (uint32_t h = 0; h < recurrence->rows; h++, running = multiply(running, 2))
            strip.slots[recurrence->first_result + h][at] = rows[h] ^ running;
    }
}

static const struct kernels bytewise = {
    "byte by byte", NULL, 1, bytewise_sum, bytewise_weighted_sum, bytewise_recur,
};

static void draw_job(struct job *job)
{
    job->program = (struct rows){job->rows, job->terms, job->factors, 0, 0, true};
    for (int i = 0; i < ROWS; i++) {
        for (uint32_t n = random_below(MAX_TERMS + 1); n > 0; n--) {
            job->factors[job->program.term_count] = (uint8_t)random_below(256);
            rows_add_term(&job->program, random_below(SLOTS));
        }
        rows_close(&job->program, random_below(SLOTS));
    }

    uint32_t rows = 2 + random_below(CODE_MAX_HDPC_ROWS - 1);
    job->recurrence = (struct recurrence){job->steps, STEPS, rows, random_below(2), SLOTS - rows};
    for (int i = 0; i < STEPS; i++) {
        uint32_t first = random_below(rows);
        uint32_t second = (first + 1 + random_below(rows - 1)) % rows;
        job->steps[i] = (struct recurrence_step){random_below(SLOTS), {first, second}};
    }
}

static void run(const struct kernels *kernels, int kernel, const struct job *job, uint8_t *memory,
                size_t offset, size_t width)
{
    uint8_t *slots[SLOTS];
    for (size_t i = 0; i < SLOTS; i++)
        slots[i] = memory + i * SYMBOL_SIZE;
    for (size_t done = 0; done < width; done += kernels->max_width) {
        struct strip strip = {slots, offset + done, min_size(kernels->max_width, width - done),
                              width % 2};
        if (kernel == 0)
            kernels->sum(&job->program, strip);
        else if (kernel == 1)
            kernels->weighted_sum(&job->program, strip);
        else
            kernels->recur(&job->recurrence, strip);
    }
}

/* All the memory is compared, so a byte written outside the strip shows too. */
static bool agrees(const struct kernels *kernels, const struct kernels *reference)
{
    static uint8_t noise[SLOTS * SYMBOL_SIZE];
    static uint8_t actual[sizeof noise];
    static uint8_t expected[sizeof noise];
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (uint8_t)random_below(256);

    for (size_t width = 1; width <= kernels->max_width; width++) {
        for (int kernel = 0; kernel < 3; kernel++) {
            struct job job;
            draw_job(&job);
            size_t offset = random_below(SYMBOL_SIZE - width + 1);
            run(kernels, kernel, &job, memcpy(actual, noise, sizeof noise), offset, width);
            run(reference, kernel, &job, memcpy(expected, noise, sizeof noise), offset, width);
            if (memcmp(actual, expected, sizeof noise) != 0) {
                printf("%s: kernel %d differs at width %zu\n", kernels->name, kernel, width);
                return false;
            }
        }
    }
    printf("%s agrees with %s\n", kernels->name, reference->name);
    return true;
}

static bool field_is_right(void)
{
    for (unsigned a = 0; a < 256; a++) {
        bool right = a == 0 || multiply(a, gf256_inverse(a)) == 1;
        for (unsigned b = 0; b < 256; b++)
            right &= gf256_mul(a, b) == multiply(a, b);
        if (!right) {
            printf("the tables are wrong for %u\n", a);
            return false;
        }
    }
    return true;
}

int main(void)
{
    bool passed = field_is_right() && agrees(&kernels_plain, &bytewise);
    for (size_t i = 0; kernels_at(i) != &kernels_plain; i++)
        passed &= agrees(kernels_at(i), &kernels_plain);
    return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
