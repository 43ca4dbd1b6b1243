#include "proto/seal.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <stdlib.h>

#define KEY_LABEL "freshet seal 1 key"
#define ID_LABEL "freshet seal 1 id"

enum {
    MARKER = 0xf1, /* as an LCT header, version 15 */
    KEY_ID_SIZE = 3,
    COUNTER_SIZE = 8,
    KEY_ID_AT = 1,
    SALT_AT = KEY_ID_AT + KEY_ID_SIZE,
    COUNTER_AT = SALT_AT + SEAL_SALT_SIZE,

    AES_KEY_SIZE = 32,
    NONCE_SIZE = 12,
    MAX_PLAIN_SIZE = 1 << 16,

    /* A key seals 2^22 datagrams, so 2^34 AES blocks at most: less than TLS 1.3 allows one. */
    EPOCH_SHIFT = 22,
    OPENER_COUNT = 16,
};

_Static_assert(COUNTER_AT + COUNTER_SIZE == SEAL_HEADER_SIZE, "the header's fields fill it");

/* AES-GCM under the key of one salt and epoch. */
struct cipher {
    EVP_CIPHER_CTX *context;
    uint8_t salt[SEAL_SALT_SIZE];
    uint64_t epoch;
    bool keyed;
    uint64_t last_used;
};

struct seal {
    uint8_t group_key[GROUP_KEY_SIZE];
    uint8_t key_id[KEY_ID_SIZE];
    uint8_t salt[SEAL_SALT_SIZE];
    uint64_t counter;
    EVP_KDF_CTX *hkdf;
    EVP_CIPHER *aes;
    struct cipher closer;

    /* An unknown salt is tried apart, and displaces an opener only once it has proved genuine. */
    struct cipher trial;
    struct cipher openers[OPENER_COUNT];
    uint64_t opened;
};

static bool derive(struct seal *seal, const uint8_t salt[SEAL_SALT_SIZE], struct span info,
                   uint8_t *out, size_t size)
{
    const OSSL_PARAM parameters[] = {
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, seal->group_key, GROUP_KEY_SIZE),
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, (void *)salt, SEAL_SALT_SIZE),
        OSSL_PARAM_octet_string(OSSL_KDF_PARAM_INFO, (void *)info.data, info.size),
        OSSL_PARAM_END,
    };
    return EVP_KDF_derive(seal->hkdf, out, size, parameters) == 1;
}

static uint64_t epoch_of(const uint8_t *header)
{
    struct reader counter = reader_of((struct span){header + COUNTER_AT, COUNTER_SIZE});
    return read_uint(&counter, COUNTER_SIZE) >> EPOCH_SHIFT;
}

static bool cipher_fits(const struct cipher *cipher, const uint8_t *header)
{
    return cipher->keyed && memcmp(cipher->salt, header + SALT_AT, SEAL_SALT_SIZE) == 0 &&
           cipher->epoch == epoch_of(header);
}

static bool cipher_rekey(struct seal *seal, struct cipher *cipher, const uint8_t *header)
{
    memcpy(cipher->salt, header + SALT_AT, SEAL_SALT_SIZE);
    cipher->epoch = epoch_of(header);
    if (!cipher->context)
        cipher->context = EVP_CIPHER_CTX_new();

    uint8_t info[sizeof KEY_LABEL - 1 + COUNTER_SIZE];
    struct writer writer = writer_of(info, sizeof info);
    write_bytes(&writer, KEY_LABEL, strlen(KEY_LABEL));
    write_uint(&writer, cipher->epoch, COUNTER_SIZE);

    uint8_t key[AES_KEY_SIZE];
    cipher->keyed = cipher->context &&
                    derive(seal, cipher->salt, (struct span){info, sizeof info}, key, sizeof key) &&
                    EVP_CipherInit_ex2(cipher->context, seal->aes, key, NULL, 1, NULL);
    OPENSSL_cleanse(key, sizeof key);
    return cipher->keyed;
}

/* Encrypts and writes the tag, or decrypts and checks it. */
static bool cipher_run(struct cipher *cipher, uint8_t *datagram, size_t size, bool encrypt)
{
    EVP_CIPHER_CTX *context = cipher->context;
    uint8_t *text = datagram + SEAL_HEADER_SIZE;
    OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, text + size, SEAL_TAG_SIZE),
        OSSL_PARAM_END,
    };
    uint8_t nonce[NONCE_SIZE] = {0};
    memcpy(nonce + NONCE_SIZE - COUNTER_SIZE, datagram + COUNTER_AT, COUNTER_SIZE);

    int written;
    return EVP_CipherInit_ex2(context, NULL, NULL, nonce, encrypt, encrypt ? NULL : tag) &&
           EVP_CipherUpdate(context, NULL, &written, datagram, SEAL_HEADER_SIZE) &&
           EVP_CipherUpdate(context, text, &written, text, (int)size) &&
           EVP_CipherFinal_ex(context, text + size, &written) &&
           (!encrypt || EVP_CIPHER_CTX_get_params(context, tag));
}

