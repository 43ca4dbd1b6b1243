#include "daemon/supply/watch.h"

#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/listing.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/set.h"
#include "daemon/supply/settle.h"
#include "proto/location.h"

/* For what inotify does not report: the roots themselves, and directories past its limit. */
#define POLL_INTERVAL SECOND

enum {
    EVENTS =
        IN_CREATE | IN_CLOSE_WRITE | IN_ATTRIB | IN_MOVE | IN_DELETE | IN_ONLYDIR | IN_EXCL_UNLINK,
    MAX_READS = 64, /* in one refresh, so that a busy directory cannot hold up the rest */
};

LIST_HEAD(family, node);
TAILQ_HEAD(queue, node);

struct node {
    char *file;
    char *name; /* NULL for a root that is a directory */
    bool is_root;
    LIST_ENTRY(node) siblings;
    struct family children;

    bool yielded;
    bool failing; /* and that was said */
    struct stamp stamp;
    enum sighting sighting;

    int descriptor; /* inotify's, or -1 */
    bool listed;

    struct queue *queue;
    TAILQ_ENTRY(node) turn;
    uint64_t due;
};

struct watch {
    int fd;
    struct family roots;
    struct set by_file;
    struct set by_descriptor;
    struct queue ready;
    struct queue waiting;
    struct source_list gone;
    bool warned_of_limit;
};

static int compare_files(const void *a, const void *b)
{
    return strcmp(((const struct node *)a)->file, ((const struct node *)b)->file);
}

static int compare_descriptors(const void *a, const void *b)
{
    return ((const struct node *)a)->descriptor - ((const struct node *)b)->descriptor;
}

static struct node *find_file(struct watch *watch, const char *file)
{
    return set_find(&watch->by_file, &(struct node){.file = (char *)file});
}

static struct node *find_descriptor(struct watch *watch, int descriptor)
{
    return set_find(&watch->by_descriptor, &(struct node){.descriptor = descriptor});
}

static struct spot spot_of(const struct node *node)
{
    return (struct spot){node->file, node->name ? node->name : ".", node->is_root};
}

static void enqueue(struct node *node, struct queue *queue)
{
    if (node->queue == queue)
        return;
    if (node->queue)
        TAILQ_REMOVE(node->queue, node, turn);
    node->queue = queue;
    if (queue)
        TAILQ_INSERT_TAIL(queue, node, turn);
}

static void postpone(struct watch *watch, struct node *node, uint64_t delay)
{
    node->due = clock_now() + delay;
    enqueue(node, &watch->waiting);
}

static struct node *add_node(struct watch *watch, struct family *family, const char *file)
{
    struct node *node = must_allocate(sizeof *node);
    node->file = must_have(strdup(file));
    node->descriptor = -1;
    LIST_INSERT_HEAD(family, node, siblings);
    set_add(&watch->by_file, node);
    return node;
}

static struct node *child_of(struct watch *watch, struct node *parent, const char *name)
{
    char *file = join_path(parent->file, name);
    struct node *child = find_file(watch, file);
    if (!child) {
        child = add_node(watch, &parent->children, file);
        child->name = parent->name ? join_path(parent->name, name) : must_have(strdup(name));
    }
    free(file);
    return child;
}

static void drop_descriptor(struct watch *watch, struct node *node)
{
    set_remove(&watch->by_descriptor, node);
    node->descriptor = -1;
    node->listed = false;
}

static void forget_family(struct watch *watch, struct family *family);

/* What was under this name has gone. */
static void vacate(struct watch *watch, struct node *node)
{
    forget_family(watch, &node->children);
    if (node->descriptor >= 0) {
        inotify_rm_watch(watch->fd, node->descriptor);
        drop_descriptor(watch, node);
    }
    if (node->yielded && node->name) {
        struct source *gone = source_from_error(spot_of(node), SOURCE_REMOVED);
        STAILQ_INSERT_TAIL(&watch->gone, gone, link);
    }
    node->yielded = node->listed = false;
}

static void forget(struct watch *watch, struct node *node)
{
    vacate(watch, node);
    enqueue(node, NULL);
    LIST_REMOVE(node, siblings);
    set_remove(&watch->by_file, node);
    free(node->file);
    free(node->name);
    free(node);
}

static void forget_family(struct watch *watch, struct family *family)
{
    for (struct node *next, *node = LIST_FIRST(family); node; node = next) {
        next = LIST_NEXT(node, siblings);
        forget(watch, node);
    }
}

