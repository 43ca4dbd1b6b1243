#include "daemon/status/progress.h"

#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/phrase.h"
#include "daemon/status/summary.h"

#define TERMINAL_PERIOD (SECOND / 4)
#define QUIET_PERIOD SECOND
#define LOG_PERIOD (5 * SECOND)

enum {
    USUAL_COLUMNS = 80
};

struct progress {
    struct view *view;
    struct manager *manager;
    struct event *timer;
    bool timer_is_set;
    bool on_terminal;
    bool told_why_it_goes_on;
    uint64_t last_logged; /* NEVER while there is nothing to log */
    char shown[HEADLINE_SIZE];
};

/* A line that wrapped could not be erased. No character is wider than it has bytes. */
static void show_on_terminal(const char *headline)
{
    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    char line[HEADLINE_SIZE];
    phrase_escape(line, min64(window.ws_col ? window.ws_col : USUAL_COLUMNS, sizeof line),
                  headline);
    if (tcgetpgrp(STDERR_FILENO) == getpgrp())
        log_footer(line);
    else
        log_footer("");
}

static void show_in_log(struct progress *progress, const char *headline, bool is_wanted)
{
    uint64_t now = clock_now();
    if (!is_wanted) {
        progress->last_logged = NEVER;
    } else if (progress->last_logged == NEVER) {
        progress->last_logged = now;
    } else if (now - progress->last_logged >= LOG_PERIOD) {
        log_line(SEVERITY_INFO, "%s", headline);
        progress->last_logged = now;
    }
}

void progress_show(struct progress *progress)
{
    /* Nothing tells us when an interface comes. */
    if (view_unusable_address(progress->view))
        progress_note_activity(progress);

    if (!progress->told_why_it_goes_on)
        progress->told_why_it_goes_on = summary_log_why_it_goes_on(progress->view);

    char headline[HEADLINE_SIZE];
    summary_headline(progress->view, headline);
    bool has_changed = strcmp(headline, progress->shown) != 0;
    if (has_changed) {
        memcpy(progress->shown, headline, sizeof headline);
        manager_tell_status(progress->manager, headline);
    }
    bool works_to_an_end = !view_is_endless(progress->view) && view_is_at_work(progress->view);
    if (!progress->on_terminal)
        show_in_log(progress, headline, works_to_an_end);
    else if (has_changed)
        show_on_terminal(headline);

    /* The next line of the log falls due by itself, as the rate falls to nothing. */
    if (works_to_an_end || (has_changed && view_totals(progress->view).busy))
        progress_note_activity(progress);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct progress *progress = context;
    progress->timer_is_set = false;
    progress_show(progress);
}

void progress_note_activity(struct progress *progress)
{
    if (progress->timer_is_set)
        return;
    progress->timer_is_set = true;
    view_sample(progress->view);
    clock_wake_at(progress->timer,
                  clock_now() + (progress->on_terminal ? TERMINAL_PERIOD : QUIET_PERIOD));
}

struct progress *progress_new(struct event_base *base, struct view *view, struct manager *manager)
{
    struct progress *progress = malloc(sizeof *progress);
    struct event *timer = progress ? evtimer_new(base, on_timer, progress) : NULL;
    if (!timer) {
        free(progress);
        return NULL;
    }
    const char *terminal = getenv("TERM");
    *progress = (struct progress){
        .view = view,
        .manager = manager,
        .timer = timer,
        .on_terminal = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0),
        .last_logged = NEVER,
    };
    return progress;
}

void progress_free(struct progress *progress)
{
    if (progress)
        event_free(progress->timer);
    free(progress);
}
