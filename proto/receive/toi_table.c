#include "proto/receive/toi_table.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/map.h"

/* Another sender gives no sign that a file is over, but that its packets stop. */
#define FOREIGN_FILE_OVER (2 * SECOND)

#define PAUSE_AT_LIMIT (5 * SECOND)

enum {
    INTERVAL_SIZE = 48,     /* with its pointer, and the allocator's overhead */
    HISTORY_ITEM_SIZE = 96, /* in a map that is a quarter full */
    MAX_HISTORY = 16384,
};

struct toi_table {
    const struct receiver_env *env;
    struct transfer_table *transfers;
    struct hold_queue *held;
    struct binding_holder holder;
    struct toi_summary summary;
    struct deque bindings; /* by TOI */

    /* Of a freshet sender: the intervals of TOIs that were announced or missed. */
    struct deque known;

    /* Of any other: what each recent TOI was, and each recent path's FDT instance. */
    struct map history;
    bool has_complete_fdt;

    /* When an entry last met a limit, and the count of bindings then. */
    uint64_t limit_met_at;
    size_t bindings_at_limit;

    struct position next_need;
};

static struct binding *binding_at(const struct toi_table *table, size_t index)
{
    return deque_at(&table->bindings, index);
}

static void notify(const struct toi_table *table, struct notice notice)
{
    env_notify(table->env, table->holder.session, notice);
}

/* What has been announced */

static bool is_known(const struct toi_table *table, uint64_t toi)
{
    return table->summary.first_toi ? deque_find(&table->known, toi) != NULL
                                    : map_find(&table->history, toi) != NULL;
}

/* Returns how many of the TOIs were not known. */
static uint64_t add_known(struct toi_table *table, struct interval tois)
{
    struct deque *known = &table->known;
    assert(tois.first > 0 && tois.first < tois.end);
    size_t at = deque_search(known, tois.first - 1);
    struct interval *merged = deque_at(known, at);
    if (!merged || merged->first > tois.end) {
        merged = malloc(sizeof *merged);
        if (!merged || !deque_insert(known, at, merged)) {
            free(merged);
            return 0;
        }
        memory_charge(table->env->memory, MEMORY_TABLES, INTERVAL_SIZE);
        *merged = tois;
        return tois.end - tois.first;
    }

    uint64_t before = merged->end - merged->first;
    *merged = (struct interval){min64(merged->first, tois.first), max64(merged->end, tois.end)};
    for (struct interval *next; (next = deque_at(known, at + 1)) && next->first <= merged->end;) {
        before += next->end - next->first;
        merged->end = max64(merged->end, next->end);
        free(deque_remove(known, at + 1));
        memory_uncharge(table->env->memory, MEMORY_TABLES, INTERVAL_SIZE);
    }
    return merged->end - merged->first - before;
}

static void clear_history(struct toi_table *table)
{
    memory_uncharge(table->env->memory, MEMORY_TABLES, table->history.count * HISTORY_ITEM_SIZE);
    map_clear(&table->history);
}

static void remember(struct toi_table *table, uint64_t key, uint64_t number)
{
    if (table->history.count >= MAX_HISTORY)
        clear_history(table);
    size_t before = table->history.count;
    union map_value *value = map_insert(&table->history, key);
    if (value)
        value->number = number;
    if (table->history.count > before)
        memory_charge(table->env->memory, MEMORY_TABLES, HISTORY_ITEM_SIZE);
}

/* Settling */

static void count_progress(struct toi_table *table)
{
    table->summary.progress++;
    table->summary.last_progress = table->env->now;
}

static void count_failure(struct toi_table *table, uint64_t toi)
{
    table->summary.failures++;
    table->summary.failed_toi = max64(table->summary.failed_toi, toi);
}

static void unbind(struct toi_table *table, struct binding *binding, bool keep)
{
    size_t at = deque_search(&table->bindings, binding->tois.first);
    assert(binding_at(table, at) == binding);
    deque_remove(&table->bindings, at);
    binding_free(binding, keep);
}

static void settle(void *context, struct binding *binding, bool delivered)
{
    struct toi_table *table = context;
    const struct entry *entry = transfer_entry(binding->transfer);
    if (delivered)
        count_progress(table);
    else
        count_failure(table, binding->tois.first);
    if (entry_is_sequential(entry))
        table->summary.stream_open = !entry->ends_stream;
    unbind(table, binding, true);
}

static void abandon(struct toi_table *table, struct binding *binding)
{
    /* If it is shared, another sender may still complete it. */
    if (!binding_is_shared(binding)) {
        notify(table, transfer_why_incomplete(binding->transfer));
        table->env->counters[COUNT_FILES_FAILED] +=
            entry_failure_count(transfer_entry(binding->transfer));
    }
    settle(table, binding, false);
}

