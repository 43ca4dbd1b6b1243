#include "daemon/reloader.h"

#include <stdlib.h>

#include "daemon/log.h"
#include "daemon/worker.h"

struct reloader {
    struct job job;
    struct event_base *base;
    struct invocation invocation;
    reloader_done *done;
    void *context;
    struct worker *worker; /* from the first reload on */
    bool busy;
    bool again;

    /* The worker's while it is busy. */
    struct settings fresh;
    struct keys keys;
    bool is_sound;
};

static void read_files(struct job *job)
{
    struct reloader *reloader = (struct reloader *)job;
    const struct invocation *invocation = &reloader->invocation;
    char error[SETTINGS_ERROR_SIZE];
    reloader->is_sound = settings_load(&reloader->fresh, invocation->argc, invocation->argv, stdout,
                                       error) == SETTINGS_READY;
    if (reloader->is_sound)
        reloader->is_sound = keys_trust(&reloader->keys, &reloader->fresh.trust);
    else
        log_line(SEVERITY_ERROR, "%s", error);
}

static bool keep_fixed(struct reloader *reloader)
{
    char text[SETTINGS_ERROR_SIZE];
    if (!settings_keep_fixed(&reloader->fresh, reloader->invocation.settings, text)) {
        log_line(SEVERITY_ERROR, "%s", text);
        return false;
    }
    if (text[0])
        log_line(SEVERITY_WARNING, "only a restart can change %s", text);
    return true;
}

static void forget(struct reloader *reloader)
{
    settings_free(&reloader->fresh);
    keys_free(&reloader->keys);
    reloader->fresh = (struct settings){0};
    reloader->keys = (struct keys){0};
}

static void on_read(struct job *job)
{
    struct reloader *reloader = (struct reloader *)job;
    if (reloader->is_sound && keep_fixed(reloader))
        reloader->done(reloader->context, &reloader->fresh, &reloader->keys);
    else
        reloader->done(reloader->context, NULL, NULL);
    forget(reloader);
    reloader->busy = false;
    if (reloader->again)
        reloader_start(reloader);
}

void reloader_start(struct reloader *reloader)
{
    reloader->again = reloader->busy;
    if (reloader->busy)
        return;
    if (!reloader->worker)
        reloader->worker = worker_new(reloader->base, "reload");
    if (!reloader->worker) {
        log_line(SEVERITY_ERROR, "cannot start a thread to read the settings");
        reloader->done(reloader->context, NULL, NULL);
        return;
    }
    reloader->busy = true;
    worker_submit(reloader->worker, &reloader->job);
}

struct reloader *reloader_new(struct event_base *base, const struct invocation *invocation,
                              reloader_done *done, void *context)
{
    struct reloader *reloader = malloc(sizeof *reloader);
    if (reloader)
        *reloader = (struct reloader){
            {.run = read_files, .done = on_read}, base, *invocation, done, .context = context};
    return reloader;
}

void reloader_free(struct reloader *reloader)
{
    if (!reloader || !worker_abandon(reloader->worker))
        return;
    forget(reloader);
    free(reloader);
}
