/* A capture in place of the network. It sets the protocol's clock as it goes. */
#ifndef DAEMON_PLAYBACK_H
#define DAEMON_PLAYBACK_H

#include "daemon/status/view.h"

/* All zeros is one that has ended. */
struct playback {
    struct capture *capture; /* until its end */
    struct view *view;
};

/* Opens the capture that the view's settings name, or says why it cannot. */
bool playback_open(struct playback *playback, struct view *view);
void playback_close(struct playback *playback);

/* Gives the receiver the next frame, or the end of its input. */
void playback_step(struct playback *playback, struct receiver *receiver);

#endif
