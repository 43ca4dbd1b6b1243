/* How an entry ends, on either side, and why. The numbers go on the wire: add only at the end. */
#ifndef PROTO_FATE_H
#define PROTO_FATE_H

#include <stdbool.h>
#include <stdint.h>

enum fate {
    FATE_RECEIVED,  /* verified, and durable under its name */
    FATE_IN_PLACE,  /* the same content was there, and is durable */
    FATE_KEPT,      /* the receiver has other content, and keeps that */
    FATE_REFUSED,   /* another try would end the same way */
    FATE_FAILED,    /* another try might not */
    FATE_MISSED,    /* it went off offer before the receiver had it */
    FATE_WITHDRAWN, /* the sender has a newer version, or none */
    FATE_SKIPPED,   /* the sender left it out, and was not asked to */
    FATE_PENDING,   /* it has not ended yet */
};

enum cause {
    CAUSE_NONE,

    /* The announcement */
    CAUSE_BAD_ENTRY,
    CAUSE_TOO_LARGE,
    CAUSE_LIMIT,
    CAUSE_UNTRUSTED,
    CAUSE_OLDER,

    /* The name */
    CAUSE_EXISTING,
    CAUSE_BAD_NAME,
    CAUSE_NAME_TAKEN,
    CAUSE_NAME_FOLDED,

    /* The content */
    CAUSE_UNANNOUNCED,
    CAUSE_INCOMPLETE,
    CAUSE_WRONG_DIGEST,
    CAUSE_BAD_CONTENT,

    /* The receiver's host */
    CAUSE_NO_SPACE,
    CAUSE_NO_PERMISSION,
    CAUSE_IO_ERROR,
    CAUSE_NO_RESOURCES,
    CAUSE_STORAGE,
    CAUSE_OUTPUT_CLOSED,
    CAUSE_CONTENT_ONLY,
    CAUSE_RECEIVER_STOPPED,

    /* The sender's host */
    CAUSE_SUPERSEDED,
    CAUSE_DELETED,
    CAUSE_UNSUPPORTED,
    CAUSE_CHANGED,
    CAUSE_UNREADABLE,
    CAUSE_UNSENDABLE,
    CAUSE_SENDER_STOPPED,
    CAUSE_RETIRED,

    /* The way between them */
    CAUSE_FIREWALL,
    CAUSE_UNREACHABLE,
    CAUSE_PORT_CLOSED,
    CAUSE_UNCONFIRMED,

    CAUSE_DEFERRED, /* at the sender's host */

    CAUSE_UNKNOWN, /* of a later release, or of one that gave none */
};

struct disposition {
    enum fate fate;
    enum cause cause;
};

static inline bool fate_is_delivered(enum fate fate)
{
    return fate == FATE_RECEIVED || fate == FATE_IN_PLACE;
}

/* Whether it spoils the exit status. What is kept, replaced, or of a kind that is never sent, is
 * counted and named, but is as the user has arranged it. */
bool disposition_is_failure(struct disposition disposition);

/* One word, or two, as in the log and the JSON reports. */
const char *fate_name(enum fate fate);

/* A clause that is true on either side. */
const char *cause_text(enum cause cause);

enum cause cause_from_wire(uint64_t number);
uint8_t cause_to_wire(enum cause cause);

/* For an error in storing a file. */
enum cause cause_from_errno(int error);

#endif