static void miss_below(struct toi_table *table, uint64_t toi)
{
    const struct toi_summary *summary = &table->summary;
    if (summary->end_toi)
        toi = min64(toi, summary->end_toi);
    if (!summary->first_toi || toi <= summary->first_toi)
        return;
    uint64_t missed = add_known(table, (struct interval){summary->first_toi, toi});
    if (missed) {
        count_failure(table, toi - 1);
        notify(table, (struct notice){NOTICE_FILES_MISSED, .count = missed});
    }
}

/* The table */

static void wake_held(void *context)
{
    hold_queue_wake(((struct toi_table *)context)->held);
}

struct toi_table *toi_table_new(const struct receiver_env *env, const struct session_id *session,
                                struct transfer_table *transfers, struct hold_queue *held)
{
    struct toi_table *table = malloc(sizeof *table);
    if (table)
        *table = (struct toi_table){
            env, transfers, held, {session, table, wake_held, settle}, .history.salt = env->salt};
    return table;
}

void toi_table_free(struct toi_table *table)
{
    if (!table)
        return;
    while (table->bindings.count)
        unbind(table, binding_at(table, 0), true);
    deque_clear(&table->bindings, NULL);
    memory_uncharge(table->env->memory, MEMORY_TABLES, table->known.count * INTERVAL_SIZE);
    deque_clear(&table->known, free);
    clear_history(table);
    free(table);
}

const struct toi_summary *toi_table_summary(const struct toi_table *table)
{
    return &table->summary;
}

bool toi_table_has_open_files(const struct toi_table *table)
{
    return table->bindings.count > 0;
}

bool toi_table_is_busy(const struct toi_table *table)
{
    if (hold_queue_is_draining(table->held))
        return true;
    bool any_waits = transfer_table_totals(table->transfers)->requests;
    for (size_t i = 0; any_waits && i < table->bindings.count; i++)
        if (transfer_is_waiting(binding_at(table, i)->transfer))
            return true;
    return false;
}

uint64_t toi_table_settled_toi(const struct toi_table *table)
{
    uint64_t first_toi = table->summary.first_toi;
    const struct interval *known = deque_find(&table->known, first_toi);
    const struct binding *open = binding_at(table, 0);
    return min64(known ? known->end : first_toi, open ? open->tois.first : UINT64_MAX);
}

/* Other senders say it with the attribute Complete (RFC 6726, section 3.4.2). */
bool toi_table_is_complete(const struct toi_table *table)
{
    if (table->summary.first_toi)
        return table->summary.end_toi && toi_table_settled_toi(table) >= table->summary.end_toi;
    return table->has_complete_fdt && !table->bindings.count;
}

void toi_table_visit(const struct toi_table *table, const struct receiver_visitor *visitor)
{
    for (size_t i = 0; i < table->bindings.count; i++) {
        struct file_progress progress = transfer_progress(binding_at(table, i)->transfer);
        visitor->file(visitor->context, &progress);
    }
}

/* Entries. Those of these functions that return false have met a limit. */

static void refuse(const struct toi_table *table, const struct entry *entry, const char *why)
{
    notify(table, (struct notice){NOTICE_FILE_REFUSED, .name = entry->path, .why = why});
}

/* An earlier version must not be published after a later one. */
static void drop_superseded(struct toi_table *table, const struct entry *entry)
{
    const struct transfer_table *transfers = table->transfers;
    struct binding *old = transfer_table_next_version(transfers, &table->holder, entry, NULL);
    for (struct binding *next; old; old = next) {
        next = transfer_table_next_version(transfers, &table->holder, entry, old);
        if (!transfer_is_finishing(old->transfer) &&
            (!table->summary.first_toi || old->tois.first < entry->toi))
            unbind(table, old, false);
    }
}

static bool bind(struct toi_table *table, const struct entry *entry, struct interval tois,
                 const struct freshet_code *code)
{
    struct binding *binding =
        transfer_table_bind(table->transfers, &table->holder, tois, entry, code);
    if (!binding)
        return false;
    if (!deque_insert(&table->bindings, deque_search(&table->bindings, tois.first), binding)) {
        binding_free(binding, true);
        return false;
    }
    binding_start(binding, entry);
    return true;
}

static bool add_new(struct toi_table *table, const struct entry *entry, struct interval tois,
                    struct announced_matrix *matrix)
{
    const struct receiver_env *env = table->env;
    const char *fault = entry->fault;
    const struct freshet_code *code = NULL;
    if (!fault && entry->oti.scheme)
        code = code_cache_find(env->codes, &entry->oti, matrix, &fault);
    const struct binding *next = binding_at(table, deque_search(&table->bindings, tois.first));
    if (!fault && next && next->tois.first < tois.end)
        fault = "its TOIs are those of another file";
    if (!fault && env_requires_signatures(env) && entry->digest == DIGEST_NONE &&
        entry_has_content(entry))
        fault = "its signed announcement has no SHA-256";
    if (fault) {
        refuse(table, entry, fault);
        env->counters[COUNT_FILES_FAILED] += entry_failure_count(entry);
        count_failure(table, tois.first);
        return true;
    }

