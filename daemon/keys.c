#include "daemon/keys.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/log.h"

enum {
    MAX_KEY_FILE = 65536
};

struct key_file {
    const char *name;
    size_t size;
    char text[MAX_KEY_FILE + 1];
};

static bool refuse(const struct key_file *file, const char *why)
{
    log_file(SEVERITY_ERROR, file->name, "%s", why);
    return false;
}

/* Closes the descriptor, which may be the -1 of a failure. */
static bool read_file(struct key_file *file, int fd)
{
    ssize_t got = fd < 0 ? -1 : 1;
    file->size = 0;
    while (got > 0 && file->size < MAX_KEY_FILE) {
        got = read(fd, file->text + file->size, MAX_KEY_FILE - file->size);
        if (got > 0)
            file->size += got;
    }
    file->text[file->size] = '\0';
    if (got < 0)
        log_file(SEVERITY_ERROR, file->name, "cannot read the key: %s", strerror(errno));
    if (fd >= 0)
        close(fd);
    return got == 0 || (got > 0 && refuse(file, "is too large to be a key"));
}

static int open_credential(const char *name)
{
    const char *path = getenv("CREDENTIALS_DIRECTORY");
    int directory = path && name[0] != '/' ? open(path, O_PATH | O_CLOEXEC) : -1;
    if (directory < 0)
        return -1;
    int fd = openat(directory, name, O_RDONLY | O_CLOEXEC);
    close(directory);
    return fd;
}

/* The mode of a credential says nothing: systemd grants it to the service by an ACL. */
static int open_secret(const char *name)
{
    int fd = open_credential(name);
    if (fd >= 0)
        return fd;
    struct stat status;
    fd = open(name, O_RDONLY | O_CLOEXEC);
    if (fd >= 0 && fstat(fd, &status) == 0 && S_ISREG(status.st_mode) &&
        status.st_mode & (S_IRGRP | S_IROTH))
        log_file(SEVERITY_WARNING, name,
                 "others can read this secret key; chmod 600 keeps it safe");
    return fd;
}

static bool parse_group_key(const struct key_file *file, uint8_t key[GROUP_KEY_SIZE])
{
    const char *at = file->text;
    if (strncmp(at, GROUP_KEY_FAMILY, strlen(GROUP_KEY_FAMILY)) != 0)
        return refuse(file, "is not a group key; freshet keygen group makes one");
    if (strncmp(at, GROUP_KEY_LABEL " ", strlen(GROUP_KEY_LABEL " ")) != 0)
        return refuse(file, "is a group key in a format that this version does not know");

    at += strlen(GROUP_KEY_LABEL " ");
    size_t size = 0;
    for (; size < GROUP_KEY_SIZE && isxdigit((uint8_t)at[0]) && isxdigit((uint8_t)at[1]); at += 2)
        key[size++] = OPENSSL_hexchar2int(at[0]) << 4 | OPENSSL_hexchar2int(at[1]);
    at += strspn(at, " \t\r\n");
    return (size == GROUP_KEY_SIZE && at == file->text + file->size) ||
           refuse(file, "is damaged: a group key has 64 hexadecimal digits, and nothing after");
}

static bool take_group_key(struct keys *keys, const struct key_file *file)
{
    uint8_t key[GROUP_KEY_SIZE];
    uint8_t salt[SEAL_SALT_SIZE];
    bool parsed = parse_group_key(file, key);
    if (parsed && getrandom(salt, sizeof salt, 0) == sizeof salt)
        keys->seal = seal_new(key, salt);
    OPENSSL_cleanse(key, sizeof key);
    return parsed && (keys->seal || refuse(file, "cannot set up encryption with this key"));
}

static bool is_ed25519(const struct key_file *file, const EVP_PKEY *key)
{
    return EVP_PKEY_is_a(key, "ED25519") ||
           refuse(file, "is not an Ed25519 key; freshet keygen signing makes one");
}

