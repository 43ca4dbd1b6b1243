#include "proto/send/announcer.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/send/outage.h"

#define RENEWAL (FDT_LIFETIME / 2)
#define MIN_REMINDER (50 * MILLISECOND)
#define MAX_REMINDER (2 * SECOND)

enum {
    MAX_ENTRIES = 512,
    MAX_NAME_BYTES = 128 * 1024, /* so that the XML stays well below a receiver's limit */
    MAX_ANSWERS = 1024,          /* for one instance and each expected receiver */

    /* Datagrams between reminders for each of theirs: as a rule, and on a slow link. */
    REMINDER_SPACING = 400,
    SLOW_REMINDER_SPACING = 20,
};

struct announcement {
    struct interval tois;
    struct encoded_fdt instance;
    uint64_t made_at;
    bool stale;       /* the instance is to be made anew when its turn comes */
    bool in_full;     /* and the count of packets to be worked out */
    uint32_t owed;    /* packets */
    uint64_t ended;   /* the sequence number of its last packet */
    uint64_t answers; /* the times that this instance was sent on demand */
    bool is_news;     /* it is to be repeated, once its packets have gone */
    uint32_t repeats; /* that wait for their time */
};

struct repeat {
    struct announcement *announcement;
    uint64_t due;
};

struct announcer {
    const struct catalog *catalog;
    struct fdt_encoder *encoder;

    struct deque announcements; /* in the order of their TOIs */
    struct deque queue;         /* those with packets to send */
    struct deque repeats;       /* the earliest first */
    uint64_t announced_toi;     /* those below belong to an announcement */
    uint64_t end_toi;           /* 0 while more objects may come */
    uint64_t skipped;

    /* Of the latest packet. */
    uint64_t sent_at;
    uint64_t sent_sequence;
};

struct announcer *announcer_new(const struct catalog *catalog, struct fdt_encoder *encoder)
{
    struct announcer *announcer = malloc(sizeof *announcer);
    if (announcer)
        *announcer = (struct announcer){catalog, encoder, .announced_toi = catalog->first_toi};
    return announcer;
}

static void remove_at(struct announcer *announcer, size_t index)
{
    struct announcement *announcement = deque_remove(&announcer->announcements, index);
    for (size_t i = announcer->repeats.count; announcement->repeats && i-- > 0;) {
        if (((struct repeat *)deque_at(&announcer->repeats, i))->announcement == announcement) {
            free(deque_remove(&announcer->repeats, i));
            announcement->repeats--;
        }
    }
    fdt_encoder_discard(announcer->encoder, &announcement->instance);
    free(announcement);
}

void announcer_free(struct announcer *announcer)
{
    if (!announcer)
        return;
    deque_clear(&announcer->repeats, free);
    while (announcer->announcements.count)
        remove_at(announcer, 0);
    deque_clear(&announcer->announcements, NULL);
    deque_clear(&announcer->queue, NULL);
    free(announcer);
}

static bool is_queued(const struct announcement *announcement)
{
    return announcement->in_full || announcement->owed;
}

static void send_in_full(struct announcer *announcer, struct announcement *announcement)
{
    if (is_queued(announcement) || deque_push(&announcer->queue, announcement))
        announcement->in_full = true;
}

static void send_news(struct announcer *announcer, struct announcement *announcement)
{
    send_in_full(announcer, announcement);
    announcement->is_news = announcer->catalog->config->outage;
}

static void send_some(struct announcer *announcer, struct announcement *announcement,
                      uint32_t count)
{
    assert(count);
    if (is_queued(announcement) || deque_push(&announcer->queue, announcement))
        announcement->owed = (uint32_t)max64(announcement->owed, count);
}

/* It ends with the first object whose digest is to follow, so that it changes but once. Objects
 * with priority have announcements of their own, which go when they do. */
static bool add_announcement(struct announcer *announcer)
{
    struct announcement *announcement = calloc(1, sizeof *announcement);
    if (!announcement || !deque_push(&announcer->announcements, announcement)) {
        free(announcement);
        return false;
    }
    announcement->tois.first = announcer->announced_toi;
    announcement->stale = true;

    size_t name_bytes = 0;
    const struct object *first = catalog_from(announcer->catalog, announcer->announced_toi);
    for (size_t count = 0; count < MAX_ENTRIES && name_bytes < MAX_NAME_BYTES; count++) {
        const struct object *object = catalog_from(announcer->catalog, announcer->announced_toi);
        if (!object || object->entry.priority != first->entry.priority)
            break;
        const struct entry *entry = &object->entry;
        announcer->announced_toi = object->tois.end;
        name_bytes += strlen(entry->path) + (entry->target ? strlen(entry->target) : 0);
        if (entry->digest == DIGEST_FOLLOWS)
            break;
    }
    announcement->tois.end = announcer->announced_toi;
    return true;
}

