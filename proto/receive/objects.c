#include <stdlib.h>

#include "proto/receive/state.h"

enum {
    INTERVAL_SIZE = 48 /* with its pointer, and the allocator's overhead */
};

uint64_t objects_learn_tois(struct session *session, struct interval tois)
{
    struct deque *known = &session->known;
    size_t at = deque_search(known, tois.first - 1);
    struct interval *merged = deque_at(known, at);
    if (!merged || merged->first > tois.end) {
        merged = malloc(sizeof *merged);
        if (!merged || !deque_insert(known, at, merged)) {
            free(merged);
            return 0;
        }
        session->receiver->memory += INTERVAL_SIZE;
        *merged = tois;
        return tois.end - tois.first;
    }

    uint64_t before = merged->end - merged->first;
    *merged = (struct interval){min64(merged->first, tois.first), max64(merged->end, tois.end)};
    for (struct interval *next; (next = deque_at(known, at + 1)) && next->first <= merged->end;) {
        before += next->end - next->first;
        merged->end = max64(merged->end, next->end);
        free(deque_remove(known, at + 1));
        budget_give(session->receiver, INTERVAL_SIZE);
    }
    return merged->end - merged->first - before;
}

static void detach(struct binding *binding, bool keep)
{
    struct transfer *transfer = binding->transfer;
    struct binding **link = &transfer->bindings;
    while (*link != binding)
        link = &(*link)->next;
    *link = binding->next;
    if (!transfer->bindings)
        transfer_free(transfer, keep);
}

static void attach(struct binding *binding, struct transfer *transfer)
{
    binding->transfer = transfer;
    binding->next = transfer->bindings;
    transfer->bindings = binding;
}

void objects_unbind(struct binding *binding, bool keep)
{
    struct session *session = binding->session;
    deque_remove(&session->bindings, deque_search(&session->bindings, binding->tois.first));
    session->receiver->objects--;
    detach(binding, keep);
    free(binding);
}

void objects_fail(struct session *session, uint64_t toi)
{
    session->failures++;
    session->failed_toi = max64(session->failed_toi, toi);
}

void objects_settle(struct binding *binding, bool in_place)
{
    struct session *session = binding->session;
    const struct entry *entry = &binding->transfer->entry;
    if (in_place)
        session_advance(session);
    else
        objects_fail(session, binding->tois.first);
    if (entry->kind == ENTRY_CHUNK)
        session->stream_open = !entry->ends_stream;
    objects_unbind(binding, true);
}

void objects_abandon(struct binding *binding)
{
    const struct transfer *transfer = binding->transfer;
    struct notice notice = {NOTICE_FILE_INCOMPLETE, .name = transfer->entry.path,
                            .why = transfer->trouble,
                            .total = transfer->entry.oti.partition.blocks};
    for (uint32_t number = 0; transfer->blocks && number < notice.total; number++) {
        uint32_t lacking = collect_lacking(transfer, number);
        notice.count += lacking > 0;
        notice.symbols += lacking;
    }
    if (!notice.why && transfer->state == TRANSFER_AWAITING_OTI)
        notice.why = "none of its packets came";
    else if (!notice.why && transfer->misfits > transfer->symbols_taken)
        notice.why = "its symbols do not have the size or the numbers that were announced";
    else if (!notice.why && !notice.count)
        notice.why = transfer_is_ready(transfer) ? "something before it is missing"
                                                 : "its digest never came";

    /* Another sender may still complete it. */
    if (!transfer->bindings->next) {
        session_tell(binding->session, notice);
        binding->session->receiver->counters[COUNT_FILES_FAILED] +=
            entry_failure_count(&transfer->entry);
    }
    objects_settle(binding, false);
}

void objects_miss_below(struct session *session, uint64_t toi)
{
    if (session->end_toi)
        toi = min64(toi, session->end_toi);
    if (!session->first_toi || toi <= session->first_toi)
        return;
    uint64_t missed = objects_learn_tois(session, (struct interval){session->first_toi, toi});
    if (missed) {
        objects_fail(session, toi - 1);
        session_tell(session, (struct notice){NOTICE_FILES_MISSED, .count = missed});
    }
}

uint64_t objects_settled_toi(const struct session *session)
{
    const struct interval *known = deque_find(&session->known, session->first_toi);
    const struct binding *first = deque_at(&session->bindings, 0);
    return min64(known ? known->end : session->first_toi, first ? first->tois.first : UINT64_MAX);
}

