/*
 * Bundles. The input is a list of edits to a sound archive, whose checksums are then mended.
 * Nothing may appear outside the receive directory, and nothing special inside it.
 */
#include <fcntl.h>

#include "daemon/store/publish/unpack.h"
#include "proto/base.h"
#include "tests/fuzz/scratch.h"

enum {
    TAR_BLOCK = 512,
    BLOCKS = 16,
    MODE_AT = 100,
    SIZE_AT = 124,
    CHECKSUM_AT = 148,
    CHECKSUM_SIZE = 8,
    TYPE_AT = 156,
    TARGET_AT = 157,
    MAGIC_AT = 257,
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void put_text(uint8_t *to, const char *text)
{
    memcpy(to, text, strlen(text) + 1);
}

/* The text is the target of a link, and else the content. */
static uint8_t *put_member(uint8_t *header, const char *name, char type, const char *text)
{
    size_t size = type == '2' ? 0 : strlen(text);
    put_text(header, name);
    put_text(header + MODE_AT, "0006755");
    snprintf((char *)header + SIZE_AT, 12, "%011o", (unsigned)size % TAR_BLOCK);
    header[TYPE_AT] = (uint8_t)type;
    put_text(header + MAGIC_AT, "ustar  ");
    put_text(header + (type == '2' ? TARGET_AT : TAR_BLOCK), text);
    return header + (size ? 2 : 1) * TAR_BLOCK;
}

static void mend_checksum(uint8_t *header)
{
    memset(header + CHECKSUM_AT, ' ', CHECKSUM_SIZE);
    unsigned sum = 0;
    for (size_t i = 0; i < TAR_BLOCK; i++)
        sum += header[i];
    snprintf((char *)header + CHECKSUM_AT, CHECKSUM_SIZE, "%06o", sum);
}

static void make_archive(uint8_t tar[BLOCKS * TAR_BLOCK], struct reader edits)
{
    uint8_t *at = put_member(tar, "d/", '5', "");
    at = put_member(at, "d/up", '2', "..");
    at = put_member(at, "d/file", '0', "content");
    at = put_member(at, "././@LongLink", 'L', "d/up/long");
    at = put_member(at, "short", '0', "");
    at = put_member(at, "pax", 'x', "18 path=planted/x\n13 mtime=1.5\n");
    put_member(at, "other", '0', "more");
    while (edits.left > 0) {
        size_t offset = read_uint(&edits, 2) % ((BLOCKS - 1) * TAR_BLOCK);
        struct span bytes = read_span(&edits, read_uint(&edits, 1) % 32);
        memcpy(tar + offset, bytes.data, bytes.size);
    }
    for (at = tar; at < tar + BLOCKS * TAR_BLOCK; at += TAR_BLOCK)
        if (memcmp(at + MAGIC_AT, "ustar", 5) == 0)
            mend_checksum(at);
}

static int check_one(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)type;
    mode_t mode = status->st_mode;
    const char *name = path + walk->base;
    insist(S_ISDIR(mode) || S_ISLNK(mode) || (S_ISREG(mode) && status->st_nlink == 1));
    insist((mode & (S_ISUID | S_ISGID)) == 0 && status->st_size <= (off_t)(2 * MIB));
    insist(walk->level != 1 || strcmp(name, "in") == 0);
    return 0;
}

static void unpack(struct destination *destination, const uint8_t *tar, size_t size)
{
    static const struct entry_limits limits = {{1024, 16}, 4 * MIB, MIB};
    static char name[] = "bundle";
    struct entry entry = {.kind = ENTRY_BUNDLE, .path = name, .transfer_length = size};
    struct staged_file content = {0};
    int fd = staged_open_temporary(&content, destination_staging(destination));
    insist(io_write(fd, tar, size, 0));
    io_close(&fd);
    struct publication bundle = {.entry = entry, .size = size, .content = &content};
    unpack_bundle(destination, &limits, &bundle);
    unpack_free(bundle.unpacked);
    staged_release(&content, false);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t tar[BLOCKS * TAR_BLOCK] = {0};
    make_archive(tar, reader_of((struct span){data, size}));

    char directory[PATH_MAX];
    char inside[PATH_MAX + 4];
    scratch_make(directory);
    snprintf(inside, sizeof inside, "%s/in", directory);
    struct destination *destination =
        destination_open(&(struct settings){.directory = inside, .max_staging = UINT64_MAX});
    int root = open(inside, O_DIRECTORY | O_CLOEXEC);
    insist(destination && root >= 0);
    insist(symlinkat("..", root, "planted") == 0);
    unpack(destination, tar, sizeof tar);

    insist(unlinkat(root, STAGING_DIRECTORY "/" LOCK_NAME, 0) == 0);
    insist(unlinkat(root, STAGING_DIRECTORY, AT_REMOVEDIR) == 0);
    insist(nftw(directory, check_one, 16, FTW_PHYS) == 0);
    destination_close(destination); /* which asserts that no space is still counted */
    io_close(&root);
    scratch_remove(directory);
    return 0;
}
