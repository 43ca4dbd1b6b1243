/*
 * The interface of libfreshet.so.1, as released. Add to these lists, and never change or take from
 * them. install.sh holds the functions against what the libraries export.
 */
#include "codec/freshet.h"
#include "tests/support/unit.h"

#include <assert.h>

#define FUNCTION(name, result, ...) \
    static_assert(__builtin_types_compatible_p(__typeof__(name), result(__VA_ARGS__)), #name)
#define VALUE(name, value) static_assert((name) == (value), #name)
#define FIELD(name, type, offset)                                                               \
    static_assert(                                                                              \
        offsetof(struct freshet_partition, name) == (offset) &&                                 \
            __builtin_types_compatible_p(__typeof__((struct freshet_partition){0}.name), type), \
        #name)

FUNCTION(freshet_strerror, const char *, int);
FUNCTION(freshet_code_name_at, const char *, size_t);
FUNCTION(freshet_code_new, int, struct freshet_code **, const char *);
FUNCTION(freshet_code_from_matrix, int, struct freshet_code **, const char *, size_t, size_t *);
FUNCTION(freshet_code_free, void, struct freshet_code *);
FUNCTION(freshet_code_name, const char *, const struct freshet_code *);
FUNCTION(freshet_code_max_k, uint32_t, const struct freshet_code *);
FUNCTION(freshet_code_is_systematic, bool, const struct freshet_code *);
FUNCTION(freshet_code_esi_count, uint32_t, const struct freshet_code *, uint32_t);
FUNCTION(freshet_code_failure, double, const struct freshet_code *, uint32_t, uint32_t);
FUNCTION(freshet_encoder_new, int, struct freshet_encoder **, const struct freshet_code *);
FUNCTION(freshet_encoder_free, void, struct freshet_encoder *);
FUNCTION(freshet_encoder_load, int, struct freshet_encoder *, uint32_t, size_t, const void *);
FUNCTION(freshet_encoder_symbol, int, struct freshet_encoder *, uint32_t, void *);
FUNCTION(freshet_decoder_new, int, struct freshet_decoder **, const struct freshet_code *);
FUNCTION(freshet_decoder_free, void, struct freshet_decoder *);
FUNCTION(freshet_decoder_start, int, struct freshet_decoder *, uint32_t, size_t);
FUNCTION(freshet_decoder_add, int, struct freshet_decoder *, uint32_t, const void *);
FUNCTION(freshet_decoder_plan, int, struct freshet_decoder *);
FUNCTION(freshet_decoder_lacking, uint32_t, const struct freshet_decoder *);
FUNCTION(freshet_decoder_decode, int, struct freshet_decoder *, void *);
FUNCTION(freshet_decoder_decode_partial, int, struct freshet_decoder *, void *, bool *);
FUNCTION(freshet_partition_check, int, const struct freshet_partition *);
FUNCTION(freshet_partition_k, uint32_t, const struct freshet_partition *, uint32_t);
FUNCTION(freshet_partition_first_symbol, uint64_t, const struct freshet_partition *, uint32_t);
FUNCTION(freshet_partition_to_symbols, void, const struct freshet_partition *, uint32_t,
         const void *, void *);
FUNCTION(freshet_partition_from_symbols, void, const struct freshet_partition *, uint32_t,
         const void *, void *);

VALUE(FRESHET_OK, 0);
VALUE(FRESHET_NEED_MORE, 1);
VALUE(FRESHET_ERROR_MEMORY, -1);
VALUE(FRESHET_ERROR_CODE_NAME, -2);
VALUE(FRESHET_ERROR_BLOCK_LENGTH, -3);
VALUE(FRESHET_ERROR_SYMBOL_SIZE, -4);
VALUE(FRESHET_ERROR_ESI_RANGE, -5);
VALUE(FRESHET_ERROR_ESI_DUPLICATE, -6);
VALUE(FRESHET_ERROR_NO_BLOCK, -7);
VALUE(FRESHET_ERROR_PARTITION, -8);
VALUE(FRESHET_ERROR_MATRIX_SYNTAX, -9);
VALUE(FRESHET_ERROR_MATRIX_POSITION, -10);
VALUE(FRESHET_ERROR_MATRIX_REPEAT, -11);
VALUE(FRESHET_ERROR_MATRIX_SIZE, -12);
VALUE(FRESHET_ERROR_MATRIX_EMPTY, -13);
VALUE(FRESHET_ERROR_MATRIX_RANK, -14);
VALUE(FRESHET_MAX_MATRIX_SIZE, 1048576);

VALUE(sizeof(struct freshet_partition), 24);
FIELD(length, uint64_t, 0);
FIELD(symbol_size, uint32_t, 8);
FIELD(blocks, uint32_t, 12);
FIELD(sub_blocks, uint32_t, 16);
FIELD(alignment, uint32_t, 20);

static const struct {
    const char *name;
    uint32_t max_k;
    bool systematic;
} codes[] = {
    {"raptorq", 56403, true},    {"none", 65536, true},         {"raptor", 8192, true},
    {"reed-solomon", 255, true}, {"lt-hamming", 262144, false}, {"mscr", 8192, true},
    {"mfss", 8192, false},       {"dense", 1024, true},         {"dense-2-4", 1024, true},
    {"dense-4-16", 1024, true},  {"dense-16-256", 1024, true},  {"eg-15-7", 7, true},
    {"eg-255-175", 175, true},   {"ebch-128-64", 64, true},     {"qr-103-52", 52, true},
};

enum {
    CODE_COUNT = sizeof codes / sizeof *codes
};

START_TEST(every_released_code_keeps_its_name_and_range)
{
    struct freshet_code *code;
    ck_assert_int_eq(freshet_code_new(&code, codes[_i].name), FRESHET_OK);
    ck_assert_uint_eq(freshet_code_max_k(code), codes[_i].max_k);
    ck_assert(freshet_code_is_systematic(code) == codes[_i].systematic);
    freshet_code_free(code);
}
END_TEST

START_TEST(no_code_is_released_without_being_listed)
{
    ck_assert_ptr_null(freshet_code_name_at(CODE_COUNT));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_released_code_keeps_its_name_and_range, 0, CODE_COUNT);
    tcase_add_test(tests, no_code_is_released_without_being_listed);
}
