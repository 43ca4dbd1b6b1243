/* One version of one thing to send: its entry, and where its bytes are. */
#ifndef DAEMON_SUPPLY_SOURCE_H
#define DAEMON_SUPPLY_SOURCE_H

#include <stdatomic.h>
#include <sys/queue.h>
#include <sys/stat.h>

#include "daemon/supply/spool.h"
#include "proto/entry.h"

/* An error here is 0, an errno value, or one of these. */
enum {
    SOURCE_CHANGED = -1,
    SOURCE_REMOVED = -2,
};

/* What tells the versions of a file apart. */
struct stamp {
    uint64_t device;
    uint64_t inode;
    uint64_t size;
    uint64_t links;
    struct timespec modified;
    struct timespec changed;
};

struct stamp stamp_of(const struct stat *status);
bool stamp_same_file(const struct stamp *a, const struct stamp *b);
bool stamp_same_version(const struct stamp *a, const struct stamp *b);

/* Where something is on disk, and what receivers call it. */
struct spot {
    const char *file;
    const char *name;
    bool follow; /* the user named it, so a symbolic link stands for its target */
};

/* Returns 0 or an errno value. */
int spot_status(struct spot spot, struct stat *status);

STAILQ_HEAD(source_list, source);

struct source {
    STAILQ_ENTRY(source) link;
    struct entry entry;
    int error;         /* why it cannot be sent, if that is known from the start */
    unsigned versions; /* of this file, that were given up before this one */

    char *file; /* NULL for a bundle or a chunk */
    bool follow;
    struct stamp stamp;

    /* The bytes to send are in the spool if that is set, else in memory, else in the file. */
    struct spool *spool;
    struct extent spooled;
    uint8_t *memory; /* borrowed */

    struct source_list members; /* of a bundle */
    struct source *bundle;      /* of a member */

    struct stock **stocks; /* the filler's, by block */
    uint32_t stock_slots;

    /* The event loop's. */
    bool hashing;
    bool delivered;
    bool retired;
    atomic_bool abandoned; /* withdrawn or retired: work on it is wasted */
};

struct source *source_new(enum entry_kind kind, const char *name);

/* NULL, after a warning, for what is never sent. */
struct source *source_from_status(struct spot spot, const struct stat *status);
struct source *source_from_error(struct spot spot, int error);

/* Either of the two above, for what is there now. */
struct source *source_from_spot(struct spot spot);

void source_free(struct source *source);
void source_list_free(struct source_list *list);

/* The first source, taken off the list; or NULL. */
struct source *source_list_take(struct source_list *list);

struct spot source_spot(const struct source *source);

/* The file's name on disk, if there is one. */
const char *source_label(const struct source *source);

/* Reading. What was read is of this version only if source_check() passes afterwards. *fd is -1
 * unless the caller has a file to close. */
int source_open(const struct source *source, int *fd);
int source_read(const struct source *source, int fd, void *bytes, size_t size, uint64_t offset);
int source_check(const struct source *source, int fd);

/* All of the above, a piece at a time. The scan ends with the first error that the sink returns. */
#define SCAN_BUFFER_SIZE ((size_t)256 * 1024)
typedef int source_sink(void *context, struct span bytes);
int source_scan(const struct source *source, uint8_t buffer[SCAN_BUFFER_SIZE], source_sink *sink,
                void *context);

#endif
