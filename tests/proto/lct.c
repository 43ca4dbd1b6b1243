#include "proto/lct.h"

#include "tests/support/unit.h"

#define BYTES(...) \
    ((struct span){(const uint8_t[]){__VA_ARGS__}, sizeof((const uint8_t[]){__VA_ARGS__})})

static uint8_t buffer[2 * LCT_MAX_HEADER];

static struct span write_datagram(const struct packet *packet)
{
    struct writer writer = writer_of(buffer, sizeof buffer);
    lct_write(&writer, packet);
    ck_assert_uint_eq(writer.size, lct_header_size(packet));
    write_bytes(&writer, packet->body.data, packet->body.size);
    ck_assert(!writer.overrun);
    lct_set_check(buffer, writer.size);
    return (struct span){buffer, writer.size};
}

static void assert_span(struct span got, struct span expected)
{
    ck_assert_uint_eq(got.size, expected.size);
    ck_assert_mem_eq(got.data, expected.data, got.size);
}

START_TEST(a_data_packet_has_the_standard_header_of_16_bytes)
{
    struct packet packet = {.tsi = 0x01020304, .toi = 5, .sequence = 9, .codepoint = 6};
    assert_span(write_datagram(&packet),
                BYTES(0x10, 0xa0, 4, 6, 0, 0, 0, 9, 1, 2, 3, 4, 0, 0, 0, 5));
}
END_TEST

/* The CRC is that of Python's zlib.crc32(). */
START_TEST(extensions_keep_their_released_layout)
{
    struct packet packet = {.tsi = 1,
                            .sequence = 2,
                            .has_fdt = true,
                            .fdt_id = 0xabcde,
                            .cenc = 3,
                            .checked = true,
                            .incarnation = 0x11223344,
                            .poll = BYTES(7, 8, 9),
                            .body = BYTES(0xff)};
    struct span expected = BYTES(0x10, 0xa0, 11, 0, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 112, 3, 0,
                                 0, 0x11, 0x22, 0x33, 0x44, 0xda, 0x10, 0xae, 0x96, 192, 0x2a, 0xbc,
                                 0xde, 193, 3, 0, 0, 113, 2, 7, 8, 9, 0, 0, 0, 0xff);
    assert_span(write_datagram(&packet), expected);

    struct packet read;
    ck_assert_int_eq(lct_read(&read, expected), LCT_OK);
    ck_assert(read.has_fdt && read.checked && read.has_toi && !read.close_session);
    ck_assert(read.fdt_id == 0xabcde && read.cenc == 3 && read.incarnation == 0x11223344 &&
              read.sequence == 2);
    assert_span(read.poll, BYTES(7, 8, 9, 0, 0, 0));
    assert_span(read.body, packet.body);
}
END_TEST

START_TEST(every_width_of_tsi_and_toi_arrives)
{
    for (int tsi_bits = 0; tsi_bits < 48; tsi_bits++) {
        for (int toi_bits = 0; toi_bits < 64; toi_bits++) {
            struct packet sent = {.tsi = UINT64_C(1) << tsi_bits, .toi = UINT64_C(1) << toi_bits};
            struct packet read;
            ck_assert_int_eq(lct_read(&read, write_datagram(&sent)), LCT_OK);
            ck_assert(read.tsi == sent.tsi && read.toi == sent.toi && !read.body.size);
        }
    }
}
END_TEST

START_TEST(closing_a_session_needs_no_toi)
{
    struct packet read;
    struct span datagram = write_datagram(&(struct packet){.tsi = 1, .close_session = true});
    ck_assert_uint_eq(datagram.size, 12);
    ck_assert_int_eq(lct_read(&read, datagram), LCT_OK);
    ck_assert(read.close_session && !read.has_toi);
}
END_TEST

