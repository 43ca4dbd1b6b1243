#include <stdlib.h>

#include "proto/receive/state.h"

enum {
    MOST_HISTORY = 16384,
    HISTORY_ITEM_SIZE = 96, /* in a table that is a quarter full */
    INTERVAL_SIZE = 48,
};

/* Adds to the TOIs that are known, and returns how many of them are new. */
static uint64_t learn_tois(struct session *session, struct interval tois)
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

static void forget_history(struct session *session)
{
    budget_give(session->receiver, session->history.count * HISTORY_ITEM_SIZE);
    map_clear(&session->history);
}

static void remember(struct session *session, uint64_t key, uint64_t number)
{
    if (session->history.count >= MOST_HISTORY)
        forget_history(session);
    size_t before = session->history.count;
    union map_value *value = map_insert(&session->history, key);
    if (value)
        value->number = number;
    session->receiver->memory += (session->history.count - before) * HISTORY_ITEM_SIZE;
}

bool objects_were_announced(const struct session *session, uint64_t toi)
{
    return session->first_toi ? deque_find(&session->known, toi) != NULL
                              : map_find(&session->history, toi) != NULL;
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

static void unbind(struct binding *binding, bool keep)
{
    struct session *session = binding->session;
    deque_remove(&session->bindings, deque_search(&session->bindings, binding->tois.first));
    session->receiver->objects--;
    detach(binding, keep);
    free(binding);
}

static void fail(struct session *session, uint64_t toi)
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
        fail(session, binding->tois.first);
    if (entry->kind == ENTRY_CHUNK)
        session->stream_open = !entry->ends_stream;
    unbind(binding, true);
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
    else if (!notice.why && !notice.count)
        notice.why = transfer_is_ready(transfer) ? "something before it is missing"
                                                 : "its digest never came";

    /* Another sender may still complete it. */
    if (!transfer->bindings->next) {
        session_tell(binding->session, notice);
        binding->session->receiver->counters[COUNT_FILES_FAILED]++;
    }
    objects_settle(binding, false);
}

void objects_miss_below(struct session *session, uint64_t toi)
{
    if (session->end_toi)
        toi = min64(toi, session->end_toi);
    if (!session->first_toi || toi <= session->first_toi)
        return;
    uint64_t missed = learn_tois(session, (struct interval){session->first_toi, toi});
    if (missed) {
        fail(session, toi - 1);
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
        unbind(deque_at(&session->bindings, 0), true);
    deque_clear(&session->bindings, NULL);
    budget_give(session->receiver, session->known.count * INTERVAL_SIZE);
    deque_clear(&session->known, free);
    forget_history(session);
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

static struct transfer *find_twin(const struct receiver *receiver, const struct entry *entry,
                                  const struct freshet_code *code, const struct transfer *self)
{
    if (receiver->config.in_order || entry->kind == ENTRY_CHUNK)
        return NULL;
    struct transfer *twin = transfer_first_namesake(receiver, entry->path);
    while (twin && (twin == self || twin->code != code || !is_same_content(&twin->entry, entry)))
        twin = twin->namesake;
    return twin;
}

/* The digest may show that another sender has the same file. The better half is kept. */
static void learn_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE])
{
    struct entry entry = transfer->entry;
    entry.digest = DIGEST_KNOWN;
    memcpy(entry.sha256, sha256, SHA256_SIZE);
    struct transfer *twin = find_twin(transfer->receiver, &entry, transfer->code, transfer);
    if (twin && twin->symbols_held < transfer->symbols_held && twin->state != TRANSFER_FINISHING) {
        struct transfer *better = transfer;
        transfer = twin;
        twin = better;
    }
    if (twin) {
        for (struct binding *binding = transfer->bindings, *next; binding; binding = next) {
            next = binding->next;
            detach(binding, false);
            attach(binding, twin);
            binding->session->must_replay = true;
        }
        transfer = twin;
    }
    if (transfer->entry.digest == DIGEST_FOLLOWS)
        transfer_set_digest(transfer, entry.sha256);
}

/* An earlier version must not be published after a later one. */
static void drop_superseded(struct session *session, const struct entry *entry)
{
    if (entry->kind == ENTRY_CHUNK || entry->kind == ENTRY_BUNDLE)
        return;
    struct transfer *old = transfer_first_namesake(session->receiver, entry->path);
    for (struct transfer *next; old; old = next) {
        next = old->namesake;
        struct binding *binding = old->bindings;
        while (binding && binding->session != session)
            binding = binding->next;
        if (binding && old->state != TRANSFER_FINISHING &&
            strcmp(old->entry.path, entry->path) == 0 &&
            (!session->first_toi || binding->tois.first < entry->toi))
            unbind(binding, false);
    }
}

