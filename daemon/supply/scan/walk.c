#include "daemon/supply/scan/walk.h"

#include <stdlib.h>

#include "daemon/supply/scan/listing.h"
#include "daemon/supply/util/memory.h"

/* A directory that the walk is inside. */
struct walk_level {
    struct walk_level *parent;
    struct local_file *directory;
    struct listing listing;
};

struct walk {
    struct roots *roots;
    size_t next_root;
    struct walk_level *level; /* the innermost, or NULL between roots */
};

struct walk *walk_new(struct roots *roots)
{
    struct walk *walk = must_allocate(sizeof *walk);
    walk->roots = roots;
    return walk;
}

static void descend(struct walk *walk, const struct local_file *directory)
{
    struct walk_level *level = must_allocate(sizeof *level);
    level->parent = walk->level;
    level->directory = local_file_stub(directory);
    level->listing = (struct listing){level->directory->path, .window = LISTING_WINDOW};
    walk->level = level;
}

static void ascend(struct walk *walk)
{
    struct walk_level *level = walk->level;
    walk->level = level->parent;
    listing_clear(&level->listing);
    local_file_free(level->directory);
    free(level);
}

void walk_free(struct walk *walk)
{
    if (!walk)
        return;
    while (walk->level)
        ascend(walk);
    roots_free(walk->roots);
    free(walk);
}

static struct local_file *enter(struct walk *walk, struct named_path at)
{
    struct stat status;
    int error = named_path_stat(at, &status);
    if (error)
        return local_file_from_error(at, error);
    struct local_file *file = local_file_from_status(at, &status);
    if (file && S_ISDIR(status.st_mode))
        descend(walk, file);
    return file;
}

/* NULL if this step found nothing to send. */
static struct local_file *step(struct walk *walk)
{
    if (!walk->level) {
        const struct root *root = &walk->roots->items[walk->next_root++];
        return enter(walk, (struct named_path){root->path, root->name, true});
    }
    struct named_path parent = walk->level->directory->at;
    const char *child = listing_next(&walk->level->listing);
    if (!child) {
        int error = walk->level->listing.error;
        struct local_file *failure = error ? local_file_from_error(parent, error) : NULL;
        ascend(walk);
        return failure;
    }
    char *path = join_path(parent.path, child);
    char *name = join_path(parent.name, child);
    struct local_file *file = enter(walk, (struct named_path){path, name, false});
    free(path);
    free(name);
    return file;
}

struct local_file *walk_next(struct walk *walk)
{
    struct local_file *file = NULL;
    while (!file && (walk->level || walk->next_root < walk->roots->count))
        file = step(walk);
    return file;
}
