#include "proto/signature.h"

#include <openssl/evp.h>
#include <stdlib.h>

#include "tests/support/unit.h"

#define XML "<FDT-Instance/>"

static EVP_PKEY *keys[2];
static uint8_t *xml;
static size_t size;

static void sign_with_first_key(void)
{
    for (size_t i = 0; i < 2; i++) {
        const uint8_t secret[32] = {i + 1};
        keys[i] = EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, secret, sizeof secret);
    }
    xml = (uint8_t *)strdup(XML);
    size = strlen(XML);
    ck_assert(signature_append(keys[0], &xml, &size));
}

static enum signature_result check(size_t first_key, size_t count, size_t length)
{
    return signature_check(&(struct trust){keys + first_key, count}, (struct span){xml, length});
}

/* Made with `openssl pkeyutl -sign -rawin`, from the description in docs/wire.md. */
START_TEST(the_signature_keeps_its_released_form)
{
    static const char expected[] =
        XML "<!--freshet-signature-1 fa4d86c3b551aa6c "
            "4818382a22e976686307c795d6af07b71f0046c06e67cd475b47a7c82990d3bc"
            "04e6de78a24249d84407065151a767d6d85b24423cc01c22902446bd6378670a"
            "-->";
    sign_with_first_key();
    ck_assert_uint_eq(size, strlen(expected));
    ck_assert_mem_eq(xml, expected, size);
}
END_TEST

START_TEST(only_a_trusted_signer_is_accepted)
{
    sign_with_first_key();
    ck_assert_int_eq(check(0, 1, size), SIGNATURE_GOOD);
    ck_assert_int_eq(check(1, 1, size), SIGNATURE_UNKNOWN_KEY);
    ck_assert_int_eq(check(0, 2, strlen(XML)), SIGNATURE_MISSING);
    ck_assert_int_eq(check(0, 0, strlen(XML)), SIGNATURE_GOOD);

    ck_assert(signature_append(keys[1], &xml, &size));
    ck_assert_int_eq(check(0, 2, size), SIGNATURE_GOOD);
}
END_TEST

START_TEST(no_bit_can_be_changed)
{
    sign_with_first_key();
    for (size_t bit = 0; bit < 8 * size; bit++) {
        xml[bit / 8] ^= 1 << bit % 8;
        enum signature_result result = check(0, 1, size);
        ck_assert(bit / 8 < strlen(XML) ? result == SIGNATURE_WRONG : result != SIGNATURE_GOOD);
        xml[bit / 8] ^= 1 << bit % 8;
    }
}
END_TEST

START_TEST(nothing_may_follow_the_signature)
{
    sign_with_first_key();
    uint8_t longer[256];
    memcpy(longer, xml, size);
    longer[size] = '\n';
    ck_assert_int_eq(signature_check(&(struct trust){keys, 1}, (struct span){longer, size + 1}),
                     SIGNATURE_MISSING);
}
END_TEST

START_TEST(a_key_of_another_kind_signs_nothing)
{
    sign_with_first_key();
    size_t before = size;
    EVP_PKEY *key = EVP_PKEY_Q_keygen(NULL, NULL, "X25519");
    ck_assert(!signature_append(key, &xml, &size));
    ck_assert_uint_eq(size, before);
    EVP_PKEY_free(key);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, the_signature_keeps_its_released_form);
    tcase_add_test(tests, only_a_trusted_signer_is_accepted);
    tcase_add_test(tests, no_bit_can_be_changed);
    tcase_add_test(tests, nothing_may_follow_the_signature);
    tcase_add_test(tests, a_key_of_another_kind_signs_nothing);
}
