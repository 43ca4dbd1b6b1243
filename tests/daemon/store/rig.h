/* A store in a scratch directory, with the test in the place of the receiver's transfers. */
#ifndef TESTS_DAEMON_STORE_RIG_H
#define TESTS_DAEMON_STORE_RIG_H

#include <limits.h>
#include <sys/stat.h>

#include "daemon/store/store.h"
#include "proto/base.h"
#include "tests/support/unit.h"

#define SYMBOL_SIZE 1000
#define MTIME 1500000000
#define LARGE (3 * MIB + 17)
#define COUNT(table) (int)(sizeof(table) / sizeof *(table))

struct rig {
    char top[PATH_MAX]; /* also the working directory; the store receives into "in" */
    struct settings settings;
    struct event_base *base;
    struct store *store;
    struct storage storage;
    uint64_t random;
};

extern struct rig rig;

/* What is sent, and what the store has answered. */
struct transfer {
    struct entry entry;
    struct freshet_code *code;
    uint8_t *bytes; /* as sent, with zeros to the end of the last symbol */

    void *handle;
    bool opened;
    bool ended;
    bool is_postponed;
    enum outcome outcome; /* of a bundle, the worst of its members' */
    enum cause cause;
    bool unpacked;
    struct bundle_outcome bundle; /* without its list */
    char undelivered[256];        /* "INDEX PATH;" for each member in that */
    bool answered;                /* a decode or an audit */
    uint32_t lacking;
    bool agrees;
    uint64_t restored_blocks; /* a bit for each */
    struct placement *restored;
    size_t restored_count;
    struct transfer *next;
};

/* Gives every test its own rig, with default settings and no store yet. */
void rig_add_fixture(TCase *tests);

/* The first transfer_open() starts the store by itself. */
bool rig_start(void);

/* Like a normal end, which waits for `exec`, and like one on a signal. False if `exec` has failed.
 */
bool rig_stop(void);
bool rig_interrupt(void);

void rig_await(const bool *flag);

/* Returns when the disk thread has done all that was asked. */
void rig_settle(void);

/* Likewise for the hashing thread. What it has verified has then reached the publisher. */
void rig_settle_hashing(void);

bool rig_logged(const char *text);

/* The files of unfinished work whose names end like this. */
size_t rig_staged(const char *suffix);
const char *rig_staged_path(const char *suffix);

void plant(const char *path, const void *bytes, size_t size);
void remove_tree(const char *path);
struct stat status_of(const char *path);
bool exists(const char *path);
bool holds(const char *path, const void *bytes, size_t size);
bool is_delivered(const struct transfer *transfer);

/* Transfers are freed with the rig. Files are coded with RaptorQ, and have a digest and a time. */
struct transfer *transfer_new(const char *path, enum entry_kind kind);
struct transfer *file_of(const char *path, const void *bytes, size_t size, uint32_t blocks);
struct transfer *random_file(const char *path, size_t size, uint32_t blocks);
struct transfer *gzip_file(const char *path, const void *bytes, size_t size);
struct transfer *directory_at(const char *path);
struct transfer *link_at(const char *path, const char *target);
struct transfer *chunk(uint64_t tag, uint64_t offset, const char *text, bool last);
struct transfer *again(const struct transfer *transfer);
void use_code(struct transfer *transfer, const char *name);

uint32_t k_of(const struct transfer *transfer, uint32_t block);
struct placement placement_of(const struct transfer *transfer, uint32_t block, uint32_t index);
void make_symbol(const struct transfer *transfer, uint32_t block, uint32_t esi, uint8_t *symbol);

/* A bundle of regular files, each of which holds its own path. The list ends with NULL. */
struct transfer *bundle_of_files(const char *const *paths);
struct transfer *bundle_of_versions(const char *const *paths, const uint64_t *versions);

/* False if the transfer has ended instead. */
bool transfer_open(struct transfer *transfer);
void transfer_request_open(struct transfer *transfer);
void transfer_write(struct transfer *transfer, const struct placement *placements, size_t count);
void transfer_write_source(struct transfer *transfer, uint32_t block, uint32_t from, uint32_t to);
void transfer_complete(struct transfer *transfer, uint32_t block);
void transfer_send(struct transfer *transfer);
uint32_t transfer_decode(struct transfer *transfer, const struct placement *placements,
                         size_t count);
void transfer_request_finish(struct transfer *transfer);
enum outcome transfer_finish(struct transfer *transfer);
void transfer_close(struct transfer *transfer, bool keep);

/* All the steps of a transfer without loss. */
enum outcome deliver(struct transfer *transfer);

#endif
