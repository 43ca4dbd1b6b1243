#include "daemon/store/publish/queue.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/store/publish/path_table.h"
#include "proto/location.h"

#define MAGIC "FRESHETQ\0\0\0\1" /* with the version */
#define NAME_FORMAT QUEUE_PREFIX "%016" PRIx64
#define MIN_WASTE MIB /* that a busy queue is compacted for */

enum {
    MAGIC_SIZE = sizeof MAGIC - 1,
    HEADER_SIZE = MAGIC_SIZE + 8 + 8,
    FIELDS_SIZE = 1 + 1 + 2 + 8 + 8 + 8 + SHA256_SIZE,
    CHECK_SIZE = 8,
    MAX_RECORD_SIZE = FIELDS_SIZE + UINT16_MAX + CHECK_SIZE,
    MARK_OF_FAILURE = 1, /* in the index; no record has this number */
};

/* The number of each path's latest waiting record. It is written anew at each start, so only a mark
 * of failure needs a sync. */
static const struct path_table_format index_format = {.letter = 'I'};

struct queue {
    struct staging *staging;
    uint64_t key; /* claimed */
    struct queue_owner owner;
    uint64_t next_number;
    bool needs_recovery;

    pthread_mutex_t lock;
    struct staged_file file;
    int fd; /* -1 until there is a file */
    bool name_is_unsynced;
    int index;
    bool index_is_stale; /* a write has failed, so it proves no record superseded */

    uint64_t first;   /* no record before this offset waits */
    uint64_t settled; /* where the unsettled records begin */
    _Atomic uint64_t waiting;
    uint64_t waiting_bytes;
    uint64_t left_behind; /* so many of those that wait come from a former directory */

    uint8_t buffer[MAX_RECORD_SIZE];
    char path[UINT16_MAX + 1]; /* of the record that was read last */
};

/* Returns its argument, and leaves errno as it was. */
static bool unlock(struct queue *queue, bool result)
{
    pthread_mutex_unlock(&queue->lock);
    return result;
}

/* Records. The state comes first, and is the one field that changes and that the check leaves out.
 */

static size_t size_of(const struct queue_record *record)
{
    return FIELDS_SIZE + strlen(record->path) + CHECK_SIZE;
}

static bool write_record(struct queue *queue, int fd, const struct queue_record *record)
{
    struct writer writer = writer_of(queue->buffer, sizeof queue->buffer);
    write_uint(&writer, record->state, 1);
    write_uint(&writer, record->runs_command, 1);
    write_uint(&writer, strlen(record->path), 2);
    write_uint(&writer, record->number, 8);
    write_uint(&writer, record->boot, 8);
    write_uint(&writer, record->receipt.version, 8);
    write_bytes(&writer, record->receipt.sha256, SHA256_SIZE);
    write_bytes(&writer, record->path, strlen(record->path));
    write_uint(&writer, XXH3_64bits(queue->buffer + 1, writer.size - 1), CHECK_SIZE);
    assert(!writer.overrun);
    return staged_write(&queue->file, fd, queue->buffer, writer.size, record->offset);
}

/* ENODATA if there is no whole record at the offset. */
static bool read_record(struct queue *queue, uint64_t offset, struct queue_record *record)
{
    if (!io_read_exactly(queue->fd, queue->buffer, FIELDS_SIZE, offset))
        return false;
    struct reader reader = reader_of((struct span){queue->buffer, sizeof queue->buffer});
    uint64_t state = read_uint(&reader, 1);
    *record = (struct queue_record){.path = queue->path, .offset = offset};
    record->runs_command = read_uint(&reader, 1);
    size_t length = read_uint(&reader, 2);
    record->number = read_uint(&reader, 8);
    record->boot = read_uint(&reader, 8);
    record->receipt.version = read_uint(&reader, 8);
    memcpy(record->receipt.sha256, read_span(&reader, SHA256_SIZE).data, SHA256_SIZE);
    if (!io_read_exactly(queue->fd, queue->buffer + FIELDS_SIZE, length + CHECK_SIZE,
                         offset + FIELDS_SIZE))
        return false;
    memcpy(queue->path, read_span(&reader, length).data, length);
    queue->path[length] = '\0';

    errno = ENODATA;
    if (read_uint(&reader, CHECK_SIZE) !=
            XXH3_64bits(queue->buffer + 1, FIELDS_SIZE + length - 1) ||
        state < QUEUE_INTENDED || state > QUEUE_DONE || record->number <= MARK_OF_FAILURE ||
        strlen(queue->path) != length ||
        path_fault(queue->path, &(struct path_limits){SIZE_MAX, SIZE_MAX}))
        return false;
    record->state = (enum queue_state)state;
    return true;
}

