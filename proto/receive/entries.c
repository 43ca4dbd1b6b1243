#include "proto/receive/state.h"

enum {
    MOST_HISTORY = 16384,
    HISTORY_ITEM_SIZE = 96, /* in a map that is a quarter full */
};

void entries_clear(struct session *session)
{
    budget_give(session->receiver, session->history.count * HISTORY_ITEM_SIZE);
    map_clear(&session->history);
}

static void remember(struct session *session, uint64_t key, uint64_t number)
{
    if (session->history.count >= MOST_HISTORY)
        entries_clear(session);
    size_t before = session->history.count;
    union map_value *value = map_insert(&session->history, key);
    if (value)
        value->number = number;
    session->receiver->memory += (session->history.count - before) * HISTORY_ITEM_SIZE;
}

bool entries_include(const struct session *session, uint64_t toi)
{
    return session->first_toi ? deque_find(&session->known, toi) != NULL
                              : map_find(&session->history, toi) != NULL;
}

/* An earlier version must not be published after a later one. */
static void drop_superseded(struct session *session, const struct entry *entry)
{
    if (entry->kind == ENTRY_CHUNK || entry->kind == ENTRY_BUNDLE)
        return;
    struct transfer *old = transfer_first_namesake(session->receiver, entry);
    for (struct transfer *next; old; old = next) {
        next = old->namesake;
        struct binding *binding = old->bindings;
        while (binding && binding->session != session)
            binding = binding->next;
        if (binding && old->state != TRANSFER_FINISHING &&
            strcmp(old->entry.path, entry->path) == 0 &&
            (!session->first_toi || binding->tois.first < entry->toi))
            objects_unbind(binding, false);
    }
}

static void refuse(struct session *session, const struct entry *entry, const char *why)
{
    session_tell(session, (struct notice){NOTICE_FILE_REFUSED, .name = entry->path, .why = why});
}

/* False if it has met a limit. */
static bool take_new(struct session *session, const struct entry *entry, struct interval tois,
                     struct announced_matrix *matrix)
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
        entry->digest == DIGEST_NONE && entry_has_content(entry))
        fault = "its signed announcement has no SHA-256";
    if (fault) {
        refuse(session, entry, fault);
        receiver->counters[COUNT_FILES_FAILED] += entry_failure_count(entry);
        objects_fail(session, tois.first);
        return true;
    }

    if (receiver->objects >= receiver->config.limits.objects) {
        refuse(session, entry, "max-objects files are open already");
        return false;
    }
    drop_superseded(session, entry);
    if (!objects_bind(session, entry, tois, code)) {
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
    session->receiver->counters[COUNT_FILES_FAILED] += entry_failure_count(entry);
    session->failures++;
    if (binding)
        objects_unbind(binding, false);
}

static bool take_numbered(struct session *session, const struct entry *entry, struct interval tois,
                          struct announced_matrix *matrix)
{
    if (tois.first < session->first_toi || (session->end_toi && tois.end > session->end_toi))
        return true;
    struct binding *binding = deque_find(&session->bindings, tois.first);
    bool known = entries_include(session, tois.first);
    if (!known && session->known.count >= session->receiver->config.limits.objects) {
        refuse(session, entry, "the session has more than max-objects gaps");
        return false;
    }
    if (entry->withdrawn && (binding || !known))
        withdraw(session, entry, binding);
    else if (!known && !take_new(session, entry, tois, matrix))
        return false;
    else if (binding && binding->transfer->entry.digest == DIGEST_FOLLOWS && !entry->fault &&
             entry->digest == DIGEST_KNOWN && binding->transfer->entry.tag == entry->tag &&
             strcmp(binding->transfer->entry.path, entry->path) == 0)
        objects_learn_digest(binding->transfer, entry->sha256);
    objects_learn_tois(session, tois);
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
    uint64_t name = hash_bytes(session->history.salt, entry->path, strlen(entry->path));
    const union map_value *seen = map_find(&session->history, tois.first);
    if (seen && seen->number == name)
        return true;

    const union map_value *version = map_find(&session->history, name);
    if (!version || !is_older_instance(instance, version->number)) {
        struct binding *stale = deque_find(&session->bindings, tois.first);
        if (stale && !seen)
            return true;
        if (stale)
            objects_unbind(stale, false);
        if (!take_new(session, entry, tois, NULL))
            return false;
        remember(session, name, instance);
    }
    remember(session, tois.first, name);
    return true;
}

bool entries_take(struct session *session, const struct fdt *fdt, uint32_t instance)
{
    struct announced_matrix matrix = {.text = fdt->matrix};
    session->must_replay = true;
    for (size_t i = 0; i < fdt->count; i++) {
        const struct entry *entry = &fdt->entries[i];
        uint32_t segments = entry->oti.scheme ? oti_segments(&entry->oti) : 1;
        struct interval tois = {entry->toi, entry->toi + segments};
        if (tois.end < tois.first || !tois.first) {
            refuse(session, entry, entry->fault ? entry->fault : "its TOI is too large");
            session->failures++;
        } else if (session->first_toi ? !take_numbered(session, entry, tois, &matrix)
                                      : !take_foreign(session, entry, tois, instance)) {
            session->failures += !session->first_toi;
            session->crowd = session->bindings.count;
            session->crowded_at = session->receiver->now;
            return false;
        }
    }
    session->complete_fdt |= fdt->complete;
    return true;
}
