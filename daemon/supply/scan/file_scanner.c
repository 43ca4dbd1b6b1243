#include "daemon/supply/scan/file_scanner.h"

#include <assert.h>
#include <stdlib.h>

#include "daemon/supply/remove/aside.h"
#include "daemon/supply/scan/listing.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/scan/watch.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

/* A directory that the walk is inside. */
struct walk_level {
    struct walk_level *parent;
    struct local_file *directory;
    struct listing listing;
};

struct file_scanner {
    struct deque found;  /* and not yet taken */
    struct watch *watch; /* or NULL, for a walk */
    bool removes_sent;   /* or moves it */
    bool bundles;
    bool is_endless;

    struct roots *roots;
    size_t next_root;
    struct walk_level *level; /* the innermost, or NULL between roots */
};

/* The walk */

static void descend(struct file_scanner *scanner, const struct local_file *directory)
{
    if (scanner->removes_sent)
        aside_recover(directory->path);
    struct walk_level *level = must_allocate(sizeof *level);
    level->parent = scanner->level;
    level->directory = local_file_stub(directory, 0);
    level->listing = (struct listing){level->directory->path, .window = LISTING_WINDOW};
    scanner->level = level;
}

static void ascend(struct file_scanner *scanner)
{
    struct walk_level *level = scanner->level;
    scanner->level = level->parent;
    listing_clear(&level->listing);
    local_file_free(level->directory);
    free(level);
}

/* Once a file is gone, a later version that receivers take for no newer would be lost. */
static uint64_t delay_before_removal(const struct file_scanner *scanner,
                                     const struct local_file *file)
{
    if (!scanner->removes_sent || file->error || !entry_has_content(&file->entry))
        return 0;
    return max64(timestamps_delay(&file->version, 0),
                 scanner->bundles ? timestamps_delay_for_bundle(&file->version) : 0);
}

static struct local_file *enter(struct file_scanner *scanner, struct named_path at)
{
    struct stat status;
    struct local_file *file = local_file_at(at, 0, &status);
    uint64_t delay = delay_before_removal(scanner, file);
    if (delay) {
        timestamps_wait(delay);
        local_file_free(file);
        file = local_file_at(at, 0, &status);
    }
    if (!file->error && S_ISDIR(status.st_mode))
        descend(scanner, file);
    return file;
}

/* NULL if this step found nothing to send. */
static struct local_file *step(struct file_scanner *scanner)
{
    if (!scanner->level) {
        const struct root *root = &scanner->roots->items[scanner->next_root++];
        return enter(scanner, (struct named_path){root->path, root->name, true});
    }
    struct named_path parent = scanner->level->directory->at;
    const char *child = listing_next(&scanner->level->listing);
    if (!child) {
        int error = scanner->level->listing.error;
        struct local_file *failure = error ? local_file_from_error(parent, error) : NULL;
        ascend(scanner);
        return failure;
    }
    if (scanner->removes_sent && strcmp(child, ASIDE_DIRECTORY) == 0)
        return NULL;
    char *path = join_path(parent.path, child);
    char *name = join_path(parent.name, child);
    struct local_file *file = enter(scanner, (struct named_path){path, name, false});
    free(path);
    free(name);
    return file;
}

static struct local_file *walk_next(struct file_scanner *scanner)
{
    struct local_file *file = NULL;
    while (!file && (scanner->level || scanner->next_root < scanner->roots->count))
        file = step(scanner);
    return file;
}

/* The interface */

static void recover_arguments(const struct string_list *paths)
{
    for (size_t i = 0; i < paths->count; i++) {
        char *directory = parent_path(paths->items[i]);
        aside_recover(directory);
        free(directory);
    }
}

struct file_scanner *file_scanner_new(const struct settings *settings)
{
    struct file_scanner *scanner = must_allocate(sizeof *scanner);
    scanner->removes_sent = settings->remove_sent || settings->move_sent;
    scanner->bundles = settings->bundle;
    scanner->is_endless = settings->watch || settings->rounds == ROUNDS_FOREVER;
    if (scanner->removes_sent)
        recover_arguments(&settings->paths);
    scanner->roots = roots_new(settings);
    if (!scanner->roots ||
        (settings->watch && !(scanner->watch = watch_new(settings, scanner->roots)))) {
        file_scanner_free(scanner);
        return NULL;
    }
    return scanner;
}

void file_scanner_free(struct file_scanner *scanner)
{
    if (!scanner)
        return;
    while (scanner->level)
        ascend(scanner);
    deque_clear(&scanner->found, local_file_free);
    watch_free(scanner->watch);
    roots_free(scanner->roots);
    free(scanner);
}

int file_scanner_descriptor(const struct file_scanner *scanner)
{
    return scanner->watch ? watch_descriptor(scanner->watch) : -1;
}

static void add_found(struct file_scanner *scanner, struct local_file *file)
{
    if (!file)
        return;
    file->links_move = scanner->removes_sent && file->version.links > 1;
    if (scanner->is_endless)
        file->entry.version = file_version_number(&file->version);
    file->entry.ordered = scanner->watch != NULL;
    must_push(&scanner->found, file);
}

void file_scanner_begin(struct file_scanner *scanner, const struct roots *roots,
                        const struct deque *retries)
{
    assert(scanner->watch || !roots);
    if (roots)
        watch_set_roots(scanner->watch, roots);
    for (size_t i = 0; i < retries->count; i++) {
        const struct local_file *earlier = deque_at(retries, i);
        if (scanner->watch)
            watch_retry(scanner->watch, earlier);
        else
            add_found(scanner, local_file_at(earlier->at, earlier->retries + 1, &(struct stat){0}));
    }
    if (scanner->watch)
        watch_refresh(scanner->watch);
}

const struct local_file *file_scanner_peek(struct file_scanner *scanner)
{
    if (!scanner->found.count)
        add_found(scanner, scanner->watch ? watch_next(scanner->watch) : walk_next(scanner));
    return deque_at(&scanner->found, 0);
}

struct local_file *file_scanner_take(struct file_scanner *scanner)
{
    assert(scanner->found.count);
    return deque_remove(&scanner->found, 0);
}

uint64_t file_scanner_end(struct file_scanner *scanner, struct deque *gone)
{
    assert(!gone->items);
    if (!scanner->watch)
        return file_scanner_peek(scanner) ? 0 : NEVER;
    *gone = watch_take_gone(scanner->watch);
    return scanner->found.count ? 0 : watch_delay(scanner->watch);
}
