#include "daemon/supply/watch/watch.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/inotify.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/remove/aside.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"
#include "daemon/supply/watch/backlog.h"
#include "daemon/supply/watch/completion.h"
#include "daemon/supply/watch/holds.h"
#include "daemon/supply/watch/lister.h"
#include "daemon/supply/watch/notifier.h"
#include "daemon/supply/watch/rescan.h"
#include "daemon/supply/watch/sighting.h"
#include "proto/location.h"

/* For the roots, and for files that have writers. */
#define POLL_INTERVAL SECOND

/* For each part of a scan that could go on for long. */
#define TIME_SLICE (20 * MILLISECOND)

/* Before a file that has failed is tried again. */
#define FIRST_PAUSE (2 * SECOND)
#define LONGEST_PAUSE (60 * SECOND)

enum {
    /* A file keeps its place through so many changes of its attributes alone. */
    MAX_TOUCHES = 4,
};

/* Why a name is examined. */
enum occasion {
    ON_EVENT,
    ON_CHECK,   /* it is about to go, or is polled */
    ON_LISTING, /* one that all files wait for, since it may find earlier ones */
    ON_RESCAN,
};

/* A name in the tree. There may be millions. */
struct node {
    struct place place; /* first, so that a place leads to its node */
    struct node *parent;
    LIST_ENTRY(node) siblings;
    struct directory *directory; /* if it is one */
    const struct root *root;     /* if it is one */
    TAILQ_ENTRY(node) notices;

    struct sighting seen;
    struct completion completion;
    struct hold *hold;
    uint8_t pauses;  /* that this version was given */
    uint8_t touches; /* since it was ranked */

    bool is_owed : 1;      /* it has yet to be yielded as it is */
    bool was_yielded : 1;  /* in any version */
    bool has_priority : 1; /* its own, or a directory's above it */
    bool has_failed : 1;   /* and that was said */
    bool is_listed : 1;    /* by the listing that is under way */
    bool is_noticed : 1;   /* and so is among the notices */

    /* Since it was last examined. */
    bool was_completed : 1; /* it was created, closed after writing, or moved in */
    bool was_moved_in : 1;

    char name[]; /* in its directory; empty for a root */
};

LIST_HEAD(node_list, node);

struct directory {
    char *path;
    char *name; /* for receivers; NULL for a root */
    struct node_list children;
    struct set by_name;
    struct subscription subscription;
    struct list_request listing;
    int error;      /* of the last listing */
    uint64_t floor; /* for the ranks of its contents */
};

struct watch {
    bool removes_sent; /* or moves it */
    struct roots *roots;
    struct node_list root_nodes;
    uint64_t roots_due;

    struct notifier *notifier;
    TAILQ_HEAD(, node) notices; /* to be examined, in the order of their events */
    uint64_t events_read;       /* all that came before this time */

    struct lister lister;
    bool must_list_all; /* before any file goes: the roots are new, or events were lost */
    struct rescan rescan;
    size_t rescan_names;   /* that it has met */
    bool awaits_rescan[2]; /* by priority: it may yet find earlier files */

    struct backlog *backlog;
    struct completion_checker checker;
    struct holds *holds;
    uint64_t blocked_at; /* when a file last came back for that, and the end of its pause */
    uint64_t blocked_until;

    struct deque output; /* of local_file */
    bool is_ending;
};

/* The tree */

static char *path_of(const void *file)
{
    const struct node *node = file;
    return node->root ? must_copy(node->root->path)
                      : join_path(node->parent->directory->path, node->name);
}

/* NULL for a root that is a directory. */
static char *name_of(const struct node *node)
{
    if (node->root)
        return node->root->name ? must_copy(node->root->name) : NULL;
    const char *above = node->parent->directory->name;
    return above ? join_path(above, node->name) : must_copy(node->name);
}

/* A node's strings, for as long as it is examined. */
struct location {
    char *path;
    char *name;
    struct named_path at;
};

static struct location locate(const struct node *node)
{
    char *path = path_of(node);
    char *name = name_of(node);
    return (struct location){path, name, {path, name ? name : ".", node->root != NULL}};
}

