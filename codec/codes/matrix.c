/* The code of a parity-check matrix that comes as text, from a user or from the network. */
#include "codec/codes/matrix.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "codec/codes/draw.h"
#include "codec/codes/parity.h"

/* A bound on the failure of a code that nobody has studied: see docs/codes.md. */

enum {
    WORK = 1 << 20, /* in sets of positions tried, and again in ones of the matrix planned */
    MAX_TRIALS = 4096,
    DOUBT = 5, /* a failure chance above DOUBT / trials goes unseen less than once in 100 */
};

/* Whether `sum` and `count` more of the `length` columns can add up to zero. */
static bool sum_vanishes(const uint64_t *columns, uint32_t length, uint32_t count, uint64_t sum)
{
    if (count == 0)
        return sum == 0;
    for (uint32_t last = count - 1; last < length; last++)
        if (sum_vanishes(columns, last, count - 1, sum ^ columns[last]))
            return true;
    return false;
}

/* Columns are hashed to 64 bits by a linear map, whose collisions can only lower the result. */
static int bound_distance(struct parity *parity)
{
    uint64_t *columns = calloc(parity->length, sizeof *columns);
    if (!columns)
        return FRESHET_ERROR_MEMORY;
    for (uint32_t i = 0; i < parity->count; i++) {
        struct draw draw = draw_start(0, parity->ones[i].check);
        columns[parity->ones[i].position] ^= draw_next(&draw);
    }
    uint32_t weight = 1;
    for (uint64_t sets = parity->length;
         sets <= WORK && !sum_vanishes(columns, parity->length, weight, 0); weight++)
        sets = sets * (parity->length - weight) / (weight + 1);
    parity->distance = weight;
    free(columns);
    return FRESHET_OK;
}

/* A trial that is run again at a lower loss erases a subset of the same positions. */
static int run_trial(struct freshet_decoder *decoder, const struct freshet_code *code,
                     uint32_t trial, double loss)
{
    const struct parity *parity = code->data;
    struct draw draw = draw_start(1, trial);
    int status = freshet_decoder_start(decoder, code->max_k, 1);
    for (uint32_t esi = 0; esi < parity->length && status == FRESHET_OK; esi++)
        if (draw_below(&draw, UINT32_MAX) >= loss * UINT32_MAX)
            status = freshet_decoder_add(decoder, esi, NULL);
    return status == FRESHET_OK ? freshet_decoder_plan(decoder) : status;
}

/* Lowers the loss from the most that any code of this rate could bear until every trial decodes. */
static int find_safe_loss(struct freshet_decoder *decoder, struct freshet_code *code,
                          uint32_t trials, const atomic_bool *cancel)
{
    struct parity *parity = code->data;
    parity->loss = (double)parity->rank / parity->length;
    for (uint32_t trial = 0; trial < trials;) {
        if (cancel && *cancel)
            return FRESHET_NEED_MORE;
        int status = run_trial(decoder, code, trial, parity->loss);
        if (status < 0)
            return status;
        if (status == FRESHET_NEED_MORE)
            parity->loss *= 0.875;
        else
            trial++;
    }
    /* A failure of loss^t here is at most p^t at a lower loss p (Bollobas and Thomason). */
    parity->exponent = log((double)DOUBT / trials) / log(parity->loss);
    return FRESHET_OK;
}

/* Fills in the failure model of a finished struct parity, with a bounded amount of work. */
static int matrix_measure(struct freshet_code *code, const atomic_bool *cancel)
{
    struct parity *parity = code->data;
    uint32_t trials = WORK / (parity->count + parity->length + WORK / MAX_TRIALS);
    struct freshet_decoder *decoder = NULL;
    int status = bound_distance(parity);
    if (status == FRESHET_OK)
        status = freshet_decoder_new(&decoder, code);
    if (status == FRESHET_OK && trials > DOUBT)
        status = find_safe_loss(decoder, code, trials, cancel);
    freshet_decoder_free(decoder);
    return status;
}

/* A shortened code has only codewords of the whole one. Losing each symbol with the chance
 * erasures / length loses at least that many half of the time: hence the factor of two. */
static double matrix_failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    const struct parity *parity = code->data;
    uint32_t length = k + parity->rank;
    if (received + parity->distance > length)
        return 0;
    double loss = (double)(length - received) / length;
    return loss > parity->loss ? 1 : fmin(1, 2 * pow(loss, parity->exponent));
}

/* Reading the text */

enum {
    END_OF_CHECK = -1
};