static void rescan(struct watch *watch, struct family *family)
{
    struct node *node;
    LIST_FOREACH (node, family, siblings) {
        node->listed = false;
        node->sighting = SIGHTING_FOUND;
        enqueue(node, &watch->ready);
    }
}

/* The events */

static void take_child_event(struct watch *watch, struct node *child, uint32_t mask)
{
    if (mask & (IN_DELETE | IN_MOVED_FROM)) {
        forget(watch, child);
        return;
    }
    if (mask & IN_CREATE)
        child->sighting = SIGHTING_CREATED;
    if (mask & (IN_CLOSE_WRITE | IN_MOVED_TO))
        child->sighting = SIGHTING_FINISHED;
    enqueue(child, &watch->ready);
}

static void take_event(struct watch *watch, const struct inotify_event *event)
{
    struct node *directory = find_descriptor(watch, event->wd);
    if (event->mask & IN_Q_OVERFLOW) {
        log_line(SEVERITY_INFO, "too much has changed at once; scanning the watched paths again");
        rescan(watch, &watch->roots);
    } else if (directory && event->mask & IN_IGNORED) {
        drop_descriptor(watch, directory);
        enqueue(directory, &watch->ready);
    } else if (directory && event->len) {
        take_child_event(watch, child_of(watch, directory, event->name), event->mask);
    }
}

void watch_refresh(struct watch *watch)
{
    uint64_t now = clock_now();
    for (struct node *next, *node = TAILQ_FIRST(&watch->waiting); node; node = next) {
        next = TAILQ_NEXT(node, turn);
        if (node->due <= now)
            enqueue(node, &watch->ready);
    }

    alignas(struct inotify_event) char buffer[16 * KIB];
    ssize_t size;
    for (int i = 0; i < MAX_READS && (size = read(watch->fd, buffer, sizeof buffer)) > 0; i++) {
        for (const char *at = buffer; at < buffer + size;) {
            const struct inotify_event *event = (const void *)at;
            take_event(watch, event);
            at += sizeof *event + event->len;
        }
    }
}

/* Looking at one name */

static void subscribe(struct watch *watch, struct node *node)
{
    int descriptor =
        inotify_add_watch(watch->fd, node->file, EVENTS | (node->is_root ? 0 : IN_DONT_FOLLOW));
    if (descriptor < 0) {
        if (errno == ENOSPC && !watch->warned_of_limit)
            log_file(SEVERITY_WARNING, node->file,
                     "past the limit fs.inotify.max_user_watches; scanning every second instead");
        watch->warned_of_limit |= errno == ENOSPC;
        return;
    }
    /* The directory is also known by another name: it has moved, or is mounted twice. */
    struct node *other = find_descriptor(watch, descriptor);
    if (other) {
        drop_descriptor(watch, other);
        postpone(watch, other, POLL_INTERVAL);
    }
    node->descriptor = descriptor;
    set_add(&watch->by_descriptor, node);
}

static int list(struct watch *watch, struct node *node)
{
    if (node->descriptor < 0)
        subscribe(watch, node);
    struct listing listing = {.directory = node->file, .window = LISTING_WINDOW};
    for (const char *name; (name = listing_next(&listing));)
        enqueue(child_of(watch, node, name), &watch->ready);
    listing_clear(&listing);
    rescan(watch, &node->children);

    node->listed = node->descriptor >= 0 && !listing.error;
    if (!node->listed)
        postpone(watch, node, POLL_INTERVAL);
    return listing.error;
}

static struct source *fail(struct node *node, int error)
{
    bool said = node->failing;
    node->failing = true;
    return said ? NULL : source_from_error(spot_of(node), error);
}

static struct source *yield(struct node *node, const struct stat *status)
{
    node->yielded = true;
    node->failing = false;
    node->sighting = SIGHTING_FOUND;
    node->stamp = stamp_of(status);
    return node->name ? source_from_status(spot_of(node), status) : NULL;
}

static struct source *examine_directory(struct watch *watch, struct node *node,
                                        const struct stat *status)
{
    bool is_staging = !node->is_root && strcmp(basename(node->file), STAGING_DIRECTORY) == 0;
    int error = node->listed || is_staging ? 0 : list(watch, node);
    node->stamp = node->yielded ? node->stamp : stamp_of(status);
    if (error)
        return fail(node, error);
    return node->yielded ? NULL : yield(node, status);
}

