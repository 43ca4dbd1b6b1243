#include "tests/simulation/disk.h"

#include <openssl/sha.h>
#include <stdlib.h>

#include "proto/map.h"
#include "tests/simulation/must.h"

struct file {
    struct transfer *transfer;
    struct entry entry;
    const struct freshet_code *code;
    uint8_t *slots;
    uint64_t slot_count;
};

struct job {
    void (*run)(struct disk *disk, struct job *job);
    struct file *file;
    struct placement *symbols;
    size_t count;
    uint32_t block;
    bool agrees;
    bool finishes;
};

uint64_t disk_fingerprint(const char *path, const uint8_t *bytes, size_t size)
{
    return hash_bytes(hash_bytes(0, path, strlen(path)), bytes, size);
}

static void submit(struct disk *disk, struct job job)
{
    struct job *copy = must(malloc(sizeof job));
    *copy = job;
    insist(deque_push(&disk->jobs, copy));
}

static size_t symbol_size(const struct file *file)
{
    return file->entry.oti.partition.symbol_size;
}

static uint8_t *slot_at(struct file *file, uint64_t slot)
{
    if (slot >= file->slot_count) {
        uint64_t count = max64(slot + 64, oti_symbols(&file->entry.oti));
        file->slots = must(realloc(file->slots, count * symbol_size(file)));
        file->slot_count = count;
    }
    return file->slots + slot * symbol_size(file);
}

static uint8_t *block_at(struct file *file, uint32_t block)
{
    return slot_at(file, freshet_partition_first_symbol(&file->entry.oti.partition, block));
}

static void run_open(struct disk *disk, struct job *job)
{
    (void)disk;
    transfer_opened(job->file->transfer);
}

static void *open_file(void *context, struct transfer *transfer, const struct entry *entry,
                       const struct freshet_code *code)
{
    struct disk *disk = context;
    if (disk->room && disk->open == disk->room)
        return NULL;

    disk->open++;
    struct file *file = must(calloc(1, sizeof *file));
    file->transfer = transfer;
    file->code = code;
    insist(entry_copy(&file->entry, entry));
    submit(disk, (struct job){.run = run_open, .file = file});
    return file;
}

static void set_digest(void *context, void *handle, const uint8_t sha256[SHA256_SIZE])
{
    (void)context;
    struct file *file = handle;
    memcpy(file->entry.sha256, sha256, SHA256_SIZE);
    file->entry.digest = DIGEST_KNOWN;
}

static void set_attributes(void *context, void *handle, const struct entry *entry)
{
    (void)context;
    entry_take_attributes(&((struct file *)handle)->entry, entry);
}

static bool write_symbol(void *context, void *file, const struct placement *place,
                         struct span symbol)
{
    const struct disk *disk = context;
    if (!disk->choked && !disk->hollow) {
        insist(symbol.size <= symbol_size(file));
        uint8_t *slot = slot_at(file, place->slot);
        memset(slot, 0, symbol_size(file));
        memcpy(slot, symbol.data, symbol.size);
    }
    return !disk->choked;
}

static void complete(void *context, void *file, uint32_t block)
{
    (void)context, (void)file, (void)block;
}

static uint32_t decode_data(struct job *job, uint32_t k)
{
    struct file *file = job->file;
    struct freshet_decoder *decoder;
    insist(freshet_decoder_new(&decoder, file->code) == FRESHET_OK);
    insist(freshet_decoder_start(decoder, k, symbol_size(file)) == FRESHET_OK);
    for (size_t i = 0; i < job->count; i++)
        insist(freshet_decoder_add(decoder, job->symbols[i].esi,
                                   slot_at(file, job->symbols[i].slot)) == FRESHET_OK);
    int status = freshet_decoder_decode(decoder, block_at(file, job->block));
    uint32_t lacking = status == FRESHET_OK ? 0 : freshet_decoder_lacking(decoder);
    freshet_decoder_free(decoder);
    insist(status == FRESHET_OK || lacking);
    return lacking;
}

static void run_decode(struct disk *disk, struct job *job)
{
    uint32_t k = freshet_partition_k(&job->file->entry.oti.partition, job->block);
    double failure = freshet_code_failure(job->file->code, k, (uint32_t)job->count);
    uint32_t lacking = disk->hollow ? happens(&disk->random, failure) : decode_data(job, k);
    disk->decodes++;
    transfer_decoded(job->file->transfer, job->block, lacking);
}

static void decode(void *context, void *file, struct placement *symbols, size_t count)
{
    submit(context, (struct job){run_decode, file, symbols, count, .block = symbols[0].block});
}

