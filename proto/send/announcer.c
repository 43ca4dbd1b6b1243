#include "proto/send/announcer.h"

#include <stdlib.h>

#define NTP_EPOCH UINT64_C(2208988800)

/* Receivers that heed Expires may have wrong clocks, and a carousel may run for long. */
#define LIFETIME_SECONDS (UINT64_C(7) * 24 * 3600)
#define RENEWAL (LIFETIME_SECONDS / 2 * SECOND)

#define SHORTEST_REMINDER (50 * MILLISECOND)
#define LONGEST_REMINDER (2 * SECOND)

enum {
    MAX_ENTRIES = 512,
    MAX_NAME_BYTES = 128 * 1024, /* so that the XML stays well below a receiver's limit */
    MAX_REQUESTS = 1024,

    /* Datagrams between reminders for each of theirs: as a rule, and on a slow link. */
    REMINDER_SPACING = 400,
    SLOW_REMINDER_SPACING = 20,
};

struct announcement {
    struct interval tois;
    struct instance instance;
    uint64_t made_at;
    bool stale;
    bool in_full; /* the count of packets is to be worked out when its turn comes */
    uint32_t owed;
    uint64_t ended; /* the sequence number of its last packet */
    uint32_t requests;
};

bool announcer_init(struct announcer *announcer, const struct sender_config *config,
                    const struct deque *objects, const struct packet *header, size_t room,
                    uint64_t first_toi, uint64_t now)
{
    *announcer = (struct announcer){
        .config = config,
        .objects = objects,
        .began = now,
        .loss = config->tuning.loss,
        .burst = config->inp,
        .first_toi = first_toi,
        .announced_toi = first_toi,
    };
    bool coded = freshet_code_esi_count(config->code, 1) > 1;
    return press_init(&announcer->press, header, room, coded, config->signing_key);
}

static void remove_at(struct announcer *announcer, size_t index)
{
    struct announcement *announcement = deque_remove(&announcer->announcements, index);
    instance_clear(&announcement->instance, &announcer->press);
    free(announcement);
}