static struct source *examine_file(struct watch *watch, struct node *node,
                                   const struct stat *status)
{
    struct stamp stamp = stamp_of(status);
    if (node->yielded && stamp_same_version(&node->stamp, &stamp)) {
        node->stamp = stamp;
        return NULL;
    }
    uint64_t delay =
        S_ISREG(status->st_mode) ? settle_delay(node->file, status, node->sighting) : 0;
    if (delay == 0)
        return yield(node, status);
    postpone(watch, node, delay);
    return NULL;
}

static struct source *examine_missing(struct watch *watch, struct node *node)
{
    if (!node->is_root) {
        forget(watch, node);
        return NULL;
    }
    if (node->yielded)
        log_file(SEVERITY_WARNING, node->file, "has gone; waiting for it to come back");
    vacate(watch, node);
    return NULL;
}

static struct source *examine(struct watch *watch, struct node *node)
{
    enqueue(node, NULL);
    if (node->is_root)
        postpone(watch, node, POLL_INTERVAL);

    struct stat status;
    int error = spot_status(spot_of(node), &status);
    if (error)
        return error == ENOENT || error == ENOTDIR ? examine_missing(watch, node)
                                                   : fail(node, error);
    struct stamp stamp = stamp_of(&status);
    bool was_directory = node->descriptor >= 0 || !LIST_EMPTY(&node->children);
    if (S_ISDIR(status.st_mode) ? !stamp_same_file(&node->stamp, &stamp) : was_directory)
        vacate(watch, node);
    return S_ISDIR(status.st_mode) ? examine_directory(watch, node, &status)
                                   : examine_file(watch, node, &status);
}

struct source *watch_next(struct watch *watch)
{
    struct source *source = NULL;
    while (!source && !TAILQ_EMPTY(&watch->ready))
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of TAILQ_REMOVE */
        source = examine(watch, TAILQ_FIRST(&watch->ready));
    return source;
}

/* The rest of the interface */

struct watch *watch_new(void)
{
    int fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (fd < 0) {
        log_line(SEVERITY_ERROR, "cannot watch: %s; see fs.inotify.max_user_instances",
                 strerror(errno));
        return NULL;
    }
    struct watch *watch = must_allocate(sizeof *watch);
    watch->fd = fd;
    watch->by_file.compare = compare_files;
    watch->by_descriptor.compare = compare_descriptors;
    TAILQ_INIT(&watch->ready);
    TAILQ_INIT(&watch->waiting);
    STAILQ_INIT(&watch->gone);
    return watch;
}

void watch_free(struct watch *watch)
{
    if (!watch)
        return;
    forget_family(watch, &watch->roots);
    source_list_free(&watch->gone);
    close(watch->fd);
    free(watch);
}

static bool is_among(const struct node *node, const struct roots *roots)
{
    for (size_t i = 0; i < roots->count; i++)
        if (strcmp(roots->items[i].file, node->file) == 0)
            return true;
    return false;
}

void watch_set_roots(struct watch *watch, const struct roots *roots)
{
    for (struct node *next, *node = LIST_FIRST(&watch->roots); node; node = next) {
        next = LIST_NEXT(node, siblings);
        if (!is_among(node, roots))
            forget(watch, node);
    }
    for (const struct root *root = roots->items; root < roots->items + roots->count; root++) {
        if (find_file(watch, root->file))
            continue;
        struct node *node = add_node(watch, &watch->roots, root->file);
        node->name = root->name ? must_have(strdup(root->name)) : NULL;
        node->is_root = true;
        enqueue(node, &watch->ready);
    }
}

void watch_revisit(struct watch *watch, const struct source *source)
{
    struct node *node = find_file(watch, source->file);
    if (node && stamp_same_version(&node->stamp, &source->stamp)) {
        node->yielded = false;
        if (!node->queue)
            postpone(watch, node, POLL_INTERVAL);
    }
}

int watch_descriptor(const struct watch *watch)
{
    return watch->fd;
}

uint64_t watch_delay(const struct watch *watch)
{
    uint64_t now = clock_now();
    uint64_t due = TAILQ_EMPTY(&watch->ready) ? now + POLL_INTERVAL : now;
    const struct node *node;
    TAILQ_FOREACH (node, &watch->waiting, turn)
        due = min64(due, max64(node->due, now));
    return due - now;
}

void watch_take_gone(struct watch *watch, struct source_list *gone)
{
    STAILQ_CONCAT(gone, &watch->gone);
}