static EVP_KDF_CTX *hkdf_new(void)
{
    char digest[] = "SHA256";
    const OSSL_PARAM parameters[] = {
        OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, digest, sizeof digest - 1),
        OSSL_PARAM_END,
    };
    EVP_KDF *kdf = EVP_KDF_fetch(NULL, "HKDF", NULL);
    EVP_KDF_CTX *context = kdf ? EVP_KDF_CTX_new(kdf) : NULL;
    EVP_KDF_free(kdf);
    if (context && EVP_KDF_CTX_set_params(context, parameters))
        return context;
    EVP_KDF_CTX_free(context);
    return NULL;
}

struct seal *seal_new(const uint8_t key[GROUP_KEY_SIZE], const uint8_t salt[SEAL_SALT_SIZE])
{
    static const uint8_t no_salt[SEAL_SALT_SIZE];
    struct seal *seal = calloc(1, sizeof *seal);
    if (!seal)
        return NULL;
    memcpy(seal->group_key, key, GROUP_KEY_SIZE);
    memcpy(seal->salt, salt, SEAL_SALT_SIZE);
    seal->hkdf = hkdf_new();
    seal->aes = EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL);

    struct span label = {(const uint8_t *)ID_LABEL, strlen(ID_LABEL)};
    if (seal->hkdf && seal->aes && derive(seal, no_salt, label, seal->key_id, KEY_ID_SIZE))
        return seal;
    seal_free(seal);
    return NULL;
}

void seal_free(struct seal *seal)
{
    if (!seal)
        return;
    for (size_t i = 0; i < OPENER_COUNT; i++)
        EVP_CIPHER_CTX_free(seal->openers[i].context);
    EVP_CIPHER_CTX_free(seal->trial.context);
    EVP_CIPHER_CTX_free(seal->closer.context);
    EVP_CIPHER_free(seal->aes);
    EVP_KDF_CTX_free(seal->hkdf);
    OPENSSL_cleanse(seal, sizeof *seal);
    free(seal);
}

size_t seal_close(struct seal *seal, uint8_t *datagram, size_t size)
{
    struct writer header = writer_of(datagram, SEAL_HEADER_SIZE);
    write_uint(&header, MARKER, 1);
    write_bytes(&header, seal->key_id, KEY_ID_SIZE);
    write_bytes(&header, seal->salt, SEAL_SALT_SIZE);
    write_uint(&header, seal->counter++, COUNTER_SIZE);

    struct cipher *closer = &seal->closer;
    bool keyed = cipher_fits(closer, datagram) || cipher_rekey(seal, closer, datagram);
    if (!keyed || size > MAX_PLAIN_SIZE || !cipher_run(closer, datagram, size, true))
        return 0;
    return size + SEAL_OVERHEAD;
}

static struct cipher *find_opener(struct seal *seal, const uint8_t *header)
{
    for (size_t i = 0; i < OPENER_COUNT; i++)
        if (cipher_fits(&seal->openers[i], header))
            return &seal->openers[i];
    bool keyed = cipher_fits(&seal->trial, header) || cipher_rekey(seal, &seal->trial, header);
    return keyed ? &seal->trial : NULL;
}

static void keep_trial(struct seal *seal)
{
    struct cipher *oldest = seal->openers;
    for (size_t i = 1; i < OPENER_COUNT; i++)
        if (seal->openers[i].last_used < oldest->last_used)
            oldest = &seal->openers[i];
    struct cipher spare = {.context = oldest->context};
    *oldest = seal->trial;
    seal->trial = spare;
}

enum seal_result seal_open(struct seal *seal, uint8_t *datagram, size_t size, struct span *plain)
{
    if (!seal_is_sealed((struct span){datagram, size}))
        return SEAL_NOT_SEALED;
    if (memcmp(datagram + KEY_ID_AT, seal->key_id, KEY_ID_SIZE) != 0)
        return SEAL_OTHER_KEY;

    size -= SEAL_OVERHEAD;
    struct cipher *opener = find_opener(seal, datagram);
    if (!opener || size > MAX_PLAIN_SIZE || !cipher_run(opener, datagram, size, false))
        return SEAL_FORGED;
    opener->last_used = ++seal->opened;
    if (opener == &seal->trial)
        keep_trial(seal);
    *plain = (struct span){datagram + SEAL_HEADER_SIZE, size};
    return SEAL_OPENED;
}

bool seal_is_sealed(struct span datagram)
{
    return datagram.size >= SEAL_OVERHEAD && datagram.data[0] == MARKER;
}

const uint8_t *seal_salt(struct span datagram)
{
    return datagram.data + SALT_AT;
}

bool seal_read_counter(struct span datagram, uint64_t *counter)
{
    struct reader reader = reader_of(datagram);
    read_span(&reader, SEAL_HEADER_SIZE - sizeof *counter);
    *counter = read_uint(&reader, sizeof *counter);
    return !reader.overrun;
}
