#include "tests/simulation/shelf.h"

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

uint64_t shelf_offer(struct shelf *shelf, struct sender *sender, struct entry entry,
                     uint64_t version)
{
    uint64_t seed = hash_bytes(version, entry.path, strlen(entry.path));
    uint64_t size = shelf->hollow ? 0 : entry.length;
    uint8_t *bytes = shelf->hollow ? NULL : make_content(seed, size);
    if (shelf->hollow)
        SHA256((const uint8_t *)&seed, sizeof seed, entry.sha256);
    else
        SHA256(bytes, size, entry.sha256);
    entry.transfer_length = entry.length;
    entry.digest = entry.digest == DIGEST_FOLLOWS ? DIGEST_FOLLOWS : DIGEST_KNOWN;

    const char *why = NULL;
    uint64_t toi = sender_add(sender, &entry, bytes, &why);
    insist(toi);
    if (entry.digest == DIGEST_FOLLOWS) {
        shelf->pending_toi = toi;
        memcpy(shelf->pending_sha256, entry.sha256, SHA256_SIZE);
    }
    shelf->offered++;
    shelf->contents += disk_fingerprint(entry.path, bytes, size);
    return toi;
}

void shelf_fill(struct shelf *shelf, struct stripe *stripe)
{
    insist(deque_push(&shelf->stripes, stripe));
}

void shelf_retire(struct shelf *shelf, void *source, bool delivered)
{
    shelf->retired++;
    shelf->delivered += delivered;
    shelf->loaded = NULL;
    free(source);
}

static void fill_run(struct shelf *shelf, const struct run *run)
{
    size_t size = run->partition.symbol_size;
    uint32_t k = freshet_partition_k(&run->partition, run->block);
    const uint8_t *block =
        (uint8_t *)run->handle + freshet_partition_first_symbol(&run->partition, run->block) * size;
    if (run->esi < k && freshet_code_is_systematic(shelf->code)) {
        insist(run->esi + run->count <= k);
        memcpy(run->symbols, block + run->esi * size, run->count * size);
        return;
    }

    if (!shelf->encoder)
        insist(freshet_encoder_new(&shelf->encoder, shelf->code) == FRESHET_OK);
    if (shelf->loaded != block)
        insist(freshet_encoder_load(shelf->encoder, k, size, block) == FRESHET_OK);
    shelf->loaded = block;
    for (uint32_t i = 0; i < run->count; i++)
        insist(freshet_encoder_symbol(shelf->encoder, run->esi + i, run->symbols + i * size) ==
               FRESHET_OK);
}

void shelf_work(struct shelf *shelf, struct sender *sender)
{
    while (shelf->stripes.count) {
        struct stripe *stripe = deque_remove(&shelf->stripes, 0);
        for (size_t i = 0; i < stripe->count && !shelf->hollow; i++)
            fill_run(shelf, &stripe->runs[i]);
        sender_filled(sender, stripe);
    }
}

void shelf_clear(struct shelf *shelf)
{
    deque_clear(&shelf->stripes, NULL);
    freshet_encoder_free(shelf->encoder);
}