static void run_audit(struct disk *disk, struct job *job)
{
    (void)disk;
    transfer_audited(job->file->transfer, job->block, job->agrees);
}

static bool audit(void *context, void *handle, uint32_t block, uint32_t esi, struct span symbol)
{
    struct file *file = handle;
    struct freshet_encoder *encoder;
    uint8_t *expected = must(malloc(symbol_size(file)));
    uint32_t k = freshet_partition_k(&file->entry.oti.partition, block);
    insist(freshet_encoder_new(&encoder, file->code) == FRESHET_OK);
    insist(freshet_encoder_load(encoder, k, symbol_size(file), block_at(file, block)) ==
           FRESHET_OK);
    insist(freshet_encoder_symbol(encoder, esi, expected) == FRESHET_OK);
    bool agrees = memcmp(expected, symbol.data, symbol.size) == 0;
    freshet_encoder_free(encoder);
    free(expected);
    submit(context, (struct job){run_audit, file, .block = block, .agrees = agrees});
    return true;
}

static void discard(void *context, void *file, uint32_t block)
{
    (void)file, (void)block;
    ((struct disk *)context)->discards++;
}

static enum outcome publish(struct disk *disk, struct file *file)
{
    const struct entry *entry = &file->entry;
    size_t size = disk->hollow ? 0 : entry->oti.partition.length;
    const uint8_t *bytes = size ? slot_at(file, 0) : (const uint8_t *)"";
    uint8_t sha256[SHA256_SIZE];
    insist(entry->digest != DIGEST_FOLLOWS);
    if (disk->full || (disk->unstorable && strcmp(disk->unstorable, entry->path) == 0))
        return OUTCOME_FAILED;
    if (!disk->hollow && entry->digest == DIGEST_KNOWN &&
        memcmp(SHA256(bytes, size, sha256), entry->sha256, SHA256_SIZE) != 0)
        return OUTCOME_CORRUPT;

    disk->published++;
    disk->contents += disk_fingerprint(entry->path, bytes, size);
    disk->out_of_order |= entry->toi < disk->last_toi;
    disk->last_toi = entry->toi;
    disk->last_serial = entry->serial;
    if (disk->observe)
        disk->observe(disk->context, entry);
    return OUTCOME_PUBLISHED;
}

static void run_postpone(struct disk *disk, struct job *job)
{
    (void)disk;
    transfer_postponed(job->file->transfer);
}

static void postpone_those_behind(struct disk *disk, const struct entry *failed)
{
    for (size_t i = 0; failed->ordered && i < disk->jobs.count; i++) {
        struct job *job = deque_at(&disk->jobs, i);
        if (job->finishes && job->file && job->file->entry.ordered &&
            job->file->entry.priority == failed->priority)
            job->run = run_postpone;
    }
}

static void run_finish(struct disk *disk, struct job *job)
{
    if (disk->publish) {
        disk->publish(disk->context, disk, job->file->transfer, &job->file->entry);
        return;
    }
    enum outcome outcome = publish(disk, job->file);
    if (outcome != OUTCOME_PUBLISHED)
        postpone_those_behind(disk, &job->file->entry);
    transfer_ended(job->file->transfer, outcome, disk->cause ? disk->cause : CAUSE_NO_SPACE);
}

static void finish(void *context, void *file)
{
    submit(context, (struct job){.run = run_finish, .file = file, .finishes = true});
}

static void close_file(void *context, void *handle, bool keep)
{
    (void)keep;
    struct disk *disk = context;
    struct file *file = handle;
    for (size_t i = 0; i < disk->jobs.count; i++) {
        struct job *job = deque_at(&disk->jobs, i);
        if (job->file == file)
            job->file = NULL;
    }
    disk->open--;
    entry_clear(&file->entry);
    free(file->slots);
    free(file);
}

struct storage disk_storage(struct disk *disk)
{
    return (struct storage){
        .context = disk,
        .open = open_file,
        .set_digest = set_digest,
        .set_attributes = set_attributes,
        .write = write_symbol,
        .complete = complete,
        .decode = decode,
        .audit = audit,
        .discard = discard,
        .finish = finish,
        .close = close_file,
    };
}

bool disk_work(struct disk *disk)
{
    size_t count = disk->jobs.count;
    for (size_t i = 0; i < count; i++) {
        struct job *job = deque_remove(&disk->jobs, 0);
        if (job->file)
            job->run(disk, job);
        free(job->symbols);
        free(job);
    }
    return count > 0;
}

void disk_clear(struct disk *disk)
{
    disk_work(disk);
    deque_clear(&disk->jobs, NULL);
}