static bool take_signing_key(struct keys *keys, const struct key_file *file)
{
    /* With an empty passphrase OpenSSL does not stop to ask for one. */
    BIO *text = BIO_new_mem_buf(file->text, (int)file->size);
    keys->signing = text ? PEM_read_bio_PrivateKey(text, NULL, NULL, (char[]){""}) : NULL;
    BIO_free(text);
    if (keys->signing)
        return is_ed25519(file, keys->signing);
    if (strstr(file->text, "ENCRYPTED"))
        return refuse(file, "has a passphrase; openssl pkey writes a copy without");
    if (strstr(file->text, "PUBLIC KEY"))
        return refuse(file, "is a public key; --sign takes the private one");
    return refuse(file, "is not a private key in PEM; freshet keygen signing makes one");
}

/* A service's configuration can be checked from a shell, which lacks its credentials. */
static bool is_out_of_reach(const struct settings *settings, const char *name)
{
    return settings->check && settings->config && !strchr(name, '/') &&
           !getenv("CREDENTIALS_DIRECTORY") && access(name, F_OK) < 0;
}

/* The units give a stand-in for a key that does not exist, since they could not start otherwise. */
static bool is_real(const struct key_file *file)
{
    if (!getenv("CREDENTIALS_DIRECTORY") || strcmp(file->text, "missing") != 0)
        return true;
    log_file(SEVERITY_ERROR, file->name, "is missing: the unit reads it from /etc/freshet/NAME.%s",
             file->name);
    return false;
}

static bool load_secret(struct keys *keys, const struct settings *settings, const char *name,
                        bool (*take)(struct keys *keys, const struct key_file *file))
{
    if (!name)
        return true;
    if (is_out_of_reach(settings, name)) {
        log_file(SEVERITY_WARNING, name, "not checked: it is not here, but may be a credential");
        return true;
    }
    struct key_file file;
    file.name = name;
    bool loaded = read_file(&file, open_secret(name)) && is_real(&file) && take(keys, &file);
    OPENSSL_cleanse(file.text, file.size);
    return loaded;
}

static bool add_public_key(struct trust *trust, const struct key_file *file, const char *pem)
{
    EVP_PKEY **grown = reallocarray(trust->keys, trust->count + 1, sizeof(EVP_PKEY *));
    if (!grown)
        return refuse(file, "out of memory");
    trust->keys = grown;

    const char *next = strstr(pem + 1, "-----BEGIN");
    BIO *text = BIO_new_mem_buf(pem, next ? (int)(next - pem) : -1);
    EVP_PKEY *key = text ? PEM_read_bio_PUBKEY(text, NULL, NULL, (char[]){""}) : NULL;
    BIO_free(text);
    if (!key)
        return refuse(file, "holds something that is not a public key, or a damaged one");
    trust->keys[trust->count++] = key;
    return is_ed25519(file, key);
}

static bool add_public_keys(struct trust *trust, const char *name)
{
    struct key_file file;
    file.name = name;
    if (!read_file(&file, open(name, O_RDONLY | O_CLOEXEC)))
        return false;
    if (strstr(file.text, "PRIVATE KEY"))
        return refuse(&file, "is a private key; --trust takes the public one, which ends in .pub");

    const char *pem = strstr(file.text, "-----BEGIN");
    if (!pem)
        return refuse(&file, "is not a public key in PEM; freshet keygen signing makes one");
    for (; pem; pem = strstr(pem + 1, "-----BEGIN"))
        if (!add_public_key(trust, &file, pem))
            return false;
    return true;
}

static void free_trust(struct trust *trust)
{
    for (size_t i = 0; i < trust->count; i++)
        EVP_PKEY_free(trust->keys[i]);
    free(trust->keys);
}

bool keys_trust(struct keys *keys, const struct string_list *files)
{
    struct trust fresh = {0};
    for (size_t i = 0; i < files->count; i++) {
        if (!add_public_keys(&fresh, files->items[i])) {
            free_trust(&fresh);
            ERR_clear_error();
            return false;
        }
    }
    free_trust(&keys->trust);
    keys->trust = fresh;
    return true;
}

bool keys_load(struct keys *keys, const struct settings *settings)
{
    *keys = (struct keys){0};
    return load_secret(keys, settings, settings->key, take_group_key) &&
           load_secret(keys, settings, settings->sign, take_signing_key) &&
           keys_trust(keys, &settings->trust);
}

void keys_free(struct keys *keys)
{
    EVP_PKEY_free(keys->signing);
    free_trust(&keys->trust);
    seal_free(keys->seal);
}

/* Making keys */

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
