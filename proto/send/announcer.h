/*
 * Tells receivers what the objects are. Neighbouring objects share an announcement, which goes out
 * before their data, again when it changes, now and then while they are sent, and on request.
 */
#ifndef PROTO_SEND_ANNOUNCER_H
#define PROTO_SEND_ANNOUNCER_H

#include "proto/feedback.h"
#include "proto/send/instance.h"
#include "proto/send/object.h"
#include "proto/sender.h"

struct announcer {
    const struct sender_config *config;
    const struct deque *objects;
    struct press press;
    uint64_t began;
    double loss;
    uint32_t burst;

    struct deque announcements;
    struct deque queue;
    uint64_t first_toi;
    uint64_t announced_toi; /* those below belong to an announcement */
    uint64_t end_toi;       /* 0 while more objects may come */

    uint64_t reminded_at;
    uint64_t reminded_sequence;
};

bool announcer_init(struct announcer *announcer, const struct sender_config *config,
                    const struct deque *objects, const struct packet *header, size_t room,
                    uint64_t first_toi, uint64_t now);
void announcer_clear(struct announcer *announcer);

/* A round of these objects is about to begin. */
void announcer_begin(struct announcer *announcer, struct interval tois);

/* The object's entry has changed. */
void announcer_update(struct announcer *announcer, uint64_t toi);
void announcer_set_end(struct announcer *announcer, uint64_t end_toi);

/* The object has left the list of objects. */
void announcer_forget(struct announcer *announcer, uint64_t toi);

/* For those who join late: repeats the announcement of the object that is being sent, if due. */
void announcer_remind(struct announcer *announcer, uint64_t toi, uint64_t now, uint64_t sequence);

/* Answers a need for entries or pieces, stated as of this sequence number. */
void announcer_request(struct announcer *announcer, const struct need *need, uint64_t sequence);

static inline bool announcer_is_busy(const struct announcer *announcer)
{
    return announcer->queue.count > 0;
}

/* Writes the next packet of a busy announcer, all but its CRC. Fails for want of memory. */
bool announcer_write(struct announcer *announcer, struct writer *writer, uint64_t now,
                     uint64_t sequence);

#endif
