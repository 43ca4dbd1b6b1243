/* Raptor (RFC 5053, section 5.4), and mscr, which has HDPC symbols in place of its half symbols. */
#include "codec/code.h"
#include "codec/codes/raptor_tables.h"
#include "codec/codes/raptorq_tables.h"
#include "codec/codes/waterfall.h"

enum {
    Q = 65521
};

struct raptor {
    uint32_t k; /* with the padding */
    uint32_t s, h;
    uint32_t l_prime;
    uint32_t step, start; /* A and B of the triple generator */
    uint16_t gray[];      /* m[j, H'] for each of the first K + S columns */
};

static uint32_t ldpc_count(uint32_t k)
{
    uint32_t x = 1;
    while (x * (x - 1) < 2 * k)
        x++;
    return code_prime_from((k + 99) / 100 + x);
}

/* The least H for which choose(H, ceil(H / 2)) gives each column a word of its own. */
static uint32_t half_count(uint32_t columns)
{
    uint32_t h = 1;
    for (uint32_t words = 1; words < columns; h++)
        words = words * (h + 1) / (h / 2 + 1);
    return h;
}

static void list_gray_words(struct raptor *raptor)
{
    int ones = (int)(raptor->h + 1) / 2;
    for (uint32_t i = 0, j = 0; j < raptor->k + raptor->s; i++) {
        uint32_t word = i ^ i >> 1;
        if (__builtin_popcount(word) == ones)
            raptor->gray[j++] = word;
    }
}

static uint32_t padded(uint32_t k)
{
    return k < RAPTOR_MIN_K ? RAPTOR_MIN_K : k;
}

static struct raptor *lay_out(struct code_shape *shape, uint32_t systematic_index)
{
    uint32_t k = padded(shape->k);
    uint32_t s = ldpc_count(k);
    struct raptor *raptor = code_shape_state(shape, sizeof *raptor + (k + s) * sizeof(uint16_t));
    if (!raptor)
        return NULL;
    raptor->k = k;
    raptor->s = s;
    raptor->h = half_count(k + s);
    raptor->l_prime = code_prime_from(k + s + raptor->h);
    raptor->step = (53591 + systematic_index * 997) % Q;
    raptor->start = 10267 * (systematic_index + 1) % Q;
    list_gray_words(raptor);

    shape->columns = k + s + raptor->h;
    shape->padding = k - shape->k;
    return raptor;
}

static int raptor_shape(struct code_shape *shape)
{
    const struct raptor *raptor =
        lay_out(shape, raptor_systematic_index[padded(shape->k) - RAPTOR_MIN_K]);
    if (!raptor)
        return FRESHET_ERROR_MEMORY;
    shape->checks = raptor->s + raptor->h;
    return FRESHET_OK;
}

static int mscr_shape(struct code_shape *shape)
{
    const struct raptor *raptor = lay_out(shape, shape->attempt);
    if (!raptor)
        return FRESHET_ERROR_MEMORY;
    shape->checks = raptor->s;
    shape->inactive = shape->hdpc_rows = raptor->h;
    shape->hdpc_exponent = 1;
    return FRESHET_OK;
}

static void ldpc_checks(const struct code_shape *shape, struct code_checks *checks)
{
    const struct raptor *raptor = shape->state;
    uint32_t s = raptor->s;
    for (uint32_t i = 0; i < raptor->k; i++) {
        uint32_t a = 1 + i / s % (s - 1);
        for (uint32_t n = 0; n < 3; n++)
            code_checks_add(checks, (i + n * a) % s, i);
    }
    for (uint32_t b = 0; b < s; b++)
        code_checks_add(checks, b, raptor->k + b);
}