void announcer_clear(struct announcer *announcer)
{
    while (announcer->announcements.count)
        remove_at(announcer, 0);
    deque_clear(&announcer->announcements, NULL);
    deque_clear(&announcer->queue, NULL);
    press_clear(&announcer->press);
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

static void send_some(struct announcer *announcer, struct announcement *announcement,
                      uint32_t count)
{
    if (is_queued(announcement) || deque_push(&announcer->queue, announcement))
        announcement->owed = (uint32_t)max64(announcement->owed, count);
}

/* It ends with the first object whose digest is to follow, so that it changes but once. */
static bool add_announcement(struct announcer *announcer)
{
    struct announcement *announcement = calloc(1, sizeof *announcement);
    if (!announcement || !deque_push(&announcer->announcements, announcement)) {
        free(announcement);
        return false;
    }
    announcement->tois.first = announcer->announced_toi;
    announcement->stale = true;

    size_t first = deque_search(announcer->objects, announcer->announced_toi);
    size_t name_bytes = 0;
    for (size_t i = first; i < first + MAX_ENTRIES && name_bytes < MAX_NAME_BYTES; i++) {
        const struct object *object = deque_at(announcer->objects, i);
        if (!object)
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

static size_t objects_of(const struct announcer *announcer, struct interval tois, size_t *first)
{
    *first = deque_search(announcer->objects, tois.first);
    return deque_search(announcer->objects, tois.end) - *first;
}

void announcer_begin(struct announcer *announcer, struct interval tois)
{
    while (announcer->announced_toi < tois.end && add_announcement(announcer))
        continue;

    for (size_t i = deque_search(&announcer->announcements, tois.first);; i++) {
        struct announcement *announcement = deque_at(&announcer->announcements, i);
        if (!announcement || announcement->tois.first >= tois.end)
            return;
        size_t first;
        objects_of(announcer, announcement->tois, &first);
        const struct object *leader = deque_at(announcer->objects, first);
        if (leader && leader->tois.first >= tois.first)
            send_in_full(announcer, announcement);
    }
}

static void renew(struct announcer *announcer, struct announcement *announcement)
{
    announcement->stale = true;
    send_in_full(announcer, announcement);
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

void announcer_set_end(struct announcer *announcer, uint64_t end_toi)
{
    announcer->end_toi = end_toi;
    if (announcer->announced_toi == end_toi &&
        (announcer->announcements.count || add_announcement(announcer)))
        renew(announcer, last_announcement(announcer));
}

/* The last announcement of a session stays, since it tells where the session ends. */
void announcer_forget(struct announcer *announcer, uint64_t toi)
{
    size_t index = deque_search(&announcer->announcements, toi);
    struct announcement *announcement = deque_at(&announcer->announcements, index);
    if (!announcement)
        return;
    size_t first;
    announcement->stale = true;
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
    if (!announcement || !announcement->instance.bytes ||
        now < announcer->reminded_at + SHORTEST_REMINDER)
        return;
    uint32_t pieces = instance_pieces(&announcement->instance);
    bool slow = now >= announcer->reminded_at + LONGEST_REMINDER;
    uint32_t spacing = slow ? SLOW_REMINDER_SPACING : REMINDER_SPACING;
    if (sequence - announcer->reminded_sequence >= pieces * spacing)
        send_some(announcer, announcement, pieces);
}

static void answer(struct announcer *announcer, struct announcement *announcement, uint32_t lacking,
                   uint64_t sequence)
{
    if (!announcement->instance.bytes || announcement->ended > sequence ||
        announcement->requests >= MAX_REQUESTS)
        return;
    announcement->requests += !is_queued(announcement);
    send_some(announcer, announcement, instance_packets_to_mend(&announcement->instance, lacking));
}

void announcer_request(struct announcer *announcer, const struct need *need, uint64_t sequence)
{
    const struct deque *all = &announcer->announcements;
    if (need->kind == NEED_PIECES) {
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

static bool make(struct announcer *announcer, struct announcement *announcement, uint64_t now)
{
    size_t first;
    size_t count = objects_of(announcer, announcement->tois, &first);
    uint64_t unix_time = announcer->config->unix_time + (now - announcer->began) / SECOND;
    struct fdt fdt = {
        .entries = calloc(count + 1, sizeof *fdt.entries),
        .count = count,
        .expires = (uint32_t)(NTP_EPOCH + unix_time + LIFETIME_SECONDS),
        .complete = announcement->tois.first == announcer->first_toi &&
                    announcement->tois.end == announcer->end_toi,
        .first_toi = announcer->first_toi,
        .end_toi = announcer->end_toi,
        .matrix = (char *)announcer->config->matrix,
    };
    if (!fdt.entries)
        return false;
    for (size_t i = 0; i < count; i++) {
        const struct object *object = deque_at(announcer->objects, first + i);
        fdt.entries[i] = object->entry;
        fdt.complete &= object->entry.digest != DIGEST_FOLLOWS;
    }
    const struct object *oldest = deque_at(announcer->objects, 0);
    fdt.complete &= oldest && oldest->tois.first == announcer->first_toi;

    announcement->stale = !instance_make(&announcement->instance, &announcer->press, &fdt);
    announcement->made_at = now;
    announcement->requests = 0;
    free(fdt.entries);
    return !announcement->stale;
}

bool announcer_write(struct announcer *announcer, struct writer *writer, uint64_t now,
                     uint64_t sequence)
{
    struct announcement *announcement = deque_at(&announcer->queue, 0);
    struct instance *instance = &announcement->instance;
    if (announcement->stale || now > announcement->made_at + RENEWAL) {
        if (!make(announcer, announcement, now))
            return false;
        announcement->in_full = true;
    }
    if (announcement->in_full) {
        announcement->owed =
            instance_packets(instance, &announcer->press, announcer->loss, announcer->burst);
        announcement->in_full = false;
    }
    if (!instance_write(instance, &announcer->press, writer, sequence))
        return false;

    announcement->ended = announcer->reminded_sequence = sequence;
    announcer->reminded_at = now;
    if (!--announcement->owed)
        deque_remove(&announcer->queue, 0);
    return true;
}