    if (transfer_table_bindings(table->transfers) >= env->config.limits.objects) {
        refuse(table, entry, "max-objects files are open already");
        return false;
    }
    if (entry_is_inode(entry))
        drop_superseded(table, entry);
    if (!bind(table, entry, tois, code)) {
        refuse(table, entry, "the open files fill max-memory");
        return false;
    }
    return true;
}

static void withdraw(struct toi_table *table, const struct entry *entry, struct binding *binding)
{
    if (binding && transfer_is_finishing(binding->transfer))
        return;
    notify(table, (struct notice){NOTICE_FILE_WITHDRAWN, .name = entry->path});
    table->env->counters[COUNT_FILES_FAILED] += entry_failure_count(entry);
    table->summary.failures++;
    if (binding)
        unbind(table, binding, false);
}

static bool brings_digest(const struct entry *entry, const struct entry *earlier)
{
    return earlier->digest == DIGEST_FOLLOWS && entry->digest == DIGEST_KNOWN && !entry->fault &&
           earlier->tag == entry->tag && strcmp(earlier->path, entry->path) == 0;
}

static bool add_numbered(struct toi_table *table, const struct entry *entry, struct interval tois,
                         struct announced_matrix *matrix)
{
    const struct toi_summary *summary = &table->summary;
    if (tois.first < summary->first_toi || (summary->end_toi && tois.end > summary->end_toi))
        return true;
    struct binding *binding = deque_find(&table->bindings, tois.first);
    bool known = is_known(table, tois.first);
    if (!known && table->known.count >= table->env->config.limits.objects) {
        refuse(table, entry, "the session has more than max-objects gaps");
        return false;
    }
    if (entry->withdrawn && (binding || !known))
        withdraw(table, entry, binding);
    else if (!known && !add_new(table, entry, tois, matrix))
        return false;
    else if (binding && brings_digest(entry, transfer_entry(binding->transfer)))
        binding_set_digest(binding, entry->sha256);
    add_known(table, tois);
    return true;
}

/* FDT Instance IDs wrap around (RFC 6726, section 3.4.1). */
static bool is_older_instance(uint64_t a, uint64_t b)
{
    return (b - a - 1) % (1U << FDT_ID_BITS) < (1U << (FDT_ID_BITS - 1));
}

/* Other senders use TOIs again, after a restart or a wrap; and the later instance has the later
 * version of a path (RFC 6726, section 3.4.2). */
static bool add_foreign(struct toi_table *table, const struct entry *entry, struct interval tois,
                        uint32_t instance_id)
{
    uint64_t name = hash_bytes(table->history.salt, entry->path, strlen(entry->path));
    const union map_value *seen = map_find(&table->history, tois.first);
    if (seen && seen->number == name)
        return true;

    const union map_value *version = map_find(&table->history, name);
    if (!version || !is_older_instance(instance_id, version->number)) {
        struct binding *stale = deque_find(&table->bindings, tois.first);
        if (stale && !seen)
            return true;
        if (stale)
            unbind(table, stale, false);
        if (!add_new(table, entry, tois, NULL)) {
            table->summary.failures++; /* such a sender cannot be asked to announce it again */
            return false;
        }
        remember(table, name, instance_id);
    }
    remember(table, tois.first, name);
    return true;
}

bool toi_table_add_fdt(struct toi_table *table, const struct fdt *fdt, uint32_t instance_id)
{
    struct toi_summary *summary = &table->summary;
    assert(!summary->first_toi || summary->first_toi == fdt->first_toi);
    summary->first_toi = fdt->first_toi;
    if (fdt->end_toi)
        summary->end_toi = fdt->end_toi;
    hold_queue_wake(table->held);

    struct announced_matrix matrix = {.text = fdt->matrix};
    for (size_t i = 0; i < fdt->count; i++) {
        const struct entry *entry = &fdt->entries[i];
        uint32_t segments = entry->oti.scheme ? oti_segments(&entry->oti) : 1;
        struct interval tois = {entry->toi, entry->toi + segments};
        if (tois.end < tois.first || !tois.first) {
            refuse(table, entry, entry->fault ? entry->fault : "its TOI is too large");
            summary->failures++;
        } else if (summary->first_toi ? !add_numbered(table, entry, tois, &matrix)
                                      : !add_foreign(table, entry, tois, instance_id)) {
            table->bindings_at_limit = table->bindings.count;
            table->limit_met_at = table->env->now;
            return false;
        }
    }
    table->has_complete_fdt |= fdt->complete;
    return true;
}

