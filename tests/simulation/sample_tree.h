/*
 * A made-up tree in a hollow world, for the tests of the account. It knows what the sender was told
 * of each file, and what each receiver's disk holds.
 */
#ifndef TESTS_SIMULATION_SAMPLE_TREE_H
#define TESTS_SIMULATION_SAMPLE_TREE_H

#include "tests/simulation/world.h"

enum {
    SAMPLE_HOSTS = 4,
    SAMPLE_FILES = 4096,
    FAILS_FOR_EVER = 1000000,
};

struct sample_copy {
    enum outcome outcome; /* of storing it, once it has failed so many times */
    enum cause cause;
    unsigned failures;
    bool on_disk;
};

/* A bundle's members follow it. */
struct sample_file {
    struct entry entry;
    char path[16];
    size_t members;
    uint64_t toi;
    struct sample_copy copies[SAMPLE_HOSTS];

    unsigned retirements;
    struct disposition disposition;
    unsigned holders; /* a bit for each host that had it on disk then */
};

struct sample_tree {
    struct station *station;
    struct audient *hosts[SAMPLE_HOSTS];
    size_t host_count;
    size_t count;
    struct sample_file files[SAMPLE_FILES];
};

/* With a station that has not been started. Free it after the world. */
struct sample_tree *sample_tree_new(struct world *world);

/* They are named "a", "b" and so on. */
struct audient *sample_tree_add_host(struct sample_tree *tree, double loss);

/* The path is the index among the files. A bundle has `members` small files. */
struct sample_file *sample_tree_offer(struct sample_tree *tree, enum entry_kind kind, uint64_t size,
                                      size_t members);

#endif
