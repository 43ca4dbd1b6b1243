/*
 * libfreshet: erasure codes on one inactivation solver.
 *
 * A block is K source symbols of T bytes each. An encoder makes the symbol for any encoding symbol
 * ID (ESI); a decoder rebuilds the block from about K of them, whichever they are.
 *
 * A code never changes, and threads may share it. An encoder or decoder belongs to one thread at a
 * time and must not outlive its code. It keeps its memory from block to block, so once it is warm
 * it allocates nothing.
 *
 * A function that makes a code, an encoder or a decoder stores NULL when it fails, and each _free()
 * takes NULL. Returned strings are never freed.
 */
#ifndef FRESHET_H
#define FRESHET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#pragma GCC visibility push(default)
#endif

/* Functions that return int return one of these. Errors are negative, and later versions may add
 * more. */
enum freshet_status {
    FRESHET_OK = 0,
    FRESHET_NEED_MORE = 1, /* the symbols so far do not determine the block */
    FRESHET_ERROR_MEMORY = -1,
    FRESHET_ERROR_CODE_NAME = -2,
    FRESHET_ERROR_BLOCK_LENGTH = -3,
    FRESHET_ERROR_SYMBOL_SIZE = -4,
    FRESHET_ERROR_ESI_RANGE = -5,
    FRESHET_ERROR_ESI_DUPLICATE = -6,
    FRESHET_ERROR_NO_BLOCK = -7, /* called before a block was loaded or started */
    FRESHET_ERROR_PARTITION = -8,
    FRESHET_ERROR_MATRIX_SYNTAX = -9,
    FRESHET_ERROR_MATRIX_POSITION = -10,
    FRESHET_ERROR_MATRIX_REPEAT = -11,
    FRESHET_ERROR_MATRIX_SIZE = -12,
    FRESHET_ERROR_MATRIX_EMPTY = -13,
    FRESHET_ERROR_MATRIX_RANK = -14,
};

const char *freshet_strerror(int status);

/* Codes */

struct freshet_code;

/* The names that freshet_code_new() knows, in no promised order, and NULL past the last. */
const char *freshet_code_name_at(size_t index);

int freshet_code_new(struct freshet_code **code, const char *name);

#define FRESHET_MAX_MATRIX_SIZE (1 << 20) /* bytes of text */

/* The code of a binary parity-check matrix: one check a line, as the positions of its ones. On an
 * error, *line (if given) is the line at fault, or 0 if no single line is. Its name is "matrix". */
int freshet_code_from_matrix(struct freshet_code **code, const char *text, size_t size,
                             size_t *line);
void freshet_code_free(struct freshet_code *code);

const char *freshet_code_name(const struct freshet_code *code);

/* Every K from 1 to this is valid. */
uint32_t freshet_code_max_k(const struct freshet_code *code);

/* Whether ESIs 0 to K-1 are the source symbols themselves. */
bool freshet_code_is_systematic(const struct freshet_code *code);

/* A block of K symbols has the ESIs from 0 to one less than this. It is 0 for an invalid K. */
uint32_t freshet_code_esi_count(const struct freshet_code *code, uint32_t k);

/* A cautious estimate of the chance that this many distinct, random symbols do not decode. */
double freshet_code_failure(const struct freshet_code *code, uint32_t k, uint32_t received);

/* Encoding */

struct freshet_encoder;

int freshet_encoder_new(struct freshet_encoder **encoder, const struct freshet_code *code);
void freshet_encoder_free(struct freshet_encoder *encoder);

/* Takes a block of K * T bytes, which must stay in place while symbols are made from it. */
int freshet_encoder_load(struct freshet_encoder *encoder, uint32_t k, size_t symbol_size,
                         const void *block);

/* Writes the T bytes of one symbol. */
int freshet_encoder_symbol(struct freshet_encoder *encoder, uint32_t esi, void *symbol);

/* Decoding */

struct freshet_decoder;

int freshet_decoder_new(struct freshet_decoder **decoder, const struct freshet_code *code);
void freshet_decoder_free(struct freshet_decoder *decoder);

/* Forgets the last block and begins another. */
int freshet_decoder_start(struct freshet_decoder *decoder, uint32_t k, size_t symbol_size);

/* The symbol is not copied, so it must stay in place until the block is decoded. It is not read
 * before then. */
int freshet_decoder_add(struct freshet_decoder *decoder, uint32_t esi, const void *symbol);

/* Works from the ESIs alone. After FRESHET_NEED_MORE, add symbols and call again: the work done so
 * far is kept. */
int freshet_decoder_plan(struct freshet_decoder *decoder);

/* After FRESHET_NEED_MORE, the least number of further symbols that could be enough. */
uint32_t freshet_decoder_lacking(const struct freshet_decoder *decoder);

/* Plans if need be, and writes the K * T bytes of the block; after FRESHET_NEED_MORE, nothing.
 * The added symbols may lie inside the block, in any of its K places, and are then overwritten. A
 * source symbol that is in its own place is not copied. */
int freshet_decoder_decode(struct freshet_decoder *decoder, void *block);

/* The same, but after FRESHET_NEED_MORE it has written the source symbols that are determined, and
 * left the other places alone. Sets known[i] for each of the K. More symbols may then be added.
 *
 * Once either function has overwritten an added symbol, the decoder has no block. */
int freshet_decoder_decode_partial(struct freshet_decoder *decoder, void *block, bool *known);

/* Objects: the source blocks and sub-blocks of RFC 6330, section 4.4.1.2 */

struct freshet_partition {
    uint64_t length;      /* F, in bytes; zeros fill up the last symbol */
    uint32_t symbol_size; /* T, a multiple of the alignment */
    uint32_t blocks;      /* Z, at most one for each symbol; 0 for an empty object */
    uint32_t sub_blocks;  /* N, from 1 to T / Al */
    uint32_t alignment;   /* Al */
};

/* The other functions take only a partition that passed. A code's limit on K is not checked. */
int freshet_partition_check(const struct freshet_partition *p);

/* The first block is the largest. Past the last block, K is 0. */
uint32_t freshet_partition_k(const struct freshet_partition *p, uint32_t block);

/* The number of symbols in all the blocks before this one. */
uint64_t freshet_partition_first_symbol(const struct freshet_partition *p, uint32_t block);

/* Reorder the K * T bytes of a block between the object's order and the symbols', into a separate
 * buffer. With one sub-block the two orders are the same. */
void freshet_partition_to_symbols(const struct freshet_partition *p, uint32_t k,
                                  const void *object_order, void *symbols);
void freshet_partition_from_symbols(const struct freshet_partition *p, uint32_t k,
                                    const void *symbols, void *object_order);

#ifdef __GNUC__
#pragma GCC visibility pop
#endif

#ifdef __cplusplus
}
#endif

#endif
