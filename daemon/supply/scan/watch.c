#include "daemon/supply/scan/watch.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <sys/queue.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/remove/aside.h"
#include "daemon/supply/scan/listing.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/scan/writers.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"
#include "proto/location.h"

/* For what inotify does not report: the roots themselves, and directories past its limit. */
#define POLL_INTERVAL SECOND

/* Long enough for a writer to rename the temporary file that it has just closed. */
#define QUIET (100 * MILLISECOND)
/* Where the kernel will not say whether a file has writers, silence has to do: this long, if the
 * file is known to have had one. */
#define QUIET_IF_NEVER_CLOSED (600 * SECOND)

/* Before a file that could not leave this host, or be removed, is sent again. */
#define FIRST_PAUSE (2 * SECOND)
#define LONGEST_PAUSE (60 * SECOND)

enum {
    EVENTS =
        IN_CREATE | IN_CLOSE_WRITE | IN_ATTRIB | IN_MOVE | IN_DELETE | IN_ONLYDIR | IN_EXCL_UNLINK,
    MAX_READS = 64, /* in one refresh, so that a busy directory cannot hold up the rest */
};

enum last_event {
    LAST_FOUND,    /* none: a listing showed it */
    LAST_UNCLOSED, /* created, or known to have a writer */
    LAST_FINISHED, /* closed after writing, or moved in */
};

LIST_HEAD(node_list, watch_node);
TAILQ_HEAD(node_queue, watch_node);

/* A name in the tree. */
struct watch_node {
    char *path;
    char *name; /* for receivers; NULL for a root that is a directory */
    bool is_root;
    LIST_ENTRY(watch_node) siblings;
    struct node_list children;

    bool yielded; /* in this version, and with this mode */
    bool failing; /* and that was said */
    struct file_version version;
    mode_t mode;
    enum last_event last_event;
    bool written;      /* it was closed after writing, or moved in, since it was last examined */
    uint64_t rewrite;  /* as in struct local_file */
    uint64_t pause;    /* the last one that this version was given */
    uint64_t retry_at; /* when it ends, or 0 */

    int descriptor; /* inotify's, or -1 */
    bool listed;    /* and inotify has reported all changes to its children since */

    struct node_queue *queue; /* that it is in, or NULL */
    TAILQ_ENTRY(watch_node) in_queue;
    uint64_t due; /* if it is postponed */
};

struct watch {
    int fd;
    struct node_list roots;
    struct set by_path;
    struct set by_descriptor;
    struct node_queue ready; /* to be examined */
    struct node_queue postponed;
    struct deque gone;
    bool warned_of_limit;
    bool removes_sent; /* or moves it */
    bool bundles;

    struct visible_writers writers;
    uint64_t writers_cleared;
};

/* The tree */

static int compare_paths(const void *a, const void *b)
{
    return strcmp(((const struct watch_node *)a)->path, ((const struct watch_node *)b)->path);
}

static int compare_descriptors(const void *a, const void *b)
{
    return ((const struct watch_node *)a)->descriptor - ((const struct watch_node *)b)->descriptor;
}

static struct watch_node *find_path(struct watch *watch, const char *path)
{
    return set_find(&watch->by_path, &(struct watch_node){.path = (char *)path});
}

static struct watch_node *find_descriptor(struct watch *watch, int descriptor)
{
    return set_find(&watch->by_descriptor, &(struct watch_node){.descriptor = descriptor});
}

static struct named_path named_path_of(const struct watch_node *node)
{
    return (struct named_path){node->path, node->name ? node->name : ".", node->is_root};
}

/* A node is in one queue at most; NULL takes it out. */
static void enqueue(struct watch_node *node, struct node_queue *queue)
{
    if (node->queue == queue)
        return;
    if (node->queue)
        TAILQ_REMOVE(node->queue, node, in_queue);
    node->queue = queue;
    if (queue)
        TAILQ_INSERT_TAIL(queue, node, in_queue);
}

