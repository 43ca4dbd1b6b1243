/*
 * A stored queue, its index and the receipts. The input is edits to sound files, after which the
 * records' checks may be mended. Whatever is recovered must be safe to hand to a command.
 */
#include <errno.h>
#include <fcntl.h>
#include <xxhash.h>

#include "daemon/store/publish/queue.h"
#include "proto/location.h"
#include "tests/fuzz/scratch.h"

enum {
    RECORDS = 4,
    HEADER_SIZE = 28,
    FIELDS_SIZE = 60,
    CHECK_SIZE = 8,
};

static const char *const paths[RECORDS] = {"a", "dir/b", "a", "dir/sub/c"};
static const struct receipt receipt = {.version = 7};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct staged_file write_sound_files(struct staging *staging)
{
    struct queue *queue = queue_new(staging);
    struct receipts receipts = RECEIPTS_OF(staging);
    struct queue_record records[RECORDS];
    for (size_t i = 0; i < RECORDS; i++) {
        records[i] = (struct queue_record){i < RECORDS - 1 ? QUEUE_WAITING : QUEUE_INTENDED, true,
                                           .number = 2 + i, .receipt = receipt, .path = paths[i]};
        receipts_add(&receipts, paths[i], &receipt);
    }
    insist(queue && queue_append(queue, records, RECORDS) &&
           queue_settle(queue, records, RECORDS - 1));
    struct staged_file file = staged_called(staging, "%s", queue_name(queue));
    receipts_close(&receipts);
    queue_close(queue);
    return file;
}

static void mend_checks(int fd)
{
    uint8_t bytes[1024];
    insist(io_read(fd, bytes, sizeof bytes, 0));
    for (size_t at = HEADER_SIZE, records = 0; records < RECORDS; records++) {
        size_t size = FIELDS_SIZE + ((size_t)bytes[at + 2] << 8 | bytes[at + 3]);
        if (at + size + CHECK_SIZE + FIELDS_SIZE > sizeof bytes)
            return;
        struct writer check = writer_of(bytes + at + size, CHECK_SIZE);
        write_uint(&check, XXH3_64bits(bytes + at + 1, size - 1), CHECK_SIZE);
        insist(io_write(fd, check.start, CHECK_SIZE, at + size));
        at += size + CHECK_SIZE;
    }
}

static void edit(const struct staged_file *queue, struct reader edits)
{
    const struct staged_file files[] = {*queue,
                                        staged_called(queue->staging, "%s.index", queue->name),
                                        staged_called(queue->staging, RECEIPTS_NAME)};
    while (edits.left > 0) {
        uint64_t choice = read_uint(&edits, 1);
        uint64_t offset = read_uint(&edits, 2) % (choice % 3 ? UINT16_MAX : 512);
        struct span bytes = read_span(&edits, read_uint(&edits, 1) % 32);
        int fd = staged_open(&files[choice % 3], O_RDWR);
        insist(bytes.size ? io_write(fd, bytes.data, bytes.size, offset)
                          : ftruncate(fd, (off_t)offset) == 0);
        if (choice % 6 == 0)
            mend_checks(fd);
        io_close(&fd);
    }
}

static void decide(void *context, struct queue_record *record)
{
    (void)context;
    if (record->state == QUEUE_INTENDED)
        record->state = record->runs_command ? QUEUE_WAITING : QUEUE_VOID;
}

static void take_all(struct queue *queue)
{
    for (uint64_t left = queue_length(queue); left > 0; left--) {
        struct queue_record record;
        insist(queue_first(queue, &record) &&
               !path_fault(record.path, &(struct path_limits){SIZE_MAX, SIZE_MAX}));
        insist(left > 1 || !queue_is_superseded(queue, &record));
        insist(queue_compact(queue));
        queue_remove_first(queue, &record, left % 2);
        free((char *)record.path);
    }
    insist(!queue_first(queue, &(struct queue_record){0}) && errno == ENODATA);
}

static void use_receipts(struct staging *staging)
{
    struct receipts receipts = RECEIPTS_OF(staging);
    receipts_refresh(&receipts);
    receipts_add(&receipts, "a", &receipt);
    insist(receipts.is_foreign || receipts_include(&receipts, "a", &receipt));
    receipts_close(&receipts);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char directory[PATH_MAX];
    scratch_make(directory);
    int parent = open(directory, O_DIRECTORY | O_CLOEXEC);
    struct staging *staging = staging_open(parent, UINT64_MAX, SECOND);
    insist(staging);
    struct staged_file file = write_sound_files(staging);
    edit(&file, reader_of((struct span){data, size}));

    struct queue *queue = queue_open(staging, file.name);
    insist(queue ? queue_recover(queue, decide, NULL) : errno == EPROTO);
    if (queue)
        take_all(queue);
    queue_close(queue);
    use_receipts(staging);
    staging_close(staging);
    io_close(&parent);
    scratch_remove(directory);
    return 0;
}
