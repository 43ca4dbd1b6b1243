#include "daemon/keygen.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/keys.h"
#include "daemon/log.h"

enum {
    SECRET_MODE = 0600,
    PUBLIC_MODE = 0644,
};

static bool write_new_file(const char *path, mode_t mode, BIO *text)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (fd < 0) {
        log_file(SEVERITY_ERROR, path, "%s",
                 errno == EEXIST ? "is there already, and a key is never overwritten"
                                 : strerror(errno));
        return false;
    }
    char *bytes;
    long size = BIO_get_mem_data(text, &bytes);
    errno = ENOSPC; /* the cause of a short write */
    bool written = write(fd, bytes, size) == size && fsync(fd) == 0;
    if (!written) {
        log_file(SEVERITY_ERROR, path, "cannot write the key: %s", strerror(errno));
        unlink(path);
    }
    close(fd);
    return written;
}

static bool fail(void)
{
    log_line(SEVERITY_ERROR, "OpenSSL cannot make a key");
    return false;
}

static bool make_group_key(const char *path, BIO *secret)
{
    uint8_t key[GROUP_KEY_SIZE];
    bool made = RAND_priv_bytes(key, sizeof key) == 1 && BIO_puts(secret, GROUP_KEY_LABEL " ") > 0;
    for (size_t i = 0; made && i < sizeof key; i++)
        made = BIO_printf(secret, i + 1 < sizeof key ? "%02x" : "%02x\n", key[i]) > 0;
    OPENSSL_cleanse(key, sizeof key);
    if (!made)
        return fail();
    if (!write_new_file(path, SECRET_MODE, secret))
        return false;
    log_line(SEVERITY_INFO, "wrote %s, for --key on the sender and on every receiver", path);
    return true;
}

static bool write_pair(const char *path, BIO *secret, const char *public_path, BIO *public)
{
    if (!write_new_file(path, SECRET_MODE, secret))
        return false;
    if (!write_new_file(public_path, PUBLIC_MODE, public)) {
        unlink(path);
        return false;
    }
    log_line(SEVERITY_INFO, "wrote %s, for the sender's --sign, and %s, for the receivers' --trust",
             path, public_path);
    return true;
}

static bool make_signing_key(const char *path, BIO *secret)
{
    char *public_path;
    if (asprintf(&public_path, "%s.pub", path) < 0)
        return fail();
    BIO *public = BIO_new(BIO_s_mem());
    EVP_PKEY *key = EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
    bool made = key && public && PEM_write_bio_PUBKEY(public, key) &&
                PEM_write_bio_PrivateKey(secret, key, NULL, NULL, 0, NULL, NULL);
    bool written = made ? write_pair(path, secret, public_path, public) : fail();
    EVP_PKEY_free(key);
    BIO_free(public);
    free(public_path);
    return written;
}

int keygen_main(const struct settings *settings)
{
    BIO *secret = BIO_new(BIO_s_secmem());
    bool (*make)(const char *, BIO *) =
        settings->key_kind == KEY_GROUP ? make_group_key : make_signing_key;
    bool done = secret ? make(settings->key_file, secret) : fail();
    BIO_free(secret);
    return done ? EXIT_SUCCESS : EXIT_FAILURE;
}
