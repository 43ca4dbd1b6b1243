#include <inttypes.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "tests/daemon/store/rig.h"

#define TAR_BLOCK ((size_t)512)

void use_code(struct transfer *transfer, const char *name)
{
    freshet_code_free(transfer->code);
    ck_assert_int_eq(freshet_code_new(&transfer->code, name), FRESHET_OK);
    transfer->entry.oti.scheme = scheme_by_name(name);
}

struct transfer *file_of(const char *path, const void *bytes, size_t size, uint32_t blocks)
{
    struct transfer *transfer = transfer_new(path, ENTRY_FILE);
    struct entry *entry = &transfer->entry;
    transfer->bytes = calloc(size + SYMBOL_SIZE, 1);
    memcpy(transfer->bytes, bytes, size);
    entry->length = entry->transfer_length = size;
    entry->oti.partition = (struct freshet_partition){size, SYMBOL_SIZE, size ? blocks : 0, 1, 4};
    entry->digest = DIGEST_KNOWN;
    EVP_Digest(bytes, size, entry->sha256, NULL, EVP_sha256(), NULL);
    use_code(transfer, "raptorq");
    return transfer;
}

struct transfer *random_file(const char *path, size_t size, uint32_t blocks)
{
    uint8_t *bytes = malloc(size + 1);
    unit_fill(&rig.random, bytes, size);
    struct transfer *transfer = file_of(path, bytes, size, blocks);
    free(bytes);
    return transfer;
}

struct transfer *gzip_file(const char *path, const void *bytes, size_t size)
{
    size_t packed_size;
    uint8_t *packed = gzip_whole((struct span){bytes, size}, &packed_size);
    struct transfer *transfer = file_of(path, packed, packed_size, 1 + packed_size / MIB);
    free(packed);
    transfer->entry.encoding = ENCODING_GZIP;
    transfer->entry.length = size;
    EVP_Digest(bytes, size, transfer->entry.sha256, NULL, EVP_sha256(), NULL);
    return transfer;
}

struct transfer *directory_at(const char *path)
{
    return transfer_new(path, ENTRY_DIRECTORY);
}

struct transfer *link_at(const char *path, const char *target)
{
    struct transfer *transfer = transfer_new(path, ENTRY_LINK);
    transfer->entry.target = strdup(target);
    return transfer;
}

struct transfer *chunk(uint64_t tag, uint64_t offset, const char *text, bool last)
{
    struct transfer *transfer = file_of("stream", text, strlen(text), 1);
    transfer->entry.kind = ENTRY_CHUNK;
    transfer->entry.tag = tag;
    transfer->entry.stream_offset = offset;
    transfer->entry.ends_stream = last;
    return transfer;
}

/* A ustar header, and one block of content. */
static void put_member(char *header, const char *path, uint64_t version)
{
    snprintf(header, 100, "%s", path);
    snprintf(header + 100, 8, "0000644");
    snprintf(header + 124, 12, "%011o", (unsigned)(strlen(header) % TAR_BLOCK));
    memset(header + 148, ' ', 8);
    header[156] = '0';
    snprintf(header + 257, 8, "ustar  ");
    if (version)
        snprintf(header + 265, 32, "freshet-%016" PRIx64, version);
    unsigned sum = 0;
    for (size_t i = 0; i < TAR_BLOCK; i++)
        sum += (uint8_t)header[i];
    snprintf(header + 148, 8, "%06o", sum);
    snprintf(header + TAR_BLOCK, 100, "%s", path);
}

struct transfer *bundle_of_files(const char *const *paths)
{
    return bundle_of_versions(paths, NULL);
}

struct transfer *bundle_of_versions(const char *const *paths, const uint64_t *versions)
{
    size_t count = 0;
    while (paths[count])
        count++;
    char *tar = calloc(count + 1, 2 * TAR_BLOCK);
    for (size_t i = 0; i < count; i++)
        put_member(tar + i * 2 * TAR_BLOCK, paths[i], versions ? versions[i] : 0);
    struct transfer *bundle = file_of("bundle", tar, (count + 1) * 2 * TAR_BLOCK, 1);
    bundle->entry.kind = ENTRY_BUNDLE;
    free(tar);
    return bundle;
}

struct transfer *again(const struct transfer *transfer)
{
    struct transfer *copy = transfer->bytes
                                ? file_of("", transfer->bytes, transfer->entry.transfer_length, 1)
                                : transfer_new("", ENTRY_LINK);
    entry_clear(&copy->entry);
    ck_assert(entry_copy(&copy->entry, &transfer->entry));
    if (transfer->bytes)
        use_code(copy, transfer->entry.oti.scheme->name);
    return copy;
}

