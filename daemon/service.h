/*
 * What a running sender and a running receiver have in common: the event loop, signals, reloading,
 * the service manager, and every way of showing what goes on.
 */
#ifndef DAEMON_SERVICE_H
#define DAEMON_SERVICE_H

#include <event2/event.h>

#include "daemon/reloader.h"
#include "daemon/status/view.h"

struct service;

struct service_host {
    void *context;

    /* Fills in its own part of the view, which must last until tear_down(). That follows whatever
     * the result. Logs why it fails. */
    bool (*set_up)(void *context, struct service *service, struct event_base *base,
                   struct view *view);

    /* Copies what it needs of the settings, and may swap the trusted keys for its own. */
    void (*reload)(void *context, const struct settings *fresh, struct keys *keys);

    /* The loop has ended. Completes the account, and the view's part of it. */
    void (*conclude)(void *context);

    /* Frees all the host's events. */
    void (*tear_down)(void *context);
};

/* Sets up, runs the loop until service_stop() or a signal, and writes the summary and the JSON
 * report. Returns whether all was done: a process with no end of its own has no better way to end
 * than a signal. */
bool service_main(const struct invocation *invocation, const struct service_host *host);

/* All was done if the host says so here, and the account agrees. */
void service_stop(struct service *service, bool done);

/* Something has happened that may show in the progress line. It is cheap. */
void service_note_activity(struct service *service);

/* Different in every process. */
uint64_t service_random(void);

#endif
