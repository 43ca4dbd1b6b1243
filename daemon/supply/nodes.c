#include "daemon/supply/nodes.h"

#include <stdlib.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/supply/memory.h"

static int compare_files(const void *a, const void *b)
{
    return strcmp(((const struct node *)a)->file, ((const struct node *)b)->file);
}

static int compare_descriptors(const void *a, const void *b)
{
    return ((const struct node *)a)->descriptor - ((const struct node *)b)->descriptor;
}

struct node *nodes_find_file(struct nodes *nodes, const char *file)
{
    return set_find(&nodes->by_file, &(struct node){.file = (char *)file});
}

struct node *nodes_find_descriptor(struct nodes *nodes, int descriptor)
{
    return set_find(&nodes->by_descriptor, &(struct node){.descriptor = descriptor});
}

struct spot node_spot(const struct node *node)
{
    return (struct spot){node->file, node->name ? node->name : ".", node->is_root};
}

void node_enqueue(struct node *node, struct queue *queue)
{
    if (node->queue == queue)
        return;
    if (node->queue)
        TAILQ_REMOVE(node->queue, node, turn);
    node->queue = queue;
    if (queue)
        TAILQ_INSERT_TAIL(queue, node, turn);
}

void node_postpone(struct nodes *nodes, struct node *node, uint64_t delay)
{
    node->due = clock_now() + delay;
    node_enqueue(node, &nodes->waiting);
}

struct node *node_add(struct nodes *nodes, struct family *family, const char *file)
{
    struct node *node = must_allocate(sizeof *node);
    node->file = must_have(strdup(file));
    node->descriptor = -1;
    LIST_INSERT_HEAD(family, node, siblings);
    set_add(&nodes->by_file, node);
    return node;
}

struct node *node_child(struct nodes *nodes, struct node *parent, const char *name)
{
    char *file = join_path(parent->file, name);
    struct node *child = nodes_find_file(nodes, file);
    if (!child) {
        child = node_add(nodes, &parent->children, file);
        child->name = parent->name ? join_path(parent->name, name) : must_have(strdup(name));
    }
    free(file);
    return child;
}

void node_drop_descriptor(struct nodes *nodes, struct node *node)
{
    set_remove(&nodes->by_descriptor, node);
    node->descriptor = -1;
    node->listed = false;
}

static void forget_family(struct nodes *nodes, struct family *family);

void node_vacate(struct nodes *nodes, struct node *node)
{
    forget_family(nodes, &node->children);
    if (node->descriptor >= 0) {
        inotify_rm_watch(nodes->fd, node->descriptor);
        node_drop_descriptor(nodes, node);
    }
    if (node->yielded && node->name) {
        struct source *gone = source_from_error(node_spot(node), SOURCE_REMOVED);
        STAILQ_INSERT_TAIL(&nodes->gone, gone, link);
    }
    node->yielded = node->listed = false;
}

void node_forget(struct nodes *nodes, struct node *node)
{
    node_vacate(nodes, node);
    node_enqueue(node, NULL);
    LIST_REMOVE(node, siblings);
    set_remove(&nodes->by_file, node);
    free(node->file);
    free(node->name);
    free(node);
}

static void forget_family(struct nodes *nodes, struct family *family)
{
    for (struct node *next, *node = LIST_FIRST(family); node; node = next) {
        next = LIST_NEXT(node, siblings);
        node_forget(nodes, node);
    }
}

void nodes_rescan(struct nodes *nodes, struct family *family)
{
    struct node *node;
    LIST_FOREACH (node, family, siblings) {
        node->listed = false;
        node->sighting = SIGHTING_FOUND;
        node_enqueue(node, &nodes->ready);
    }
}

void nodes_init(struct nodes *nodes, int fd)
{
    *nodes = (struct nodes){
        .fd = fd,
        .by_file.compare = compare_files,
        .by_descriptor.compare = compare_descriptors,
    };
    TAILQ_INIT(&nodes->ready);
    TAILQ_INIT(&nodes->waiting);
    STAILQ_INIT(&nodes->gone);
}

void nodes_clear(struct nodes *nodes)
{
    forget_family(nodes, &nodes->roots);
    source_list_free(&nodes->gone);
    close(nodes->fd);
}
