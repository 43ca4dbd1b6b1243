#include "daemon/supply/scan/walk.h"

#include <stdlib.h>

#include "daemon/supply/remove/aside.h"
#include "daemon/supply/scan/listing.h"
#include "daemon/supply/scan/roots.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"
#include "proto/location.h"

/* A directory that the walk is inside. */
struct walk_level {
    struct walk_level *parent;
    struct local_file *directory;
    struct stat status;
    bool has_priority;
    bool was_given;
    struct listing listing;
};

struct walk {
    bool removes_sent; /* or moves it */
    bool bundles;
    bool is_endless;

    struct roots *roots;
    size_t next_root;
    struct walk_level *level; /* the innermost, or NULL between roots */

    bool seeks_priority;    /* in this pass */
    struct set given_early; /* the paths of the other directories that lead to such files */
};

static void ascend(struct walk *walk)
{
    struct walk_level *level = walk->level;
    walk->level = level->parent;
    listing_clear(&level->listing);
    local_file_free(level->directory);
    free(level);
}

static void descend(struct walk *walk, struct named_path at, const struct stat *status,
                    bool has_priority)
{
    if (walk->removes_sent)
        aside_recover(at.path);
    struct walk_level *level = must_allocate(sizeof *level);
    *level = (struct walk_level){walk->level, local_file_from_error(at, 0), *status, has_priority,
                                 .was_given = has_priority == walk->seeks_priority};
    level->listing = (struct listing){level->directory->path, .window = LISTING_WINDOW};
    walk->level = level;
}

static struct local_file *finish(const struct walk *walk, struct local_file *file,
                                 bool has_priority)
{
    file->links_move = walk->removes_sent && file->version.links > 1;
    file->entry.version = walk->is_endless ? file_version_number(&file->version) : 0;
    file->entry.priority = has_priority;
    return file;
}

static void give_directories(struct walk *walk, struct walk_level *level, struct deque *files)
{
    if (!level || level->was_given)
        return;
    give_directories(walk, level->parent, files);
    level->was_given = true;
    set_add(&walk->given_early, must_copy(level->directory->path));
    must_push(files,
              finish(walk, local_file_from_status(level->directory->at, &level->status), true));
}

static void give(struct walk *walk, struct local_file *file, struct deque *files)
{
    give_directories(walk, walk->level, files);
    must_push(files, finish(walk, file, walk->seeks_priority));
}

/* Once a file is gone, a later version that receivers take for no newer would be lost. */
static uint64_t delay_before_removal(const struct walk *walk, const struct stat *status)
{
    struct file_version version = file_version_of(status);
    if (!walk->removes_sent || !S_ISREG(status->st_mode))
        return 0;
    return max64(timestamps_delay(&version, 0),
                 walk->bundles ? timestamps_delay_for_bundle(&version) : 0);
}

static void visit(struct walk *walk, struct named_path at, struct deque *files)
{
    struct stat status;
    int error = roots_stat(walk->roots, at, &status);
    if (error == FILE_IS_EXCLUDED)
        return;
    bool is_directory = !error && S_ISDIR(status.st_mode);
    bool has_priority = (walk->level && walk->level->has_priority) ||
                        roots_give_priority(walk->roots, at.name, is_directory);
    if (has_priority == walk->seeks_priority && !set_find(&walk->given_early, at.path)) {
        uint64_t delay = error ? 0 : delay_before_removal(walk, &status);
        timestamps_wait(delay);
        error = delay ? named_path_stat(at, &status) : error;
        give(walk, error ? local_file_from_error(at, error) : local_file_from_status(at, &status),
             files);
    }
    if (!error && S_ISDIR(status.st_mode) && strcmp(basename(at.name), STAGING_DIRECTORY) != 0 &&
        (walk->seeks_priority || !has_priority))
        descend(walk, at, &status, has_priority);
}

static void step(struct walk *walk, struct deque *files)
{
    struct walk_level *level = walk->level;
    if (!level) {
        const struct root *root = &walk->roots->items[walk->next_root++];
        visit(walk, (struct named_path){root->path, root->name, true}, files);
        return;
    }
    struct named_path parent = level->directory->at;
    const char *child = listing_next(&level->listing);
    if (!child) {
        if (level->listing.error && level->has_priority == walk->seeks_priority)
            give(walk, local_file_from_error(parent, level->listing.error), files);
        ascend(walk);
    } else if (!walk->removes_sent || strcmp(child, ASIDE_DIRECTORY) != 0) {
        char *path = join_path(parent.path, child);
        char *name = join_path(parent.name, child);
        visit(walk, (struct named_path){path, name, false}, files);
        free(path);
        free(name);
    }
}

bool walk_next(struct walk *walk, struct deque *files)
{
    for (size_t before = files->count; files->count == before;) {
        if (walk->level || walk->next_root < walk->roots->count) {
            step(walk, files);
        } else if (walk->seeks_priority) {
            walk->seeks_priority = false;
            walk->next_root = 0;
        } else {
            return false;
        }
    }
    return true;
}

struct local_file *walk_again(const struct walk *walk, const struct local_file *earlier)
{
    return finish(walk, local_file_at(earlier->at, earlier->retries + 1), earlier->entry.priority);
}

static int compare_paths(const void *a, const void *b)
{
    return strcmp(a, b);
}

struct walk *walk_new(const struct settings *settings)
{
    struct walk *walk = must_allocate(sizeof *walk);
    *walk = (struct walk){
        .removes_sent = settings_removes_sent(settings),
        .bundles = settings->bundle,
        .is_endless = settings->rounds == ROUNDS_FOREVER,
        .roots = roots_new(settings),
        .seeks_priority = settings->priority.count > 0,
        .given_early.compare = compare_paths,
    };
    if (roots_resolve(walk->roots))
        return walk;
    walk_free(walk);
    return NULL;
}

void walk_free(struct walk *walk)
{
    if (!walk)
        return;
    while (walk->level)
        ascend(walk);
    set_clear(&walk->given_early, free);
    roots_free(walk->roots);
    free(walk);
}
