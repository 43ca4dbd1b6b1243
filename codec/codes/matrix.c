/* The code of a parity-check matrix that comes as text, from a user or from the network. */
#include "codec/codes/matrix_failure.h"
#include "codec/codes/parity.h"

#include <string.h>

enum {
    END_OF_CHECK = -1
};

struct text {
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
static bool skip_blanks(struct text *text)
{
    while (text->at < text->end && is_blank(*text->at))
        text->at++;
    return text->at < text->end;
}

static bool skip(struct text *text, const char *prefix)
{
    size_t length = strlen(prefix);
    if ((size_t)(text->end - text->at) < length || memcmp(text->at, prefix, length) != 0)
        return false;
    text->at += length;
    return true;
}

/* A line ends in LF, CRLF or CR. */
static struct text take_line(struct text *text)
{
    struct text line = {text->at, text->at};
    while (line.end < text->end && *line.end != '\n' && *line.end != '\r')
        line.end++;
    text->at = line.end;
    skip(text, "\r");
    skip(text, "\n");
    return line;
}

/* A number that is too large for a position stays too large, and does not overflow. */
static bool take_number(struct text *line, int *number)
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

static int read_check(struct parity *parity, struct text line)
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

static int read_matrix(struct parity *parity, struct text text, size_t *bad_line)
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
    int status = read_matrix(parity, (struct text){text, text + size}, bad_line);
    if (status == FRESHET_OK)
        status = parity_finish(code);
    return status == FRESHET_OK ? matrix_measure(code) : status;
}

int freshet_code_from_matrix(struct freshet_code **code, const char *text, size_t size,
                             size_t *line)
{
    size_t bad_line = 0;
    int status = code_new(code, &code_matrix);
    if (status == FRESHET_OK)
        status = open_matrix(*code, text, size, &bad_line);
    if (status != FRESHET_OK) {
        freshet_code_free(*code);
        *code = NULL;
    }
    if (line)
        *line = bad_line;
    return status;
}
