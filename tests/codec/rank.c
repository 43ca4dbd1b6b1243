/*
 * The solver against plain Gaussian elimination, for every code and strategy. The block is an
 * identity matrix, so each symbol is its own row of the generator matrix.
 */
#include "codec/gf256.h"
#include "codec/solver.h"
#include "tests/codec/fixture.h"

#include <string.h>

enum {
    MAX_K = 150,
    TRIALS = UNIT_SCALE(40, 10),
    UNTOUCHED = 0xa5,
};

/* In reduced echelon form: row i has its pivot in column i, or is all zero. */
struct basis {
    uint32_t k, rank;
    uint8_t rows[MAX_K][MAX_K];
};

static void add_multiple(uint8_t *row, const uint8_t *other, uint8_t factor, uint32_t k)
{
    for (uint32_t i = 0; factor && i < k; i++)
        row[i] ^= gf256_mul(factor, other[i]);
}

static void basis_add(struct basis *basis, const uint8_t *symbol)
{
    uint32_t k = basis->k;
    uint32_t pivot = 0;
    uint8_t row[MAX_K];
    memcpy(row, symbol, k);
    for (uint32_t i = 0; i < k; i++)
        add_multiple(row, basis->rows[i], row[i], k);
    while (pivot < k && row[pivot] == 0)
        pivot++;
    if (pivot == k)
        return;

    add_multiple(basis->rows[pivot], row, gf256_inverse(row[pivot]), k);
    for (uint32_t i = 0; i < k; i++)
        if (i != pivot)
            add_multiple(basis->rows[i], basis->rows[pivot], basis->rows[i][pivot], k);
    basis->rank++;
}

static void encode_identity(struct fixture *f)
{
    static uint8_t identity[MAX_K * MAX_K];
    uint32_t max_k = freshet_code_max_k(f->code);
    uint32_t limit = fixture_random_below(f, 4) ? 30 : MAX_K;
    uint32_t k = 1 + fixture_random_below(f, max_k < limit ? max_k : limit);
    memset(identity, 0, sizeof identity);
    for (size_t i = 0; i < k; i++)
        identity[i * k + i] = 1;
    fixture_encode(f, k, k, identity);
}

/* Returns whether the rank is full. */
static bool assert_same_rank(struct fixture *f, const struct basis *basis)
{
    int status = freshet_decoder_plan(f->decoder);
    uint32_t lacking = freshet_decoder_lacking(f->decoder);
    if (status != (basis->rank == f->k ? FRESHET_OK : FRESHET_NEED_MORE) ||
        lacking != f->k - basis->rank)
        ck_abort_msg("%s, K = %u, rank %u: %s, lacking %u", freshet_code_name(f->code), f->k,
                     basis->rank, freshet_strerror(status), lacking);
    return basis->rank == f->k;
}

/* Random symbols seldom fall short, so a few that would raise the rank are held back. */
static void run_trial(struct fixture *f, uint32_t held_back, uint32_t first_plan)
{
    struct basis basis = {.k = f->k};
    for (uint32_t i = 0, added = 0; i < f->count; i++) {
        if (held_back && basis.rank + 1 == f->k) {
            struct basis trial = basis;
            basis_add(&trial, fixture_symbol(f, i));
            if (trial.rank == f->k && held_back--)
                continue;
        }
        basis_add(&basis, fixture_symbol(f, i));
        fixture_add(f, i);
        if (++added >= first_plan && assert_same_rank(f, &basis)) {
            fixture_assert_decodes(f);
            return;
        }
    }
}

START_TEST(block_decodes_exactly_when_the_rank_is_full)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    for (enum solver_strategy strategy = 0; strategy < SOLVER_STRATEGY_END; strategy++) {
        decoder_set_options(f.decoder, (struct solver_options){.strategy = strategy});
        for (int trial = 0; trial < TRIALS; trial++) {
            encode_identity(&f);
            uint32_t surplus = trial % 3 ? 0 : fixture_random_below(&f, 25);
            run_trial(&f, trial % 2 ? 0 : 300, f.k + surplus);
        }
    }
    fixture_free(&f);
}
END_TEST

static void assert_partial_matches(struct fixture *f, const struct basis *basis)
{
    bool known[MAX_K];
    uint8_t untouched[MAX_K];
    memset(untouched, UNTOUCHED, sizeof untouched);
    memset(f->decoded, UNTOUCHED, f->k * f->size);
    ck_assert_int_eq(freshet_decoder_decode_partial(f->decoder, f->decoded, known),
                     basis->rank == f->k ? FRESHET_OK : FRESHET_NEED_MORE);

    for (size_t i = 0; i < f->k; i++) {
        const uint8_t *source = f->block + i * f->size;
        bool determined = memcmp(basis->rows[i], source, f->k) == 0;
        if (known[i] != determined ||
            memcmp(f->decoded + i * f->size, determined ? source : untouched, f->size) != 0)
            ck_abort_msg("%s, K = %u, symbol %zu", freshet_code_name(f->code), f->k, i);
    }
}

START_TEST(partial_recovery_yields_exactly_the_determined_symbols)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    for (int trial = 0; trial < TRIALS; trial++) {
        encode_identity(&f);
        struct basis basis = {.k = f.k};
        assert_partial_matches(&f, &basis);
        for (uint32_t i = 0; i < f.count && basis.rank < f.k; i++) {
            basis_add(&basis, fixture_symbol(&f, i));
            fixture_add(&f, i);
            if (i + 3 >= f.k || fixture_random_below(&f, 8) == 0)
                assert_partial_matches(&f, &basis);
        }
    }
    fixture_free(&f);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    int codes = fixture_code_count();
    tcase_add_loop_test(tests, block_decodes_exactly_when_the_rank_is_full, 0, codes);
    tcase_add_loop_test(tests, partial_recovery_yields_exactly_the_determined_symbols, 0, codes);
}
