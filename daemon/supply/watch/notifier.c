#include "daemon/supply/watch/notifier.h"

#include <assert.h>
#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "daemon/log.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"
#include "proto/base.h"

enum {
    EVENTS = IN_CREATE | IN_OPEN | IN_MODIFY | IN_CLOSE_WRITE | IN_ATTRIB | IN_MOVE | IN_DELETE |
             IN_ONLYDIR | IN_EXCL_UNLINK,
    MAX_READS = 64,
};

struct notifier {
    int fd;
    struct set subscriptions; /* by descriptor */
    bool warned_of_limit;
};

static int compare_descriptors(const void *a, const void *b)
{
    return ((const struct subscription *)a)->descriptor -
           ((const struct subscription *)b)->descriptor;
}

static struct subscription *find(const struct notifier *notifier, int descriptor)
{
    return set_find(&notifier->subscriptions, &(struct subscription){.descriptor = descriptor});
}

static void end(struct notifier *notifier, struct subscription *subscription)
{
    set_remove(&notifier->subscriptions, subscription);
    subscription->descriptor = 0;
}

struct notifier *notifier_new(void)
{
    int fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (fd < 0) {
        log_line(SEVERITY_ERROR, "cannot watch: %s; see fs.inotify.max_user_instances",
                 strerror(errno));
        return NULL;
    }
    struct notifier *notifier = must_allocate(sizeof *notifier);
    *notifier = (struct notifier){fd, .subscriptions.compare = compare_descriptors};
    return notifier;
}

void notifier_free(struct notifier *notifier)
{
    assert(!notifier->subscriptions.root);
    close(notifier->fd);
    free(notifier);
}

int notifier_descriptor(const struct notifier *notifier)
{
    return notifier->fd;
}

bool notifier_subscribe(struct notifier *notifier, struct subscription *subscription,
                        const char *path, bool follow)
{
    if (subscription->descriptor)
        return false;
    bool is_new = !subscription->was_tried;
    subscription->was_tried = true;
    int descriptor = inotify_add_watch(notifier->fd, path, EVENTS | (follow ? 0 : IN_DONT_FOLLOW));
    if (descriptor < 0 && errno == ENOSPC && !notifier->warned_of_limit) {
        notifier->warned_of_limit = true;
        log_file(SEVERITY_WARNING, path,
                 "past the limit fs.inotify.max_user_watches; only rescans will find its files");
    }
    struct subscription *other = find(notifier, descriptor);
    if (descriptor < 0 || (other && !is_new))
        return false;
    if (other)
        end(notifier, other);
    subscription->descriptor = descriptor;
    set_add(&notifier->subscriptions, subscription);
    return true;
}

void notifier_unsubscribe(struct notifier *notifier, struct subscription *subscription)
{
    if (!subscription->descriptor)
        return;
    inotify_rm_watch(notifier->fd, subscription->descriptor);
    end(notifier, subscription);
}

static void pass_on(struct notifier *notifier, const struct inotify_event *event,
                    notifier_callback *callback, void *context)
{
    struct subscription *subscription = find(notifier, event->wd);
    if (event->mask & IN_Q_OVERFLOW) {
        callback(context, NULL, NULL, event->mask);
    } else if (subscription && event->mask & IN_IGNORED) {
        end(notifier, subscription);
        callback(context, subscription->owner, NULL, event->mask);
    } else if (subscription && event->len) {
        callback(context, subscription->owner, event->name, event->mask);
    }
}

void notifier_read(struct notifier *notifier, notifier_callback *callback, void *context)
{
    alignas(struct inotify_event) char buffer[16 * KIB];
    ssize_t size;
    for (int i = 0; i < MAX_READS && (size = read(notifier->fd, buffer, sizeof buffer)) > 0; i++) {
        for (const char *at = buffer; at < buffer + size;) {
            const struct inotify_event *event = (const void *)at;
            pass_on(notifier, event, callback, context);
            at += sizeof *event + event->len;
        }
    }
}
