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
#include "daemon/supply/nodes.h"
#include "proto/location.h"

/* For what inotify does not report: the roots themselves, and directories past its limit. */
#define POLL_INTERVAL SECOND

enum {
    EVENTS =
        IN_CREATE | IN_CLOSE_WRITE | IN_ATTRIB | IN_MOVE | IN_DELETE | IN_ONLYDIR | IN_EXCL_UNLINK,
    MAX_READS = 64, /* in one refresh, so that a busy directory cannot hold up the rest */
};

struct watch {
    struct nodes nodes;
    bool warned_of_limit;
};

/* The events */

static void take_child_event(struct watch *watch, struct node *child, uint32_t mask)
{
    if (mask & (IN_DELETE | IN_MOVED_FROM)) {
        node_forget(&watch->nodes, child);
        return;
    }
    if (mask & IN_CREATE)
        child->sighting = SIGHTING_CREATED;
    if (mask & (IN_CLOSE_WRITE | IN_MOVED_TO))
        child->sighting = SIGHTING_FINISHED;
    node_enqueue(child, &watch->nodes.ready);
}

static void take_event(struct watch *watch, const struct inotify_event *event)
{
    struct node *directory = nodes_find_descriptor(&watch->nodes, event->wd);
    if (event->mask & IN_Q_OVERFLOW) {
        log_line(SEVERITY_INFO, "too much has changed at once; scanning the watched paths again");
        nodes_rescan(&watch->nodes, &watch->nodes.roots);
    } else if (directory && event->mask & IN_IGNORED) {
        node_drop_descriptor(&watch->nodes, directory);
        node_enqueue(directory, &watch->nodes.ready);
    } else if (directory && event->len) {
        take_child_event(watch, node_child(&watch->nodes, directory, event->name), event->mask);
    }
}