static void location_clear(struct location *location)
{
    free(location->path);
    free(location->name);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct place *)a)->name, ((const struct place *)b)->name);
}

static struct node *find_child(const struct node *parent, const char *name)
{
    return parent->directory ? set_find(&parent->directory->by_name, &(struct place){.name = name})
                             : NULL;
}

static struct node *add_node(struct node_list *list, const char *name)
{
    size_t size = strlen(name) + 1;
    struct node *node = must_allocate(sizeof *node + size);
    node->place.name = memcpy(node->name, name, size);
    node->is_owed = true;
    LIST_INSERT_HEAD(list, node, siblings);
    return node;
}

/* Adds the child if it is new. */
static struct node *child_of(struct node *parent, const char *name)
{
    struct node *child = find_child(parent, name);
    if (!child) {
        child = add_node(&parent->directory->children, name);
        child->parent = parent;
        set_add(&parent->directory->by_name, child);
    }
    return child;
}

/* The node of a file that was yielded, or NULL. No watched directory is inside another. */
static struct node *find_file(const struct watch *watch, const struct local_file *file)
{
    struct node *node;
    LIST_FOREACH (node, &watch->root_nodes, siblings) {
        size_t length = strlen(node->root->path);
        if (strncmp(file->path, node->root->path, length) == 0 &&
            (!file->path[length] || file->path[length] == '/' || file->path[length - 1] == '/'))
            break;
    }
    char *names = must_copy(node ? file->path + strlen(node->root->path) : "");
    for (char *rest = names; node && rest;) {
        const char *name = strsep(&rest, "/");
        node = *name ? find_child(node, name) : node;
    }
    free(names);
    return node;
}

static void put_out_error(struct watch *watch, const struct node *node, int error)
{
    struct location location = locate(node);
    struct local_file *file = local_file_from_error(location.at, error);
    file->entry.priority = node->has_priority;
    must_push(&watch->output, file);
    location_clear(&location);
}

static void forget_all(struct watch *watch, struct node_list *list);

/* What was under this name has gone. */
static void vacate(struct watch *watch, struct node *node)
{
    struct directory *directory = node->directory;
    if (directory) {
        forget_all(watch, &directory->children);
        notifier_unsubscribe(watch->notifier, &directory->subscription);
        lister_cancel(&watch->lister, &directory->listing);
        free(directory->path);
        free(directory->name);
        free(directory);
    }
    if (node->was_yielded && !watch->is_ending)
        put_out_error(watch, node, FILE_HAS_GONE);
    backlog_leave(watch->backlog, &node->place);
    holds_release(watch->holds, &node->hold);
    node->directory = NULL;
    node->seen = (struct sighting){0};
    node->is_owed = true;
    node->was_yielded = node->has_failed = false;
}

static void drop_notice(struct watch *watch, struct node *node)
{
    if (node->is_noticed)
        TAILQ_REMOVE(&watch->notices, node, notices);
    node->is_noticed = false;
}

/* A root stays, to be polled. */
static void forget(struct watch *watch, struct node *node)
{
    vacate(watch, node);
    drop_notice(watch, node);
    if (node->root)
        return;
    set_remove(&node->parent->directory->by_name, node);
    LIST_REMOVE(node, siblings);
    free(node);
}

static void forget_all(struct watch *watch, struct node_list *list)
{
    for (struct node *next, *node = LIST_FIRST(list); node; node = next) {
        next = LIST_NEXT(node, siblings);
        forget(watch, node);
    }
}

/* NFS, FUSE and SMB keep a deleted file under such a name for as long as it is open. */
static bool is_deleted(const char *name)
{
    static const char *const prefixes[] = {".nfs", ".fuse_hidden", ".__smb"};
    for (size_t i = 0; i < sizeof prefixes / sizeof *prefixes; i++) {
        if (strncmp(name, prefixes[i], strlen(prefixes[i])) != 0)
            continue;
        const char *number = name + strlen(prefixes[i]);
        return strlen(number) >= 4 && !number[strspn(number, "0123456789abcdefABCDEF")];
    }
    return false;
}

