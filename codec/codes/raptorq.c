/* RaptorQ: RFC 6330, section 5.3, in its own letters. */
#include "codec/code.h"
#include "codec/codes/raptorq_tables.h"

struct parameters {
    uint32_t s, w, p, p1;
    uint32_t tuple_a, tuple_b;
};

/* Rand[y, i, m] before the reduction modulo m. */
static uint32_t rand32(uint32_t y, uint32_t i)
{
    return raptorq_v[0][(y + i) & 255] ^ raptorq_v[1][((y >> 8) + i) & 255] ^
           raptorq_v[2][((y >> 16) + i) & 255] ^ raptorq_v[3][((y >> 24) + i) & 255];
}

static uint32_t degree(uint32_t v, uint32_t w)
{
    static const int32_t f[32] = {
        0,       5243,    529531,  704294,  791675,  844104,  879057,  904023,
        922747,  937311,  948962,  958494,  966438,  973160,  978921,  983914,
        988283,  992138,  995565,  998631,  1001391, 1003887, 1006157, 1008229,
        1010129, 1011876, 1013490, 1014983, 1016370, 1017662, 1048576, 1048576,
    };
    uint32_t d = 0;
    for (size_t i = 0; i < sizeof f / sizeof f[0]; i++) /* vectorised, unlike a search */
        d += f[i] <= (int32_t)v;
    return d < w - 2 ? d : w - 2;
}

static uint32_t add_modulo(uint32_t a, uint32_t b, uint32_t modulus)
{
    return a + b < modulus ? a + b : a + b - modulus;
}

/* Tuple[] and Enc[] for the internal symbol ID x. */
static void isi_row(const struct parameters *q, uint32_t x, struct code_row *row)
{
    uint32_t y = q->tuple_b + x * q->tuple_a;
    uint32_t d = degree(rand32(y, 0) % (1 << 20), q->w);
    uint32_t a = 1 + rand32(y, 1) % (q->w - 1);
    uint32_t b = rand32(y, 2) % q->w;
    uint32_t d1 = 2 + (rand32(x, 3) & (d < 4));
    uint32_t a1 = 1 + rand32(x, 4) % (q->p1 - 1);
    uint32_t b1 = rand32(x, 5) % q->p1;

    uint32_t *columns = row->columns;
    row->count = d + d1;
    for (uint32_t j = 0, w = q->w; j < d; j++, b = add_modulo(b, a, w))
        *columns++ = b;
    for (uint32_t j = 0; j < d1; j++, b1 = add_modulo(b1, a1, q->p1)) {
        while (b1 >= q->p)
            b1 = add_modulo(b1, a1, q->p1);
        *columns++ = q->w + b1;
    }
}

static void row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    isi_row(shape->state, esi < shape->k ? esi : esi + shape->padding, row);
}

static void padding_row(const struct code_shape *shape, uint32_t index, struct code_row *row)
{
    isi_row(shape->state, shape->k + index, row);
}

/* The LDPC relations of section 5.3.3.3. */
static void checks(const struct code_shape *shape, struct code_checks *checks)
{
    const struct parameters *q = shape->state;
    uint32_t first_ldpc = q->w - q->s;
    for (uint32_t i = 0; i < first_ldpc; i++) {
        uint32_t a = (1 + i / q->s) % q->s;
        for (uint32_t n = 0, b = i % q->s; n < 3; n++, b = add_modulo(b, a, q->s))
            code_checks_add(checks, b, i);
    }
    for (uint32_t i = 0; i < q->s; i++) {
        code_checks_add(checks, i, first_ldpc + i);
        code_checks_add(checks, i, q->w + i % q->p);
        code_checks_add(checks, i, q->w + (i + 1) % q->p);
    }
}

static void hdpc_pair(const struct code_shape *shape, uint32_t column, uint8_t rows[2])
{
    uint32_t h = shape->hdpc_rows;
    rows[0] = (uint8_t)(rand32(column + 1, 6) % h);
    rows[1] = (uint8_t)add_modulo(rows[0], rand32(column + 1, 7) % (h - 1) + 1, h);
}

static int shape(struct code_shape *shape)
{
    const struct raptorq_size *size = raptorq_sizes;
    while (size->k < shape->k)
        size++;
    shape->columns = (uint32_t)size->k + size->s + size->h;
    shape->inactive = shape->columns - size->w;
    shape->checks = size->s;
    shape->padding = size->k - shape->k;
    shape->hdpc_rows = size->h;

    struct parameters *q = code_shape_state(shape, sizeof *q);
    if (!q)
        return FRESHET_ERROR_MEMORY;
    *q = (struct parameters){
        .s = size->s,
        .w = size->w,
        .p = shape->inactive,
        .p1 = code_prime_from(shape->inactive),
        .tuple_a = (53591 + size->j * 997U) | 1,
        .tuple_b = 10267 * (size->j + 1U),
    };
    return FRESHET_OK;
}

static uint32_t esi_count(const struct freshet_code *code, uint32_t k)
{
    (void)code, (void)k;
    return 1 << 24;
}

/* The bounds of section 5.8, carried on: each further symbol is worth a factor of 100. */
static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    double chance = 1e-2;
    for (uint32_t n = k; n < received && chance > 1e-30; n++)
        chance *= 1e-2;
    return chance;
}

const struct code_type code_raptorq = {
    .name = "raptorq",
    .max_k = 56403,
    .systematic = true,
    .esi_count = esi_count,
    .failure = failure,
    .shape = shape,
    .row = row,
    .checks = checks,
    .padding_row = padding_row,
    .hdpc_pair = hdpc_pair,
};