/* The index */

static struct staged_file index_file(const struct queue *queue)
{
    struct staged_file file = staged_called(queue->staging, NAME_FORMAT ".index", queue->key);
    file.generation = queue->file.generation;
    return file;
}

static bool open_index(struct queue *queue, int flags)
{
    struct staged_file file = index_file(queue);
    if (queue->index < 0)
        queue->index = path_table_open(&file, &index_format, flags);
    return queue->index >= 0;
}

static bool set_in_index(struct queue *queue, const char *path, uint64_t number)
{
    bool is_set =
        open_index(queue, O_CREAT) && path_table_put(queue->index, &index_format, path,
                                                     (struct path_table_value){.number = number});
    queue->index_is_stale |= !is_set;
    return is_set;
}

/* 0 if it has no row, or cannot tell. */
static uint64_t find_in_index(struct queue *queue, const char *path)
{
    struct path_table_row row;
    return queue->index >= 0 && path_table_find(queue->index, &index_format, path, &row)
               ? row.value.number
               : 0;
}

enum queue_standing queue_standing(struct queue *queue, const char *path)
{
    pthread_mutex_lock(&queue->lock);
    uint64_t number = find_in_index(queue, path);
    pthread_mutex_unlock(&queue->lock);
    if (number == MARK_OF_FAILURE)
        return QUEUE_HAS_FAILED;
    return number && queue->waiting ? QUEUE_HAS_WAITING : QUEUE_HAS_NOTHING;
}

/* The file */

static bool write_header(const struct queue *queue, int fd, struct queue_owner owner)
{
    uint8_t header[HEADER_SIZE];
    struct writer writer = writer_of(header, sizeof header);
    write_bytes(&writer, MAGIC, MAGIC_SIZE);
    write_uint(&writer, owner.receiver, 8);
    write_uint(&writer, owner.command, 8);
    return staged_write(&queue->file, fd, header, sizeof header, 0);
}

static bool read_header(struct queue *queue)
{
    uint8_t header[HEADER_SIZE];
    if (!io_read(queue->fd, header, sizeof header, 0))
        return false;
    struct reader reader = reader_of((struct span){header + MAGIC_SIZE, HEADER_SIZE - MAGIC_SIZE});
    queue->owner.receiver = read_uint(&reader, 8);
    queue->owner.command = read_uint(&reader, 8);
    errno = EPROTO;
    return memcmp(header, MAGIC, MAGIC_SIZE) == 0;
}

static void remove_files(struct queue *queue)
{
    struct staged_file index = index_file(queue);
    struct staged_file file = queue->file;
    staged_release(&index, false);
    staged_release(&file, false);
    io_close(&queue->index);
    io_close(&queue->fd);
}

/* Their receipts are in the table by now, where later ones may have replaced them. */
static bool copy_waiting(struct queue *from, int to, uint64_t *end, uint64_t *count)
{
    struct queue_record record;
    for (uint64_t at = from->first; from->waiting && at < from->settled; at += size_of(&record)) {
        if (!read_record(from, at, &record))
            return false;
        if (record.state != QUEUE_WAITING)
            continue;
        record.receipt = (struct receipt){0};
        record.offset = *end;
        if (!write_record(from, to, &record))
            return false;
        *end += size_of(&record);
        ++*count;
    }
    return true;
}

/* The file appears whole, so its header is never cut short. */
static bool write_anew(struct queue *queue, struct queue *other)
{
    struct staged_file fresh = staged_unique(queue->staging);
    struct staged_file name = staged_called(queue->staging, NAME_FORMAT, queue->key);
    uint64_t end = HEADER_SIZE;
    uint64_t count = 0;
    int fd = staged_open(&fresh, O_RDWR | O_CREAT | O_EXCL);
    if (fd < 0 || !write_header(queue, fd, queue->owner) ||
        !copy_waiting(queue, fd, &end, &count) ||
        (other && !copy_waiting(other, fd, &end, &count)) || fdatasync(fd) != 0 ||
        !staged_rename(&fresh, &name)) {
        int error = errno;
        io_close(&fd);
        staged_release(&fresh, false);
        errno = error;
        return false;
    }
    bool has_moved = staged_is_left_behind(&queue->file);
    int error = io_error(has_moved ? staging_sync_with_parent(queue->staging)
                                   : staging_sync(queue->staging));
    if (!error && has_moved && !io_is_unlinked(queue->fd)) /* or the name is the new file's */
        remove_files(queue);
    io_close(&queue->fd);
    queue->fd = fd;
    queue->file = name;
    queue->first = HEADER_SIZE;
    queue->settled = end;
    queue->waiting = count;
    queue->waiting_bytes = end - HEADER_SIZE;
    queue->name_is_unsynced = error != 0;
    errno = error;
    return error == 0;
}

