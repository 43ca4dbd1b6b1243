/* The life of the sender's objects, from sender_add() to their retirement. */
#include "proto/send/state.h"

enum {
    WANTED_AHEAD = 1024,

    /* Objects on offer: so many stay for latecomers, and so many for those who are behind. */
    MOST_LINGERING = 32768,
    MOST_UNCONFIRMED = 262144,

    /* Lets a short file be asked for about as often as a long one. */
    REPAIR_ALLOWANCE_PACKETS = 64,
};

bool sender_wants_files(const struct sender *sender)
{
    const struct deque *objects = &sender->objects;
    size_t waiting = objects->count - deque_search(objects, sender->schedule.pass.fresh_toi);
    return !sender->files_ended && !sender->closing && waiting < WANTED_AHEAD &&
           (sender->config.rounds != 1 || objects->count < MOST_UNCONFIRMED);
}

/* The room is that of the widest TOI that the file's segments could reach. */
static bool cut_file(const struct sender *sender, const struct entry *entry, struct cut *cut)
{
    const struct protection *protection = &sender->schedule.protection;
    struct packet header = sender->header;
    header.has_toi = true;
    header.toi = sender->next_toi + (1 << 24);
    size_t headers =
        lct_header_size(&header) + protection->scheme->sbn_bytes + protection->scheme->esi_bytes;
    return protection_cut(protection, entry->transfer_length, (uint32_t)(sender->room - headers),
                          cut);
}

uint64_t sender_add(struct sender *sender, const struct entry *entry, void *source,
                    const char **why)
{
    struct cut cut;
    if (!cut_file(sender, entry, &cut)) {
        *why = "it is too long for this code";
        return 0;
    }
    struct object *object = object_new(entry, &cut, sender->next_toi);
    if (!object || !deque_push(&sender->objects, object)) {
        if (object)
            object_free(object);
        *why = "out of memory";
        return 0;
    }
    object->source = source;
    object->repair_allowed =
        sender->config.max_repair *
        (oti_symbols(&cut.oti) + (uint64_t)REPAIR_ALLOWANCE_PACKETS * cut.symbols_per_packet);

    sender->next_toi = object->tois.end;
    sender->digests_awaited += entry->digest == DIGEST_FOLLOWS;
    sender->files += entry_file_count(entry);
    sender->bytes += entry->transfer_length;
    sender->must_plan = true;
    return object->tois.first;
}

void sender_set_digest(struct sender *sender, uint64_t toi, const uint8_t sha256[SHA256_SIZE])
{
    struct object *object = deque_find(&sender->objects, toi);
    if (!object || object->entry.digest != DIGEST_FOLLOWS)
        return;
    memcpy(object->entry.sha256, sha256, SHA256_SIZE);
    object->entry.digest = DIGEST_KNOWN;
    sender->digests_awaited--;
    announcer_update(&sender->announcer, toi);
}

void sender_withdraw(struct sender *sender, uint64_t toi)
{
    struct object *object = deque_find(&sender->objects, toi);
    if (!object || object->entry.withdrawn)
        return;
    if (object->entry.digest == DIGEST_FOLLOWS) {
        object->entry.digest = DIGEST_NONE;
        sender->digests_awaited--;
    }
    object->entry.withdrawn = true;
    object->rounds = 0;
    sender->counters[COUNT_FILES_WITHDRAWN] += entry_failure_count(&object->entry);
    announcer_update(&sender->announcer, toi);
}

void sender_end_files(struct sender *sender)
{
    sender->files_ended = true;
    announcer_set_end(&sender->announcer, sender->next_toi);
}

uint64_t catalog_oldest_toi(const struct sender *sender)
{
    const struct object *oldest = deque_at(&sender->objects, 0);
    return min64(oldest ? oldest->tois.first : sender->next_toi, sender->schedule.frontier.toi);
}

void catalog_mark_sent(struct sender *sender, uint64_t now)
{
    for (size_t i = deque_search(&sender->objects, sender->sent_toi);; i++) {
        struct object *object = deque_at(&sender->objects, i);
        if (!object)
            return;
        bool endless = !sender->config.rounds && (object->rounds || object->entry.withdrawn);
        if (object->tois.end > sender->schedule.frontier.toi && !endless)
            return;
        object->sent_at = now;
        sender->sent_toi = object->tois.end;
        if (!object->entry.withdrawn)
            sender->counters[COUNT_FILES_SENT] += entry_file_count(&object->entry);
    }
}

static bool is_delivered(const struct sender *sender, const struct object *object)
{
    const struct standing *standing = &sender->audience.standing;
    bool confirmed = sender->config.expect_count && standing->confirmed;
    return object->entry.digest != DIGEST_FOLLOWS && !object->entry.withdrawn &&
           (confirmed || (object->tois.end <= sender->schedule.frontier.toi && standing->present &&
                          object->tois.end <= standing->settled_toi &&
                          object->tois.first > standing->failed_toi));
}

static void retire_at(struct sender *sender, size_t index)
{
    struct object *object = deque_remove(&sender->objects, index);
    announcer_forget(&sender->announcer, object->tois.first);
    sender->host.retire(sender->host.context, object->source, is_delivered(sender, object));
    if (object->entry.withdrawn && sender->config.rounds != 1)
        sender->bytes -= object->entry.transfer_length;
    object_free(object);
}

static bool is_needed(const struct sender *sender, const struct object *object, uint64_t now)
{
    const struct standing *standing = &sender->audience.standing;
    if (object->users || object->entry.digest == DIGEST_FOLLOWS || standing->absent ||
        object->tois.end > min64(sender->schedule.frontier.toi, standing->settled_toi))
        return true;
    if (sender->objects.count > MOST_LINGERING)
        return false;

    /* Those who lack it may not have had a turn to say so. */
    if (!standing->receiving && poller_is_probing(&sender->poller))
        return true;

    /* A file can wait for an expected receiver to come back; a stream must flow. */
    if (!standing->present && object->entry.kind != ENTRY_CHUNK)
        return true;
    return now - object->sent_at < sender->config.linger;
}

/* An endless carousel has no frontier that moves, yet must shed what a newer version replaces. */
static void shed_withdrawn(struct sender *sender)
{
    for (size_t i = sender->objects.count; i-- > 0;) {
        const struct object *object = deque_at(&sender->objects, i);
        if (object->entry.withdrawn && object->rounds > 1 && !object->users &&
            object->tois.end <= sender->announcer.announced_toi)
            retire_at(sender, i);
    }
}

void catalog_retire(struct sender *sender, uint64_t now)
{
    if (announcer_is_busy(&sender->announcer))
        return;
    while (sender->objects.count && !is_needed(sender, deque_at(&sender->objects, 0), now))
        retire_at(sender, 0);
    if (!sender->config.rounds && !sender->files_ended && sender->counters[COUNT_FILES_WITHDRAWN])
        shed_withdrawn(sender);
}

void catalog_clear(struct sender *sender)
{
    while (sender->objects.count)
        retire_at(sender, 0);
    deque_clear(&sender->objects, NULL);
}