static bool is_ignored(const struct watch *watch, const char *name)
{
    return is_deleted(name) || (watch->removes_sent && strcmp(name, ASIDE_DIRECTORY) == 0);
}

/* Waiting. A node that is owed is in line, deferred or set aside, or else beyond the window. */

static bool is_in_line(const struct watch *watch, const struct node *node)
{
    return backlog_is_in_line(watch->backlog, &node->place);
}

static bool is_set_aside(const struct watch *watch, const struct node *node)
{
    return node->hold && !is_in_line(watch, node);
}

static bool is_waiting(const struct watch *watch, const struct node *node)
{
    return node->hold || is_in_line(watch, node) ||
           backlog_is_deferred(watch->backlog, &node->place);
}

/* Beyond the window. A rescan will find it again. */
static void leave_out(struct watch *watch, struct node *node)
{
    holds_release(watch->holds, &node->hold);
    if (!node->directory && !node->was_yielded && !node->is_noticed)
        forget(watch, node);
}

/* May free the node. What has held it back is still shown for a while, in case that goes on. */
static void line_up(struct watch *watch, struct node *node)
{
    if (node->hold)
        holds_set_due(watch->holds, node->hold, clock_now() + POLL_INTERVAL);
    if (!backlog_join(watch->backlog, &node->place, node->has_priority))
        leave_out(watch, node);
}

/* May free any node that is in line. */
static void trim_backlog(struct watch *watch)
{
    struct deque places = backlog_trim(watch->backlog);
    for (size_t i = 0; i < places.count; i++)
        leave_out(watch, deque_at(&places, i));
    deque_clear(&places, NULL);
}

static void explain(struct watch *watch, struct node *node, struct hold_reason reason, uint64_t due)
{
    holds_put(watch->holds, &node->hold, node, reason);
    holds_set_due(watch->holds, node->hold, due);
}

/* Later files pass it. */
static void set_aside(struct watch *watch, struct node *node, struct hold_reason reason,
                      uint64_t due)
{
    backlog_leave(watch->backlog, &node->place);
    explain(watch, node, reason, due);
}

/* Returns when it ends. */
static uint64_t begin_pause(struct node *node)
{
    uint64_t pause = min64(FIRST_PAUSE << node->pauses, LONGEST_PAUSE);
    node->pauses += pause < LONGEST_PAUSE;
    return clock_now() + pause;
}

/* A directory is tried again by the rescans. */
static void fail(struct watch *watch, struct node *node, int error)
{
    bool is_missed = node->is_owed && !(node->directory && node->was_yielded);
    if (is_missed && !node->has_failed)
        put_out_error(watch, node, error);
    node->has_failed |= is_missed;
    if (node->directory)
        node->directory->error = error;
    set_aside(watch, node, (struct hold_reason){"it cannot be read", error, node->has_failed},
              node->directory ? NEVER : begin_pause(node));
}

/* Examining one name. Each of these may free its node. */

static void rank(struct watch *watch, struct node *node, const char *path, enum occasion occasion)
{
    node->touches = 0;
    if (occasion == ON_EVENT)
        backlog_rank_by_event(watch->backlog, &node->place, &node->seen.version,
                              node->directory != NULL);
    else
        backlog_rank_by_time(watch->backlog, &node->place, path, &node->seen.version,
                             node->parent ? node->parent->directory->floor : 0);
    watch->awaits_rescan[node->has_priority] |= occasion == ON_RESCAN;
}

/* For a node that has not changed. A reload may have changed its priority. */
static void keep_waiting(struct watch *watch, struct node *node, const char *path,
                         enum occasion occasion)
{
    if (node->is_owed && !is_waiting(watch, node)) {
        rank(watch, node, path, occasion);
        line_up(watch, node);
    } else if (is_in_line(watch, node) && node->place.has_priority != node->has_priority) {
        line_up(watch, node);
    }
}

