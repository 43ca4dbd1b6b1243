#include "daemon/store/replay.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "daemon/store/bitmap.h"
#include "proto/base.h"

/* The journal is read from its end, so the last word on a slot or a block is met first. */
struct block_state {
    uint32_t at_home; /* source symbols in their own slots */
    bool finished;
    bool settled; /* earlier records say nothing about it */
};

struct replay {
    const struct body *body;
    const struct freshet_partition *partition;
    int data;
    int journal;
    uint64_t source_slots;
    uint64_t slots;
    uint64_t records;
    uint64_t next_record;

    struct block_state *blocks;
    uint8_t *taken; /* by slot */
    uint8_t *valid; /* by record */
    uint8_t page[REPLAY_RECORDS * RECORD_SIZE];
    uint8_t buffer[256 * KIB];
};

static bool prepare(struct replay *replay)
{
    const struct body *body = replay->body;
    struct stat status;
    replay->data = staged_open(body->shelf->staging, &body->data, O_RDONLY);
    replay->journal = staged_open(body->shelf->staging, &body->journal.file, O_RDONLY);
    if (replay->data < 0 || replay->journal < 0 || fstat(replay->data, &status) != 0)
        return false;

    replay->source_slots = oti_symbols(&body->entry->oti);
    replay->slots = max64(replay->source_slots,
                          divide_up((uint64_t)status.st_size, replay->partition->symbol_size));
    replay->records = (body->journal.file.usage - body->journal.header_size) / RECORD_SIZE;
    uint64_t memory = bitmap_size(replay->slots) + bitmap_size(replay->records) +
                      (uint64_t)replay->partition->blocks * sizeof *replay->blocks;
    if (memory > body->shelf->budget->limit) {
        errno = ENOMEM;
        return false;
    }
    replay->blocks = calloc(replay->partition->blocks, sizeof *replay->blocks);
    replay->taken = calloc(bitmap_size(replay->slots), 1);
    replay->valid = calloc(bitmap_size(replay->records), 1);
    return replay->blocks && replay->taken && replay->valid;
}

struct replay *replay_new(const struct body *body)
{
    struct replay *replay = calloc(1, sizeof *replay);
    if (!replay)
        return NULL;
    replay->body = body;
    replay->partition = &body->entry->oti.partition;
    if (prepare(replay))
        return replay;
    replay_free(replay);
    return NULL;
}

void replay_free(struct replay *replay)
{
    if (!replay)
        return;
    io_close(&replay->data);
    io_close(&replay->journal);
    free(replay->blocks);
    free(replay->taken);
    free(replay->valid);
    free(replay);
}

static bool read_page(struct replay *replay, uint64_t first, size_t count)
{
    return io_read(replay->journal, replay->page, count * RECORD_SIZE,
                   replay->body->journal.header_size + first * RECORD_SIZE);
}

/* Slots that cannot be read are as good as lost. */
static bool check_holds(struct replay *replay, const struct record *record)
{
    size_t size = replay->partition->symbol_size;
    uint64_t check = record_check_start(record);
    for (uint64_t done = 0, piece; done < record->count; done += piece) {
        piece = min64(record->count - done, sizeof replay->buffer / size);
        if (!io_read(replay->data, replay->buffer, piece * size,
                     (record->first.slot + done) * size))
            return false;
        check = record_check_slots(check, replay->buffer, piece, size);
    }
    return check == record->check;
}

static bool run_is_possible(const struct replay *replay, const struct record *run, uint64_t home,
                            uint32_t k)
{
    uint32_t esi_count = freshet_code_esi_count(replay->body->code, k);
    uint64_t slot = run->first.slot;
    if (run->count > MAX_SYMBOLS_AT_ONCE || slot >= replay->slots ||
        run->count > replay->slots - slot || (uint64_t)run->first.esi + run->count > esi_count)
        return false;
    for (; slot < run->first.slot + run->count; slot++) {
        bool is_foreign = slot < replay->source_slots && slot - home >= k;
        if (is_foreign || bitmap_has(replay->taken, slot))
            return false;
    }
    return true;
}

static bool take_run(struct replay *replay, const struct record *run, uint64_t home, uint32_t k)
{
    if (!run_is_possible(replay, run, home, k) || !check_holds(replay, run))
        return false;
    for (uint32_t i = 0; i < run->count; i++)
        bitmap_put(replay->taken, run->first.slot + i, true);

    struct block_state *block = &replay->blocks[run->first.block];
    if (run->first.esi < k && run->first.slot == home + run->first.esi)
        block->at_home += (uint32_t)min64(run->count, k - run->first.esi);
    if (block->at_home == k && replay->partition->sub_blocks == 1 &&
        freshet_code_is_systematic(replay->body->code))
        block->finished = block->settled = true;
    return true;
}

/* Returns whether the record is a run of symbols that are there. */
static bool weigh(struct replay *replay, const struct record *record)
{
    uint32_t number = record->first.block;
    if (number >= replay->partition->blocks || replay->blocks[number].settled)
        return false;
    struct block_state *block = &replay->blocks[number];
    uint64_t home = freshet_partition_first_symbol(replay->partition, number);
    uint32_t k = freshet_partition_k(replay->partition, number);

    if (record->kind == RECORD_SYMBOLS)
        return take_run(replay, record, home, k);
    if (record->kind == RECORD_BLOCK && record->first.slot == home && record->count == k)
        block->finished = block->settled = check_holds(replay, record);
    if (record->kind == RECORD_DISCARD && record->count == 0)
        block->settled = check_holds(replay, record);
    return false;
}

bool replay_verify(struct replay *replay, const atomic_bool *cancel)
{
    for (uint64_t first = replay->records; first > 0;) {
        size_t count = min64(first, REPLAY_RECORDS);
        first -= count;
        if (!read_page(replay, first, count))
            return false;
        while (count-- > 0) {
            if (*cancel) {
                errno = ECANCELED;
                return false;
            }
            struct record record = record_read(replay->page + count * RECORD_SIZE);
            bitmap_put(replay->valid, first + count, weigh(replay, &record));
        }
    }
    return true;
}

bool replay_has_block(const struct replay *replay, uint32_t block)
{
    return replay->blocks[block].finished;
}

bool replay_has_more(const struct replay *replay)
{
    return replay->next_record < replay->records;
}

bool replay_next(struct replay *replay, struct record runs[REPLAY_RECORDS], size_t *count)
{
    size_t records = min64(replay->records - replay->next_record, REPLAY_RECORDS);
    *count = 0;
    if (!read_page(replay, replay->next_record, records))
        return false;
    for (size_t i = 0; i < records; i++) {
        struct record run = record_read(replay->page + i * RECORD_SIZE);
        if (bitmap_has(replay->valid, replay->next_record++) &&
            run.first.block < replay->partition->blocks &&
            !replay_has_block(replay, run.first.block))
            runs[(*count)++] = run;
    }
    return true;
}
