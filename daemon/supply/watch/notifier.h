/* inotify, for directories. */
#ifndef DAEMON_SUPPLY_WATCH_NOTIFIER_H
#define DAEMON_SUPPLY_WATCH_NOTIFIER_H

#include <stdbool.h>
#include <stdint.h>

/* Start it with the owner, and zeros. The rest is notifier.c's to write. */
struct subscription {
    void *owner;
    int descriptor; /* 0 while inotify does not report on it */
    bool was_tried;
};

struct notifier;

/* Logs why it returns NULL. All must have unsubscribed before it is freed. */
struct notifier *notifier_new(void);
void notifier_free(struct notifier *notifier);

/* Readable when there are events. */
int notifier_descriptor(const struct notifier *notifier);

/* Returns whether events begin with this call, so that what came before has to be listed. A
 * directory that has two paths, since it has moved or is mounted twice, reports to the newer. */
bool notifier_subscribe(struct notifier *notifier, struct subscription *subscription,
                        const char *path, bool follow);
void notifier_unsubscribe(struct notifier *notifier, struct subscription *subscription);

/* The name is NULL if the subscription has ended, and the owner too if events were lost. */
typedef void notifier_callback(void *context, void *owner, const char *name, uint32_t mask);

/* Does not wait, and does not go on for ever if events keep coming. */
void notifier_read(struct notifier *notifier, notifier_callback *callback, void *context);

#endif
