/*
 * Stored state. The input is a script that stages symbols with the real code and damages the files
 * in between. Whatever is restored must be in bounds and, unless a record was forged, true.
 */
#include <fcntl.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "daemon/store/publish/ledger.h"
#include "daemon/store/staging/slots.h"
#include "proto/base.h"
#include "tests/fuzz/scratch.h"

enum {
    SYMBOL_SIZE = 2048,
    BLOCKS = 4,
    K = 10,
    SOURCE_SLOTS = BLOCKS * K,
    SLOTS = SOURCE_SLOTS + 16,
    MAX_STEPS = 64,
    RECORD_SIZE = 32,
    CHECK_AT = 24,
};

struct scene {
    struct reader script;
    int parent;
    struct staging *staging;
    struct slots *slots;

    /* The files, opened behind the back of the code. */
    int data;
    int journal;
    int ledger;
    uint64_t journal_end; /* each step that is not damage adds one record */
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
    struct slot_symbol symbols[K];
    uint32_t slot = pick(scene, 1) % SLOTS;
    uint32_t block = slot < SOURCE_SLOTS ? slot / K : slot % BLOCKS;
    uint32_t esi = slot % K + pick(scene, 1) / 128 * K;
    uint32_t count = 1 + pick(scene, 1) % (K - slot % K);
    for (uint32_t i = 0; i < count; i++) {
        make_symbol(bytes[i], block, esi + i);
        symbols[i] = (struct slot_symbol){{slot + i, block, esi + i}, bytes[i]};
    }
    insist(is_ok(slots_put(scene->slots, symbols, count)));
    scene->journal_end += RECORD_SIZE;
}

static void note_block(struct scene *scene, uint32_t block, const uint8_t *bytes)
{
    insist(is_ok(slots_note_block(scene->slots, block, bytes)));
    scene->journal_end += RECORD_SIZE;
}

static void finish_block(struct scene *scene, uint32_t block)
{
    static uint8_t bytes[K * SYMBOL_SIZE];
    for (uint32_t esi = 0; esi < K; esi++)
        make_symbol(bytes + esi * SYMBOL_SIZE, block, esi);
    insist(is_ok(slots_write(scene->slots, block * K, K, bytes)));
    note_block(scene, block, bytes);
}

/* Any fields at all, with a check that holds by docs/storage.md. It replaces a real record. */
static void forge_record(struct scene *scene)
{
    uint8_t bytes[RECORD_SIZE] = {0};
    for (uint64_t edits = pick(scene, 1) % 8; edits > 0; edits--) {
        size_t at = pick(scene, 1) % RECORD_SIZE;
        bytes[at] = (uint8_t)pick(scene, 1);
    }
    struct writer type = writer_of(bytes, 4);
    write_uint(&type, pick(scene, 1) % 4, 4);
    struct reader fields = reader_of((struct span){bytes + 4, CHECK_AT - 4});
    uint64_t count = min64(read_uint(&fields, 4), SLOTS);
    uint64_t first = read_uint(&fields, 8) % (2 * SLOTS);

    uint64_t check = XXH3_64bits(bytes, CHECK_AT);
    for (uint64_t slot = first; slot < first + count; slot++) {
        uint8_t symbol[SYMBOL_SIZE];
        insist(is_ok(slots_read(scene->slots, slot, 1, symbol)));
        check = mix64(check ^ XXH3_64bits(symbol, SYMBOL_SIZE));
    }
    struct writer end = writer_of(bytes + CHECK_AT, sizeof check);
    write_uint(&end, check, sizeof check);
    note_block(scene, 0, NULL);
    insist(io_write(scene->journal, bytes, RECORD_SIZE, scene->journal_end - RECORD_SIZE));
    scene->forged = true;
}

static void damage(struct scene *scene, int fd, size_t width)
{
    uint64_t offset = pick(scene, width) % (2 * SLOTS * SYMBOL_SIZE);
    struct span bytes = read_span(&scene->script, pick(scene, 1) % (2 * RECORD_SIZE));
    insist(bytes.size ? io_write(fd, bytes.data, bytes.size, offset)
                      : ftruncate(fd, (off_t)offset) == 0);
}

static void step(struct scene *scene)
{
    uint64_t choice = pick(scene, 1);
    switch (choice % 8) {
    case 0:
        finish_block(scene, choice / 8 % BLOCKS);
        break;
    case 1:
        note_block(scene, choice / 8 % BLOCKS, NULL);
        break;
    case 2:
        forge_record(scene);
        break;
    case 3:
        damage(scene, scene->journal, 1 + choice / 128);
        break;
    case 4:
        damage(scene, choice < 128 ? scene->data : scene->ledger, 1 + choice / 8 % 3);
        break;
    default:
        put_run(scene);
    }
}

