#include "daemon/playback.h"

#include "daemon/clock.h"
#include "daemon/net/capture.h"

bool playback_open(struct playback *playback, struct view *view)
{
    *playback = (struct playback){HAVE_PCAP ? capture_open(view->settings) : NULL, view};
    view->capture_time = 1;
    return playback->capture != NULL;
}

void playback_close(struct playback *playback)
{
    if (HAVE_PCAP)
        capture_close(playback->capture);
    playback->capture = NULL;
}

/* From its end on, the capture's clock runs as the real one does. */
static void end(struct playback *playback, struct receiver *receiver)
{
    struct view *view = playback->view;
    playback_close(playback);
    view->clock_offset = view->capture_time - clock_now();
    view->capture_time = 0;
    receiver_end_input(receiver);
}

void playback_step(struct playback *playback, struct receiver *receiver)
{
    struct datagram datagram;
    enum capture_result result =
        HAVE_PCAP ? capture_next(playback->capture, &datagram) : CAPTURE_ENDED;
    if (result == CAPTURE_ENDED) {
        end(playback, receiver);
    } else if (result == CAPTURE_DATAGRAM) {
        playback->view->capture_time = datagram.arrival;
        receiver_input(receiver, datagram.arrival, &datagram.from, datagram.data, datagram.size);
        receiver_tick(receiver, datagram.arrival);
    }
}