static void add_directory(struct watch *watch, struct node *node,
                          const struct file_version *version)
{
    struct directory *directory = node->directory = must_allocate(sizeof *directory);
    *directory = (struct directory){
        .path = path_of(node),
        .name = name_of(node),
        .by_name.compare = compare_names,
        .subscription.owner = node,
        .floor = node->parent ? node->parent->directory->floor : 0,
    };
    directory->listing = (struct list_request){node, .path = directory->path};
    if (node->was_moved_in)
        directory->floor = backlog_floor_by_event(watch->backlog, version);
    if (watch->removes_sent)
        aside_recover(directory->path);
}

/* Its mode may change: copying programs keep a directory private until they have filled it. */
static void examine_directory(struct watch *watch, struct node *node, const struct stat *status,
                              enum occasion occasion)
{
    struct file_version version = file_version_of(status);
    bool is_new = !node->directory || !file_version_same_inode(&node->seen.version, &version);
    if (is_new) {
        vacate(watch, node);
        add_directory(watch, node, &version);
    }
    struct directory *directory = node->directory;
    bool mode_changed =
        sighting_update(&node->seen, directory->path, status, HINT_NONE) != CHANGE_NONE;
    bool was_unwatched = notifier_subscribe(watch->notifier, &directory->subscription,
                                            directory->path, node->root != NULL);
    if (is_new || was_unwatched || occasion == ON_LISTING || occasion == ON_RESCAN ||
        (mode_changed && directory->error))
        lister_request(&watch->lister, &directory->listing, occasion != ON_RESCAN);

    node->was_completed = node->was_moved_in = false;
    node->is_owed |= mode_changed;
    keep_waiting(watch, node, directory->path, occasion);
}

static enum change take_change(struct node *node, const char *path, const struct stat *status,
                               enum occasion occasion)
{
    enum hint hint = occasion == ON_EVENT ? HINT_TOUCHED : HINT_NONE;
    enum change change =
        sighting_update(&node->seen, path, status, node->was_completed ? HINT_COMPLETED : hint);

    /* It was found while it was open, and is complete only now. */
    if (change == CHANGE_NONE && node->was_completed && node->is_owed && S_ISREG(status->st_mode))
        change = CHANGE_UNSEEN;
    node->was_completed = node->was_moved_in = false;
    if (change != CHANGE_NONE) {
        node->is_owed = true;
        node->pauses = 0;
        completion_restart(&node->completion);
    }
    return change;
}

static void examine_file(struct watch *watch, struct node *node, const char *path,
                         const struct stat *status, enum occasion occasion)
{
    if (node->directory)
        vacate(watch, node);
    if (occasion == ON_RESCAN && rescan_is_too_early(&watch->rescan, status->st_ctim))
        return;
    bool was_in_line = is_in_line(watch, node);
    bool stays_aside = is_set_aside(watch, node) && !node->was_completed;
    enum change change = take_change(node, path, status, occasion);

    if (change >= CHANGE_OF_CONTENT && was_in_line)
        holds_put(watch->holds, &node->hold, node,
                  (struct hold_reason){.text = "it keeps changing"});
    if (change >= CHANGE_OF_CONTENT ||
        (change != CHANGE_NONE && (!was_in_line || ++node->touches > MAX_TOUCHES)))
        rank(watch, node, path, occasion);

    if (node->is_owed && S_ISREG(node->seen.mode) &&
        completion_is_unclosed(&node->completion, &node->seen.version)) {
        if (!stays_aside)
            set_aside(watch, node, (struct hold_reason){.text = "its writer has not closed it"},
                      clock_now() + POLL_INTERVAL);
    } else if (change == CHANGE_NONE) {
        keep_waiting(watch, node, path, occasion);
    } else {
        line_up(watch, node);
    }
}

