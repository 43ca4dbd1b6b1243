#include "daemon/supply/walk.h"

#include <stdlib.h>

#include "daemon/supply/listing.h"
#include "daemon/supply/memory.h"

struct level {
    struct level *parent;
    char *file;
    char *name;
    struct listing listing;
};

struct walk {
    struct roots *roots;
    size_t next_root;
    struct level *level;
};

struct walk *walk_new(struct roots *roots)
{
    struct walk *walk = must_allocate(sizeof *walk);
    walk->roots = roots;
    return walk;
}

static void descend(struct walk *walk, const struct source *directory)
{
    struct level *level = must_allocate(sizeof *level);
    level->parent = walk->level;
    level->file = must_have(strdup(directory->file));
    level->name = must_have(strdup(directory->entry.path));
    level->listing = (struct listing){.directory = level->file, .window = LISTING_WINDOW};
    walk->level = level;
}

static void ascend(struct walk *walk)
{
    struct level *level = walk->level;
    walk->level = level->parent;
    listing_clear(&level->listing);
    free(level->file);
    free(level->name);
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

static struct source *visit_child(const struct level *level, const char *child)
{
    char *file = join_path(level->file, child);
    char *name = join_path(level->name, child);
    struct source *source = source_from_spot((struct spot){file, name, false});
    free(file);
    free(name);
    return source;
}

/* NULL if this step found nothing to send. */
static struct source *step(struct walk *walk)
{
    struct level *level = walk->level;
    if (!level) {
        const struct root *root = &walk->roots->items[walk->next_root++];
        return source_from_spot((struct spot){root->file, root->name, true});
    }
    const char *child = listing_next(&level->listing);
    if (child)
        return visit_child(level, child);

    struct source *failure = NULL;
    if (level->listing.error)
        failure =
            source_from_error((struct spot){level->file, level->name, false}, level->listing.error);
    ascend(walk);
    return failure;
}

struct source *walk_next(struct walk *walk)
{
    struct source *source = NULL;
    while (!source && (walk->level || walk->next_root < walk->roots->count))
        source = step(walk);
    if (source && source->entry.kind == ENTRY_DIRECTORY)
        descend(walk, source);
    return source;
}