static void check_symbol(struct scene *scene, struct placement placement)
{
    uint8_t expected[SYMBOL_SIZE];
    uint8_t found[SYMBOL_SIZE];
    insist(placement.block < BLOCKS &&
           (placement.slot >= SOURCE_SLOTS || placement.slot / K == placement.block));
    make_symbol(expected, placement.block, placement.esi);
    insist(is_ok(slots_read(scene->slots, placement.slot, 1, found)));
    insist(scene->forged || memcmp(found, expected, SYMBOL_SIZE) == 0);
}

static void check_recovery(struct scene *scene)
{
    static const atomic_bool never;
    bool taken[2 * SLOTS + 1] = {0};
    struct recovery *recovery = slots_recover(scene->slots, &never);
    insist(recovery);
    for (uint32_t slot = 0; slot < SOURCE_SLOTS; slot++) {
        taken[slot] = recovery_has_block(recovery, slot / K);
        if (taken[slot])
            check_symbol(scene, (struct placement){slot, slot / K, slot % K});
    }
    while (recovery_has_more_pages(recovery)) {
        insist(recovery_read_page(recovery));
        for (struct placement placement; recovery_next_symbol(recovery, &placement);) {
            insist(placement.slot < sizeof taken && !taken[placement.slot]);
            taken[placement.slot] = true;
            check_symbol(scene, placement);
        }
    }
    recovery_free(recovery);
}

static void check_ledger(const struct scene *scene)
{
    int ledger = ledger_open(scene->staging, scene->parent);
    uint64_t before;
    uint64_t after;
    insist(ledger < 0 || (ledger_raise(ledger, "file", 9, &before) &&
                          ledger_get(ledger, "file", &after) && after == max64(before, 9)));
    io_close(&ledger);
}

static void open_files(struct scene *scene)
{
    const struct staged_file *data = slots_file(scene->slots);
    struct staged_file journal =
        staged_named(scene->staging, strtoull(data->name, NULL, 16), JOURNAL_SUFFIX);
    scene->data = staged_open(data, O_RDWR);
    scene->journal = staged_open(&journal, O_RDWR);
    struct stat status;
    insist(scene->data >= 0 && fstat(scene->journal, &status) == 0);
    scene->journal_end = (uint64_t)status.st_size;
}

static void play(struct scene *scene, struct slot_pool *pool, const struct freshet_code *code)
{
    static char path[] = "file";
    struct entry entry = {
        .path = path,
        .transfer_length = SOURCE_SLOTS * SYMBOL_SIZE,
        .oti = {scheme_by_name("raptorq"), {SOURCE_SLOTS * SYMBOL_SIZE, SYMBOL_SIZE, BLOCKS, 1, 4}},
        .tag = 1,
    };
    uint64_t before;
    scene->ledger = ledger_open(scene->staging, scene->parent);
    scene->slots = slots_new(pool, &entry, code, true, 0);
    insist(scene->slots && ledger_raise(scene->ledger, path, 5, &before));
    put_run(scene);
    open_files(scene);
    for (int steps = 0; steps < MAX_STEPS && scene->script.left > 0; steps++)
        step(scene);
    slots_release(scene->slots, true);
    io_close(&scene->data);
    io_close(&scene->journal);
    io_close(&scene->ledger);

    staging_reclaim_at(scene->staging, 0, 0);
    if (slots_resume(scene->slots))
        check_recovery(scene);
    slots_release(scene->slots, false);
    slots_free(scene->slots);
    check_ledger(scene);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char directory[PATH_MAX];
    scratch_make(directory);
    struct scene scene = {
        .script = reader_of((struct span){data, size}),
        .parent = open(directory, O_DIRECTORY | O_CLOEXEC),
    };
    scene.staging = staging_open(scene.parent, UINT64_MAX, SECOND);
    struct slot_pool *pool = slot_pool_new(scene.staging, MIB);
    struct freshet_code *code;
    insist(freshet_code_new(&code, "raptorq") == FRESHET_OK && scene.staging && pool);
    play(&scene, pool, code);
    slot_pool_free(pool);
    staging_close(scene.staging); /* which asserts that no space is still counted */
    freshet_code_free(code);
    io_close(&scene.parent);
    scratch_remove(directory);
    return 0;
}