static void postpone(struct watch *watch, struct watch_node *node, uint64_t delay)
{
    node->due = clock_now() + delay;
    enqueue(node, &watch->postponed);
}

static struct watch_node *add_node(struct watch *watch, struct node_list *list, const char *path)
{
    assert(!find_path(watch, path));
    struct watch_node *node = must_allocate(sizeof *node);
    node->path = must_copy(path);
    node->descriptor = -1;
    LIST_INSERT_HEAD(list, node, siblings);
    set_add(&watch->by_path, node);
    return node;
}

/* Adds the child if it is new. */
static struct watch_node *child_of(struct watch *watch, struct watch_node *parent, const char *name)
{
    char *path = join_path(parent->path, name);
    struct watch_node *child = find_path(watch, path);
    if (!child) {
        child = add_node(watch, &parent->children, path);
        child->name = parent->name ? join_path(parent->name, name) : must_copy(name);
    }
    free(path);
    return child;
}

static void drop_descriptor(struct watch *watch, struct watch_node *node)
{
    set_remove(&watch->by_descriptor, node);
    node->descriptor = -1;
    node->listed = false;
}

static void forget_all(struct watch *watch, struct node_list *list);

/* What was under this name has gone. */
static void vacate(struct watch *watch, struct watch_node *node)
{
    forget_all(watch, &node->children);
    if (node->descriptor >= 0) {
        inotify_rm_watch(watch->fd, node->descriptor);
        drop_descriptor(watch, node);
    }
    if (node->yielded && node->name)
        must_push(&watch->gone, local_file_from_error(named_path_of(node), FILE_WAS_REMOVED));
    node->yielded = node->listed = false;
}

static void forget(struct watch *watch, struct watch_node *node)
{
    vacate(watch, node);
    enqueue(node, NULL);
    LIST_REMOVE(node, siblings);
    set_remove(&watch->by_path, node);
    free(node->path);
    free(node->name);
    free(node);
}

static void forget_all(struct watch *watch, struct node_list *list)
{
    for (struct watch_node *next, *node = LIST_FIRST(list); node; node = next) {
        next = LIST_NEXT(node, siblings);
        forget(watch, node);
    }
}

/* Makes them all ready, with the directories to be listed again. */
static void rescan(struct watch *watch, struct node_list *list)
{
    struct watch_node *node;
    LIST_FOREACH (node, list, siblings) {
        node->listed = false;
        node->last_event = LAST_FOUND;
        enqueue(node, &watch->ready);
    }
}

static bool is_aside(const struct watch *watch, const char *name)
{
    return watch->removes_sent && strcmp(name, ASIDE_DIRECTORY) == 0;
}

/* The events */

static void take_child_event(struct watch *watch, struct watch_node *child, uint32_t mask)
{
    if (mask & (IN_DELETE | IN_MOVED_FROM)) {
        forget(watch, child);
        return;
    }
    if (mask & IN_CREATE)
        child->last_event = LAST_UNCLOSED;
    if (mask & (IN_CLOSE_WRITE | IN_MOVED_TO)) {
        child->last_event = LAST_FINISHED;
        child->written = true;
    }
    enqueue(child, &watch->ready);
}

static void take_event(struct watch *watch, const struct inotify_event *event)
{
    struct watch_node *directory = find_descriptor(watch, event->wd);
    if (event->mask & IN_Q_OVERFLOW) {
        log_line(SEVERITY_INFO, "too much has changed at once; scanning the watched paths again");
        rescan(watch, &watch->roots);
    } else if (directory && event->mask & IN_IGNORED) {
        drop_descriptor(watch, directory);
        enqueue(directory, &watch->ready);
    } else if (directory && event->len && !is_aside(watch, event->name)) {
        take_child_event(watch, child_of(watch, directory, event->name), event->mask);
    }
}

