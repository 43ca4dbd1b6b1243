/*
 * What a running sender and a running receiver have in common: the event loop, signals, reloading,
 * the service manager, and every way of showing what goes on.
 */
#ifndef DAEMON_SERVICE_H
#define DAEMON_SERVICE_H

#include <event2/event.h>

#include "daemon/status/view.h"

/* The arguments are read again for a reload. The settings last as long as the process. */
struct invocation {
    int argc;
    char *const *argv;
    const struct settings *settings;
};

struct service_host {
    void *context;

    /* Copies what it needs. If it cannot take the settings it logs why, and changes nothing. */
    bool (*reload)(void *context, const struct settings *fresh);
};

struct service;

/* Logs why it returns NULL. */
struct service *service_new(const struct invocation *invocation, const struct service_host *host);

struct event_base *service_base(const struct service *service);

/* The host fills in its own part, and keeps that alive while service_run() runs. */
struct view *service_view(struct service *service);

/* Runs the loop until service_stop() or a signal, and writes the summary. Returns whether all was
 * done: a run with no end of its own has no better way to end than a signal. */
bool service_run(struct service *service);
void service_stop(struct service *service, bool done);

/* Something has happened that may show in the progress line. It is cheap. */
void service_stir(struct service *service);

/* Once the host has freed all its events: writes the JSON report with this result, and frees. */
void service_end(struct service *service, bool done);

/* Different in every run. */
uint64_t service_random(void);

#endif
