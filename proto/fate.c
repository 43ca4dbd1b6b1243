#include "proto/fate.h"

#include <errno.h>

static const char *const fate_names[] = {
    [FATE_RECEIVED] = "received",   [FATE_IN_PLACE] = "in place", [FATE_KEPT] = "kept",
    [FATE_REFUSED] = "refused",     [FATE_FAILED] = "failed",     [FATE_MISSED] = "missed",
    [FATE_WITHDRAWN] = "withdrawn", [FATE_SKIPPED] = "skipped",   [FATE_PENDING] = "pending",
};

static const char *const cause_texts[] = {
    [CAUSE_NONE] = "",
    [CAUSE_BAD_ENTRY] = "the receiver cannot use what was announced",
    [CAUSE_TOO_LARGE] = "it is larger than max-file-size",
    [CAUSE_LIMIT] = "it exceeds one of the receiver's limits",
    [CAUSE_UNTRUSTED] = "the receiver does not trust the sender",
    [CAUSE_OLDER] = "the receiver has had a newer version",
    [CAUSE_EXISTING] = "the receiver has other content, and --existing keeps it",
    [CAUSE_BAD_NAME] = "the receiver does not allow its name",
    [CAUSE_NAME_TAKEN] = "something of another type is in its way",
    [CAUSE_NAME_FOLDED] = "the receiver's file system takes its name for that of another file",
    [CAUSE_UNANNOUNCED] = "its announcement never arrived",
    [CAUSE_INCOMPLETE] = "too few of its packets arrived",
    [CAUSE_WRONG_DIGEST] = "what arrived does not match its digest",
    [CAUSE_BAD_CONTENT] = "its content cannot be unpacked",
    [CAUSE_NO_SPACE] = "the receiver has no space left",
    [CAUSE_NO_PERMISSION] = "the receiver has no permission to write it",
    [CAUSE_IO_ERROR] = "the receiver's disk has reported an input/output error",
    [CAUSE_NO_RESOURCES] = "the receiver is out of memory or file descriptors",
    [CAUSE_STORAGE] = "the receiver cannot store it",
    [CAUSE_OUTPUT_CLOSED] = "the program that reads the receiver's output has quit",
    [CAUSE_RECEIVER_STOPPED] = "the receiver was stopped",
    [CAUSE_SUPERSEDED] = "the sender has a later version",
    [CAUSE_DELETED] = "it has left the sender's directory",
    [CAUSE_UNSUPPORTED] = "it is of a kind that is not sent",
    [CAUSE_CHANGED] = "it changed while it was being sent",
    [CAUSE_UNREADABLE] = "the sender cannot read it",
    [CAUSE_UNSENDABLE] = "the sender cannot encode it",
    [CAUSE_SENDER_STOPPED] = "the sender was stopped",
    [CAUSE_RETIRED] = "others have it, and it is off offer",
    [CAUSE_FIREWALL] = "a firewall refused its packets",
    [CAUSE_UNREACHABLE] = "the receiver's host is unreachable",
    [CAUSE_PORT_CLOSED] = "nothing listens at the receiver's port",
    [CAUSE_UNCONFIRMED] = "the receiver has not confirmed it",
    [CAUSE_CONTENT_ONLY] = "the receiver writes to standard output, which takes only content",
    [CAUSE_DEFERRED] = "the sender will offer it again",
    [CAUSE_UNKNOWN] = "the other side's log has the cause",
};

bool disposition_is_failure(struct disposition disposition)
{
    enum cause cause = disposition.cause;
    return !fate_is_delivered(disposition.fate) && disposition.fate != FATE_KEPT &&
           cause != CAUSE_SUPERSEDED && cause != CAUSE_DELETED && cause != CAUSE_UNSUPPORTED &&
           cause != CAUSE_DEFERRED;
}

const char *fate_name(enum fate fate)
{
    return fate_names[fate];
}

const char *cause_text(enum cause cause)
{
    return cause_texts[cause];
}

enum cause cause_from_wire(uint64_t number)
{
    return number < CAUSE_UNKNOWN ? (enum cause)number : CAUSE_UNKNOWN;
}

uint8_t cause_to_wire(enum cause cause)
{
    return cause < CAUSE_UNKNOWN ? (uint8_t)cause : UINT8_MAX;
}

enum cause cause_from_errno(int error)
{
    switch (error) {
    case ENOSPC:
    case EDQUOT:
        return CAUSE_NO_SPACE;
    case EACCES:
    case EPERM:
    case EROFS:
        return CAUSE_NO_PERMISSION;
    case EIO:
        return CAUSE_IO_ERROR;
    case ENOMEM:
    case EMFILE:
    case ENFILE:
        return CAUSE_NO_RESOURCES;
    case ENAMETOOLONG:
    case EILSEQ:
        return CAUSE_BAD_NAME;
    case EPIPE:
        return CAUSE_OUTPUT_CLOSED;
    default:
        return CAUSE_STORAGE;
    }
}
