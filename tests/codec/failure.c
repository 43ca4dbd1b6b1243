/*
 * freshet_code_failure() against the planner, in the orders that senders use. $FRESHET_EFFORT
 * multiplies the number of trials.
 */
#include "codec/freshet.h"
#include "tests/support/unit.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    WORK = UNIT_SCALE(8000, 1100), /* about the columns planned for each code, K and channel */
    MAX_EXTRA = 1024,
    LARGE_K = 1024, /* from here on, sanitized builds try one channel of each order */
};

enum order {
    SHUFFLED,
    SOURCE_FIRST, /* ESIs below K, then the others from a random one on */
    CAROUSEL,     /* all ESIs, from a random one on */
};

static const struct channel {
    enum order order;
    uint32_t loss_percent;
} channels[] = {
    {SHUFFLED, 0},      {SOURCE_FIRST, 1}, {SOURCE_FIRST, 10},
    {SOURCE_FIRST, 50}, {CAROUSEL, 0},     {CAROUSEL, 20},
};

static const uint32_t block_lengths[] = {1, 2,  3,  4,  5,  6,   7,    8,
                                         9, 10, 15, 40, 97, 250, 1024, 4096};

struct sender {
    struct channel channel;
    uint32_t k, esi_count;
    uint32_t start, sent;
    uint64_t random;
};

static uint32_t next_sent(struct sender *sender)
{
    if (sender->channel.order == SHUFFLED)
        return unit_random(&sender->random) % sender->esi_count;
    uint32_t turn = sender->sent++ % sender->esi_count;
    uint32_t fixed = sender->channel.order == SOURCE_FIRST ? sender->k : 0;
    return turn < fixed ? turn : fixed + (sender->start + turn) % (sender->esi_count - fixed);
}

static void receive_one(struct freshet_decoder *decoder, struct sender *sender)
{
    for (;;) {
        uint32_t esi = next_sent(sender);
        if (unit_random(&sender->random) % 100 >= sender->channel.loss_percent &&
            freshet_decoder_add(decoder, esi, NULL) == FRESHET_OK)
            return;
    }
}

/* Check's assertions cost a system call each, so the hot loops abort only when they must. */
static void run_trial(struct freshet_decoder *decoder, struct sender *sender, uint64_t *failures)
{
    sender->sent = 0;
    sender->start = unit_random(&sender->random) >> 33;
    if (freshet_decoder_start(decoder, sender->k, 1) != FRESHET_OK)
        ck_abort_msg("cannot start a block of %u", sender->k);
    for (uint32_t i = 0; i < sender->k; i++)
        receive_one(decoder, sender);
    for (uint32_t extra = 0; freshet_decoder_plan(decoder) != FRESHET_OK; extra++) {
        if (extra == MAX_EXTRA || sender->k + extra == sender->esi_count)
            ck_abort_msg("a block of %u never decodes", sender->k);
        failures[extra]++;
        receive_one(decoder, sender);
    }
}

static uint64_t trial_count(uint32_t k)
{
    const char *effort = getenv("FRESHET_EFFORT");
    uint64_t trials = (effort ? strtoull(effort, NULL, 10) : 1) * WORK / (k + 30);
    return trials ? trials : 1;
}

static void compare(const struct freshet_code *code, uint32_t k, size_t channel)
{
    struct sender sender = {channels[channel], k, freshet_code_esi_count(code, k),
                            .random = unit_seed() << 32 | channel << 24 | k};
    struct freshet_decoder *decoder;
    ck_assert_int_eq(freshet_decoder_new(&decoder, code), FRESHET_OK);
    uint64_t failures[MAX_EXTRA + 1] = {0};
    uint64_t trials = trial_count(k);
    for (uint64_t trial = 0; trial < trials; trial++)
        run_trial(decoder, &sender, failures);
    freshet_decoder_free(decoder);

    for (uint32_t extra = 0; failures[extra]; extra++) {
        double expected = (double)trials * freshet_code_failure(code, k, k + extra);
        double allowed = expected > 0 ? expected + 4 * sqrt(expected) + 2 : 0;
        ck_assert_msg(failures[extra] <= allowed, "%s, K = %u + %u, channel %zu: %.0f, not %.2g",
                      freshet_code_name(code), k, extra, channel, (double)failures[extra],
                      expected);
    }
}

static void compare_all(struct freshet_code *code)
{
    uint32_t max_k = freshet_code_max_k(code);
    for (size_t i = 0, k = 0; i < sizeof block_lengths / sizeof *block_lengths && k < max_k; i++) {
        k = block_lengths[i] < max_k ? block_lengths[i] : max_k;
        size_t step = UNIT_SCALE(1, k < LARGE_K ? 1 : 2);
        for (size_t channel = 0; channel < sizeof channels / sizeof *channels; channel += step)
            compare(code, k, channel);
    }
    freshet_code_free(code);
}

static struct freshet_code *open_code(size_t index)
{
    struct freshet_code *code;
    ck_assert_int_eq(freshet_code_new(&code, freshet_code_name_at(index)), FRESHET_OK);
    return code;
}

START_TEST(no_code_fails_more_often_than_it_says)
{
    compare_all(open_code(_i));
}
END_TEST

/* Circulants of this size, three high and six wide, make an LDPC code. */
static const int circulant_sizes[] = {5, 17, 61};

START_TEST(no_matrix_fails_more_often_than_it_says)
{
    int size = circulant_sizes[_i];
    char text[8192];
    char *end = text;
    for (int check = 0; check < 3 * size; check++)
        for (int block = 0; block < 6; block++)
            end += sprintf(end, "%d%c", block * size + (check + check / size * block) % size,
                           block < 5 ? ' ' : '\n');
    struct freshet_code *code;
    ck_assert_int_eq(freshet_code_from_matrix(&code, text, end - text, NULL), FRESHET_OK);
    compare_all(code);
}
END_TEST

/* Returns how many symbols bring the estimate down to 1e-12. */
static uint32_t symbols_for_certainty(const struct freshet_code *code, uint32_t k)
{
    uint32_t esi_count = freshet_code_esi_count(code, k);
    uint32_t received = k - 1;
    for (double last = 1; last > 1e-12;) {
        double failure = freshet_code_failure(code, k, ++received);
        if (!(failure >= 0 && failure <= last) || received > esi_count)
            ck_abort_msg("%s, K = %u: %g at %u", freshet_code_name(code), k, failure, received);
        last = failure;
    }
    return received;
}

START_TEST(more_symbols_reach_any_certainty)
{
    struct freshet_code *code = open_code(_i);
    for (uint32_t k = 1; k <= freshet_code_max_k(code); k += 1 + k / 16) {
        ck_assert_uint_le(symbols_for_certainty(code, k), 2 * k + 100);
        ck_assert_double_le(freshet_code_failure(code, k, freshet_code_esi_count(code, k)), 1e-30);
    }
    freshet_code_free(code);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    int codes = 0;
    while (freshet_code_name_at(codes))
        codes++;
    tcase_add_loop_test(tests, no_code_fails_more_often_than_it_says, 0, codes);
    tcase_add_loop_test(tests, no_matrix_fails_more_often_than_it_says, 0,
                        sizeof circulant_sizes / sizeof *circulant_sizes);
    tcase_add_loop_test(tests, more_symbols_reach_any_certainty, 0, codes);
}
