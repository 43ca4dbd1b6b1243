#include "tests/simulation/sender_files.h"

#include <openssl/sha.h>

#include "proto/map.h"
#include "tests/simulation/disk.h"
#include "tests/simulation/must.h"

enum {
    PADDING = 65536 /* zeros after a file, for its last symbol */
};

static uint8_t *make_content(uint64_t seed, uint64_t size)
{
    uint8_t *bytes = must(calloc(1, size + PADDING));
    for (uint64_t at = 0; at < size; at += sizeof seed) {
        uint64_t word = random_next(&seed);
        memcpy(bytes + at, &word, min64(size - at, sizeof word));
    }
    return bytes;
}

uint64_t sender_files_offer(struct sender_files *files, struct sender *sender, struct entry entry,
                            uint64_t version)
{
    uint64_t seed = hash_bytes(version, entry.path, strlen(entry.path));
    uint64_t size = files->hollow ? 0 : entry.length;
    uint8_t *bytes = files->hollow ? NULL : make_content(seed, size);
    if (files->hollow)
        SHA256((const uint8_t *)&seed, sizeof seed, entry.sha256);
    else
        SHA256(bytes, size, entry.sha256);
    entry.transfer_length = entry.length;
    entry.digest = entry.digest == DIGEST_FOLLOWS ? DIGEST_FOLLOWS : DIGEST_KNOWN;

    const char *why = NULL;
    uint64_t toi = sender_add(sender, &entry, bytes, &why);
    insist(toi);
    if (entry.digest == DIGEST_FOLLOWS) {
        files->pending_toi = toi;
        memcpy(files->pending_sha256, entry.sha256, SHA256_SIZE);
    }
    files->offered++;
    files->contents += disk_fingerprint(entry.path, bytes, size);
    return toi;
}

void sender_files_fill(struct sender_files *files, struct stripe *stripe)
{
    for (size_t i = 0; files->observe && i < stripe->count; i++)
        files->observe(files->context, &stripe->runs[i]);
    insist(deque_push(&files->stripes, stripe));
}

void sender_files_retire(struct sender_files *files, void *handle, bool delivered)
{
    files->retired++;
    files->delivered += delivered;
    memset(files->loaded, 0, sizeof files->loaded);
    free(handle);
}

static void fill_run(struct sender_files *files, const struct run *run)
{
    size_t size = run->partition.symbol_size;
    uint32_t k = freshet_partition_k(&run->partition, run->block);
    const uint8_t *block =
        (uint8_t *)run->handle + freshet_partition_first_symbol(&run->partition, run->block) * size;
    if (run->esi < k && freshet_code_is_systematic(files->code)) {
        insist(run->esi + run->count <= k);
        memcpy(run->symbols, block + run->esi * size, run->count * size);
        return;
    }

    size_t turn = run->block % SENDER_FILES_ENCODERS;
    if (!files->encoders[turn])
        insist(freshet_encoder_new(&files->encoders[turn], files->code) == FRESHET_OK);
    struct freshet_encoder *encoder = files->encoders[turn];
    if (files->loaded[turn] != block)
        insist(freshet_encoder_load(encoder, k, size, block) == FRESHET_OK);
    files->loaded[turn] = block;
    for (uint32_t i = 0; i < run->count; i++)
        insist(freshet_encoder_symbol(encoder, run->esi + i, run->symbols + i * size) ==
               FRESHET_OK);
}

void sender_files_work(struct sender_files *files, struct sender *sender)
{
    while (files->stripes.count) {
        struct stripe *stripe = deque_remove(&files->stripes, 0);
        for (size_t i = 0; i < stripe->count && !files->hollow; i++)
            fill_run(files, &stripe->runs[i]);
        sender_filled(sender, stripe);
    }
}

void sender_files_clear(struct sender_files *files)
{
    deque_clear(&files->stripes, NULL);
    for (size_t i = 0; i < SENDER_FILES_ENCODERS; i++)
        freshet_encoder_free(files->encoders[i]);
}