static void ldpc_and_half_checks(const struct code_shape *shape, struct code_checks *checks)
{
    const struct raptor *raptor = shape->state;
    uint32_t first_half = raptor->k + raptor->s;
    ldpc_checks(shape, checks);
    for (uint32_t j = 0; j < first_half; j++)
        for (uint32_t bits = raptor->gray[j]; bits; bits &= bits - 1)
            code_checks_add(checks, raptor->s + __builtin_ctz(bits), j);
    for (uint32_t h = 0; h < raptor->h; h++)
        code_checks_add(checks, raptor->s + h, first_half + h);
}

static void hdpc_pair(const struct code_shape *shape, uint32_t column, uint8_t rows[2])
{
    const struct raptor *raptor = shape->state;
    uint32_t changed = raptor->gray[column] ^ raptor->gray[column + 1];
    rows[0] = __builtin_ctz(changed);
    rows[1] = __builtin_ctz(changed & (changed - 1));
}

/* Rand[], section 5.4.4.1. */
static uint32_t random_below(uint32_t x, uint32_t i, uint32_t m)
{
    return (raptorq_v[0][(x + i) % 256] ^ raptorq_v[1][(x / 256 + i) % 256]) % m;
}

/* Deg[], section 5.4.4.2. */
static uint32_t degree(uint32_t v)
{
    static const struct {
        uint32_t limit, degree;
    } table[] = {{10241, 1},   {491582, 2},   {712794, 3},  {831695, 4},
                 {948446, 10}, {1032189, 11}, {1048576, 40}};
    size_t j = 0;
    while (v >= table[j].limit)
        j++;
    return table[j].degree;
}

/* Trip[] and LTEnc[], sections 5.4.4.4 and 5.4.4.3. */
static void lt_row(const struct code_shape *shape, uint32_t x, struct code_row *row)
{
    const struct raptor *raptor = shape->state;
    uint32_t y = (raptor->start + x * raptor->step) % Q;
    uint32_t d = degree(random_below(y, 0, 1 << 20));
    uint32_t a = 1 + random_below(y, 1, raptor->l_prime - 1);
    uint32_t b = random_below(y, 2, raptor->l_prime);
    while (row->count < d && row->count < shape->columns) {
        if (b < shape->columns)
            code_row_add(row, b);
        b = b + a < raptor->l_prime ? b + a : b + a - raptor->l_prime;
    }
}

static void symbol_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    lt_row(shape, esi < shape->k ? esi : esi + shape->padding, row);
}

static void padding_row(const struct code_shape *shape, uint32_t index, struct code_row *row)
{
    lt_row(shape, shape->k + index, row);
}

/* The triples repeat after Q, so the last 15 ESIs of the 16-bit field would only be copies. */
static uint32_t esi_count(const struct freshet_code *code, uint32_t k)
{
    (void)code;
    return Q - (padded(k) - k);
}

/* The precode has a few dozen words of weight four, and a row misses one of them with a chance of
 * about 1 - 18 / L. That floor, near 1e-6, is what a long block meets first. */
static double raptor_failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    double words = fmin(k, 64);
    double miss = 1 - 18 / (1.02 * k + 2 * sqrt(k) + 40);
    double fall = waterfall(received - k, 1 + k / 1500.0, 4 + sqrt(k) / 18);
    return fmin(1, fall + words * pow(miss, received));
}

static double mscr_failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    return waterfall(received - k, 1 + k / 1500.0, 3 + sqrt(k) / 18);
}

const struct code_type code_raptor = {
    .name = "raptor",
    .max_k = RAPTOR_MAX_K,
    .systematic = true,
    .esi_count = esi_count,
    .failure = raptor_failure,
    .shape = raptor_shape,
    .row = symbol_row,
    .checks = ldpc_and_half_checks,
    .padding_row = padding_row,
};

const struct code_type code_mscr = {
    .name = "mscr",
    .max_k = RAPTOR_MAX_K,
    .systematic = true,
    .searches = true,
    .esi_count = esi_count,
    .failure = mscr_failure,
    .shape = mscr_shape,
    .row = symbol_row,
    .checks = ldpc_checks,
    .padding_row = padding_row,
    .hdpc_pair = hdpc_pair,
};