/* After a failed sync, only a name that is made anew reaches the disk. */
static bool make_file(struct queue *queue)
{
    return (queue->fd >= 0 && !queue->name_is_unsynced) || write_anew(queue, NULL);
}

static bool cut_off(struct queue *queue, uint64_t size)
{
    return ftruncate(queue->fd, (off_t)size) == 0 && fdatasync(queue->fd) == 0;
}

static struct queue *claim(struct staging *staging, uint64_t key)
{
    struct queue *queue = calloc(1, sizeof *queue);
    if (!queue)
        return NULL;
    if (getrandom(&queue->next_number, sizeof queue->next_number, 0) < 0 ||
        !staging_claim(staging, key)) {
        free(queue);
        return NULL;
    }
    queue->next_number = queue->next_number / 2 + MARK_OF_FAILURE + 1;
    queue->staging = staging;
    queue->key = key;
    queue->file = staged_called(staging, NAME_FORMAT, key);
    queue->fd = queue->index = -1;
    queue->first = queue->settled = HEADER_SIZE;
    pthread_mutex_init(&queue->lock, NULL);
    return queue;
}

struct queue *queue_new(struct staging *staging)
{
    uint64_t key;
    return getrandom(&key, sizeof key, 0) < 0 ? NULL : claim(staging, key & STAGING_KEY_MASK);
}

struct queue *queue_open(struct staging *staging, const char *name)
{
    uint64_t key = strtoull(name + strlen(QUEUE_PREFIX), NULL, 16) & STAGING_KEY_MASK;
    errno = EINVAL;
    if (strcmp(name, staged_called(staging, NAME_FORMAT, key).name) != 0)
        return NULL;
    struct queue *queue = claim(staging, key);
    if (!queue)
        return NULL;
    queue->needs_recovery = true;
    queue->fd = staged_open(&queue->file, O_RDWR);
    if (queue->fd >= 0 && read_header(queue) &&
        (open_index(queue, 0) || errno == ENOENT || errno == EPROTO))
        return queue;
    int error = errno;
    queue_close(queue);
    errno = error;
    return NULL;
}

void queue_close(struct queue *queue)
{
    if (!queue)
        return;
    if (queue->fd >= 0 && !queue->needs_recovery && queue->settled == HEADER_SIZE &&
        !queue->owner.command)
        remove_files(queue);
    io_close(&queue->index);
    io_close(&queue->fd);
    staging_unclaim(queue->staging, queue->key);
    pthread_mutex_destroy(&queue->lock);
    free(queue);
}

const char *queue_name(const struct queue *queue)
{
    return queue->file.name;
}

struct queue_owner queue_owner(const struct queue *queue)
{
    return queue->owner;
}

/* With a command it has a file from the start, or the receiver might later take another's. */
bool queue_set_owner(struct queue *queue, struct queue_owner owner)
{
    if (owner.receiver == queue->owner.receiver && owner.command == queue->owner.command)
        return true;
    pthread_mutex_lock(&queue->lock);
    queue->owner = owner;
    if (queue->fd < 0)
        return unlock(queue, !owner.command || make_file(queue));
    return unlock(queue, write_header(queue, queue->fd, owner) && fdatasync(queue->fd) == 0);
}

uint64_t queue_length(const struct queue *queue)
{
    return queue->waiting;
}

/* Writing */

uint64_t queue_number(struct queue *queue)
{
    return queue->next_number++;
}

struct staged_file queue_pin(const struct queue *queue, uint64_t number)
{
    return staged_called(queue->staging, NAME_FORMAT ".%016" PRIx64, queue->key, number);
}

