/* When nothing arrives or a transfer stalls, says what this host can see of the cause. */
#ifndef DAEMON_STATUS_DIAGNOSIS_H
#define DAEMON_STATUS_DIAGNOSIS_H

#include "daemon/net/listener.h"
#include "daemon/status/view.h"

#define DIAGNOSIS_DELAY (10 * SECOND)

struct diagnosis;

/* Watches a receiver, and tells of each trouble once. It has no timer running while all is quiet.
 * While it lasts, the listener is part of the view. */
struct diagnosis *diagnosis_new(struct event_base *base, struct view *view,
                                const struct listener *listener);
void diagnosis_free(struct diagnosis *diagnosis);

/* Datagrams have come. It is cheap. */
void diagnosis_note_activity(struct diagnosis *diagnosis);

/* The last word of a receiver that no session has reached in time. */
void diagnosis_give_up(struct diagnosis *diagnosis);

/* For a sender that has run a while. It says nothing if all is well. */
void diagnosis_of_sender(const struct view *view, const struct link *link);

#endif
