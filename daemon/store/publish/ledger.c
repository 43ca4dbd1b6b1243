#include "daemon/store/publish/ledger.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    BUCKET_SIZE = 4096,
    KEY_SIZE = 24,
    SERIAL_SIZE = 8,
    ROW_SIZE = KEY_SIZE + SERIAL_SIZE,
    FIRST_BUCKETS = 16,
    GROWTH = 4,
};

static const uint8_t header[] = {'F', 'R', 'E', 'S', 'H', 'E', 'T', 'L', 0, 0, 0, 1};

struct ledger_search {
    uint8_t key[SHA256_SIZE];
    uint64_t serial;
    uint64_t row; /* the offset of the path's row, or else of a free one; 0 until one is found */
};

bool ledger_lock(int ledger)
{
    return flock(ledger, LOCK_EX) == 0;
}

void ledger_unlock(int ledger)
{
    flock(ledger, LOCK_UN);
}

/* A crash or a full disk may have left a new ledger's header zeros, cut short or unsynced. */
static bool check_header(int ledger, const struct staging *staging)
{
    static const uint8_t blank[sizeof header];
    uint8_t found[sizeof header];
    struct stat status;
    if (fstat(ledger, &status) != 0 || !io_read(ledger, found, sizeof found, 0))
        return false;
    size_t size = (size_t)status.st_size;
    if (status.st_size <= (off_t)sizeof header &&
        (memcmp(found, blank, size) == 0 || memcmp(found, header, size) == 0))
        return io_write(ledger, header, sizeof header, 0) && fsync(ledger) == 0 &&
               fsync(staging_fd(staging)) == 0;
    errno = EPROTO;
    return memcmp(found, header, sizeof header) == 0;
}

/* The staging directory may be as new as the ledger, and must last as well. */
int ledger_open(struct staging *staging, int root)
{
    int ledger = staged_open(&(struct staged_file){staging, .name = LEDGER_NAME}, O_RDWR | O_CREAT);
    bool is_sound = ledger >= 0 && ledger_lock(ledger) && check_header(ledger, staging);
    if (is_sound)
        ledger_unlock(ledger);
    if (!is_sound || fsync(root) != 0)
        io_close(&ledger);
    return ledger;
}

static bool search_bucket(int ledger, uint64_t offset, struct ledger_search *search)
{
    static const uint8_t no_serial[SERIAL_SIZE];
    uint8_t bucket[BUCKET_SIZE];
    if (!io_read(ledger, bucket, sizeof bucket, offset))
        return false;
    for (size_t at = 0; at < sizeof bucket; at += ROW_SIZE) {
        if (memcmp(bucket + at, search->key, KEY_SIZE) == 0) {
            struct reader reader = reader_of((struct span){bucket + at + KEY_SIZE, SERIAL_SIZE});
            uint64_t serial = read_uint(&reader, SERIAL_SIZE);
            if (serial > search->serial) {
                search->serial = serial;
                search->row = offset + at;
            }
        } else if (!search->row && memcmp(bucket + at + KEY_SIZE, no_serial, SERIAL_SIZE) == 0) {
            search->row = offset + at;
        }
    }
    return true;
}

/* A path has one bucket in each level. All are searched: after a loss of power, a free row in one
 * level does not prove that the later ones lack the path. */
static bool find(int ledger, const char *path, struct ledger_search *search)
{
    struct stat status;
    errno = ENOMEM;
    if (!EVP_Digest(path, strlen(path), search->key, NULL, EVP_sha256(), NULL) ||
        fstat(ledger, &status) != 0)
        return false;
    struct reader tail = reader_of((struct span){search->key + KEY_SIZE, SHA256_SIZE - KEY_SIZE});
    uint64_t hash = read_uint(&tail, tail.left);

    uint64_t level = BUCKET_SIZE;
    for (uint64_t buckets = FIRST_BUCKETS; !search->row || level < (uint64_t)status.st_size;
         buckets *= GROWTH) {
        if (!search_bucket(ledger, level + hash % buckets * BUCKET_SIZE, search))
            return false;
        level += buckets * BUCKET_SIZE;
    }
    return true;
}

/* A row without a serial is free, and has no key. */
static bool write_row(int ledger, const struct ledger_search *search, uint64_t serial)
{
    uint8_t row[ROW_SIZE] = {0};
    struct writer writer = writer_of(row, sizeof row);
    if (serial) {
        write_bytes(&writer, search->key, KEY_SIZE);
        write_uint(&writer, serial, SERIAL_SIZE);
    }
    return io_write(ledger, row, sizeof row, search->row);
}

bool ledger_raise(int ledger, const char *path, uint64_t serial, uint64_t *before)
{
    struct ledger_search search = {0};
    if (!find(ledger, path, &search))
        return false;
    *before = search.serial;
    return serial <= search.serial || write_row(ledger, &search, serial);
}

bool ledger_sync(int ledger)
{
    return fdatasync(ledger) == 0;
}

bool ledger_lower(int ledger, const char *path, uint64_t serial)
{
    struct ledger_search search = {0};
    return find(ledger, path, &search) &&
           (search.serial <= serial || write_row(ledger, &search, serial));
}

/* No serial is below 0, so nothing is written. */
bool ledger_get(int ledger, const char *path, uint64_t *serial)
{
    return ledger_raise(ledger, path, 0, serial);
}
