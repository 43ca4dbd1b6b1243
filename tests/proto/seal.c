#include "proto/seal.h"

#include "tests/support/unit.h"

enum {
    SIZE = SEAL_OVERHEAD + 5
};

/* "hello" at counters 0 and 2^22, made with Python's cryptography from docs/wire.md. */
static const uint8_t released[2][SIZE] = {
    {0xf1, 0x4b, 0xb1, 0x5f, 0x02, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00,
     0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00,
     0x00, 0x00, 0xa9, 0x1b, 0x72, 0xf0, 0xb6, 0x14, 0xa6, 0x51, 0xc8, 0xee, 0xe9,
     0x95, 0x42, 0xfd, 0x46, 0x8e, 0x08, 0xaf, 0x2a, 0x25, 0x75},
    {0xf1, 0x4b, 0xb1, 0x5f, 0x02, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00,
     0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x00, 0x40,
     0x00, 0x00, 0xe3, 0xdc, 0x50, 0x13, 0xdb, 0xa4, 0x1d, 0x1e, 0x45, 0xa5, 0xe2,
     0xa5, 0xa9, 0x1b, 0x7f, 0x39, 0x20, 0xde, 0xac, 0x6d, 0x5c},
};

static struct seal *seal_of(uint8_t key, uint8_t salt)
{
    struct seal *seal = seal_new((uint8_t[GROUP_KEY_SIZE]){key}, (uint8_t[SEAL_SALT_SIZE]){salt});
    ck_assert_ptr_nonnull(seal);
    return seal;
}

static void close_hello(struct seal *seal, uint8_t datagram[SIZE])
{
    static const uint8_t hello[5] = "hello";
    memcpy(datagram + SEAL_HEADER_SIZE, hello, sizeof hello);
    ck_assert_uint_eq(seal_close(seal, datagram, sizeof hello), SIZE);
}

static enum seal_result open_hello(struct seal *seal, const uint8_t *datagram, size_t size)
{
    uint8_t copy[SIZE];
    memcpy(copy, datagram, size);
    struct span plain;
    enum seal_result result = seal_open(seal, copy, size, &plain);
    ck_assert(result != SEAL_OPENED || (plain.size == 5 && memcmp(plain.data, "hello", 5) == 0));
    return result;
}

START_TEST(the_format_is_as_released_and_the_key_changes_in_time)
{
    struct seal *sender = seal_of(1, 2);
    struct seal *receiver = seal_of(1, 3);
    uint8_t datagram[SIZE];
    close_hello(sender, datagram);
    ck_assert_mem_eq(datagram, released[0], SIZE);
    for (int i = 1; i < 1 << 22; i++)
        seal_close(sender, datagram, 0);
    close_hello(sender, datagram);
    ck_assert_mem_eq(datagram, released[1], SIZE);

    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(open_hello(receiver, released[i % 2], SIZE), SEAL_OPENED);
    seal_free(sender);
    seal_free(receiver);
}
END_TEST

START_TEST(no_bit_can_be_changed_and_no_byte_cut)
{
    struct seal *seal = seal_of(1, 3);
    for (size_t bit = 0; bit < 8 * (size_t)SIZE; bit++) {
        uint8_t datagram[SIZE];
        memcpy(datagram, released[0], SIZE);
        datagram[bit / 8] ^= 1 << bit % 8;
        enum seal_result past_marker = bit < 32 ? SEAL_OTHER_KEY : SEAL_FORGED;
        ck_assert_int_eq(open_hello(seal, datagram, SIZE), bit < 8 ? SEAL_NOT_SEALED : past_marker);
        ck_assert_int_ne(open_hello(seal, released[0], bit / 8), SEAL_OPENED);
        ck_assert_int_eq(open_hello(seal, released[0], SIZE), SEAL_OPENED);
    }
    seal_free(seal);
}
END_TEST

START_TEST(a_wrong_key_is_reported_as_that)
{
    struct seal *seal = seal_of(9, 2);
    ck_assert_int_eq(open_hello(seal, released[0], SIZE), SEAL_OTHER_KEY);
    ck_assert(seal_is_sealed((struct span){released[0], SIZE}));
    ck_assert(!seal_is_sealed((struct span){(uint8_t[SIZE]){0x10}, SIZE}));
    seal_free(seal);
}
END_TEST

START_TEST(more_peers_than_the_cache_holds_are_all_heard)
{
    enum {
        PEERS = 40
    };
    struct seal *peers[PEERS];
    for (int i = 0; i < PEERS; i++)
        peers[i] = seal_of(1, i);
    uint64_t random = unit_seed();
    uint8_t last[SIZE] = {0};
    for (int i = 0; i < 1000; i++) {
        uint8_t datagram[SIZE];
        close_hello(peers[unit_random(&random) % PEERS], datagram);
        ck_assert_mem_ne(datagram + SEAL_HEADER_SIZE, last + SEAL_HEADER_SIZE, 5);
        ck_assert_int_eq(open_hello(peers[0], datagram, SIZE), SEAL_OPENED);
        memcpy(last, datagram, SIZE);
    }
    for (int i = 0; i < PEERS; i++)
        seal_free(peers[i]);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, the_format_is_as_released_and_the_key_changes_in_time);
    tcase_add_test(tests, no_bit_can_be_changed_and_no_byte_cut);
    tcase_add_test(tests, a_wrong_key_is_reported_as_that);
    tcase_add_test(tests, more_peers_than_the_cache_holds_are_all_heard);
}
