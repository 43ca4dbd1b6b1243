#include "daemon/store/publish/path_table.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    BUCKET_SIZE = 4096,
    HEADER_SIZE = 12,
    KEY_SIZE = 24,
    NUMBER_SIZE = 8,
    FIRST_BUCKETS = 16,
    GROWTH = 4,
};

static size_t row_size(const struct path_table_format *format)
{
    return KEY_SIZE + NUMBER_SIZE + (format->has_digest ? SHA256_SIZE : 0);
}

static uint64_t number_in(const uint8_t *row)
{
    struct reader reader = reader_of((struct span){row + KEY_SIZE, NUMBER_SIZE});
    return read_uint(&reader, NUMBER_SIZE);
}

/* A crash or a full disk may have left a new table's header zeros, cut short or unsynced. */
static bool check_header(const struct staged_file *file, int table,
                         const struct path_table_format *format)
{
    static const uint8_t blank[HEADER_SIZE];
    const char header[HEADER_SIZE] = {'F', 'R', 'E', 'S', 'H', 'E', 'T', format->letter,
                                      0,   0,   0,   1};
    uint8_t found[HEADER_SIZE];
    struct stat status;
    if (fstat(table, &status) != 0 || !io_read(table, found, sizeof found, 0))
        return false;
    size_t size = (size_t)status.st_size;
    if (status.st_size <= HEADER_SIZE &&
        (memcmp(found, blank, size) == 0 || memcmp(found, header, size) == 0))
        return staged_write(file, table, header, sizeof header, 0) && fsync(table) == 0 &&
               staging_sync(file->staging);
    errno = EPROTO;
    return memcmp(found, header, sizeof header) == 0;
}

int path_table_open(const struct staged_file *file, const struct path_table_format *format,
                    int flags)
{
    int table = staged_open(file, O_RDWR | flags);
    if (table >= 0 && flock(table, LOCK_EX) == 0 && check_header(file, table, format))
        flock(table, LOCK_UN);
    else
        io_close(&table);
    return table;
}

static bool is_free(const uint8_t *row)
{
    static const uint8_t none[NUMBER_SIZE];
    return memcmp(row + KEY_SIZE, none, NUMBER_SIZE) == 0;
}

static void search_bucket(const uint8_t *bucket, uint64_t offset,
                          const struct path_table_format *format, struct path_table_row *found)
{
    for (const uint8_t *row = bucket; row < bucket + BUCKET_SIZE; row += row_size(format)) {
        if (is_free(row)) {
            if (!found->offset)
                found->offset = offset + (size_t)(row - bucket);
        } else if (memcmp(row, found->key, KEY_SIZE) == 0 &&
                   (!found->value.number ||
                    (format->keeps_greatest && number_in(row) > found->value.number))) {
            found->offset = offset + (size_t)(row - bucket);
            found->value.number = number_in(row);
            if (format->has_digest)
                memcpy(found->value.sha256, row + KEY_SIZE + NUMBER_SIZE, SHA256_SIZE);
        }
    }
}

/* A path has one bucket in each level. All are searched: a free row in one level does not prove
 * that the later ones lack the path. */
bool path_table_find(int table, const struct path_table_format *format, const char *path,
                     struct path_table_row *row)
{
    struct stat status;
    *row = (struct path_table_row){0};
    errno = ENOMEM;
    if (!EVP_Digest(path, strlen(path), row->key, NULL, EVP_sha256(), NULL) ||
        fstat(table, &status) != 0)
        return false;
    struct reader tail = reader_of((struct span){row->key + KEY_SIZE, SHA256_SIZE - KEY_SIZE});
    uint64_t hash = read_uint(&tail, tail.left);

    uint64_t level = BUCKET_SIZE;
    for (uint64_t buckets = FIRST_BUCKETS; !row->offset || level < (uint64_t)status.st_size;
         buckets *= GROWTH) {
        uint8_t bucket[BUCKET_SIZE];
        uint64_t offset = level + hash % buckets * BUCKET_SIZE;
        if (!io_read(table, bucket, sizeof bucket, offset))
            return false;
        search_bucket(bucket, offset, format, row);
        level += buckets * BUCKET_SIZE;
    }
    return true;
}

/* A free row has no key. */
bool path_table_write(int table, const struct path_table_format *format,
                      const struct path_table_row *row)
{
    uint8_t bytes[KEY_SIZE + NUMBER_SIZE + SHA256_SIZE] = {0};
    struct writer writer = writer_of(bytes, sizeof bytes);
    if (row->value.number) {
        write_bytes(&writer, row->key, KEY_SIZE);
        write_uint(&writer, row->value.number, NUMBER_SIZE);
        write_bytes(&writer, row->value.sha256, SHA256_SIZE);
    }
    return io_write(table, bytes, row_size(format), row->offset);
}

bool path_table_put(int table, const struct path_table_format *format, const char *path,
                    struct path_table_value value)
{
    struct path_table_row row;
    if (!path_table_find(table, format, path, &row))
        return false;
    row.value = value;
    return path_table_write(table, format, &row);
}

/* False if the bucket is full. */
static bool merge_row(uint8_t *bucket, uint64_t offset, const struct path_table_format *format,
                      const uint8_t *row)
{
    struct path_table_row place = {0};
    memcpy(place.key, row, KEY_SIZE);
    search_bucket(bucket, offset, format, &place);
    if (place.offset && (!format->keeps_greatest || number_in(row) > place.value.number))
        memcpy(bucket + (place.offset - offset), row, row_size(format));
    return place.offset != 0;
}

bool path_table_merge(int table, const struct path_table_format *format, int from)
{
    static const uint8_t blank[BUCKET_SIZE];
    struct stat status;
    if (fstat(from, &status) != 0)
        return false;
    bool has_all = true;
    for (uint64_t offset = BUCKET_SIZE; offset < (uint64_t)status.st_size; offset += BUCKET_SIZE) {
        uint8_t theirs[BUCKET_SIZE];
        uint8_t ours[BUCKET_SIZE];
        if (!io_read(from, theirs, BUCKET_SIZE, offset))
            return false;
        if (memcmp(theirs, blank, BUCKET_SIZE) == 0)
            continue;
        if (!io_read(table, ours, BUCKET_SIZE, offset))
            return false;
        for (const uint8_t *row = theirs; row < theirs + BUCKET_SIZE; row += row_size(format))
            has_all &= is_free(row) || merge_row(ours, offset, format, row);
        if (!io_write(table, ours, BUCKET_SIZE, offset))
            return false;
    }
    errno = EXFULL;
    return has_all;
}