/* Returns an errno value, or FILE_HAS_GONE. */
static int examine_at(struct watch *watch, struct node *node, const struct location *location,
                      struct stat *status, enum occasion occasion)
{
    int error = location->name ? roots_stat(watch->roots, location->at, status)
                               : named_path_stat(location->at, status);
    if (error == FILE_IS_EXCLUDED || file_error(error) == FILE_WAS_REMOVED) {
        if (node->root && node->seen.mode && error != FILE_IS_EXCLUDED)
            log_file(SEVERITY_WARNING, location->path, "has gone; waiting for it to come back");
        forget(watch, node);
        return FILE_HAS_GONE;
    }
    if (error) {
        if (node->directory)
            fail(watch, node, error);
        else
            keep_waiting(watch, node, location->path, occasion);
        return error;
    }
    bool is_directory = S_ISDIR(status->st_mode);
    node->has_priority =
        (node->parent && node->parent->has_priority) ||
        (location->name && roots_give_priority(watch->roots, location->name, is_directory));
    if (is_directory && strcmp(node->name, STAGING_DIRECTORY) != 0)
        examine_directory(watch, node, status, occasion);
    else
        examine_file(watch, node, location->path, status, occasion);
    return 0;
}

static void examine(struct watch *watch, struct node *node, enum occasion occasion)
{
    struct location location = locate(node);
    examine_at(watch, node, &location, &(struct stat){0}, occasion);
    location_clear(&location);
}

static void examine_roots(struct watch *watch, enum occasion occasion)
{
    for (struct node *next, *node = LIST_FIRST(&watch->root_nodes); node; node = next) {
        next = LIST_NEXT(node, siblings);
        examine(watch, node, occasion);
    }
    watch->roots_due = clock_now() + POLL_INTERVAL;
}

/* Events */

static void notice(struct watch *watch, struct node *node)
{
    if (!node->is_noticed)
        TAILQ_INSERT_TAIL(&watch->notices, node, notices);
    node->is_noticed = true;
}

static void forget_events(struct node_list *list)
{
    struct node *node;
    LIST_FOREACH (node, list, siblings) {
        completion_forget_events(&node->completion);
        if (node->directory)
            forget_events(&node->directory->children);
    }
}

static void take_child_event(struct watch *watch, struct node *parent, const char *name,
                             uint32_t mask)
{
    bool adds = !(mask & (IN_DELETE | IN_MOVED_FROM | IN_OPEN));
    struct node *child = adds ? child_of(parent, name) : find_child(parent, name);
    if (!child)
        return;
    if (mask & (IN_DELETE | IN_MOVED_FROM)) {
        forget(watch, child);
        return;
    }
    enum writing before = child->completion.writing;
    completion_take_event(&child->completion, mask);
    if (mask & (IN_CREATE | IN_CLOSE_WRITE | IN_MOVED_TO)) {
        child->was_completed = true;
        child->was_moved_in |= (mask & IN_MOVED_TO) != 0;
        drop_notice(watch, child);
    }
    if (adds || child->completion.writing != before)
        notice(watch, child);
}

static void take_event(void *context, void *directory, const char *name, uint32_t mask)
{
    struct watch *watch = context;
    if (!directory) {
        log_line(SEVERITY_INFO, "too much has changed at once; scanning the watched paths again");
        forget_events(&watch->root_nodes);
        watch->must_list_all = true;
    } else if (!name) {
        notice(watch, directory);
    } else if (!is_ignored(watch, name)) {
        take_child_event(watch, directory, name, mask);
    }
}

static void read_events(struct watch *watch)
{
    watch->events_read = clock_now();
    notifier_read(watch->notifier, take_event, watch);
    for (struct node *node; (node = TAILQ_FIRST(&watch->notices)); trim_backlog(watch)) {
        drop_notice(watch, node);
        examine(watch, node, ON_EVENT);
    }
}

/* Listings */

/* What the listing has not shown is looked for by its name, since it may only just have come. */
static void end_listing(struct watch *watch, struct node *node, int error)
{
    struct node *child;
    LIST_FOREACH (child, &node->directory->children, siblings) {
        if (!child->is_listed && !error)
            notice(watch, child);
        child->is_listed = false;
    }
    if (file_error(error) == FILE_WAS_REMOVED) {
        notice(watch, node);
        return;
    }
    if (error) {
        fail(watch, node, error);
    } else if (node->directory->error) {
        node->directory->error = 0;
        holds_release(watch->holds, &node->hold);
        keep_waiting(watch, node, node->directory->path, ON_CHECK);
    }
}

