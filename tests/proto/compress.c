#include "proto/compress.h"

#include <stdlib.h>

#include "tests/support/unit.h"

enum {
    GZIP_HEADER = 10,
    GZIP_TRAILER = 8,
};

/* "hello", from Python's zlib.compress(). */
static const uint8_t wrapped[] = {0x78, 0x9c, 0xcb, 0x48, 0xcd, 0xc9, 0xc9,
                                  0x07, 0x00, 0x06, 0x2c, 0x02, 0x15};

static enum inflate_result yields(enum encoding encoding, struct span in, struct span expected)
{
    uint8_t *out = NULL;
    size_t size = 0;
    enum inflate_result result = inflate_whole(encoding, in, expected.size, &out, &size);
    if (result == INFLATE_DONE) {
        ck_assert_uint_eq(size, expected.size);
        ck_assert_mem_eq(out, expected.data, size);
    }
    free(out);
    return result;
}

static struct span text(const char *string)
{
    return (struct span){(const uint8_t *)string, strlen(string)};
}

static bool count(void *context, struct span bytes)
{
    *(uint64_t *)context += bytes.size;
    return true;
}

static bool decline(void *context, struct span bytes)
{
    (void)context, (void)bytes;
    return false;
}

START_TEST(content_of_any_size_comes_back)
{
    static const size_t sizes[] = {0, 1, 32767, 32768, 32769, 65536, 200000};
    static uint8_t content[200000];
    uint64_t random = unit_seed();
    unit_fill(&random, content, 20000);
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        struct span plain = {content, sizes[i]};
        size_t size;
        uint8_t *gzip = gzip_whole(plain, &size);
        struct span raw = {gzip + GZIP_HEADER, size - GZIP_HEADER - GZIP_TRAILER};
        ck_assert_int_eq(yields(ENCODING_GZIP, (struct span){gzip, size}, plain), INFLATE_DONE);
        ck_assert_int_eq(yields(ENCODING_DEFLATE, raw, plain), INFLATE_DONE);
        ck_assert_int_eq(yields(ENCODING_NONE, plain, plain), INFLATE_DONE);
        free(gzip);
    }
}
END_TEST

START_TEST(deflate_may_come_in_zlibs_wrapper)
{
    struct span in = {wrapped, sizeof wrapped};
    ck_assert_int_eq(yields(ENCODING_ZLIB, in, text("hello")), INFLATE_DONE);
    ck_assert_int_eq(yields(ENCODING_DEFLATE, in, text("hello")), INFLATE_DONE);
    ck_assert_int_eq(yields(ENCODING_GZIP, in, text("hello")), INFLATE_CORRUPT);
    ck_assert_int_eq(yields(ENCODING_GZIP + 1, in, text("hello")), INFLATE_CORRUPT);
}
END_TEST

START_TEST(a_cut_or_padded_stream_is_corrupt)
{
    uint8_t padded[sizeof wrapped + 1] = {0};
    memcpy(padded, wrapped, sizeof wrapped);
    for (size_t size = 0; size <= sizeof padded; size++)
        ck_assert_int_eq(yields(ENCODING_ZLIB, (struct span){padded, size}, text("hello")),
                         size == sizeof wrapped ? INFLATE_DONE : INFLATE_CORRUPT);
}
END_TEST

START_TEST(gzip_members_join_even_a_byte_at_a_time)
{
    size_t size;
    uint8_t *gzip = gzip_whole(text("hello"), &size);
    uint64_t total = 0;
    struct inflater *inflater = inflater_new(ENCODING_GZIP, 10, count, &total);
    for (size_t i = 0; i < 2 * size; i++)
        ck_assert_int_eq(inflater_feed(inflater, (struct span){gzip + i % size, 1}),
                         i % size == size - 1 ? INFLATE_DONE : INFLATE_MORE);
    ck_assert_uint_eq(total, 10);
    inflater_free(inflater);
    free(gzip);
}
END_TEST

START_TEST(a_gzip_bomb_is_stopped_at_the_limit)
{
    static const uint8_t zeros[1 << 20];
    size_t size;
    uint8_t *member = gzip_whole((struct span){zeros, sizeof zeros}, &size);
    const uint64_t limit = 3 * sizeof zeros - 1;
    uint64_t total = 0;
    struct inflater *inflater = inflater_new(ENCODING_GZIP, limit, count, &total);
    for (int i = 0; i < 100000; i++) /* 100 GiB */
        if (inflater_feed(inflater, (struct span){member, size}) !=
            (i < 2 ? INFLATE_DONE : INFLATE_TOO_LARGE))
            ck_abort_msg("member %d", i);
    ck_assert_uint_le(total, limit);
    ck_assert_int_eq(yields(ENCODING_GZIP, (struct span){member, size}, (struct span){zeros, 1000}),
                     INFLATE_TOO_LARGE);
    inflater_free(inflater);
    free(member);
}
END_TEST

START_TEST(a_sink_that_fails_stops_the_stream)
{
    struct inflater *inflater = inflater_new(ENCODING_ZLIB, 100, decline, NULL);
    ck_assert_int_eq(inflater_feed(inflater, (struct span){wrapped, sizeof wrapped}),
                     INFLATE_STOPPED);
    inflater_free(inflater);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, content_of_any_size_comes_back);
    tcase_add_test(tests, deflate_may_come_in_zlibs_wrapper);
    tcase_add_test(tests, a_cut_or_padded_stream_is_corrupt);
    tcase_add_test(tests, gzip_members_join_even_a_byte_at_a_time);
    tcase_add_test(tests, a_gzip_bomb_is_stopped_at_the_limit);
    tcase_add_test(tests, a_sink_that_fails_stops_the_stream);
}