/* An announcement goes with the first of its objects that will have all its rounds. */
static const struct object *leader_of(const struct catalog *catalog, struct interval tois)
{
    const struct object *first = catalog_from(catalog, tois.first);
    for (const struct object *object = first; object && object->tois.first < tois.end;
         object = catalog_from(catalog, object->tois.end))
        if (!object->entry.withdrawn)
            return object;
    return first;
}

void announcer_begin(struct announcer *announcer, struct interval tois)
{
    while (announcer->announced_toi < tois.end && add_announcement(announcer))
        continue;

    for (size_t i = deque_search(&announcer->announcements, tois.first);; i++) {
        struct announcement *announcement = deque_at(&announcer->announcements, i);
        if (!announcement || announcement->tois.first >= tois.end)
            return;
        const struct object *leader = leader_of(announcer->catalog, announcement->tois);
        if (leader && leader->tois.first >= tois.first)
            send_news(announcer, announcement);
    }
}

static void renew(struct announcer *announcer, struct announcement *announcement)
{
    announcement->stale = true;
    send_news(announcer, announcement);
}

void announcer_update(struct announcer *announcer, uint64_t toi)
{
    struct announcement *announcement = deque_find(&announcer->announcements, toi);
    if (announcement)
        renew(announcer, announcement);
}

static struct announcement *last_announcement(const struct announcer *announcer)
{
    return deque_at(&announcer->announcements, announcer->announcements.count - 1);
}

void announcer_end(struct announcer *announcer, uint64_t skipped)
{
    announcer->skipped = skipped;
    announcer->end_toi = announcer->catalog->next_toi;
    if (announcer->announced_toi == announcer->end_toi &&
        (announcer->announcements.count || add_announcement(announcer)))
        renew(announcer, last_announcement(announcer));
}

/* The number of its objects that are still in the catalog, and the index there of the first. */
static size_t objects_of(const struct announcer *announcer, struct interval tois, size_t *first)
{
    *first = deque_search(&announcer->catalog->objects, tois.first);
    return deque_search(&announcer->catalog->objects, tois.end) - *first;
}

/* Only an endless carousel drops objects that lie ahead of its frontier. */
static bool has_gaps(const struct catalog *catalog)
{
    return is_endless_carousel(catalog->config);
}

static uint64_t gap_before(const struct catalog *catalog, size_t index)
{
    const struct object *object = deque_at(&catalog->objects, index);
    const struct object *before = deque_at(&catalog->objects, index - 1);
    return object->tois.first - (before ? before->tois.end : catalog->first_toi);
}

/* The last announcement of a session stays, since it tells where the session ends. */
void announcer_forget(struct announcer *announcer, uint64_t toi)
{
    size_t index = deque_search(&announcer->announcements, toi);
    struct announcement *announcement = deque_at(&announcer->announcements, index);
    if (!announcement)
        return;
    announcement->stale = true;

    /* The object after it tells of the gap. */
    const struct object *after = catalog_from(announcer->catalog, toi);
    struct announcement *next = deque_at(&announcer->announcements, index + 1);
    if (next && has_gaps(announcer->catalog) && (!after || after->tois.first >= next->tois.first))
        next->stale = true;

    size_t first;
    if (objects_of(announcer, announcement->tois, &first) ||
        announcement->tois.end == announcer->end_toi)
        return;
    for (size_t i = 0; i < announcer->queue.count; i++)
        if (deque_at(&announcer->queue, i) == announcement)
            deque_remove(&announcer->queue, i);
    remove_at(announcer, index);
}

void announcer_remind(struct announcer *announcer, uint64_t toi, uint64_t now, uint64_t sequence)
{
    struct announcement *announcement = deque_find(&announcer->announcements, toi);
    if (!announcement || !announcement->instance.bytes || now < announcer->sent_at + MIN_REMINDER)
        return;
    uint32_t source_symbols = announcement->instance.source_symbols;
    bool slow = now >= announcer->sent_at + MAX_REMINDER;
    uint32_t spacing = slow ? SLOW_REMINDER_SPACING : REMINDER_SPACING;
    if (sequence - announcer->sent_sequence >= source_symbols * spacing)
        send_some(announcer, announcement, source_symbols);
}

static void plan_repeat(struct announcer *announcer, struct announcement *announcement,
                        uint64_t now)
{
    struct repeat *repeat = malloc(sizeof *repeat);
    if (!repeat || !deque_push(&announcer->repeats, repeat)) {
        free(repeat);
        return;
    }
    *repeat = (struct repeat){announcement, now + outage_spacing(announcer->catalog->config)};
    announcement->is_news = false;
    announcement->repeats++;
}

void announcer_tick(struct announcer *announcer, uint64_t now)
{
    while (now >= announcer_deadline(announcer)) {
        struct repeat *repeat = deque_remove(&announcer->repeats, 0);
        repeat->announcement->repeats--;
        send_in_full(announcer, repeat->announcement);
        free(repeat);
    }
}

uint64_t announcer_deadline(const struct announcer *announcer)
{
    const struct repeat *next = deque_at(&announcer->repeats, 0);
    return next ? next->due : NEVER;
}

