/* Usage: fuzz-seeds DIRECTORY. Writes freshet's own output into DIRECTORY/TARGET/, as seeds. */
#include <openssl/evp.h>
#include <openssl/pem.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "daemon/keys.h"
#include "proto/lct.h"
#include "proto/signature.h"
#include "tests/fuzz/seal_keys.h"
#include "tests/fuzz/seeds.h"
#include "tests/proto/samples.h"

static const char *directory;

static void die(const char *what)
{
    perror(what);
    exit(EXIT_FAILURE);
}

void seeds_save(const char *target, struct span head, struct span rest)
{
    static unsigned count;
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", directory, target);
    mkdir(path, 0777);
    snprintf(path, sizeof path, "%s/%s/seed-%u", directory, target, count++);
    FILE *file = fopen(path, "w");
    if (!file || fwrite(head.data, 1, head.size, file) != head.size ||
        (rest.size && fwrite(rest.data, 1, rest.size, file) != rest.size) || fclose(file) != 0)
        die(path);
}

/* Once alone, and once as three damaged copies for the vote. */
static void save_packet(const struct packet *packet)
{
    uint8_t copies[3 * 128];
    struct writer writer = writer_of(copies, sizeof copies / 3);
    lct_write(&writer, packet);
    write_bytes(&writer, packet->body.data, packet->body.size);
    size_t size = writer.size;
    lct_set_check(copies, size);
    seeds_save("packet", (struct span){copies, size}, (struct span){0});

    for (size_t i = 3; i-- > 0;) {
        memmove(copies + i * size, copies, size);
        copies[i * size + i] ^= 0x10;
    }
    seeds_save("packet", (struct span){copies, 3 * size}, (struct span){0});
}

static void save_packets(void)
{
    static const uint8_t symbol[24] = {0, 0, 0, 1, 's'};
    static const char *const codes[] = {"raptorq", "raptor", "reed-solomon", "none", "mscr"};
    const struct span body = {symbol, sizeof symbol};
    for (size_t i = 0; i < sizeof codes / sizeof *codes; i++) {
        struct oti oti = sample_file(1, "", codes[i], 100000, 2).oti;
        uint8_t fti[FTI_MAX_SIZE];
        struct writer writer = writer_of(fti, sizeof fti);
        oti_write_fti(&writer, &oti);
        save_packet(&(struct packet){.codepoint = oti.scheme->encoding_id,
                                     .has_fdt = true,
                                     .cenc = ENCODING_GZIP,
                                     .checked = true,
                                     .fti = {fti, writer.size},
                                     .body = body});
    }
    save_packet(&(struct packet){.tsi = UINT64_C(1) << 40, .toi = UINT64_MAX, .body = body});
    save_packet(&(struct packet){.tsi = 1, .checked = true, .poll = body});
    save_packet(&(struct packet){.tsi = 1, .close_session = true});
}

static void save_fdt(const struct fdt *fdt, EVP_PKEY *key)
{
    size_t size;
    uint8_t *xml = fdt_write(fdt, &size);
    if (!xml || (key && !signature_append(key, &xml, &size)))
        die("writing an FDT");
    seeds_save("fdt", (struct span){(uint8_t[]){ENCODING_NONE}, 1}, (struct span){xml, size});

    uint8_t *gzip = gzip_whole((struct span){xml, size}, &size);
    if (!gzip)
        die("compressing an FDT");
    seeds_save("fdt", (struct span){(uint8_t[]){ENCODING_GZIP}, 1}, (struct span){gzip, size});
    free(gzip);
    free(xml);
}

static void save_fdts(void)
{
    struct entry entries[SAMPLE_COUNT];
    struct fdt all = sample_fdt(entries);
    EVP_PKEY *key = EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, (uint8_t[32]){1}, 32);
    save_fdt(&all, key);
    EVP_PKEY_free(key);
    for (size_t i = 0; i < SAMPLE_COUNT; i++)
        save_fdt(&(struct fdt){.entries = &entries[i], .count = 1}, NULL);
}

static void save_sealed(uint8_t salt)
{
    uint8_t datagram[SEAL_OVERHEAD + sizeof seed_plain];
    memcpy(datagram + SEAL_HEADER_SIZE, seed_plain, sizeof seed_plain);
    struct seal *seal = seed_seal(salt);
    if (!seal || !seal_close(seal, datagram, sizeof seed_plain))
        die("sealing a datagram");
    seeds_save("seal", (struct span){datagram, sizeof datagram}, (struct span){0});
    seal_free(seal);
}

static void save_key_text(const char *text, size_t size)
{
    seeds_save("keys", (struct span){(const uint8_t *)text, size}, (struct span){0});
}

static void save_keys(void)
{
    EVP_PKEY *key = EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, (uint8_t[32]){1}, 32);
    for (int secret = 0; secret < 2; secret++) {
        BIO *pem = BIO_new(BIO_s_mem());
        if (!(secret ? PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL)
                     : PEM_write_bio_PUBKEY(pem, key)))
            die("writing a key");
        char *text;
        long size = BIO_get_mem_data(pem, &text);
        save_key_text(text, (size_t)size);
        BIO_free(pem);
    }
    EVP_PKEY_free(key);

    char line[128];
    save_key_text(line, (size_t)snprintf(line, sizeof line, GROUP_KEY_LABEL " %064d\n", 1));
    save_key_text(line, (size_t)snprintf(line, sizeof line, "freshet-serial 1\n%d\n", 1000));
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fputs("usage: fuzz-seeds DIRECTORY\n", stderr);
        return 2;
    }
    directory = argv[1];
    mkdir(directory, 0777);
    save_packets();
    seeds_save_sessions();
    save_fdts();
    save_keys();
    save_sealed(1);
    save_sealed(2);
    return EXIT_SUCCESS;
}
