#include "daemon/status/notices.h"

#include <inttypes.h>

#include "daemon/log.h"
#include "daemon/net/address.h"

static struct phrase host_of(const struct notice *notice)
{
    return notice->address ? address_host_text(notice->address) : (struct phrase){"a sender"};
}

static void log_session(enum severity severity, const struct notice *notice, const char *what)
{
    const char *colon = notice->why ? ": " : "";
    const char *why = notice->why ? notice->why : "";
    if (notice->tsi == 0 && notice->kind == NOTICE_SESSION_REFUSED)
        log_line(severity, "packets from %s %s%s%s", host_of(notice).text, what, colon, why);
    else
        log_line(severity, "session %" PRIu64 " from %s %s%s%s", notice->tsi, host_of(notice).text,
                 what, colon, why);
}

static void log_receiver(enum severity severity, const struct notice *notice, const char *what)
{
    log_line(severity, "receiver %s (%s) %s%s%s", notice->receiver, host_of(notice).text, what,
             notice->why ? ": " : "", notice->why ? notice->why : "");
}

static void log_incomplete(const struct notice *notice)
{
    if (notice->why)
        log_file(SEVERITY_ERROR, notice->name, "incomplete: %s", notice->why);
    else
        log_loss(notice->name, "incomplete: %" PRIu64 " of %s lack%s %s", notice->count,
                 phrase_count(notice->total, "block").text, notice->count == 1 ? "s" : "",
                 phrase_count(notice->symbols, "symbol").text);
    if (notice->why_not_fetched)
        log_file(SEVERITY_WARNING, notice->name, "cannot fetch from the repair URL: %s",
                 notice->why_not_fetched);
}

static void log_withdrawn(const struct notice *notice)
{
    enum cause cause = notice->disposition.cause;
    log_file(disposition_is_failure(notice->disposition) ? SEVERITY_WARNING : SEVERITY_INFO,
             notice->name, "withdrawn by its sender%s%s", cause ? ": " : "", cause_text(cause));
}

static void log_waiting(const struct notice *notice)
{
    struct phrase files = phrase_count(notice->count, "later file");
    if (*notice->name)
        log_file(SEVERITY_WARNING, notice->name, "makes no progress, and holds up %s", files.text);
    else
        log_line(SEVERITY_WARNING, "an announcement from %s has not come, and holds up %s",
                 host_of(notice).text, files.text);
}

static void log_undelivered(const struct notice *notice)
{
    enum fate fate = notice->disposition.fate;
    const char *why = cause_text(notice->disposition.cause);
    if (!notice->receiver)
        log_file(SEVERITY_ERROR, notice->name, "not sent: %s", why);
    else
        log_file(fate == FATE_KEPT || fate == FATE_PENDING ? SEVERITY_WARNING : SEVERITY_ERROR,
                 notice->name, "%s at %s (%s): %s",
                 fate == FATE_PENDING ? "not yet stored" : fate_name(fate), notice->receiver,
                 host_of(notice).text, why);
}

static void log_rate_limited(const struct notice *notice)
{
    log_line(SEVERITY_INFO, "receiver %s (%s) limits the rate to %s: %s%s", notice->receiver,
             host_of(notice).text, phrase_rate(notice->total).text, notice->why,
             notice->count ? "; others allow no more" : "");
}