bool objects_are_complete(const struct session *session)
{
    if (session->first_toi)
        return session->end_toi && objects_settled_toi(session) >= session->end_toi;
    return session->complete_fdt && !session->bindings.count;
}

void objects_clear(struct session *session)
{
    while (session->bindings.count)
        objects_unbind(deque_at(&session->bindings, 0), true);
    deque_clear(&session->bindings, NULL);
    budget_give(session->receiver, session->known.count * INTERVAL_SIZE);
    deque_clear(&session->known, free);
}

static bool is_same_content(const struct entry *a, const struct entry *b)
{
    if (a->kind != b->kind || a->encoding != b->encoding || a->length != b->length ||
        !a->oti.scheme || !b->oti.scheme || !oti_equal(&a->oti, &b->oti) ||
        strcmp(a->path, b->path) != 0)
        return false;
    if (a->digest == DIGEST_KNOWN && b->digest == DIGEST_KNOWN)
        return memcmp(a->sha256, b->sha256, SHA256_SIZE) == 0;
    return a->tag && a->tag == b->tag;
}

static bool can_share(const struct transfer *transfer, const struct entry *entry,
                      const struct freshet_code *code)
{
    bool too_late = transfer->state == TRANSFER_FINISHING &&
                    entry_has_newer_attributes(entry, &transfer->entry);
    return transfer->code == code && is_same_content(&transfer->entry, entry) && !too_late;
}

static struct transfer *find_twin(const struct receiver *receiver, const struct entry *entry,
                                  const struct freshet_code *code, const struct transfer *self)
{
    if (receiver->config.in_order || entry->kind == ENTRY_CHUNK)
        return NULL;
    struct transfer *twin = transfer_first_namesake(receiver, entry);
    while (twin && (twin == self || !can_share(twin, entry, code)))
        twin = twin->namesake;
    return twin;
}

/* Of two transfers that turn out to be one file, the one that has come further is kept. */
static struct transfer *merge(struct transfer *transfer, struct transfer *twin)
{
    bool twin_stays =
        twin->symbols_held >= transfer->symbols_held || twin->state == TRANSFER_FINISHING;
    struct transfer *kept = twin_stays ? twin : transfer;
    struct transfer *dropped = twin_stays ? transfer : twin;

    /* The twin first, so that without serials the details of `transfer` count as the later. */
    transfer_offer_attributes(twin, &transfer->entry);
    transfer_offer_attributes(transfer, &twin->entry);
    for (struct binding *binding = dropped->bindings, *next; binding; binding = next) {
        next = binding->next;
        detach(binding, false);
        attach(binding, kept);
        binding->session->must_replay = true;
    }
    return kept;
}

void objects_learn_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE])
{
    struct entry entry = transfer->entry;
    entry.digest = DIGEST_KNOWN;
    memcpy(entry.sha256, sha256, SHA256_SIZE);
    struct transfer *twin = find_twin(transfer->receiver, &entry, transfer->code, transfer);
    if (twin)
        transfer = merge(transfer, twin);
    if (transfer->entry.digest == DIGEST_FOLLOWS)
        transfer_set_digest(transfer, entry.sha256);
}

bool objects_bind(struct session *session, const struct entry *entry, struct interval tois,
                  const struct freshet_code *code)
{
    struct receiver *receiver = session->receiver;
    struct binding *binding = malloc(sizeof *binding);
    size_t at = deque_search(&session->bindings, tois.first);
    if (!binding || !deque_insert(&session->bindings, at, binding)) {
        free(binding);
        return false;
    }
    struct transfer *twin = find_twin(receiver, entry, code, NULL);
    struct transfer *transfer = twin ? twin : transfer_new(receiver, entry, code);
    if (!transfer) {
        free(deque_remove(&session->bindings, at));
        return false;
    }
    *binding = (struct binding){.tois = tois, .session = session};
    attach(binding, transfer);
    receiver->objects++;

    if (twin)
        transfer_offer_attributes(twin, entry);
    if (twin && twin->entry.digest == DIGEST_FOLLOWS && entry->digest == DIGEST_KNOWN)
        objects_learn_digest(twin, entry->sha256);
    else if (!twin && (code || entry->transfer_length == 0))
        transfer_open(transfer);
    return true;
}
