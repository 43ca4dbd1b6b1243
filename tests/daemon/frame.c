#include "daemon/net/frame.h"

#include <stdlib.h>

#include "tests/support/unit.h"

#define MACS "01005e7f0101 020000000001"
#define UDP "c000 0d48 000b 0000 616263"
#define V4_WITH(version, flags, protocol) \
    version "00001f 0000" flags "01" protocol "0000 c0000201 efff0101"
#define V4 V4_WITH("45", "4000", "11")
#define V6_WITH(next)                                             \
    "60000000 000b" next "01 20010db8 00000000 00000000 00000001" \
    "ff150000 00000000 00000000 00000001"
#define V6 V6_WITH("11")

static const struct {
    enum framing framing;
    enum frame_result result;
    const char *hex;
} frames[] = {
    {FRAMING_ETHERNET, FRAME_UDP, MACS "0800" V4 UDP},
    {FRAMING_ETHERNET, FRAME_UDP, MACS "0800" V4 UDP "000000000000"},
    {FRAMING_ETHERNET, FRAME_UDP, MACS "8100 0005 0800" V4 UDP},
    {FRAMING_ETHERNET, FRAME_UDP, MACS "88a8 0005 8100 0006 86dd" V6 UDP},
    {FRAMING_COOKED, FRAME_UDP, "0002 0001 0006 0200000000010000 0800" V4 UDP},
    {FRAMING_COOKED_2, FRAME_UDP, "86dd 0000 00000002 0001 02 06 0200000000010000" V6 UDP},
    {FRAMING_LOOPBACK, FRAME_UDP, "02000000" V4 UDP},
    {FRAMING_RAW, FRAME_UDP, V4_WITH("46", "0000", "11") "94040000" UDP},
    {FRAMING_RAW, FRAME_UDP, V6_WITH("00") "3c00 000000000000 1100 000000000000" UDP},
    {FRAMING_RAW, FRAME_PARTIAL, V4_WITH("45", "2000", "11") UDP},
    {FRAMING_RAW, FRAME_PARTIAL, V4_WITH("45", "00b9", "11") UDP},
    {FRAMING_RAW, FRAME_PARTIAL, V6_WITH("2c") "1100 0001 00000001" UDP},
    {FRAMING_RAW, FRAME_PARTIAL, V4 "c000 0d48 05c8 0000 616263"},
    {FRAMING_RAW, FRAME_OTHER, V4 "c000 0d48 0007 0000"},
    {FRAMING_RAW, FRAME_OTHER, V4_WITH("45", "4000", "06") UDP},
    {FRAMING_RAW, FRAME_OTHER, V4_WITH("41", "4000", "11") UDP},
    {FRAMING_ETHERNET, FRAME_OTHER, MACS "0806" V4 UDP},
};

static struct span from_hex(const char *hex)
{
    static uint8_t bytes[256];
    size_t size = 0;
    for (; *(hex += strspn(hex, " ")); hex += 2)
        bytes[size++] = strtoul((char[]){hex[0], hex[1], '\0'}, NULL, 16);
    return (struct span){bytes, size};
}

START_TEST(the_datagram_is_found_under_any_headers)
{
    struct frame frame;
    ck_assert_int_eq(frame_parse(&frame, frames[_i].framing, from_hex(frames[_i].hex)),
                     frames[_i].result);
    if (frames[_i].result != FRAME_UDP)
        return;
    bool v4 = address_family(&frame.to) == AF_INET;
    struct phrase from = address_text(&frame.from);
    struct phrase to = address_text(&frame.to);
    ck_assert_str_eq(from.text, v4 ? "192.0.2.1:49152" : "[2001:db8::1]:49152");
    ck_assert_str_eq(to.text, v4 ? "239.255.1.1:3400" : "[ff15::1]:3400");
    ck_assert_uint_eq(frame.payload.size, 3);
    ck_assert_mem_eq(frame.payload.data, "abc", 3);
}
END_TEST

START_TEST(a_frame_cut_anywhere_gives_all_of_its_datagram_or_none)
{
    struct span whole = from_hex(frames[_i].hex);
    for (size_t size = 1; size < whole.size; size++) {
        uint8_t *cut = memcpy(malloc(size), whole.data, size);
        struct frame frame;
        if (frame_parse(&frame, frames[_i].framing, (struct span){cut, size}) == FRAME_UDP) {
            ck_assert_uint_eq(frame.payload.size, 3);
            ck_assert(frame.payload.data + 3 <= cut + size);
        }
        free(cut);
    }
}
END_TEST

void unit_add_tests(TCase *tests)
{
    int count = sizeof frames / sizeof *frames;
    tcase_add_loop_test(tests, the_datagram_is_found_under_any_headers, 0, count);
    tcase_add_loop_test(tests, a_frame_cut_anywhere_gives_all_of_its_datagram_or_none, 0, count);
}