static void log_at_sender(const struct notice *notice)
{
    switch (notice->kind) {
    case NOTICE_FILE_UNDELIVERED:
        log_undelivered(notice);
        break;
    case NOTICE_RECEIVER_JOINED:
        log_receiver(SEVERITY_DEBUG, notice, "joined");
        break;
    case NOTICE_RECEIVER_COMPLETE:
        log_receiver(SEVERITY_DEBUG, notice, "has every file");
        break;
    case NOTICE_RECEIVER_FAILED:
        log_receiver(SEVERITY_WARNING, notice, "failed");
        break;
    case NOTICE_PACKETS_REPEAT:
        log_file(SEVERITY_WARNING, notice->name,
                 "this code has too few repair symbols for --loss, so each packet goes %" PRIu64
                 " times",
                 notice->count);
        break;
    case NOTICE_REPAIR_EXHAUSTED:
        log_file(SEVERITY_WARNING, notice->name,
                 "%s (%s) asks for more repair than max-repair allows, and does not get it",
                 notice->receiver, host_of(notice).text);
        break;
    case NOTICE_OFFER_FULL:
        log_line(SEVERITY_WARNING,
                 "%s are on offer for expected receivers that are away; the others will be offered "
                 "when those are back",
                 phrase_count(notice->count, "file").text);
        break;
    case NOTICE_OFFERING_AGAIN:
        log_line(SEVERITY_INFO, "an expected receiver is back; offering again what it has missed");
        break;
    case NOTICE_RATE_LIMITED:
        log_rate_limited(notice);
        break;
    case NOTICE_INP_RAISED:
        log_line(SEVERITY_INFO, "receivers report longer bursts of loss; --inp is now %" PRIu64,
                 notice->count);
        break;
    default:
        break;
    }
}

void notices_log(void *context, const struct notice *notice)
{
    (void)context;
    switch (notice->kind) {
    case NOTICE_SESSION_BEGAN:
        log_session(SEVERITY_INFO, notice, "began");
        break;
    case NOTICE_SESSION_ENDED:
        log_session(SEVERITY_INFO, notice, "ended");
        break;
    case NOTICE_SESSION_REFUSED:
        log_session(SEVERITY_WARNING, notice, "refused");
        break;
    case NOTICE_SESSION_CUT_SHORT:
        log_session(SEVERITY_WARNING, notice,
                    "is incomplete: its sender has not said that this was all");
        break;
    case NOTICE_SESSION_FINISHED_BEFORE:
        log_session(SEVERITY_INFO, notice,
                    "is one that this host has just finished; waiting for the next (--session "
                    "takes it again)");
        break;
    case NOTICE_FDT_REFUSED:
        log_session(SEVERITY_WARNING, notice, "had an announcement refused");
        break;
    case NOTICE_FILE_REFUSED:
        log_file(SEVERITY_ERROR, notice->name, "refused: %s", notice->why);
        break;
    case NOTICE_FILE_WITHDRAWN:
        log_withdrawn(notice);
        break;
    case NOTICE_FILE_CORRUPT:
        log_file(SEVERITY_WARNING, notice->name,
                 "the digest is wrong; what is suspect will be received again");
        break;
    case NOTICE_FILE_INCOMPLETE:
        log_incomplete(notice);
        break;
    case NOTICE_FILES_WAITING:
        log_waiting(notice);
        break;
    case NOTICE_FILE_OVERTAKEN:
        log_file(SEVERITY_WARNING, notice->name, "later files no longer wait for it: %s",
                 notice->why);
        break;
    case NOTICE_FILE_MISSED:
        log_loss(notice->name, "missed: %s has sent it, and it never arrived",
                 host_of(notice).text);
        break;
    case NOTICE_FILES_SKIPPED:
        log_line(SEVERITY_WARNING,
                 "%s has skipped %s of a kind that is not sent; its log has the names",
                 host_of(notice).text, phrase_count(notice->count, "file").text);
        break;
    case NOTICE_FILES_MISSED:
        log_line(SEVERITY_WARNING, "missed the announcement of %s from %s, now off offer",
                 phrase_count(notice->count, "file").text, host_of(notice).text);
        break;
    case NOTICE_FILE_UNDELIVERED:
    case NOTICE_RECEIVER_JOINED:
    case NOTICE_RECEIVER_COMPLETE:
    case NOTICE_RECEIVER_FAILED:
    case NOTICE_PACKETS_REPEAT:
    case NOTICE_REPAIR_EXHAUSTED:
    case NOTICE_OFFER_FULL:
    case NOTICE_OFFERING_AGAIN:
    case NOTICE_RATE_LIMITED:
    case NOTICE_INP_RAISED:
        log_at_sender(notice);
        break;
    }
}