/* Open files */

enum packet_result toi_table_input(void *context, const struct packet *packet)
{
    struct toi_table *table = context;
    const struct binding *binding = deque_find(&table->bindings, packet->toi);
    if (!binding)
        return is_known(table, packet->toi) ? PACKET_USELESS : PACKET_EARLY;
    enum packet_result result =
        transfer_input(binding->transfer, packet, packet->toi - binding->tois.first);
    if (result == PACKET_USED)
        count_progress(table);
    return result;
}

void toi_table_finish_in_order(struct toi_table *table)
{
    const struct binding *first = binding_at(table, 0);
    if (first && transfer_is_ready(first->transfer) &&
        (!table->summary.first_toi || first->tois.first == toi_table_settled_toi(table)))
        transfer_take_turn(first->transfer);
}

static bool sender_is_done_with(const struct toi_table *table, const struct binding *binding,
                                struct sender_offer offer)
{
    if (offer.ended || binding->tois.first < offer.oldest_toi)
        return true;
    if (table->summary.first_toi)
        return binding->tois.first < offer.unheard_toi;
    uint64_t last_symbol = transfer_last_symbol(binding->transfer);
    return last_symbol && table->env->now > last_symbol + FOREIGN_FILE_OVER;
}

bool toi_table_check_files(struct toi_table *table, struct sender_offer offer, uint64_t *due)
{
    bool fetching = false;
    miss_below(table, offer.oldest_toi);

    /* Held packets may be all that a file lacks. */
    for (size_t i = table->held->awake ? 0 : table->bindings.count; i-- > 0;) {
        struct binding *binding = binding_at(table, i);
        struct transfer *transfer = binding->transfer;
        if (transfer_can_fetch(transfer) && sender_is_done_with(table, binding, offer)) {
            *due = min64(*due, transfer_fetch(transfer));
            fetching = true;
        } else if (binding->tois.first < offer.oldest_toi && !transfer_is_waiting(transfer) &&
                   !transfer_is_ready(transfer)) {
            abandon(table, binding);
        }
    }

    /* The oldest first, since the others may be waiting for it. */
    for (size_t i = 0; !offer.ended && i < table->bindings.count; i++)
        if (!transfer_retry(binding_at(table, i)->transfer))
            break;
    return fetching;
}

void toi_table_give_up(struct toi_table *table, uint64_t frontier_toi)
{
    const struct interval *last = deque_at(&table->known, table->known.count - 1);
    miss_below(table, max64(max64(frontier_toi, last ? last->end : 0), table->summary.end_toi));
    while (table->bindings.count)
        abandon(table, binding_at(table, 0));
}

/* Needs */

bool toi_table_has_room(const struct toi_table *table)
{
    return !table->bindings_at_limit || table->bindings.count <= table->bindings_at_limit / 4 * 3 ||
           table->env->now >= table->limit_met_at + PAUSE_AT_LIMIT;
}

void toi_table_write_entry_needs(const struct toi_table *table, struct need_list *list,
                                 const struct poll *poll)
{
    bool has_early_packets = !hold_queue_is_empty(table->held) && !table->held->awake;
    bool frontier_has_begun = poll->frontier.block || has_early_packets;
    uint64_t end = poll->frontier.toi + (frontier_has_begun && !poll->final);
    uint64_t toi = poll->oldest_toi;
    for (size_t i = deque_search(&table->known, toi); toi < end; i++) {
        const struct interval *known = deque_at(&table->known, i);
        uint64_t gap_end = known ? min64(known->first, end) : end;
        if (toi < gap_end &&
            !need_list_add(list,
                           (struct need){NEED_ENTRIES, toi, .count = need_count(gap_end - toi)}))
            return;
        toi = known ? known->end : end;
    }
    if (poll->final && !table->summary.end_toi)
        need_list_add(list, (struct need){NEED_ENTRIES, poll->frontier.toi, .count = 1});
}

void toi_table_write_symbol_needs(struct toi_table *table, struct need_list *list,
                                  struct position frontier)
{
    /* Symbols that are here, and wait for storage, must not be asked for again. */
    if (table->held->awake)
        return;
    struct position from = table->next_need;
    table->next_need = (struct position){0};
    for (size_t i = deque_search(&table->bindings, from.toi); i < table->bindings.count; i++) {
        const struct binding *binding = binding_at(table, i);
        struct position at = {binding->tois.first, 0};
        if (at.toi > frontier.toi)
            return;
        if (at.toi == from.toi)
            at = from;
        if (!transfer_write_needs(binding->transfer, list, at.toi, &at.block, frontier)) {
            table->next_need = at;
            return;
        }
    }
}