static void list_next(struct watch *watch)
{
    struct list_item item = lister_next(&watch->lister);
    if (!item.name) {
        end_listing(watch, item.owner, item.error);
    } else if (!is_ignored(watch, item.name)) {
        struct node *child = child_of(item.owner, item.name);
        child->is_listed = true;
        watch->rescan_names++;
        examine(watch, child, item.is_urgent ? ON_LISTING : ON_RESCAN);
        trim_backlog(watch);
    }
}

static void begin_rescan(struct watch *watch, bool is_for_window)
{
    enum occasion occasion = watch->must_list_all ? ON_LISTING : ON_RESCAN;
    watch->must_list_all = false;
    rescan_begin(&watch->rescan, is_for_window);
    watch->rescan_names = 0;
    watch->awaits_rescan[false] |= is_for_window;
    examine_roots(watch, occasion);
}

static void list_for_a_while(struct watch *watch)
{
    uint64_t now = clock_now();
    if (!rescan_is_running(&watch->rescan) && backlog_reopen(watch->backlog, watch->rescan_names))
        begin_rescan(watch, true);
    else if (now >= watch->rescan.due || watch->must_list_all)
        begin_rescan(watch, false);
    else if (now >= watch->roots_due)
        examine_roots(watch, ON_CHECK);

    for (uint64_t end = now + TIME_SLICE; lister_is_busy(&watch->lister) && now < end;
         now = clock_now())
        list_next(watch);
    if (rescan_is_running(&watch->rescan) && !lister_is_busy(&watch->lister)) {
        rescan_end(&watch->rescan);
        watch->awaits_rescan[false] = watch->awaits_rescan[true] = false;
    }
}

/* Yielding */

static void yield(struct watch *watch, struct node *node, const struct location *location,
                  const struct stat *status, bool has_priority)
{
    uint64_t turn = backlog_take_turn(watch->backlog, &node->place);
    holds_release(watch->holds, &node->hold);
    completion_forget_events(&node->completion);
    node->is_owed = node->has_failed = false;
    watch->blocked_until = 0;
    if (!location->name)
        return;
    node->was_yielded = true;

    struct local_file *file = sighting_describe(&node->seen, location->at, status);
    file->entry.ordered = true;
    file->entry.priority = has_priority;
    file->turn = turn;
    file->links_move = watch->removes_sent && file->version.links > 1;
    must_push(&watch->output, file);
}

/* Returns whether it may go. If it may not, it is set aside or has a new time to be due. */
static bool is_complete(struct watch *watch, struct node *node, const char *path)
{
    if (!S_ISREG(node->seen.mode))
        return true;
    struct verdict verdict =
        completion_check(&node->completion, &watch->checker, path, &node->seen.version);
    struct hold_reason reason = {.text = verdict.why};
    uint64_t next_poll = clock_now() + POLL_INTERVAL;
    if (file_error(verdict.error) == FILE_WAS_REMOVED)
        completion_restart(&node->completion);
    else if (verdict.error)
        fail(watch, node, verdict.error);
    else if (verdict.readiness == READY_UNKNOWN)
        set_aside(watch, node, reason, next_poll);
    else if (verdict.readiness == READY_SOON && verdict.why)
        explain(watch, node, reason, next_poll);
    return verdict.readiness == READY_NOW;
}

/* The node itself, unless a directory above it has yet to go. */
static struct node *first_owed(const struct watch *watch, struct node *node)
{
    for (struct node *above = node->parent; above; above = above->parent)
        if (above->is_owed && !is_set_aside(watch, above) &&
            !backlog_is_deferred(watch->backlog, &above->place))
            node = above;
    return node;
}