START_TEST(foreign_widths_and_unknown_extensions_are_read)
{
    struct span datagram = BYTES(0x14, 0x70, 10, 0, 0, 0, 0, 1, 9, 9, 9, 9, 0, 7, 0, 0, 0, 0, 0, 3,
                                 0, 0, 0, 0, 0, 0, 0, 4, 2, 1, 0, 0, 200, 0, 0, 0, 64, 1, 5, 6, 42);
    struct packet read;
    ck_assert_int_eq(lct_read(&read, datagram), LCT_OK);
    ck_assert(read.sequence == 1 && read.tsi == 7 && read.toi == lct_fold_toi(3, 4));
    ck_assert(read.toi != 4 && read.toi != lct_fold_toi(2, 4));
    assert_span(read.fti, BYTES(5, 6));
    assert_span(read.body, BYTES(42));
}
END_TEST

START_TEST(malformed_headers_are_refused)
{
    const struct span cases[] = {
        BYTES(0x20, 0x10, 3, 0, 0, 0, 0, 0, 0, 1, 0, 1),             /* version 2 */
        BYTES(0x10, 0x10, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1),             /* no length */
        BYTES(0x10, 0x10, 2, 0, 0, 0, 0, 0, 0, 1, 0, 1),             /* shorter than its fields */
        BYTES(0x10, 0x20, 3, 0, 0, 0, 0, 0, 0, 1, 0, 1),             /* no TSI */
        BYTES(0x10, 0x10, 4, 0, 0, 0, 0, 0, 0, 1, 0, 1, 2, 0, 0, 0), /* an endless extension */
        BYTES(0x10, 0x10, 4, 0, 0, 0, 0, 0, 0, 1, 0, 1, 2, 2, 0, 0, 0, 0, 0, 0), /* into the body */
        BYTES(0x10, 0x10, 4, 0, 0, 0, 0, 0, 0, 1, 0, 1, 112, 1, 0, 0), /* a check without a CRC */
    };
    struct packet read;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        ck_assert_msg(lct_read(&read, cases[i]) == LCT_MALFORMED, "case %zu", i);

    struct span whole = write_datagram(&(struct packet){.checked = true, .fti = BYTES(1, 2, 3)});
    for (size_t size = 0; size < whole.size; size++)
        ck_assert_int_eq(lct_read(&read, (struct span){whole.data, size}), LCT_MALFORMED);
}
END_TEST

START_TEST(no_flipped_bit_outside_the_cci_passes_the_check)
{
    struct span datagram = write_datagram(
        &(struct packet){.checked = true, .has_fdt = true, .body = BYTES(1, 2, 3, 4, 5)});
    for (size_t bit = 0; bit < 8 * datagram.size; bit++) {
        struct packet read;
        buffer[bit / 8] ^= 1 << bit % 8;
        bool passes = lct_read(&read, datagram) == LCT_OK && read.checked;
        ck_assert_msg(passes == (bit / 32 == 1), "bit %zu", bit);
        buffer[bit / 8] ^= 1 << bit % 8;
    }
}
END_TEST

START_TEST(a_header_too_long_to_state_is_not_written)
{
    static const uint8_t poll[LCT_MAX_HEADER - 16];
    struct writer writer = writer_of(buffer, sizeof buffer);
    lct_write(&writer, &(struct packet){.poll = {poll, sizeof poll}});
    ck_assert(writer.overrun);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, a_data_packet_has_the_standard_header_of_16_bytes);
    tcase_add_test(tests, extensions_keep_their_released_layout);
    tcase_add_test(tests, every_width_of_tsi_and_toi_arrives);
    tcase_add_test(tests, closing_a_session_needs_no_toi);
    tcase_add_test(tests, foreign_widths_and_unknown_extensions_are_read);
    tcase_add_test(tests, malformed_headers_are_refused);
    tcase_add_test(tests, no_flipped_bit_outside_the_cci_passes_the_check);
    tcase_add_test(tests, a_header_too_long_to_state_is_not_written);
}