bool queue_append(struct queue *queue, struct queue_record *records, size_t count)
{
    assert(!queue->needs_recovery);
    pthread_mutex_lock(&queue->lock);
    if (!make_file(queue))
        return unlock(queue, false);
    uint64_t end = queue->settled;
    bool is_written = true;
    for (size_t i = 0; i < count && is_written; end += size_of(&records[i++])) {
        records[i].offset = end;
        is_written = write_record(queue, queue->fd, &records[i]);
    }
    if (is_written && fdatasync(queue->fd) == 0)
        return unlock(queue, true);
    int error = errno;
    queue->needs_recovery = !cut_off(queue, queue->settled);
    errno = error;
    return unlock(queue, false);
}

static void count_settled(struct queue *queue, const struct queue_record *record)
{
    queue->settled = record->offset + size_of(record);
    if (record->state != QUEUE_WAITING)
        return;
    set_in_index(queue, record->path, record->number);
    queue->waiting_bytes += size_of(record);
    queue->waiting++;
}

bool queue_settle(struct queue *queue, const struct queue_record *records, size_t count)
{
    pthread_mutex_lock(&queue->lock);
    bool is_written = true;
    bool has_void = false;
    for (size_t i = 0; i < count && is_written; i++) {
        assert(records[i].state != QUEUE_INTENDED);
        has_void |= records[i].state == QUEUE_VOID;
        is_written = write_record(queue, queue->fd, &records[i]);
    }
    queue->needs_recovery = !is_written || (has_void && fdatasync(queue->fd) != 0);
    for (size_t i = 0; i < count && !queue->needs_recovery; i++)
        count_settled(queue, &records[i]);
    return unlock(queue, !queue->needs_recovery);
}

/* Recovering */

bool queue_needs_recovery(const struct queue *queue)
{
    return queue->needs_recovery;
}

bool queue_scan(struct queue *queue, queue_visitor *visit, void *context)
{
    pthread_mutex_lock(&queue->lock);
    struct queue_record record;
    for (uint64_t at = queue->settled; read_record(queue, at, &record); at += size_of(&record))
        visit(context, &record);
    return unlock(queue, errno == ENODATA);
}

/* A void record is written again as well, since its sync may have failed. */
static bool decide_all(struct queue *queue, queue_visitor *decide, void *context, uint64_t *end)
{
    struct queue_record record;
    for (*end = queue->settled; read_record(queue, *end, &record); *end += size_of(&record)) {
        bool is_written_again = record.state == QUEUE_INTENDED || record.state == QUEUE_VOID;
        decide(context, &record);
        if (is_written_again && !write_record(queue, queue->fd, &record))
            return false;
    }
    return errno == ENODATA;
}

static void remove_pin(void *context, const char *name)
{
    struct queue *queue = context;
    if (strcmp(name, index_file(queue).name) != 0)
        unlinkat(staging_fd(queue->staging), name, 0);
}

bool queue_recover(struct queue *queue, queue_visitor *decide, void *context)
{
    pthread_mutex_lock(&queue->lock);
    uint64_t end;
    struct stat status;
    if (!decide_all(queue, decide, context, &end) || fstat(queue->fd, &status) != 0 ||
        !cut_off(queue, end))
        return unlock(queue, false);
    if ((uint64_t)status.st_size > end)
        log_line(SEVERITY_WARNING,
                 "dropped %" PRIu64 " bytes at the end of " STAGING_DIRECTORY
                 "/%s, which were cut short or damaged",
                 (uint64_t)status.st_size - end, queue->file.name);
    for (struct queue_record record; queue->settled < end; count_settled(queue, &record))
        if (!read_record(queue, queue->settled, &record))
            return unlock(queue, false);
    staging_list(queue->staging, staged_called(queue->staging, NAME_FORMAT ".", queue->key).name,
                 remove_pin, queue);
    queue->needs_recovery = false;
    return unlock(queue, true);
}

/* Compacting and moving */

bool queue_is_worth_compacting(struct queue *queue, bool is_idle)
{
    pthread_mutex_lock(&queue->lock);
    uint64_t waste = queue->settled - HEADER_SIZE - queue->waiting_bytes;
    uint64_t bearable = is_idle ? queue->waiting_bytes : max64(queue->waiting_bytes, MIN_WASTE);
    return unlock(queue, !queue->needs_recovery && waste > bearable);
}

