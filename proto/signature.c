#include "proto/signature.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <stdlib.h>

#define OPENING "<!--freshet-signature-1 "
#define CLOSING "-->"
#define DOMAIN "freshet FDT signature 1"

enum {
    PUBLIC_KEY_SIZE = 32,
    KEY_ID_SIZE = 8,
    SIGNATURE_SIZE = 64,

    KEY_ID_AT = sizeof OPENING - 1,
    SIGNATURE_AT = KEY_ID_AT + 2 * KEY_ID_SIZE + 1,
    COMMENT_SIZE = SIGNATURE_AT + 2 * SIGNATURE_SIZE + sizeof CLOSING - 1,
    MESSAGE_SIZE = sizeof DOMAIN + SHA256_DIGEST_LENGTH,
};

static const char hex_digits[16] = "0123456789abcdef";

struct comment {
    uint8_t key_id[KEY_ID_SIZE];
    uint8_t signature[SIGNATURE_SIZE];
};

static void write_hex(struct writer *writer, const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        write_uint(writer, hex_digits[bytes[i] >> 4] << 8 | hex_digits[bytes[i] & 0x0f], 2);
}

static void write_comment(uint8_t text[COMMENT_SIZE], const struct comment *comment)
{
    struct writer writer = writer_of(text, COMMENT_SIZE);
    write_bytes(&writer, OPENING, strlen(OPENING));
    write_hex(&writer, comment->key_id, KEY_ID_SIZE);
    write_uint(&writer, ' ', 1);
    write_hex(&writer, comment->signature, SIGNATURE_SIZE);
    write_bytes(&writer, CLOSING, strlen(CLOSING));
}

static unsigned digit_value(uint8_t digit)
{
    return (digit <= '9' ? digit - '0' : digit - 'a' + 10) & 0x0f;
}

static void read_hex(uint8_t *bytes, const uint8_t *text, size_t size)
{
    for (size_t i = 0; i < size; i++)
        bytes[i] = digit_value(text[2 * i]) << 4 | digit_value(text[2 * i + 1]);
}

/* The comment itself is not signed, so it is accepted in one spelling alone. */
static bool read_comment(struct comment *comment, const uint8_t text[COMMENT_SIZE])
{
    uint8_t canonical[COMMENT_SIZE];
    read_hex(comment->key_id, text + KEY_ID_AT, KEY_ID_SIZE);
    read_hex(comment->signature, text + SIGNATURE_AT, SIGNATURE_SIZE);
    write_comment(canonical, comment);
    return memcmp(canonical, text, COMMENT_SIZE) == 0;
}

static bool identify(EVP_PKEY *key, uint8_t id[KEY_ID_SIZE])
{
    uint8_t public[PUBLIC_KEY_SIZE];
    uint8_t digest[SHA256_DIGEST_LENGTH];
    size_t size = sizeof public;
    if (EVP_PKEY_get_id(key) != EVP_PKEY_ED25519 ||
        !EVP_PKEY_get_raw_public_key(key, public, &size) || !SHA256(public, size, digest))
        return false;
    memcpy(id, digest, KEY_ID_SIZE);
    return true;
}

static bool make_message(uint8_t message[MESSAGE_SIZE], struct span text)
{
    memcpy(message, DOMAIN, sizeof DOMAIN);
    return SHA256(text.data, text.size, message + sizeof DOMAIN) != NULL;
}

static bool sign(EVP_PKEY *key, struct span text, uint8_t signature[SIGNATURE_SIZE])
{
    uint8_t message[MESSAGE_SIZE];
    size_t size = SIGNATURE_SIZE;
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool done = context && make_message(message, text) &&
                EVP_DigestSignInit(context, NULL, NULL, NULL, key) == 1 &&
                EVP_DigestSign(context, signature, &size, message, sizeof message) == 1;
    EVP_MD_CTX_free(context);
    return done;
}

static bool verify(EVP_PKEY *key, struct span text, const uint8_t signature[SIGNATURE_SIZE])
{
    uint8_t message[MESSAGE_SIZE];
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool good = context && make_message(message, text) &&
                EVP_DigestVerifyInit(context, NULL, NULL, NULL, key) == 1 &&
                EVP_DigestVerify(context, signature, SIGNATURE_SIZE, message, sizeof message) == 1;
    EVP_MD_CTX_free(context);
    ERR_clear_error();
    return good;
}

bool signature_append(EVP_PKEY *key, uint8_t **xml, size_t *size)
{
    struct comment comment;
    if (!identify(key, comment.key_id) || !sign(key, (struct span){*xml, *size}, comment.signature))
        return false;
    uint8_t *grown = realloc(*xml, *size + COMMENT_SIZE);
    if (!grown)
        return false;
    write_comment(grown + *size, &comment);
    *xml = grown;
    *size += COMMENT_SIZE;
    return true;
}

enum signature_result signature_check(const struct trust *trust, struct span xml)
{
    if (trust->count == 0)
        return SIGNATURE_GOOD;
    struct comment comment;
    if (xml.size < COMMENT_SIZE || !read_comment(&comment, xml.data + xml.size - COMMENT_SIZE))
        return SIGNATURE_MISSING;

    struct span text = {xml.data, xml.size - COMMENT_SIZE};
    enum signature_result result = SIGNATURE_UNKNOWN_KEY;
    for (size_t i = 0; i < trust->count && result != SIGNATURE_GOOD; i++) {
        uint8_t id[KEY_ID_SIZE];
        if (identify(trust->keys[i], id) && memcmp(id, comment.key_id, KEY_ID_SIZE) == 0)
            result =
                verify(trust->keys[i], text, comment.signature) ? SIGNATURE_GOOD : SIGNATURE_WRONG;
    }
    return result;
}