static bool bind_entry(struct session *session, const struct entry *entry, struct interval tois,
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

    if (twin && twin->entry.digest == DIGEST_FOLLOWS && entry->digest == DIGEST_KNOWN)
        learn_digest(twin, entry->sha256);
    else if (!twin && (code || entry->transfer_length == 0))
        transfer_open(transfer);
    return true;
}

static void refuse(struct session *session, const struct entry *entry, const char *why)
{
    session_tell(session, (struct notice){NOTICE_FILE_REFUSED, .name = entry->path, .why = why});
}

/* False if it has met a limit. */
static bool take_new(struct session *session, const struct entry *entry, struct interval tois,
                     const char *matrix)
{
    struct receiver *receiver = session->receiver;
    const char *fault = entry->fault;
    const struct freshet_code *code = NULL;
    if (!fault && entry->oti.scheme)
        code = codebook_find(&receiver->codebook, &entry->oti, matrix, &fault);
    const struct binding *next =
        deque_at(&session->bindings, deque_search(&session->bindings, tois.first));
    if (!fault && next && next->tois.first < tois.end)
        fault = "its TOIs are those of another file";
    if (!fault && receiver->config.trust && receiver->config.trust->count &&
        entry->digest == DIGEST_NONE && entry->kind != ENTRY_DIRECTORY && entry->kind != ENTRY_LINK)
        fault = "its signed announcement has no SHA-256";
    if (fault) {
        refuse(session, entry, fault);
        receiver->counters[COUNT_FILES_FAILED]++;
        fail(session, tois.first);
        return true;
    }

    if (receiver->objects >= receiver->config.limits.objects) {
        refuse(session, entry, "max-objects files are open already");
        return false;
    }
    drop_superseded(session, entry);
    if (!bind_entry(session, entry, tois, code)) {
        refuse(session, entry, "the open files fill max-memory");
        return false;
    }
    return true;
}

static void withdraw(struct session *session, const struct entry *entry, struct binding *binding)
{
    if (binding && binding->transfer->state == TRANSFER_FINISHING)
        return;
    session_tell(session, (struct notice){NOTICE_FILE_WITHDRAWN, .name = entry->path});
    session->receiver->counters[COUNT_FILES_FAILED]++;
    session->failures++;
    if (binding)
        unbind(binding, false);
}

static bool take_numbered(struct session *session, const struct entry *entry, struct interval tois,
                          const char *matrix)
{
    if (tois.first < session->first_toi || (session->end_toi && tois.end > session->end_toi))
        return true;
    struct binding *binding = deque_find(&session->bindings, tois.first);
    bool known = objects_were_announced(session, tois.first);
    if (entry->withdrawn && (binding || !known))
        withdraw(session, entry, binding);
    else if (!known && !take_new(session, entry, tois, matrix))
        return false;
    else if (binding && binding->transfer->entry.digest == DIGEST_FOLLOWS && !entry->fault &&
             entry->digest == DIGEST_KNOWN && binding->transfer->entry.tag == entry->tag &&
             strcmp(binding->transfer->entry.path, entry->path) == 0)
        learn_digest(binding->transfer, entry->sha256);
    learn_tois(session, tois);
    return true;
}

static bool is_older_instance(uint64_t a, uint64_t b)
{
    return (b - a - 1) % (1U << FDT_ID_BITS) < (1U << (FDT_ID_BITS - 1));
}

/* Other senders use TOIs again, after a restart or a wrap; and the later instance has the later
 * version of a path. */
static bool take_foreign(struct session *session, const struct entry *entry, struct interval tois,
                         uint32_t instance)
{
    const char *path = entry->path ? entry->path : "";
    uint64_t name = hash_bytes(session->history.salt, path, strlen(path));
    const union map_value *seen = map_find(&session->history, tois.first);
    if (seen && seen->number == name)
        return true;

    const union map_value *version = map_find(&session->history, name);
    if (!version || !is_older_instance(instance, version->number)) {
        struct binding *stale = deque_find(&session->bindings, tois.first);
        if (stale && !seen)
            return true;
        if (stale)
            unbind(stale, false);
        if (!take_new(session, entry, tois, NULL))
            return false;
        remember(session, name, instance);
    }
    remember(session, tois.first, name);
    return true;
}

bool objects_take(struct session *session, const struct fdt *fdt, uint32_t instance)
{
    session->must_replay = true;
    for (size_t i = 0; i < fdt->count; i++) {
        const struct entry *entry = &fdt->entries[i];
        uint32_t segments = entry->oti.scheme ? oti_segments(&entry->oti) : 1;
        struct interval tois = {entry->toi, entry->toi + segments};
        if (tois.end < tois.first || !tois.first) {
            refuse(session, entry, entry->fault ? entry->fault : "its TOI is too large");
            session->failures++;
        } else if (session->first_toi ? !take_numbered(session, entry, tois, fdt->matrix)
                                      : !take_foreign(session, entry, tois, instance)) {
            session->failures += !session->first_toi;
            return false;
        }
    }
    session->complete_fdt |= fdt->complete;
    return true;
}
