/* What a watch remembers: a tree of names, each of which may be in line to be looked at. */
#ifndef DAEMON_SUPPLY_NODES_H
#define DAEMON_SUPPLY_NODES_H

#include "daemon/supply/set.h"
#include "daemon/supply/settle.h"
#include "daemon/supply/source.h"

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
    mode_t mode;
    enum sighting sighting;

    int descriptor; /* inotify's, or -1 */
    bool listed;

    struct queue *queue;
    TAILQ_ENTRY(node) turn;
    uint64_t due;
};

struct nodes {
    int fd; /* inotify's */
    struct family roots;
    struct set by_file;
    struct set by_descriptor;
    struct queue ready;
    struct queue waiting;
    struct source_list gone;
};

/* Takes over the descriptor. */
void nodes_init(struct nodes *nodes, int fd);
void nodes_clear(struct nodes *nodes);

struct node *nodes_find_file(struct nodes *nodes, const char *file);
struct node *nodes_find_descriptor(struct nodes *nodes, int descriptor);

/* Makes the whole family ready, with its directories to be listed again. */
void nodes_rescan(struct nodes *nodes, struct family *family);

struct node *node_add(struct nodes *nodes, struct family *family, const char *file);

/* Adds the child if it is new. */
struct node *node_child(struct nodes *nodes, struct node *parent, const char *name);

struct spot node_spot(const struct node *node);

/* A node is in one queue at most; NULL takes it out. */
void node_enqueue(struct node *node, struct queue *queue);
void node_postpone(struct nodes *nodes, struct node *node, uint64_t delay);

void node_drop_descriptor(struct nodes *nodes, struct node *node);

/* What was under this name has gone. To forget a node also frees it. */
void node_vacate(struct nodes *nodes, struct node *node);
void node_forget(struct nodes *nodes, struct node *node);

#endif
