#include "daemon/supply/scan/roots.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "conf/pattern.h"
#include "daemon/log.h"
#include "daemon/supply/remove/aside.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"

static void drop_final_slashes(char *path)
{
    for (size_t length = strlen(path); length > 1 && path[length - 1] == '/';)
        path[--length] = '\0';
}

/* "." and ".." arrive under the directory's real name. */
static char *name_of(const char *path)
{
    const char *last = basename(path);
    char *real = strcmp(last, ".") == 0 || strcmp(last, "..") == 0 ? realpath(path, NULL) : NULL;
    char *name = must_copy(real ? basename(real) : last);
    free(real);
    return name;
}

static bool refuse(const char *path, const char *why)
{
    log_file(SEVERITY_ERROR, path, "cannot be sent: %s", why);
    return false;
}

static bool resolve(struct root *root, bool watch)
{
    char *path = root->path;
    struct stat status;
    if (stat(path, &status) != 0)
        return refuse(path, strerror(errno));
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode))
        return refuse(path, "it is no file or directory; \"-\" sends standard input as a stream");
    drop_final_slashes(path);
    if (watch && S_ISDIR(status.st_mode))
        return true;
    root->name = name_of(root->path);
    return *root->name || refuse(path, "it has no name to arrive under; give what is in it");
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct root *)a)->name, ((const struct root *)b)->name);
}

static bool names_differ(struct roots *roots)
{
    struct set seen = {.compare = compare_names};
    struct root *end = roots->items + roots->count;
    const struct root *same = NULL;
    for (struct root *root = roots->items; root < end && !same; root++) {
        if (root->name && (same = set_find(&seen, root)))
            log_line(SEVERITY_ERROR, "%s and %s would both arrive as \"%s\"", same->path,
                     root->path, root->name);
        else if (root->name)
            set_add(&seen, root);
    }
    for (const struct root *root = roots->items; root < end; root++)
        if (root->name)
            set_remove(&seen, root);
    return !same;
}

/* For a path that is not there yet, its nearest ancestor that is. */
static char *real_path(const char *path)
{
    char *real = realpath(path, NULL);
    if (real || errno != ENOENT || strcmp(path, ".") == 0)
        return real;
    char *parent = parent_path(path);
    real = real_path(parent);
    free(parent);
    return real;
}

/* Both are real paths, or NULL. */
static bool has_prefix(const char *inner, const char *outer)
{
    size_t length = outer && outer[1] ? strlen(outer) : 0;
    return inner && outer && strncmp(inner, outer, length) == 0 &&
           (inner[length] == '/' || inner[length] == '\0');
}

static bool is_within(const char *path, const char *directory)
{
    char *inner = real_path(path);
    char *outer = real_path(directory);
    bool within = has_prefix(inner, outer);
    free(inner);
    free(outer);
    return within;
}

/* Otherwise a move would replace the file itself, or one that is still to be sent. */
static bool moves_lead_away(const struct roots *roots, const char *move_sent)
{
    struct deque sources = {0};
    for (size_t i = 0; i < roots->count; i++)
        must_push(&sources, realpath(roots->items[i].path, NULL));
    bool sound = true;
    for (const struct root *root = roots->items; root < roots->items + roots->count; root++) {
        char *path = root->name ? join_path(move_sent, root->name) : NULL;
        char *target = path ? realpath(path, NULL) : NULL;
        for (size_t i = 0; sound && target && i < sources.count; i++)
            if (has_prefix(target, deque_at(&sources, i)) ||
                has_prefix(deque_at(&sources, i), target))
                sound = refuse(root->path, "move-sent would move it onto what is being sent");
        free(target);
        free(path);
    }
    deque_clear(&sources, free);
    return sound;
}

/* Otherwise a file would be sent under two names, or moved and sent again without end. */
static bool stands_apart(const struct roots *roots, const struct root *root, const char *move_sent)
{
    if (move_sent && is_within(move_sent, root->path))
        return refuse(root->path, "the directory of move-sent is inside it");
    for (size_t i = 0; !root->name && i < roots->count; i++)
        if (&roots->items[i] != root && is_within(roots->items[i].path, root->path))
            return refuse(roots->items[i].path, "it is inside another path that is watched");
    return true;
}

/* A crash may have left a file that was named in the middle of its removal. */
static void recover(const struct root *root)
{
    char *directory = parent_path(root->path);
    aside_recover(directory);
    free(directory);
}

bool roots_resolve(struct roots *roots)
{
    bool sound = true;
    for (size_t i = 0; i < roots->count; i++) {
        if (roots->removes_sent)
            recover(&roots->items[i]);
        sound &= resolve(&roots->items[i], roots->watches);
    }
    for (size_t i = 0; sound && i < roots->count; i++)
        sound = stands_apart(roots, &roots->items[i], roots->move_sent);
    if (sound && roots->move_sent)
        sound = moves_lead_away(roots, roots->move_sent);
    return sound && names_differ(roots);
}

struct roots *roots_new(const struct settings *settings)
{
    struct roots *roots =
        must_allocate(sizeof *roots + settings->paths.count * sizeof(struct root));
    roots->watches = settings->watch;
    roots->removes_sent = settings_removes_sent(settings);
    roots->move_sent = settings->move_sent ? must_copy(settings->move_sent) : NULL;
    roots->exclude = must_have(patterns_new(&settings->exclude));
    roots->priority = must_have(patterns_new(&settings->priority));
    for (; roots->count < settings->paths.count; roots->count++)
        roots->items[roots->count].path = must_copy(settings->paths.items[roots->count]);
    return roots;
}

void roots_free(struct roots *roots)
{
    if (!roots)
        return;
    for (size_t i = 0; i < roots->count; i++) {
        free(roots->items[i].path);
        free(roots->items[i].name);
    }
    free(roots->move_sent);
    patterns_free(roots->exclude);
    patterns_free(roots->priority);
    free(roots);
}

bool roots_check(const struct settings *settings)
{
    for (size_t i = 0; i < settings->paths.count; i++)
        if (stat(settings->paths.items[i], &(struct stat){0}) != 0)
            return true;
    struct roots *roots = roots_new(settings);
    roots->removes_sent = false;
    bool sound = roots_resolve(roots);
    roots_free(roots);
    return sound;
}

int roots_stat(const struct roots *roots, struct named_path at, struct stat *status)
{
    bool as_file = patterns_match(roots->exclude, at.name, false);
    bool as_directory = patterns_match(roots->exclude, at.name, true);
    if (as_file && as_directory)
        return FILE_IS_EXCLUDED;
    int error = named_path_stat(at, status);
    return (!error && S_ISDIR(status->st_mode) ? as_directory : as_file) ? FILE_IS_EXCLUDED : error;
}

bool roots_give_priority(const struct roots *roots, const char *name, bool is_directory)
{
    return patterns_match(roots->priority, name, is_directory);
}