bool announcer_will_repeat(const struct announcer *announcer, uint64_t toi)
{
    const struct announcement *announcement = deque_find(&announcer->announcements, toi);
    return announcement && announcement->repeats;
}

static void answer(struct announcer *announcer, struct announcement *announcement, uint32_t lacking,
                   uint64_t sequence)
{
    const struct encoded_fdt *instance = &announcement->instance;
    uint64_t most = MAX_ANSWERS * max64(announcer->catalog->config->expect_count, 1);
    if (!instance->bytes || announcement->ended > sequence || announcement->answers >= most)
        return;
    announcement->answers += !is_queued(announcement);
    send_some(announcer, announcement, fdt_encoder_repair_packets(instance, lacking));
}

void announcer_answer(struct announcer *announcer, const struct need *need, uint64_t sequence)
{
    const struct deque *all = &announcer->announcements;
    if (need->kind == NEED_FDT_SYMBOLS) {
        for (size_t i = all->count; i-- > 0;) {
            struct announcement *announcement = deque_at(all, i);
            if (announcement->instance.id == need->id)
                answer(announcer, announcement, need->count, sequence);
        }
        return;
    }
    if (need->id == announcer->end_toi && all->count)
        answer(announcer, last_announcement(announcer), UINT32_MAX, sequence);
    for (size_t i = deque_search(all, need->id); i < all->count; i++) {
        struct announcement *announcement = deque_at(all, i);
        if (announcement->tois.first >= need->id + need->count)
            break;
        answer(announcer, announcement, UINT32_MAX, sequence);
    }
}

void announcer_renew_answers(struct announcer *announcer)
{
    for (size_t i = 0; i < announcer->announcements.count; i++)
        ((struct announcement *)deque_at(&announcer->announcements, i))->answers = 0;
}

uint64_t announcer_covered_toi(const struct announcer *announcer)
{
    return announcer->announced_toi;
}

bool announcer_is_busy(const struct announcer *announcer)
{
    return announcer->queue.count > 0;
}

bool announcer_is_done(const struct announcer *announcer)
{
    return !announcer->catalog->config->outage ||
           !(announcer->queue.count || announcer->repeats.count);
}

/* Only an instance that describes every file of the session, for good, may say that it is Complete
 * (RFC 6726, section 3.4.2). */
static bool make(struct announcer *announcer, struct announcement *announcement, uint64_t now)
{
    const struct catalog *catalog = announcer->catalog;
    const struct object *oldest = deque_at(&catalog->objects, 0);
    size_t first;
    size_t count = objects_of(announcer, announcement->tois, &first);
    struct fdt fdt = catalog_blank_fdt(catalog, now);
    fdt.end_toi = announcer->end_toi;
    fdt.skipped = announcer->skipped;
    fdt.matrix = (char *)catalog->config->matrix;
    fdt.complete = announcement->tois.first == catalog->first_toi &&
                   announcement->tois.end == announcer->end_toi && oldest &&
                   oldest->tois.first == catalog->first_toi;
    fdt.count = count;
    fdt.entries = calloc(count + 1, sizeof *fdt.entries);
    if (!fdt.entries)
        return false;
    for (size_t i = 0; i < count; i++) {
        const struct object *object = deque_at(&catalog->objects, first + i);
        fdt.entries[i] = object->entry;
        fdt.entries[i].gap = has_gaps(catalog) ? gap_before(catalog, first + i) : 0;
        fdt.complete &= object->entry.digest != DIGEST_FOLLOWS;
    }

    announcement->stale = !fdt_encoder_make(announcer->encoder, &announcement->instance, &fdt);
    announcement->made_at = now;
    announcement->answers = 0;
    free(fdt.entries);
    return !announcement->stale;
}

/* One instance ends before the next begins (RFC 6726, section 3.5). */
bool announcer_write(struct announcer *announcer, struct writer *writer, uint32_t burst,
                     uint64_t now, uint64_t sequence)
{
    struct announcement *announcement = deque_at(&announcer->queue, 0);
    assert(announcement && is_queued(announcement));
    struct encoded_fdt *instance = &announcement->instance;
    if (announcement->stale || now > announcement->made_at + RENEWAL) {
        if (!make(announcer, announcement, now))
            return false;
        announcement->in_full = true;
    }
    if (announcement->in_full) {
        double loss = announcer->catalog->config->tuning.loss;
        announcement->owed = fdt_encoder_packets(announcer->encoder, instance, loss, burst);
        announcement->in_full = false;
    }
    if (!fdt_encoder_write(announcer->encoder, instance, writer, sequence))
        return false;

    announcement->ended = announcer->sent_sequence = sequence;
    announcer->sent_at = now;
    if (--announcement->owed)
        return true;
    deque_remove(&announcer->queue, 0);
    if (announcement->is_news)
        plan_repeat(announcer, announcement, now);
    return true;
}
