#include "daemon/supply/watch/lister.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

void lister_init(struct lister *lister)
{
    *lister = (struct lister){0};
    TAILQ_INIT(&lister->queues[false]);
    TAILQ_INIT(&lister->queues[true]);
}

static void dequeue(struct list_request *request)
{
    if (request->queue)
        TAILQ_REMOVE(request->queue, request, link);
    request->queue = NULL;
}

void lister_request(struct lister *lister, struct list_request *request, bool is_urgent)
{
    if (request->queue && !is_urgent)
        return;
    dequeue(request);
    request->queue = &lister->queues[is_urgent];
    TAILQ_INSERT_TAIL(request->queue, request, link);
}

static void end_current(struct lister *lister)
{
    if (lister->stream)
        closedir(lister->stream);
    lister->stream = NULL;
    lister->current = NULL;
}

void lister_cancel(struct lister *lister, struct list_request *request)
{
    dequeue(request);
    if (lister->current == request)
        end_current(lister);
}

bool lister_is_busy(const struct lister *lister)
{
    return lister->current || lister_has_urgent(lister) || !TAILQ_EMPTY(&lister->queues[false]);
}

bool lister_has_urgent(const struct lister *lister)
{
    return (lister->current && lister->is_urgent) || !TAILQ_EMPTY(&lister->queues[true]);
}

/* NULL at the end, with errno. */
static const char *read_name(DIR *stream)
{
    for (const struct dirent *item; errno = 0, (item = readdir(stream));)
        if (strcmp(item->d_name, ".") != 0 && strcmp(item->d_name, "..") != 0)
            return item->d_name;
    return NULL;
}

struct list_item lister_next(struct lister *lister)
{
    if (!lister->current) {
        lister->is_urgent = lister_has_urgent(lister);
        lister->current = TAILQ_FIRST(&lister->queues[lister->is_urgent]);
        assert(lister->current);
        dequeue(lister->current);
        lister->stream = opendir(lister->current->path);
    }
    const char *name = lister->stream ? read_name(lister->stream) : NULL;
    struct list_item item = {lister->current->owner, lister->is_urgent, name, name ? 0 : errno};
    if (!name)
        end_current(lister);
    return item;
}
