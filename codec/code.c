#include "codec/code.h"

#include <stdlib.h>

static const struct code_type *const types[] = {
    &code_raptorq,      &code_none,    &code_raptor,     &code_reed_solomon, &code_lt_hamming,
    &code_mscr,         &code_mfss,    &code_dense,      &code_dense_2_4,    &code_dense_4_16,
    &code_dense_16_256, &code_eg_15_7, &code_eg_255_175, &code_ebch_128_64,  &code_qr_103_52,
};

enum {
    TYPE_COUNT = sizeof types / sizeof types[0]
};

const char *freshet_code_name_at(size_t index)
{
    return index < TYPE_COUNT ? types[index]->name : NULL;
}

int code_new(struct freshet_code **code, const struct code_type *type)
{
    *code = malloc(sizeof **code);
    if (!*code)
        return FRESHET_ERROR_MEMORY;
    **code = (struct freshet_code){.type = type, .max_k = type->max_k};

    int status = type->open ? type->open(*code) : FRESHET_OK;
    if (status != FRESHET_OK) {
        freshet_code_free(*code);
        *code = NULL;
    }
    return status;
}

int freshet_code_new(struct freshet_code **code, const char *name)
{
    for (size_t i = 0; name && i < TYPE_COUNT; i++)
        if (strcmp(name, types[i]->name) == 0)
            return code_new(code, types[i]);
    *code = NULL;
    return FRESHET_ERROR_CODE_NAME;
}

void freshet_code_free(struct freshet_code *code)
{
    if (code)
        free(code->data);
    free(code);
}

const char *freshet_code_name(const struct freshet_code *code)
{
    return code->type->name;
}

uint32_t freshet_code_max_k(const struct freshet_code *code)
{
    return code->max_k;
}

bool freshet_code_is_systematic(const struct freshet_code *code)
{
    return code->type->systematic;
}

static bool takes_k(const struct freshet_code *code, uint32_t k)
{
    return k >= 1 && k <= code->max_k;
}

uint32_t freshet_code_esi_count(const struct freshet_code *code, uint32_t k)
{
    return takes_k(code, k) ? code->type->esi_count(code, k) : 0;
}

double freshet_code_failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    return takes_k(code, k) && received >= k ? code->type->failure(code, k, received) : 1;
}

int code_check_block(const struct freshet_code *code, uint32_t k, size_t symbol_size)
{
    if (!takes_k(code, k))
        return FRESHET_ERROR_BLOCK_LENGTH;
    return symbol_size && symbol_size <= PTRDIFF_MAX / k ? FRESHET_OK : FRESHET_ERROR_SYMBOL_SIZE;
}

const char *freshet_strerror(int status)
{
    switch ((enum freshet_status)status) {
    case FRESHET_OK:
        return "success";
    case FRESHET_NEED_MORE:
        return "more symbols are needed";
    case FRESHET_ERROR_MEMORY:
        return "out of memory";
    case FRESHET_ERROR_CODE_NAME:
        return "no code has this name";
    case FRESHET_ERROR_BLOCK_LENGTH:
        return "the code has no block with this number of source symbols";
    case FRESHET_ERROR_SYMBOL_SIZE:
        return "the symbol size is zero or too large";
    case FRESHET_ERROR_ESI_RANGE:
        return "the symbol ID is beyond the code's range";
    case FRESHET_ERROR_ESI_DUPLICATE:
        return "the symbol ID was already added";
    case FRESHET_ERROR_NO_BLOCK:
        return "no block is loaded or started";
    case FRESHET_ERROR_PARTITION:
        return "the length, symbol size, alignment, blocks and sub-blocks do not fit together";
    case FRESHET_ERROR_MATRIX_SYNTAX:
        return "a position of the matrix is not a whole number";
    case FRESHET_ERROR_MATRIX_POSITION:
        return "a position of the matrix is not from 0 to 4095 (-1 may only end a line)";
    case FRESHET_ERROR_MATRIX_REPEAT:
        return "a check of the matrix has the same position twice";
    case FRESHET_ERROR_MATRIX_SIZE:
        return "the matrix has more than 4096 checks or 1 MiB of text";
    case FRESHET_ERROR_MATRIX_EMPTY:
        return "the matrix has no checks";
    case FRESHET_ERROR_MATRIX_RANK:
        return "the checks of the matrix fix every position and leave none for data";
    }
    return "unknown status";
}