struct scanner {
    const char *at, *end;
};

static const struct code_type code_matrix = {
    .name = "matrix",
    .failure = matrix_failure,
    PARITY_CODE,
};

static bool is_blank(char c)
{
    return c == ' ' || c == '\t';
}

/* Returns whether anything is left. */
static bool skip_blanks(struct scanner *text)
{
    while (text->at < text->end && is_blank(*text->at))
        text->at++;
    return text->at < text->end;
}

static bool skip(struct scanner *text, const char *prefix)
{
    size_t length = strlen(prefix);
    if ((size_t)(text->end - text->at) < length || memcmp(text->at, prefix, length) != 0)
        return false;
    text->at += length;
    return true;
}

/* A line ends in LF, CRLF or CR. */
static struct scanner take_line(struct scanner *text)
{
    struct scanner line = {text->at, text->at};
    while (line.end < text->end && *line.end != '\n' && *line.end != '\r')
        line.end++;
    text->at = line.end;
    skip(text, "\r");
    skip(text, "\n");
    return line;
}

/* A number that is too large for a position stays too large, and does not overflow. */
static bool take_number(struct scanner *line, int *number)
{
    int sign = skip(line, "-") ? -1 : 1;
    const char *start = line->at;
    int value = 0;
    for (; line->at < line->end && !is_blank(*line->at); line->at++) {
        if (*line->at < '0' || *line->at > '9')
            return false;
        if (value < PARITY_MAX_LENGTH)
            value = 10 * value + (*line->at - '0');
    }
    *number = sign * value;
    return line->at > start;
}

static int read_check(struct parity *parity, struct scanner line)
{
    uint64_t seen[PARITY_MAX_LENGTH / 64] = {0};
    uint32_t check = parity->checks;
    while (skip_blanks(&line)) {
        int position;
        if (!take_number(&line, &position))
            return FRESHET_ERROR_MATRIX_SYNTAX;
        if (position == END_OF_CHECK && !skip_blanks(&line))
            break;
        if (position < 0 || position >= PARITY_MAX_LENGTH)
            return FRESHET_ERROR_MATRIX_POSITION;
        if (seen[position / 64] >> position % 64 & 1)
            return FRESHET_ERROR_MATRIX_REPEAT;
        if (check == PARITY_MAX_CHECKS)
            return FRESHET_ERROR_MATRIX_SIZE;
        seen[position / 64] |= 1ULL << position % 64;
        parity_add(parity, check, position);
    }
    return FRESHET_OK;
}

static int read_checks(struct parity *parity, struct scanner text, size_t *bad_line)
{
    skip(&text, "\xef\xbb\xbf");
    for (size_t line = 1; text.at < text.end; line++) {
        int status = read_check(parity, take_line(&text));
        if (status != FRESHET_OK) {
            *bad_line = line;
            return status;
        }
    }
    return parity->count ? FRESHET_OK : FRESHET_ERROR_MATRIX_EMPTY;
}

static int open_matrix(struct freshet_code *code, const char *text, size_t size, size_t *bad_line)
{
    if (size == 0 || size > FRESHET_MAX_MATRIX_SIZE)
        return size ? FRESHET_ERROR_MATRIX_SIZE : FRESHET_ERROR_MATRIX_EMPTY;
    /* Every position but the last takes a digit and a separator. */
    struct parity *parity = parity_create(code, size / 2 + 1);
    if (!parity)
        return FRESHET_ERROR_MEMORY;
    return read_checks(parity, (struct scanner){text, text + size}, bad_line);
}

static int drop_on_failure(struct freshet_code **code, int status)
{
    if (status != FRESHET_OK) {
        freshet_code_free(*code);
        *code = NULL;
    }
    return status;
}

int matrix_read(struct freshet_code **code, const char *text, size_t size, size_t *line)
{
    size_t bad_line = 0;
    int status = code_new(code, &code_matrix);
    if (status == FRESHET_OK)
        status = open_matrix(*code, text, size, &bad_line);
    if (line)
        *line = bad_line;
    return drop_on_failure(code, status);
}

int matrix_prepare(struct freshet_code *code, const atomic_bool *cancel)
{
    int status = parity_finish(code);
    return status == FRESHET_OK ? matrix_measure(code, cancel) : status;
}

int freshet_code_from_matrix(struct freshet_code **code, const char *text, size_t size,
                             size_t *line)
{
    int status = matrix_read(code, text, size, line);
    return status == FRESHET_OK ? drop_on_failure(code, matrix_prepare(*code, NULL)) : status;
}