uint32_t k_of(const struct transfer *transfer, uint32_t block)
{
    return freshet_partition_k(&transfer->entry.oti.partition, block);
}

struct placement placement_of(const struct transfer *transfer, uint32_t block, uint32_t index)
{
    uint64_t first = freshet_partition_first_symbol(&transfer->entry.oti.partition, block);
    return (struct placement){first + index, block, index};
}

/* Makes the symbols for some places in one block. The caller frees them. */
static uint8_t *encode(const struct transfer *transfer, const struct placement *placements,
                       size_t count)
{
    uint32_t k = k_of(transfer, placements->block);
    uint8_t *symbols = malloc((count + k) * SYMBOL_SIZE);
    uint8_t *block = symbols + count * SYMBOL_SIZE;
    freshet_partition_to_symbols(
        &transfer->entry.oti.partition, k,
        transfer->bytes + placement_of(transfer, placements->block, 0).slot * SYMBOL_SIZE, block);
    struct freshet_encoder *encoder;
    ck_assert_int_eq(freshet_encoder_new(&encoder, transfer->code), FRESHET_OK);
    int status = freshet_encoder_load(encoder, k, SYMBOL_SIZE, block);
    for (size_t i = 0; i < count; i++)
        status |= freshet_encoder_symbol(encoder, placements[i].esi, symbols + i * SYMBOL_SIZE);
    ck_assert_int_eq(status, FRESHET_OK);
    freshet_encoder_free(encoder);
    return symbols;
}

void make_symbol(const struct transfer *transfer, uint32_t block, uint32_t esi, uint8_t *symbol)
{
    uint8_t *made = encode(transfer, &(struct placement){.block = block, .esi = esi}, 1);
    memcpy(symbol, made, SYMBOL_SIZE);
    free(made);
}

void transfer_request_open(struct transfer *transfer)
{
    ck_assert(rig.store || rig_start());
    transfer->handle =
        rig.storage.open(rig.storage.context, transfer, &transfer->entry, transfer->code);
    ck_assert_ptr_nonnull(transfer->handle);
}

bool transfer_open(struct transfer *transfer)
{
    transfer_request_open(transfer);
    rig_await(&transfer->answered);
    return !transfer->ended;
}

void transfer_write(struct transfer *transfer, const struct placement *placements, size_t count)
{
    uint8_t *symbols = encode(transfer, placements, count);
    for (size_t i = 0; i < count; i++) {
        struct span symbol = {symbols + i * SYMBOL_SIZE, SYMBOL_SIZE};
        while (transfer->handle &&
               !rig.storage.write(rig.storage.context, transfer->handle, &placements[i], symbol))
            event_base_loop(rig.base, EVLOOP_ONCE);
    }
    free(symbols);
}

void transfer_write_source(struct transfer *transfer, uint32_t block, uint32_t from, uint32_t to)
{
    struct placement *placements = calloc(to - from, sizeof *placements);
    for (uint32_t esi = from; esi < to; esi++)
        placements[esi - from] = placement_of(transfer, block, esi);
    transfer_write(transfer, placements, to - from);
    free(placements);
}

void transfer_complete(struct transfer *transfer, uint32_t block)
{
    transfer_write_source(transfer, block, 0, k_of(transfer, block));
    if (transfer->handle)
        rig.storage.complete(rig.storage.context, transfer->handle, block);
}

void transfer_send(struct transfer *transfer)
{
    for (uint32_t block = 0; block < transfer->entry.oti.partition.blocks; block++)
        transfer_complete(transfer, block);
}

uint32_t transfer_decode(struct transfer *transfer, const struct placement *placements,
                         size_t count)
{
    struct placement *list = calloc(count, sizeof *list);
    memcpy(list, placements, count * sizeof *list);
    transfer->answered = false;
    rig.storage.decode(rig.storage.context, transfer->handle, list, count);
    rig_await(&transfer->answered);
    ck_assert_ptr_nonnull(transfer->handle);
    return transfer->lacking;
}

void transfer_request_finish(struct transfer *transfer)
{
    if (!transfer->handle)
        return;
    transfer->ended = transfer->is_postponed = false;
    rig.storage.finish(rig.storage.context, transfer->handle);
}

enum outcome transfer_finish(struct transfer *transfer)
{
    transfer_request_finish(transfer);
    rig_await(&transfer->ended);
    return transfer->outcome;
}

void transfer_close(struct transfer *transfer, bool keep)
{
    if (transfer->handle)
        rig.storage.close(rig.storage.context, transfer->handle, keep);
    transfer->handle = NULL;
}

enum outcome deliver(struct transfer *transfer)
{
    if (transfer_open(transfer))
        transfer_send(transfer);
    return transfer_finish(transfer);
}