/* The first in line goes, unless a last look shows that it should not. */
static void serve(struct watch *watch, struct node *first, bool has_priority)
{
    struct node *node = first_owed(watch, first);
    struct location location = locate(node);
    struct stat status;
    int error = examine_at(watch, node, &location, &status, ON_CHECK);

    /* Unless the first has stayed the first, the node may have been freed. */
    if (error != FILE_HAS_GONE && backlog_first(watch->backlog, has_priority) == &first->place) {
        if (error)
            fail(watch, node, error);
        else if (node->completion.due <= watch->events_read &&
                 is_complete(watch, node, location.path))
            yield(watch, node, &location, &status, has_priority);
    }
    location_clear(&location);
}

/* When the first in this line may be served, as far as is known; NEVER if there is none. */
static uint64_t line_due(const struct watch *watch, bool has_priority)
{
    const struct node *first = (const struct node *)backlog_first(watch->backlog, has_priority);
    if (!first || lister_has_urgent(&watch->lister) || watch->awaits_rescan[has_priority])
        return NEVER;
    /* New files may have better luck than the last, and cannot try without those. */
    uint64_t unblocked = backlog_has_new(watch->backlog)
                             ? min64(watch->blocked_until, watch->blocked_at + FIRST_PAUSE)
                             : watch->blocked_until;
    return max64(first->completion.due, unblocked);
}

/* Returns whether it has stopped for want of room. */
static bool serve_line(struct watch *watch, bool has_priority, size_t room)
{
    size_t full = watch->output.count + room;
    for (uint64_t end = clock_now() + TIME_SLICE;
         line_due(watch, has_priority) <= watch->events_read && clock_now() < end;) {
        if (watch->output.count >= full)
            return true;
        serve(watch, (struct node *)backlog_first(watch->backlog, has_priority), has_priority);
    }
    return false;
}

/* A file that was set aside is back in line, unless it has a writer still. For a new one in line,
 * the reason has not come up again and so has passed. */
static void poll_held(struct watch *watch, struct node *node)
{
    if (is_in_line(watch, node)) {
        if (!backlog_turn(&node->place))
            holds_release(watch->holds, &node->hold);
        return;
    }
    struct location location = locate(node);
    struct stat status;
    bool has_writer = false;
    if (named_path_stat(location.at, &status) == 0 && S_ISREG(status.st_mode)) {
        struct file_version version = file_version_of(&status);
        struct verdict verdict =
            completion_check(&node->completion, &watch->checker, location.path, &version);
        has_writer = verdict.readiness == READY_UNKNOWN && !verdict.error;
        if (has_writer)
            explain(watch, node, (struct hold_reason){.text = verdict.why},
                    clock_now() + POLL_INTERVAL);
    }
    location_clear(&location);
    if (!has_writer)
        line_up(watch, node);
}

struct watch_result watch_scan(struct watch *watch, const size_t room[2])
{
    read_events(watch);
    list_for_a_while(watch);
    uint64_t end = clock_now() + TIME_SLICE;
    for (struct node *node;
         clock_now() < end && (node = holds_take_due(watch->holds, watch->events_read));)
        poll_held(watch, node);
    holds_log_lasting(watch->holds);

    struct watch_result result = {.due = min64(watch->roots_due, watch->rescan.due)};
    for (int priority = 1; priority >= 0; priority--) {
        result.wants_room[priority] = serve_line(watch, priority, room[priority]);
        if (!result.wants_room[priority])
            result.due = min64(result.due, line_due(watch, priority));
    }
    result.due = min64(result.due, holds_due(watch->holds));
    if (lister_is_busy(&watch->lister) || !TAILQ_EMPTY(&watch->notices))
        result.due = 0;
    result.files = watch->output;
    watch->output = (struct deque){0};
    return result;
}

/* Files that come back */

