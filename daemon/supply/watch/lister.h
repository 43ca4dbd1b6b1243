/* Reads directories a name at a time, so that a huge one does not keep events from being read. */
#ifndef DAEMON_SUPPLY_WATCH_LISTER_H
#define DAEMON_SUPPLY_WATCH_LISTER_H

#include <dirent.h>
#include <stdbool.h>
#include <sys/queue.h>

TAILQ_HEAD(list_requests, list_request);

/* Start it with the first two fields, and zeros. The rest is lister.c's to write. */
struct list_request {
    void *owner;
    const char *path; /* borrowed */

    struct list_requests *queue; /* that it waits in, or NULL */
    TAILQ_ENTRY(list_request) link;
};

/* lister.c's to write. */
struct lister {
    struct list_requests queues[2]; /* by urgency */
    struct list_request *current;   /* or NULL */
    bool is_urgent;
    DIR *stream;
};

struct list_item {
    void *owner;
    bool is_urgent;
    const char *name; /* good until the next call; NULL at the directory's end */
    int error;        /* an errno value, if that is why it has ended */
};

void lister_init(struct lister *lister);

/* Urgent directories go before the others. One that is being read is read once more. */
void lister_request(struct lister *lister, struct list_request *request, bool is_urgent);

/* Every request must have ended, or be cancelled, before its memory or the lister's goes. */
void lister_cancel(struct lister *lister, struct list_request *request);

bool lister_is_busy(const struct lister *lister);
bool lister_has_urgent(const struct lister *lister);

/* Only while it is busy. */
struct list_item lister_next(struct lister *lister);

#endif
