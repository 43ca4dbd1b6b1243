/* Storage in memory, which answers when it is told to work. */
#ifndef TESTS_SIMULATION_DISK_H
#define TESTS_SIMULATION_DISK_H

#include "proto/deque.h"
#include "proto/receive/storage.h"

struct disk {
    /* Keeps no data, and takes a block to decode with the chance that its code states. */
    bool hollow;
    uint64_t random;

    bool choked;            /* takes no symbols */
    bool full;              /* fails every file that it is to finish */
    const char *unstorable; /* or only the file with this path, */
    enum cause cause;       /* for this cause, if not for want of space */
    size_t room;            /* for open files; 0 for any number */
    size_t open;

    /* If set, it answers each request to finish a file, and nothing below is counted. */
    void (*publish)(void *context, const struct disk *disk, struct transfer *transfer,
                    const struct entry *entry);
    void (*observe)(void *context, const struct entry *published); /* otherwise, if set */
    void *context;

    struct deque jobs;
    uint64_t published;
    uint64_t decodes;
    uint64_t discards;
    uint64_t last_toi; /* that was published */
    uint64_t last_serial;
    bool out_of_order;

    /* The sum of disk_fingerprint() over all that was published. */
    uint64_t contents;
};

struct storage disk_storage(struct disk *disk);

/* Returns whether there was anything to do. */
bool disk_work(struct disk *disk);
void disk_clear(struct disk *disk);

uint64_t disk_fingerprint(const char *path, const uint8_t *bytes, size_t size);

#endif