void watch_retry(struct watch *watch, const struct local_file *file)
{
    struct node *node = find_file(watch, file);
    if (!node || node->is_owed || backlog_turn(&node->place) != file->turn)
        return;
    node->is_owed = true;
    struct hold_reason reason = {.is_logged = true};
    switch (file->error) {
    case 0:
        line_up(watch, node);
        return;
    case FILE_WAS_WITHDRAWN:
        reason.text = "it does not read as its size and times say";
        if (node->pauses)
            break;
        node->pauses++;
        line_up(watch, node);
        return;
    case FILE_WAS_DEFERRED:
        holds_release(watch->holds, &node->hold);
        backlog_defer(watch->backlog, &node->place);
        return;
    case FILE_WAS_BLOCKED:
        watch->blocked_at = clock_now();
        watch->blocked_until = max64(watch->blocked_until, begin_pause(node));
        reason.text = "it has not reached its receivers, and goes again after a pause";
        explain(watch, node, reason, NEVER);
        line_up(watch, node);
        return;
    case FILE_HAS_WRITER:
    case FILE_WAS_CHANGED:
        sighting_note_rewrite(&node->seen);
        completion_suspect_writer(&node->completion);
        reason.text = "it has had a writer since it was sent";
        reason.is_logged = false;
        break;
    case FILE_WAS_NOT_STORED:
        reason.text = "a receiver could not store it, and it goes again after a pause";
        break;
    default:
        reason = (struct hold_reason){"it cannot be read", file->error, true};
    }
    set_aside(watch, node, reason,
              file->error == FILE_HAS_WRITER ? clock_now() : begin_pause(node));
}

void watch_resume(struct watch *watch)
{
    backlog_resume(watch->backlog);
}

void watch_list_held(const struct watch *watch, struct held_files *held)
{
    holds_list(watch->holds, held);
    const struct deque *deferred = backlog_deferred(watch->backlog);
    held->count += deferred->count;
    for (size_t i = 0; i < min64(deferred->count, MAX_HELD_LISTED); i++)
        holds_list_other(watch->holds, held, deque_at(deferred, i),
                         (struct hold_reason){.text = "an expected receiver is away"});
}

/* Beginning and end */

static void remove_root(struct watch *watch, struct node *node)
{
    forget(watch, node);
    LIST_REMOVE(node, siblings);
    free(node);
}

static bool is_same_root(const struct root *a, const struct root *b)
{
    return strcmp(a->path, b->path) == 0 && !a->name == !b->name;
}

void watch_set_roots(struct watch *watch, struct roots *roots)
{
    bool *is_known = must_allocate(roots->count * sizeof *is_known);
    for (struct node *next, *node = LIST_FIRST(&watch->root_nodes); node; node = next) {
        next = LIST_NEXT(node, siblings);
        size_t i = 0;
        while (i < roots->count && !is_same_root(&roots->items[i], node->root))
            i++;
        if (i < roots->count) {
            node->root = &roots->items[i];
            is_known[i] = true;
        } else {
            remove_root(watch, node);
        }
    }
    for (size_t i = roots->count; i-- > 0;)
        if (!is_known[i])
            add_node(&watch->root_nodes, "")->root = &roots->items[i];
    free(is_known);
    roots_free(watch->roots);
    watch->roots = roots;
    watch->must_list_all = true;
}

struct watch *watch_new(const struct settings *settings, struct roots *roots, size_t window)
{
    struct notifier *notifier = notifier_new();
    if (!notifier)
        return NULL;
    struct watch *watch = must_allocate(sizeof *watch);
    watch->removes_sent = settings_removes_sent(settings);
    watch->notifier = notifier;
    TAILQ_INIT(&watch->notices);
    lister_init(&watch->lister);
    watch->backlog = backlog_new(watch->removes_sent ? window : 0);
    watch->checker.bundles = settings->bundle;
    watch->holds = holds_new(path_of);
    watch_set_roots(watch, roots);
    return watch;
}

void watch_free(struct watch *watch)
{
    if (!watch)
        return;
    watch->is_ending = true;
    for (struct node *next, *node = LIST_FIRST(&watch->root_nodes); node; node = next) {
        next = LIST_NEXT(node, siblings);
        remove_root(watch, node);
    }
    deque_clear(&watch->output, local_file_free);
    holds_free(watch->holds);
    completion_checker_clear(&watch->checker);
    backlog_free(watch->backlog);
    notifier_free(watch->notifier);
    roots_free(watch->roots);
    free(watch);
}

int watch_descriptor(const struct watch *watch)
{
    return notifier_descriptor(watch->notifier);
}