void watch_refresh(struct watch *watch)
{
    uint64_t now = clock_now();
    for (struct node *next, *node = TAILQ_FIRST(&watch->nodes.waiting); node; node = next) {
        next = TAILQ_NEXT(node, turn);
        if (node->due <= now)
            node_enqueue(node, &watch->nodes.ready);
    }

    alignas(struct inotify_event) char buffer[16 * KIB];
    ssize_t size;
    for (int i = 0; i < MAX_READS && (size = read(watch->nodes.fd, buffer, sizeof buffer)) > 0;
         i++) {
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
    int descriptor = inotify_add_watch(watch->nodes.fd, node->file,
                                       EVENTS | (node->is_root ? 0 : IN_DONT_FOLLOW));
    if (descriptor < 0) {
        if (errno == ENOSPC && !watch->warned_of_limit)
            log_file(SEVERITY_WARNING, node->file,
                     "past the limit fs.inotify.max_user_watches; scanning every second instead");
        watch->warned_of_limit |= errno == ENOSPC;
        return;
    }
    /* The directory is also known by another name: it has moved, or is mounted twice. */
    struct node *other = nodes_find_descriptor(&watch->nodes, descriptor);
    if (other) {
        node_drop_descriptor(&watch->nodes, other);
        node_postpone(&watch->nodes, other, POLL_INTERVAL);
    }
    node->descriptor = descriptor;
    set_add(&watch->nodes.by_descriptor, node);
}

static int list(struct watch *watch, struct node *node)
{
    if (node->descriptor < 0)
        subscribe(watch, node);
    struct listing listing = {.directory = node->file, .window = LISTING_WINDOW};
    for (const char *name; (name = listing_next(&listing));)
        node_enqueue(node_child(&watch->nodes, node, name), &watch->nodes.ready);
    listing_clear(&listing);
    nodes_rescan(&watch->nodes, &node->children);

    node->listed = node->descriptor >= 0 && !listing.error;
    if (!node->listed)
        node_postpone(&watch->nodes, node, POLL_INTERVAL);
    return listing.error;
}

static struct source *fail(struct node *node, int error)
{
    bool said = node->failing;
    node->failing = true;
    return said ? NULL : source_from_error(node_spot(node), error);
}

static struct source *yield(struct node *node, const struct stat *status)
{
    node->yielded = true;
    node->failing = false;
    node->sighting = SIGHTING_FOUND;
    node->stamp = stamp_of(status);
    node->mode = status->st_mode;
    return node->name ? source_from_status(node_spot(node), status) : NULL;
}

/* Its mode may change: copying programs keep a directory private until they have filled it. */
static struct source *examine_directory(struct watch *watch, struct node *node,
                                        const struct stat *status)
{
    bool is_staging = !node->is_root && strcmp(basename(node->file), STAGING_DIRECTORY) == 0;
    int error = node->listed || is_staging ? 0 : list(watch, node);
    node->stamp = node->yielded ? node->stamp : stamp_of(status);
    if (error)
        return fail(node, error);
    return node->yielded && node->mode == status->st_mode ? NULL : yield(node, status);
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
    node_postpone(&watch->nodes, node, delay);
    return NULL;
}

static struct source *examine_missing(struct watch *watch, struct node *node)
{
    if (!node->is_root) {
        node_forget(&watch->nodes, node);
        return NULL;
    }
    if (node->yielded)
        log_file(SEVERITY_WARNING, node->file, "has gone; waiting for it to come back");
    node_vacate(&watch->nodes, node);
    return NULL;
}

static struct source *examine(struct watch *watch, struct node *node)
{
    node_enqueue(node, NULL);
    if (node->is_root)
        node_postpone(&watch->nodes, node, POLL_INTERVAL);

    struct stat status;
    int error = spot_status(node_spot(node), &status);
    if (error)
        return error == ENOENT || error == ENOTDIR ? examine_missing(watch, node)
                                                   : fail(node, error);
    struct stamp stamp = stamp_of(&status);
    bool was_directory = node->descriptor >= 0 || !LIST_EMPTY(&node->children);
    if (S_ISDIR(status.st_mode) ? !stamp_same_file(&node->stamp, &stamp) : was_directory)
        node_vacate(&watch->nodes, node);
    return S_ISDIR(status.st_mode) ? examine_directory(watch, node, &status)
                                   : examine_file(watch, node, &status);
}

struct source *watch_next(struct watch *watch)
{
    struct source *source = NULL;
    while (!source && !TAILQ_EMPTY(&watch->nodes.ready))
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of TAILQ_REMOVE */
        source = examine(watch, TAILQ_FIRST(&watch->nodes.ready));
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
    nodes_init(&watch->nodes, fd);
    return watch;
}

void watch_free(struct watch *watch)
{
    if (!watch)
        return;
    nodes_clear(&watch->nodes);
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
    for (struct node *next, *node = LIST_FIRST(&watch->nodes.roots); node; node = next) {
        next = LIST_NEXT(node, siblings);
        if (!is_among(node, roots))
            node_forget(&watch->nodes, node);
    }
    for (const struct root *root = roots->items; root < roots->items + roots->count; root++) {
        if (nodes_find_file(&watch->nodes, root->file))
            continue;
        struct node *node = node_add(&watch->nodes, &watch->nodes.roots, root->file);
        node->name = root->name ? must_have(strdup(root->name)) : NULL;
        node->is_root = true;
        node_enqueue(node, &watch->nodes.ready);
    }
}

/* Not by the change time, which the node has followed as hard links came and went. */
static bool has_later_version(const struct node *node, const struct source *source)
{
    struct stamp stamp = node->stamp;
    stamp.changed = source->stamp.changed;
    return !stamp_same_version(&stamp, &source->stamp);
}

void watch_revisit(struct watch *watch, const struct source *source)
{
    struct node *node = nodes_find_file(&watch->nodes, source->file);
    if (node && !has_later_version(node, source)) {
        node->yielded = false;
        if (!node->queue)
            node_postpone(&watch->nodes, node, POLL_INTERVAL);
    }
}

int watch_descriptor(const struct watch *watch)
{
    return watch->nodes.fd;
}

uint64_t watch_delay(const struct watch *watch)
{
    uint64_t now = clock_now();
    uint64_t due = TAILQ_EMPTY(&watch->nodes.ready) ? now + POLL_INTERVAL : now;
    const struct node *node;
    TAILQ_FOREACH (node, &watch->nodes.waiting, turn)
        due = min64(due, max64(node->due, now));
    return due - now;
}

void watch_take_gone(struct watch *watch, struct source_list *gone)
{
    STAILQ_CONCAT(gone, &watch->nodes.gone);
}