bool queue_compact(struct queue *queue)
{
    assert(!queue->needs_recovery);
    pthread_mutex_lock(&queue->lock);
    if (queue->waiting)
        return unlock(queue, write_anew(queue, NULL));
    if (ftruncate(queue->fd, HEADER_SIZE) != 0)
        return unlock(queue, false);
    queue->first = queue->settled = HEADER_SIZE;
    queue->index_is_stale = false;
    return unlock(queue, fdatasync(queue->fd) == 0);
}

bool queue_is_misplaced(const struct queue *queue)
{
    return staged_is_left_behind(&queue->file) || (queue->fd >= 0 && io_is_unlinked(queue->fd));
}

static void write_index_anew(struct queue *queue)
{
    struct queue_record record;
    uint64_t at = queue->first;
    io_close(&queue->index);
    queue->index_is_stale = false;
    for (; at < queue->settled && read_record(queue, at, &record); at += size_of(&record))
        set_in_index(queue, record.path, record.number);
    queue->index_is_stale |= at < queue->settled;
}

bool queue_move(struct queue *queue, struct queue *other)
{
    pthread_mutex_lock(&queue->lock);
    if (staged_is_left_behind(&queue->file)) {
        staging_claim(queue->staging, queue->key); /* which an earlier try may have done */
        queue->left_behind = queue->waiting;
    }
    if (queue->fd < 0 && !other) {
        queue->file = staged_called(queue->staging, NAME_FORMAT, queue->key);
        return unlock(queue, true);
    }
    if (!write_anew(queue, other))
        return unlock(queue, false);
    queue->needs_recovery = false;
    write_index_anew(queue);
    if (other)
        remove_files(other);
    return unlock(queue, true);
}

/* Taking */

static void give_up_the_rest(struct queue *queue)
{
    log_line(SEVERITY_ERROR,
             STAGING_DIRECTORY "/%s is damaged: the exec command is not run for %" PRIu64 " files",
             queue->file.name, (uint64_t)queue->waiting);
    queue->first = queue->settled;
    queue->waiting = queue->waiting_bytes = queue->left_behind = 0;
    errno = EBADMSG;
}

bool queue_first(struct queue *queue, struct queue_record *record)
{
    pthread_mutex_lock(&queue->lock);
    for (errno = ENODATA; queue->waiting; queue->first += size_of(record)) {
        if (queue->first >= queue->settled || !read_record(queue, queue->first, record)) {
            if (queue->first >= queue->settled || errno == ENODATA)
                give_up_the_rest(queue);
            break;
        }
        if (record->state == QUEUE_WAITING) {
            record->is_left_behind = queue->left_behind > 0;
            record->path = strdup(record->path);
            return unlock(queue, record->path != NULL);
        }
    }
    return unlock(queue, false);
}

bool queue_is_superseded(struct queue *queue, const struct queue_record *record)
{
    pthread_mutex_lock(&queue->lock);
    uint64_t latest = queue->index_is_stale ? 0 : find_in_index(queue, record->path);
    return unlock(queue, latest > MARK_OF_FAILURE && latest != record->number);
}

/* A mark of failure comes first, so that a crash cannot leave a failure that nothing recalls. The
 * queue may have been compacted since the record was read. */
bool queue_remove_first(struct queue *queue, const struct queue_record *record, bool has_failed)
{
    pthread_mutex_lock(&queue->lock);
    uint64_t latest = find_in_index(queue, record->path);
    bool is_latest = latest <= MARK_OF_FAILURE || latest == record->number;
    int error = io_error(
        !is_latest || !has_failed ||
        (set_in_index(queue, record->path, MARK_OF_FAILURE) && fdatasync(queue->index) == 0));
    uint8_t state = QUEUE_DONE;
    bool is_written = false;
    for (int tries = 0; tries < 2 && !is_written; tries++) /* or the command might run again */
        is_written = staged_write(&queue->file, queue->fd, &state, 1, queue->first);
    if (!is_written)
        error = errno;
    if (is_latest && !has_failed)
        set_in_index(queue, record->path, 0);
    queue->first += size_of(record);
    queue->waiting_bytes -= size_of(record);
    queue->left_behind -= queue->left_behind > 0;
    queue->waiting--;
    errno = error;
    return unlock(queue, error == 0);
}

bool queue_sync(struct queue *queue)
{
    pthread_mutex_lock(&queue->lock);
    return unlock(queue, fdatasync(queue->fd) == 0);
}