void watch_refresh(struct watch *watch)
{
    uint64_t now = clock_now();
    if (now - watch->writers_cleared >= POLL_INTERVAL) {
        visible_writers_clear(&watch->writers);
        watch->writers_cleared = now;
    }
    for (struct watch_node *next, *node = TAILQ_FIRST(&watch->postponed); node; node = next) {
        next = TAILQ_NEXT(node, in_queue);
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

/* Whether a file is complete */

static int open_briefly(const struct watch_node *node)
{
    return open(node->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
}

static enum lease try_lease(const struct watch_node *node)
{
    int fd = open_briefly(node);
    if (fd < 0) /* A file server may hold a lease for a client that writes. */
        return errno == EAGAIN ? LEASE_REFUSED : LEASE_UNAVAILABLE;
    enum lease lease = lease_take(fd);
    close(fd);
    return lease;
}

static uint64_t quiet_needed(const struct watch_node *node, const struct stat *status)
{
    if (node->last_event == LAST_FINISHED)
        return 0;
    /* A new hard link is never closed. */
    bool unclosed = node->last_event == LAST_UNCLOSED && status->st_nlink == 1;
    return unclosed ? QUIET_IF_NEVER_CLOSED : WRITERS_SILENCE;
}

/* 0 if it is complete; otherwise the time after which to ask again. It waits out the tick of the
 * file's times, so that the next version will have later ones, here and at the receivers. */
static uint64_t delay_for_writers(struct watch *watch, const struct watch_node *node,
                                  const struct stat *status)
{
    struct file_version version = file_version_of(status);
    uint64_t delay = timestamps_delay(&version, QUIET - TIMESTAMPS_FINE_TICK);
    if (watch->bundles)
        delay = max64(delay, timestamps_delay_for_bundle(&version));
    if (delay)
        return max64(delay, TIMESTAMPS_FINE_TICK);
    enum lease lease = try_lease(node);
    if (lease != LEASE_UNAVAILABLE)
        return lease == LEASE_HELD ? 0 : SECOND;
    bool may_have_writer = timestamps_delay(&version, quiet_needed(node, status)) ||
                           visible_writers_have(&watch->writers, &version);
    return may_have_writer ? SECOND : 0;
}

/* For a file that a writer has closed, and that looks as it did. */
static bool may_be_rewritten(const struct watch_node *node, const struct file_version *version)
{
    if (!io_same_time(node->version.changed, version->changed))
        return true;
    int fd = open_briefly(node);
    bool may_be = fd >= 0 && !timestamps_show_all_writes(fd);
    io_close(&fd);
    return may_be;
}

/* Examining one name */

static void subscribe(struct watch *watch, struct watch_node *node)
{
    int descriptor =
        inotify_add_watch(watch->fd, node->path, EVENTS | (node->is_root ? 0 : IN_DONT_FOLLOW));
    if (descriptor < 0) {
        if (errno == ENOSPC && !watch->warned_of_limit)
            log_file(SEVERITY_WARNING, node->path,
                     "past the limit fs.inotify.max_user_watches; scanning every second instead");
        watch->warned_of_limit |= errno == ENOSPC;
        return;
    }
    /* The directory is also known by another name: it has moved, or is mounted twice. */
    struct watch_node *other = find_descriptor(watch, descriptor);
    if (other) {
        drop_descriptor(watch, other);
        postpone(watch, other, POLL_INTERVAL);
    }
    node->descriptor = descriptor;
    set_add(&watch->by_descriptor, node);
}

static int list_children(struct watch *watch, struct watch_node *node)
{
    if (node->descriptor < 0)
        subscribe(watch, node);
    if (watch->removes_sent)
        aside_recover(node->path);
    struct listing listing = {.directory = node->path, .window = LISTING_WINDOW};
    for (const char *name; (name = listing_next(&listing));)
        if (!is_aside(watch, name))
            enqueue(child_of(watch, node, name), &watch->ready);
    listing_clear(&listing);
    rescan(watch, &node->children);

    node->listed = node->descriptor >= 0 && !listing.error;
    if (!node->listed)
        postpone(watch, node, POLL_INTERVAL);
    return listing.error;
}

static struct local_file *fail(struct watch_node *node, int error)
{
    bool said = node->failing;
    node->failing = true;
    return said ? NULL : local_file_from_error(named_path_of(node), error);
}

static struct local_file *yield(struct watch_node *node, const struct stat *status)
{
    struct file_version version = file_version_of(status);
    if (!S_ISDIR(status->st_mode) && !file_version_equal(&node->version, &version))
        node->pause = node->rewrite = 0;
    node->retry_at = 0;
    node->yielded = true;
    node->failing = false;
    node->last_event = LAST_FOUND;
    node->version = version;
    node->mode = status->st_mode;
    if (!node->name)
        return NULL;
    struct local_file *file = local_file_from_status(named_path_of(node), status);
    file->rewrite = node->rewrite;
    return file;
}

/* Its mode may change: copying programs keep a directory private until they have filled it. */
static struct local_file *examine_directory(struct watch *watch, struct watch_node *node,
                                            const struct stat *status)
{
    struct file_version version = file_version_of(status);
    if (!file_version_same_inode(&node->version, &version))
        vacate(watch, node);
    bool is_staging = !node->is_root && strcmp(basename(node->path), STAGING_DIRECTORY) == 0;
    int error = node->listed || is_staging ? 0 : list_children(watch, node);
    if (!node->yielded)
        node->version = version;
    if (error)
        return fail(node, error);
    return node->yielded && node->mode == status->st_mode ? NULL : yield(node, status);
}

static struct local_file *examine_file(struct watch *watch, struct watch_node *node,
                                       const struct stat *status)
{
    bool was_directory = node->descriptor >= 0 || !LIST_EMPTY(&node->children);
    if (was_directory)
        vacate(watch, node);
    struct file_version version = file_version_of(status);
    if (node->written && S_ISREG(status->st_mode) && file_version_equal(&node->version, &version) &&
        may_be_rewritten(node, &version)) {
        node->rewrite = clock_read(CLOCK_REALTIME);
        node->yielded = false;
    }
    node->written = false;

    /* The times of a FIFO or a device move as it is used. */
    bool is_special = !S_ISREG(status->st_mode) && !S_ISLNK(status->st_mode);
    if (node->yielded && (is_special ? (node->mode & S_IFMT) == (status->st_mode & S_IFMT)
                                     : file_version_equal(&node->version, &version))) {
        node->version = version;
        return NULL;
    }
    uint64_t delay = S_ISREG(status->st_mode) ? delay_for_writers(watch, node, status) : 0;
    if (delay == 0)
        return yield(node, status);
    postpone(watch, node, delay);
    return NULL;
}

static struct local_file *examine(struct watch *watch, struct watch_node *node)
{
    enqueue(node, NULL);
    if (node->is_root)
        postpone(watch, node, POLL_INTERVAL);
    uint64_t now = clock_now();
    if (node->retry_at && node->retry_at <= now)
        node->yielded = false;
    else if (node->retry_at && !node->queue)
        postpone(watch, node, node->retry_at - now);

    struct stat status;
    int error = named_path_stat(named_path_of(node), &status);
    if (!error)
        return S_ISDIR(status.st_mode) ? examine_directory(watch, node, &status)
                                       : examine_file(watch, node, &status);
    if (error != ENOENT && error != ENOTDIR)
        return fail(node, error);
    if (node->is_root && node->yielded)
        log_file(SEVERITY_WARNING, node->path, "has gone; waiting for it to come back");
    if (node->is_root)
        vacate(watch, node);
    else
        forget(watch, node);
    return NULL;
}

struct local_file *watch_next(struct watch *watch)
{
    struct local_file *file = NULL;
    while (!file && !TAILQ_EMPTY(&watch->ready))
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of TAILQ_REMOVE */
        file = examine(watch, TAILQ_FIRST(&watch->ready));
    return file;
}

/* The rest of the interface */

struct watch *watch_new(const struct settings *settings, const struct roots *roots)
{
    int fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (fd < 0) {
        log_line(SEVERITY_ERROR, "cannot watch: %s; see fs.inotify.max_user_instances",
                 strerror(errno));
        return NULL;
    }
    struct watch *watch = must_allocate(sizeof *watch);
    watch->fd = fd;
    watch->removes_sent = settings->remove_sent || settings->move_sent;
    watch->bundles = settings->bundle;
    watch->by_path.compare = compare_paths;
    watch->by_descriptor.compare = compare_descriptors;
    TAILQ_INIT(&watch->ready);
    TAILQ_INIT(&watch->postponed);
    watch_set_roots(watch, roots);
    return watch;
}

void watch_free(struct watch *watch)
{
    if (!watch)
        return;
    forget_all(watch, &watch->roots);
    assert(!watch->by_path.root && !watch->by_descriptor.root);
    deque_clear(&watch->gone, local_file_free);
    visible_writers_clear(&watch->writers);
    close(watch->fd);
    free(watch);
}

static bool is_among(const struct watch_node *node, const struct roots *roots)
{
    for (size_t i = 0; i < roots->count; i++)
        if (strcmp(roots->items[i].path, node->path) == 0)
            return true;
    return false;
}

void watch_set_roots(struct watch *watch, const struct roots *roots)
{
    for (struct watch_node *next, *node = LIST_FIRST(&watch->roots); node; node = next) {
        next = LIST_NEXT(node, siblings);
        if (!is_among(node, roots))
            forget(watch, node);
    }
    for (const struct root *root = roots->items; root < roots->items + roots->count; root++) {
        if (find_path(watch, root->path))
            continue;
        struct watch_node *node = add_node(watch, &watch->roots, root->path);
        node->name = root->name ? must_copy(root->name) : NULL;
        node->is_root = true;
        enqueue(node, &watch->ready);
    }
}

/* Not by the change time, which the node has followed as hard links came and went. */
static bool has_later_version(const struct watch_node *node, const struct local_file *file)
{
    struct file_version version = node->version;
    version.changed = file->version.changed;
    return !file_version_equal(&version, &file->version) ||
           (node->yielded && node->rewrite != file->rewrite);
}

void watch_retry(struct watch *watch, const struct local_file *file)
{
    struct watch_node *node = find_path(watch, file->path);
    if (!node || has_later_version(node, file))
        return;
    if (file->error == FILE_WAS_CHANGED || file->error == FILE_HAS_WRITER) {
        node->rewrite = clock_read(CLOCK_REALTIME);
        if (node->last_event == LAST_FOUND)
            node->last_event = LAST_UNCLOSED;
    }
    if (file->error == FILE_WAS_BLOCKED || file->error == FILE_WAS_CHANGED) {
        node->pause = min64(max64(2 * node->pause, FIRST_PAUSE), LONGEST_PAUSE);
        node->retry_at = clock_now() + node->pause;
    } else {
        node->yielded = false;
    }
    if (!node->queue)
        postpone(watch, node, POLL_INTERVAL);
}

int watch_descriptor(const struct watch *watch)
{
    return watch->fd;
}

uint64_t watch_delay(const struct watch *watch)
{
    uint64_t now = clock_now();
    uint64_t due = TAILQ_EMPTY(&watch->ready) ? now + POLL_INTERVAL : now;
    const struct watch_node *node;
    TAILQ_FOREACH (node, &watch->postponed, in_queue)
        due = min64(due, max64(node->due, now));
    return due - now;
}

struct deque watch_take_gone(struct watch *watch)
{
    struct deque gone = watch->gone;
    watch->gone = (struct deque){0};
    return gone;
}
