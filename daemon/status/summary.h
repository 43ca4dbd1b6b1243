/* A sender or receiver in words: one line for how it stands, and a few for how it went. */
#ifndef DAEMON_STATUS_SUMMARY_H
#define DAEMON_STATUS_SUMMARY_H

#include "daemon/status/view.h"

enum {
    HEADLINE_SIZE = 256
};

/* The text is escaped. It stays the same while nothing happens. */
void summary_headline(const struct view *view, char headline[HEADLINE_SIZE]);

/* For a sender that looks finished, and is not. Returns whether there was anything to say. */
bool summary_log_why_it_goes_on(const struct view *view);

/* `done` if the exit status will be 0. */
void summary_log(const struct view *view, bool done);

#endif
