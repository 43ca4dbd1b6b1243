/*
 * Stored state. The input is a script that stages symbols with the real code and damages the files
 * in between. Whatever is restored must be in bounds and, unless a record was forged, true.
 */
#include <fcntl.h>
#include <sys/stat.h>

#include "daemon/store/coder.h"
#include "daemon/store/ledger.h"
#include "daemon/store/replay.h"
#include "daemon/store/sweep.h"
#include "proto/base.h"
#include "tests/fuzz/scratch.h"

enum {
    SYMBOL_SIZE = 2048,
    BLOCKS = 4,
    K = 10,
    SOURCE_SLOTS = BLOCKS * K,
    SLOTS = SOURCE_SLOTS + 16,
    MAX_STEPS = 64,
};

struct scene {
    struct reader script;
    struct staging staging;
    struct shelf shelf;
    struct body body;
    bool forged;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static uint64_t pick(struct scene *scene, size_t width)
{
    return read_uint(&scene->script, width);
}

static void make_symbol(uint8_t symbol[SYMBOL_SIZE], uint32_t block, uint32_t esi)
{
    uint64_t mark = mix64(((uint64_t)block << 32 | esi) + 1);
    memset(symbol, (int)(mark | 1), SYMBOL_SIZE);
    memcpy(symbol, &mark, sizeof mark);
}

static void put_run(struct scene *scene)
{
    static uint8_t bytes[K][SYMBOL_SIZE];
    struct symbol symbols[K];
    uint32_t slot = pick(scene, 1) % SLOTS;
    uint32_t block = slot < SOURCE_SLOTS ? slot / K : slot % BLOCKS;
    uint32_t esi = slot % K + pick(scene, 1) / 128 * K;
    uint32_t count = 1 + pick(scene, 1) % (K - slot % K);
    for (uint32_t i = 0; i < count; i++) {
        make_symbol(bytes[i], block, esi + i);
        symbols[i] = (struct symbol){{slot + i, block, esi + i}, bytes[i]};
    }
    insist(body_put(&scene->body, symbols, count) == OUTCOME_OK);
}

static void finish_block(struct scene *scene, uint32_t block)
{
    static uint8_t bytes[K * SYMBOL_SIZE];
    for (uint32_t esi = 0; esi < K; esi++)
        make_symbol(bytes + esi * SYMBOL_SIZE, block, esi);
    insist(body_write(&scene->body, block * K, K, bytes) == OUTCOME_OK &&
           body_note_block(&scene->body, block, bytes) == OUTCOME_OK);
}

/* Any fields at all, with a check that holds. */
static void forge_record(struct scene *scene)
{
    static uint8_t slots[SLOTS * SYMBOL_SIZE];
    uint8_t bytes[RECORD_SIZE] = {0};
    for (uint64_t edits = pick(scene, 1) % 8; edits > 0; edits--) {
        size_t at = pick(scene, 1) % RECORD_SIZE;
        bytes[at] = (uint8_t)pick(scene, 1);
    }
    struct record record = record_read(bytes);
    record.kind = pick(scene, 1) % 4;
    size_t count = min64(record.count, SLOTS);
    insist(body_read(&scene->body, record.first.slot % (2 * SLOTS), count, slots) == OUTCOME_OK);
    record.check = record_check_slots(record_check_start(&record), slots, count, SYMBOL_SIZE);
    record_write(bytes, &record);
    journal_append(&scene->body.journal, &scene->staging, "file", bytes, 1);
    scene->forged = true;
}

static void damage(struct scene *scene, int fd, size_t width)
{
    uint64_t offset = pick(scene, width) % (2 * SLOTS * SYMBOL_SIZE);
    struct span bytes = read_span(&scene->script, pick(scene, 1) % (2 * RECORD_SIZE));
    insist(bytes.size ? io_write(fd, bytes.data, bytes.size, offset)
                      : ftruncate(fd, (off_t)offset) == 0);
}

static void step(struct scene *scene, int ledger)
{
    uint64_t choice = pick(scene, 1);
    switch (choice % 8) {
    case 0:
        finish_block(scene, choice / 8 % BLOCKS);
        break;
    case 1:
        body_note_discard(&scene->body, choice / 8 % BLOCKS);
        break;
    case 2:
        forge_record(scene);
        break;
    case 3:
        damage(scene, scene->body.journal.fd, 1 + choice / 128);
        break;
    case 4:
        damage(scene, choice < 128 ? scene->body.fd : ledger, 1 + choice / 8 % 3);
        break;
    default:
        put_run(scene);
    }
}

static void check_symbol(struct scene *scene, struct placement place)
{
    uint8_t expected[SYMBOL_SIZE];
    uint8_t found[SYMBOL_SIZE];
    insist(place.block < BLOCKS && (place.slot >= SOURCE_SLOTS || place.slot / K == place.block));
    make_symbol(expected, place.block, place.esi);
    insist(body_read(&scene->body, place.slot, 1, found) == OUTCOME_OK);
    insist(scene->forged || memcmp(found, expected, SYMBOL_SIZE) == 0);
}

static void check_replay(struct scene *scene)
{
    static const atomic_bool never;
    static struct record runs[REPLAY_RECORDS];
    bool taken[2 * SLOTS + 1] = {0};
    struct replay *replay = replay_new(&scene->body);
    insist(replay && replay_verify(replay, &never));
    for (uint32_t slot = 0; slot < SOURCE_SLOTS; slot++) {
        taken[slot] = replay_has_block(replay, slot / K);
        if (taken[slot])
            check_symbol(scene, (struct placement){slot, slot / K, slot % K});
    }
    for (size_t count; replay_has_more(replay);) {
        insist(replay_next(replay, runs, &count));
        for (struct record *run = runs; run < runs + count; run++) {
            for (; run->count > 0; run->count--, run->first.slot++, run->first.esi++) {
                insist(run->first.slot < sizeof taken && !taken[run->first.slot]);
                taken[run->first.slot] = true;
                check_symbol(scene, run->first);
            }
        }
    }
    replay_free(replay);
}

static void check_ledger(const struct staging *staging)
{
    int ledger = ledger_open(staging);
    uint64_t before;
    uint64_t after;
    insist(ledger < 0 || (ledger_raise(ledger, "file", 9, &before) &&
                          ledger_get(ledger, "file", &after) && after == max64(before, 9)));
    io_close(&ledger);
}

static void play(struct scene *scene, const struct freshet_code *code)
{
    static char path[] = "file";
    struct entry entry = {
        .path = path,
        .transfer_length = SOURCE_SLOTS * SYMBOL_SIZE,
        .oti = {scheme_by_name("raptorq"), {SOURCE_SLOTS * SYMBOL_SIZE, SYMBOL_SIZE, BLOCKS, 1, 4}},
        .tag = 1,
    };
    uint64_t before;
    int ledger = ledger_open(&scene->staging);
    insist(ledger_raise(ledger, path, 5, &before));
    body_init(&scene->body, &scene->shelf, &entry, code, true);
    coder_identify(&scene->body);
    put_run(scene);
    for (int steps = 0; steps < MAX_STEPS && scene->script.left > 0; steps++)
        step(scene, ledger);
    body_release(&scene->body, true);
    io_close(&ledger);

    sweep(&scene->staging, (struct sweep_clock){.keep = 1});
    if (body_find(&scene->body))
        check_replay(scene);
    body_release(&scene->body, false);
    check_ledger(&scene->staging);
    insist(scene->staging.live == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char directory[PATH_MAX];
    scratch_make(directory);
    int parent = open(directory, O_DIRECTORY | O_CLOEXEC);
    struct budget budget = {.limit = MIB};
    struct scene scene = {
        .script = reader_of((struct span){data, size}),
        .shelf = {.staging = &scene.staging, .budget = &budget},
    };
    TAILQ_INIT(&scene.shelf.open);
    struct freshet_code *code;
    insist(freshet_code_new(&code, "raptorq") == FRESHET_OK);
    insist(staging_open(&scene.staging, parent, UINT64_MAX));
    play(&scene, code);
    staging_close(&scene.staging);
    freshet_code_free(code);
    io_close(&parent);
    scratch_remove(directory);
    return 0;
}
