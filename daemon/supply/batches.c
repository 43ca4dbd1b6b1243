/* Hands batches to the sender, one being prepared while the last is sent. */
#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/state.h"

enum {
    /* A file that never stops changing must not keep a carousel from completing its list. */
    MAX_VERSIONS = 4
};

/* Sources that go wrong */

static void send_again(struct supply *supply, const struct source *source)
{
    struct source *stale = source_from_error(source_spot(source), 0);
    stale->stamp = source->stamp;
    stale->versions = source->versions;
    STAILQ_INSERT_TAIL(&supply->stale, stale, link);
    supply_pump(supply);
}

static bool can_send_again(const struct supply *supply, const struct source *source)
{
    bool was_seen = source->stamp.links != 0;
    return supply->watches || (supply->is_carousel && supply->state != BATCH_ENDED && was_seen &&
                               source->versions < MAX_VERSIONS);
}

static void report(struct supply *supply, const struct source *source, int error)
{
    const char *label = source_label(source);
    const char *what = error == SOURCE_CHANGED ? "changed" : "removed or replaced";
    bool goes_again = error < 0 && can_send_again(supply, source);
    if (error < 0)
        log_file(goes_again ? SEVERITY_INFO : SEVERITY_ERROR, label,
                 "%s while it was being sent; withdrawn", what);
    else
        log_file(SEVERITY_ERROR, label, "cannot be read: %s", strerror(error));
    if (goes_again)
        send_again(supply, source);
    else
        supply->failed = true;
}

static void withdraw(struct supply *supply, struct source *source)
{
    source->abandoned = true;
    offers_remove(&supply->offers, source);
    sender_withdraw(supply->sender, source->entry.toi);
}

void supply_give_up(struct supply *supply, struct source *source, int error)
{
    if (source->abandoned)
        return;
    if (!supply->stopping)
        report(supply, source, error);
    withdraw(supply, source);
}

/* A bundle goes as a whole, so its other members need another way. */
static void displace(struct supply *supply, struct source *source)
{
    const struct source *member;
    STAILQ_FOREACH (member, &source->members, link)
        send_again(supply, member);
    withdraw(supply, source);
}

static void displace_rivals(struct supply *supply, const struct source *source)
{
    for (struct source *rival; (rival = offers_find_rival(&supply->offers, source));) {
        log_file(SEVERITY_INFO, source_label(rival), "has a later version; withdrawn");
        displace(supply, rival);
    }
}

static void displace_gone(struct supply *supply, const struct source *gone)
{
    struct source *carrier = offers_find_carrier(&supply->offers, gone);
    if (carrier) {
        log_file(SEVERITY_INFO, gone->file, "no longer there; withdrawn");
        displace(supply, carrier);
    }
}

/* What has lost its name to another must not take it back, or the two would take turns for ever. */
static void drop_superseded(struct supply *supply)
{
    struct source_list all = STAILQ_HEAD_INITIALIZER(all);
    STAILQ_CONCAT(&all, &supply->stale);
    for (struct source *stale; (stale = source_list_take(&all));) {
        if (offers_find_rival(&supply->offers, stale))
            source_free(stale);
        else
            STAILQ_INSERT_TAIL(&supply->stale, stale, link);
    }
}

/* Batches */

static void offer(struct supply *supply, struct source *source)
{
    const char *why = NULL;
    displace_rivals(supply, source);
    source->entry.toi = sender_add(supply->sender, &source->entry, source, &why);
    if (!source->entry.toi) {
        log_file(SEVERITY_ERROR, source_label(source), "cannot be sent: %s", why);
        supply->failed = true;
        supply_retire(supply, source, false);
        return;
    }
    if (supply->watches)
        offers_add(&supply->offers, source);
    if (source->entry.digest == DIGEST_FOLLOWS)
        supply_start_hash(supply, source);
}

static void await_next_batch(struct supply *supply)
{
    uint64_t delay = supply->batch.delay;
    supply->state = delay ? BATCH_WAITING : BATCH_DUE;
    if (delay)
        clock_wake_at(supply->stirring, clock_now() + delay);
}

static void hand_over(struct supply *supply)
{
    struct intake_batch *batch = &supply->batch;
    for (struct source *gone; (gone = source_list_take(&batch->gone)); source_free(gone))
        displace_gone(supply, gone);
    for (struct source *source; (source = source_list_take(&batch->sources));) {
        if (source->error) {
            report(supply, source, source->error);
            supply_retire(supply, source, false);
        } else {
            offer(supply, source);
        }
    }
    drop_superseded(supply);
    if (batch->last && STAILQ_EMPTY(&supply->stale)) {
        supply->state = BATCH_ENDED;
        sender_end_files(supply->sender);
    } else {
        await_next_batch(supply);
    }
}

static void run_batch(struct job *job)
{
    struct supply *supply = SUPPLY_OF(job, batch_job);
    intake_run(supply->intake, &supply->batch);
}

static void after_batch(struct job *job)
{
    struct supply *supply = SUPPLY_OF(job, batch_job);
    supply->state = BATCH_READY;
    supply_pump(supply);
}

static void start_batch(struct supply *supply)
{
    event_del(supply->stirring);
    intake_batch_init(&supply->batch);
    supply->batch.roots = supply->roots;
    supply->roots = NULL;
    STAILQ_CONCAT(&supply->batch.stale, &supply->stale);
    supply->state = BATCH_RUNNING;
    supply->batch_job = (struct job){.run = run_batch, .done = after_batch};
    worker_submit(supply->workers[THREAD_INTAKE], &supply->batch_job);
}

static bool can_hand_over(const struct supply *supply)
{
    return supply->state == BATCH_READY &&
           (STAILQ_EMPTY(&supply->batch.sources) || sender_wants_files(supply->sender));
}

static bool can_start_batch(const struct supply *supply)
{
    if (supply->state == BATCH_WAITING)
        return supply->roots || !STAILQ_EMPTY(&supply->stale);
    return supply->state == BATCH_DUE && intake_has_room(supply->intake);
}

static void advance(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    struct supply *supply = context;
    bool hands_over = can_hand_over(supply);
    if (hands_over)
        hand_over(supply);
    if (can_start_batch(supply))
        start_batch(supply);
    if (hands_over)
        supply_tell_host(supply);
}

/* The work is left to the event loop, since the caller may be in the middle of the sender. */
void supply_pump(struct supply *supply)
{
    if (supply->sender && !supply->stopping && (can_hand_over(supply) || can_start_batch(supply)))
        event_active(supply->turn, 0, 0);
}

static void on_stirring(evutil_socket_t fd, short what, void *context)
{
    struct supply *supply = context;
    supply->state = BATCH_DUE;
    advance(fd, what, supply);
}

void supply_prepare_batches(struct supply *supply, struct event_base *base)
{
    int fd = intake_descriptor(supply->intake);
    supply->turn = must_have(event_new(base, -1, 0, advance, supply));
    supply->stirring = must_have(event_new(base, fd, fd < 0 ? 0 : EV_READ, on_stirring, supply));
}

void supply_start(struct supply *supply, struct sender *sender)
{
    supply->sender = sender;
    start_batch(supply);
}
