#include "codec/freshet.h"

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
