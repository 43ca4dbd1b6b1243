#include "proto/fec.h"

#include "tests/support/unit.h"

static const struct {
    const char *name;
    struct freshet_partition partition;
    size_t size;
    uint8_t fti[FTI_MAX_SIZE];
} examples[] = {
    {"raptorq", {0x030201, 1024, 3, 2, 4}, 14, {0, 0, 3, 2, 1, 0, 4, 0, 3, 0, 2, 4, 0, 0}},
    {"raptor", {0x030201, 1024, 3, 2, 4}, 14, {0, 0, 0, 3, 2, 1, 0, 0, 4, 0, 0, 3, 2, 4}},
    {"none", {0x030201, 1024, 3, 1, 1}, 14, {0, 0, 0, 3, 2, 1, 0, 0, 4, 0, 0, 0, 0, 65}},
    {"reed-solomon", {0x030201, 1024, 3, 1, 1}, 10, {0, 0, 0, 3, 2, 1, 4, 0, 65, 255}},
    {"mscr", {0x030201, 1024, 3, 1, 1}, 14, {0, 0, 0, 3, 2, 1, 0xf0, 2, 4, 0, 0, 0, 0, 65}},
};

START_TEST(ext_fti_is_laid_out_as_each_standard_says)
{
    for (size_t i = 0; i < sizeof examples / sizeof *examples; i++) {
        struct oti oti = {scheme_by_name(examples[i].name), examples[i].partition};
        uint8_t fti[FTI_MAX_SIZE];
        struct writer writer = writer_of(fti, sizeof fti);
        oti_write_fti(&writer, &oti);
        ck_assert_uint_eq(writer.size, examples[i].size);
        ck_assert_mem_eq(fti, examples[i].fti, writer.size);

        struct oti read;
        ck_assert(oti_read_fti(&read, oti.scheme->encoding_id, (struct span){fti, writer.size}));
        ck_assert(oti_equal(&read, &oti));
        ck_assert(!oti_read_fti(&read, oti.scheme->encoding_id, (struct span){fti, 9}));
        ck_assert(!oti_read_fti(&read, 2, (struct span){fti, writer.size}));
    }
}
END_TEST

START_TEST(every_code_can_travel)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        const char *name = freshet_code_name_at(i);
        const struct scheme *scheme = scheme_by_name(name);
        ck_assert_msg(scheme, "%s has no scheme", name);
        ck_assert_ptr_eq(scheme_by_id(scheme->encoding_id, scheme->instance_id), scheme);

        struct freshet_code *code;
        ck_assert_int_eq(freshet_code_new(&code, name), FRESHET_OK);
        ck_assert_msg(scheme->max_k <= freshet_code_max_k(code), "%s takes less", name);
        ck_assert_uint_le(freshet_code_esi_count(code, scheme->max_k),
                          UINT64_C(1) << 8 * scheme->esi_bytes);
        freshet_code_free(code);
    }
    ck_assert_ptr_eq(scheme_by_id(FEC_RAPTORQ, 77), scheme_by_name("raptorq"));
    ck_assert_ptr_null(scheme_by_id(FEC_UNDER_SPECIFIED, 0));
}
END_TEST

static bool valid(const char *name, struct oti_fields fields)
{
    struct oti oti;
    fields.scheme = scheme_by_name(name);
    return oti_from_fields(&oti, &fields);
}

START_TEST(partitions_beyond_a_scheme_are_refused)
{
    ck_assert(valid("raptorq", (struct oti_fields){NULL, 56403 * 4, 4, 0, {1, 0, 1, 4}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 56403 * 4 + 1, 4, 0, {1, 0, 1, 4}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 8, 0, 0, {1, 0, 1, 1}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 8, 4, 0, {0, 0, 1, 4}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 8, 4, 0, {3, 0, 1, 4}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 8, 4, 0, {1, 0, 2, 4}, 0}));
    ck_assert(!valid("raptorq", (struct oti_fields){NULL, 8, 4, 0, {1, 0, 1, 0}, 0}));
    ck_assert(!valid("raptorq",
                     (struct oti_fields){NULL, 1 << 30, 4, 0, {1, 0, 1, 4}, FEC_MAX_BLOCKS + 1}));
    ck_assert(valid("none", (struct oti_fields){NULL, 65536, 1, 1, {0}, 0}));
    ck_assert(!valid("none", (struct oti_fields){NULL, 65537, 1, 1, {0}, 0}));
    ck_assert(!valid("none", (struct oti_fields){NULL, 8, 4, 0, {0}, 0}));
    ck_assert(!valid("none", (struct oti_fields){NULL, 8, 65536, 1, {0}, 0}));
    ck_assert(!valid("none", (struct oti_fields){NULL, UINT64_MAX, 1, UINT64_MAX, {0}, 0}));
    ck_assert(!valid("reed-solomon", (struct oti_fields){NULL, 256, 1, 256, {0}, 0}));
}
END_TEST

START_TEST(an_empty_object_is_valid_whatever_else_is_said)
{
    static const uint8_t zeros[14];
    struct oti oti;
    ck_assert(oti_read_fti(&oti, FEC_RAPTORQ, (struct span){zeros, sizeof zeros}));
    ck_assert_int_eq(freshet_partition_check(&oti.partition), FRESHET_OK);
    ck_assert(oti_symbols(&oti) == 0 && oti_segments(&oti) == 1);
    ck_assert(oti_equal(&oti, &(struct oti){oti.scheme, {0, 1400, 0, 1, 4}}));
}
END_TEST

START_TEST(a_file_in_segments_takes_several_tois_and_no_ext_fti)
{
    struct oti oti = {scheme_by_name("raptorq"), {1 << 20, 4, 255, 1, 4}};
    ck_assert_uint_eq(oti_segments(&oti), 1);
    oti.partition.blocks = 256;
    ck_assert_uint_eq(oti_segments(&oti), 2);

    uint8_t fti[FTI_MAX_SIZE];
    struct writer writer = writer_of(fti, sizeof fti);
    oti_write_fti(&writer, &oti);
    ck_assert(writer.overrun);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, ext_fti_is_laid_out_as_each_standard_says);
    tcase_add_test(tests, every_code_can_travel);
    tcase_add_test(tests, partitions_beyond_a_scheme_are_refused);
    tcase_add_test(tests, an_empty_object_is_valid_whatever_else_is_said);
    tcase_add_test(tests, a_file_in_segments_takes_several_tois_and_no_ext_fti);
}
