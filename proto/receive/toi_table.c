#include "proto/receive/toi_table.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/map.h"

/* Another sender gives no sign that a file is over, but that its packets stop. */
#define FOREIGN_FILE_OVER (2 * SECOND)

#define PAUSE_AT_LIMIT (5 * SECOND)

enum {
    RECENT_ITEM_SIZE = 96, /* in a map that is a quarter full */
    MAX_RECENT = 16384,
    MAX_STATED_STALLS = 4096,
    ENTRIES_WHEN_CROWDED = 512, /* to ask for at a time */
};

struct toi_table {
    const struct receiver_env *env;
    struct transfer_table *transfers;
    struct hold_queue *held;
    struct session_account *account;
    struct binding_holder holder;
    struct toi_summary summary;
    struct deque bindings; /* by TOI */
    struct order *order;

    /* Of a freshet sender: whether each TOI was announced or missed. */
    struct interval_map known;
    uint32_t incarnation;

    /* Of any other: what each recent TOI was, and each recent path's FDT instance. */
    struct map recent;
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
    return table->summary.first_toi ? interval_map_at(&table->known, toi).value
                                    : map_find(&table->recent, toi) != NULL;
}

static bool add_known(struct toi_table *table, struct interval tois)
{
    return memory_set_extent(table->env->memory, &table->known, tois, true);
}

/* The first TOI that is neither announced nor missed. */
static uint64_t first_unknown(const struct toi_table *table)
{
    struct extent first = interval_map_at(&table->known, table->summary.first_toi);
    return first.value ? first.numbers.end : first.numbers.first;
}

static void clear_recent(struct toi_table *table)
{
    memory_uncharge(table->env->memory, MEMORY_TABLES, table->recent.count * RECENT_ITEM_SIZE);
    map_clear(&table->recent);
}

static void remember(struct toi_table *table, uint64_t key, uint64_t number)
{
    if (table->recent.count >= MAX_RECENT)
        clear_recent(table);
    size_t before = table->recent.count;
    union map_value *value = map_insert(&table->recent, key);
    if (value)
        value->number = number;
    if (table->recent.count > before)
        memory_charge(table->env->memory, MEMORY_TABLES, RECENT_ITEM_SIZE);
}

/* Settling */

static void count_progress(struct toi_table *table)
{
    table->summary.progress++;
    table->summary.last_progress = table->env->now;
}

/* For an entry that ends without a transfer, or whose transfer goes with its binding. */
static void enter(struct toi_table *table, const struct entry *entry, struct interval tois,
                  struct disposition disposition)
{
    account_enter(table->env->account, entry, disposition);
    session_account_end(table->account, tois, disposition);
}

static void unbind(struct toi_table *table, struct binding *binding, bool keep)
{
    size_t at = deque_search(&table->bindings, binding->tois.first);
    assert(binding_at(table, at) == binding);
    deque_remove(&table->bindings, at);
    order_remove(table->order, binding);
    binding_free(binding, keep);
    table->summary.settled++;
}

static void end_binding(struct toi_table *table, struct binding *binding,
                        const struct transfer_ending *ending)
{
    const struct entry *entry = transfer_entry(binding->transfer);
    table->summary.stalls_ended += transfer_stall(binding->transfer) != CAUSE_NONE;
    if (!disposition_is_failure(ending->disposition))
        count_progress(table);
    if (ending->bundle)
        session_account_end_bundle(table->account, binding->tois, ending->bundle);
    else
        session_account_end(table->account, binding->tois, ending->disposition);
    if (entry_is_sequential(entry))
        table->summary.stream_open = !entry->ends_stream;
    unbind(table, binding, true);
}

static void settle(void *context, struct binding *binding, const struct transfer_ending *ending)
{
    struct toi_table *table = context;
    miss_list_forget(session_account_misses(table->account), binding->tois);
    end_binding(table, binding, ending);
}

static void abandon(struct toi_table *table, struct binding *binding)
{
    /* If it is shared, another sender may still complete it. */
    struct notice notice = transfer_why_incomplete(binding->transfer);
    struct miss_list *misses = session_account_misses(table->account);
    struct interval tois = binding->tois;
    bool counts = !binding_is_shared(binding);
    bool has_members = entry_traits(transfer_entry(binding->transfer)) & KIND_ARCHIVE;
    if (counts) {
        notify(table, notice);
        account_enter(table->env->account, transfer_entry(binding->transfer), notice.disposition);
    }
    end_binding(table, binding, &(struct transfer_ending){.disposition = notice.disposition});
    if (counts && has_members && misses && notice.disposition.cause == CAUSE_INCOMPLETE)
        miss_list_add_bundle(misses, tois);
    miss_list_forget(misses, tois);
}

static void drop_withdrawn(struct toi_table *table, struct binding *binding, enum cause cause)
{
    struct disposition withdrawn = {FATE_WITHDRAWN, cause};
    if (!binding_is_shared(binding))
        account_enter(table->env->account, transfer_entry(binding->transfer), withdrawn);
    session_account_end(table->account, binding->tois, withdrawn);
    miss_list_forget(session_account_misses(table->account), binding->tois);
    unbind(table, binding, cause == CAUSE_DEFERRED);
}

/* Takes the first run of unknown TOIs out of *tois, and marks it known. False if there is none. */
static bool take_unknown(struct toi_table *table, struct interval *tois, struct interval *unknown)
{
    const struct toi_summary *summary = &table->summary;
    uint64_t end = summary->end_toi ? min64(tois->end, summary->end_toi) : tois->end;
    tois->first = max64(tois->first, summary->first_toi);
    while (summary->first_toi && tois->first < end) {
        struct extent extent = interval_map_at(&table->known, tois->first);
        *unknown = (struct interval){tois->first, min64(extent.numbers.end, end)};
        tois->first = unknown->end;
        if (!extent.value && add_known(table, *unknown))
            return true;
    }
    return false;
}

/* Those among these TOIs that are not known never will be announced. */
static void miss(struct toi_table *table, struct interval tois)
{
    for (struct interval unknown; take_unknown(table, &tois, &unknown);)
        session_account_miss(table->account, unknown);
}

/* The sender has withdrawn all of these, and no longer says what they were. */
static void drop_all(struct toi_table *table, struct interval tois, enum cause cause)
{
    size_t first = deque_search(&table->bindings, tois.first);
    for (size_t i = deque_search(&table->bindings, tois.end); i-- > first;)
        if (!transfer_is_finishing(binding_at(table, i)->transfer))
            drop_withdrawn(table, binding_at(table, i), cause);
    miss_list_forget(session_account_misses(table->account), tois);
    for (struct interval unknown; take_unknown(table, &tois, &unknown);)
        session_account_end(table->account, unknown, (struct disposition){FATE_WITHDRAWN, cause});
}

/* The table */

static void wake_held(void *context)
{
    hold_queue_wake(((struct toi_table *)context)->held);
}

struct toi_table *toi_table_new(const struct receiver_env *env, const struct session_id *session,
                                struct transfer_table *transfers, struct hold_queue *held,
                                struct session_account *account)
{
    struct toi_table *table = malloc(sizeof *table);
    if (!table)
        return NULL;
    *table = (struct toi_table){env,
                                transfers,
                                held,
                                account,
                                {session, table, wake_held, settle},
                                .recent.salt = env->salt};
    table->order =
        order_new(env, session, transfer_table_totals(transfers), &table->bindings, &table->known);
    if (table->order)
        return table;
    free(table);
    return NULL;
}

void toi_table_free(struct toi_table *table)
{
    if (!table)
        return;
    while (table->bindings.count)
        unbind(table, binding_at(table, 0), true);
    deque_clear(&table->bindings, NULL);
    order_free(table->order);
    memory_clear_extents(table->env->memory, &table->known);
    clear_recent(table);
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
    const struct binding *open = binding_at(table, 0);
    return min64(first_unknown(table), open ? open->tois.first : UINT64_MAX);
}

/* Other senders say it with the attribute Complete (RFC 6726, section 3.4.2). */
bool toi_table_knows_all(const struct toi_table *table)
{
    if (table->summary.first_toi)
        return table->summary.end_toi && first_unknown(table) >= table->summary.end_toi;
    return table->has_complete_fdt;
}

bool toi_table_is_complete(const struct toi_table *table)
{
    return toi_table_knows_all(table) && !table->bindings.count;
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
            drop_withdrawn(table, old, CAUSE_SUPERSEDED);
    }
}

/* What lets storage know a file that it has had. A run with `once` that joins an endless session
 * is there to fetch what is on offer. Without a version from the sender, a file is the same for as
 * long as its signed announcement is, or else its session. */
static uint64_t version_of(const struct toi_table *table, const struct entry *entry)
{
    const struct receiver_env *env = table->env;
    if (env->config.once && table->summary.run != RUN_FINITE)
        return 0;
    if (entry->version)
        return entry->version;
    if (env_requires_signatures(env))
        return entry->serial;
    if (env->config.once || !table->summary.first_toi)
        return 0;
    return mix64(mix64(table->holder.session->tsi ^ mix64(table->incarnation)) ^ entry->toi) | 1;
}

static bool bind(struct toi_table *table, const struct entry *announced, struct interval tois,
                 const struct freshet_code *code)
{
    struct entry entry = *announced;
    entry.version = version_of(table, announced);

    /* A stream is in order anyway, and the TOIs of other senders tell none. */
    entry.ordered &= table->summary.first_toi && !table->env->config.in_order;
    struct binding *binding =
        transfer_table_bind(table->transfers, &table->holder, tois, &entry, code);
    if (!binding)
        return false;
    if (!order_add(table->order, binding, &entry) ||
        !deque_insert(&table->bindings, deque_search(&table->bindings, tois.first), binding)) {
        order_remove(table->order, binding);
        binding_free(binding, true);
        return false;
    }
    binding_start(binding, &entry);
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
        bool bad_name = path_fault(entry->path, &env->config.limits.path);
        enter(table, entry, tois,
              (struct disposition){FATE_REFUSED, bad_name ? CAUSE_BAD_NAME : CAUSE_BAD_ENTRY});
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

static void withdraw(struct toi_table *table, const struct entry *entry, struct interval tois,
                     struct binding *binding)
{
    struct disposition withdrawn = {FATE_WITHDRAWN, entry->cause};
    if (binding && transfer_is_finishing(binding->transfer))
        return;
    if (entry->cause == CAUSE_RETIRED) {
        if (binding && !transfer_is_ready(binding->transfer))
            abandon(table, binding);
        miss(table, tois);
        return;
    }
    notify(table,
           (struct notice){NOTICE_FILE_WITHDRAWN, .name = entry->path, .disposition = withdrawn});
    if (binding)
        drop_withdrawn(table, binding, entry->cause);
    else
        enter(table, entry, tois, withdrawn);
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
    if (!known && interval_map_count(&table->known) >= table->env->config.limits.objects) {
        refuse(table, entry, "the session has more than max-objects gaps");
        return false;
    }
    if (entry->gap && entry->gap < tois.first)
        drop_all(table, (struct interval){tois.first - entry->gap, tois.first}, CAUSE_SUPERSEDED);
    if (entry->withdrawn && (binding || !known))
        withdraw(table, entry, tois, binding);
    else if (!known && !add_new(table, entry, tois, matrix))
        return false;
    else if (binding && brings_digest(entry, transfer_entry(binding->transfer)))
        binding_set_digest(binding, entry->sha256);
    else if (binding && !binding_is_shared(binding))
        transfer_withdraw_members(binding->transfer, entry);
    if (!known)
        miss_list_forget(session_account_misses(table->account), tois);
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
    uint64_t name = hash_bytes(table->recent.salt, entry->path, strlen(entry->path));
    const union map_value *seen = map_find(&table->recent, tois.first);
    if (seen && seen->number == name)
        return true;

    const union map_value *version = map_find(&table->recent, name);
    if (!version || !is_older_instance(instance_id, version->number)) {
        struct binding *stale = deque_find(&table->bindings, tois.first);
        if (stale && !seen)
            return true;
        if (stale)
            drop_withdrawn(table, stale, CAUSE_SUPERSEDED);
        if (!add_new(table, entry, tois, NULL)) {
            /* Such a sender cannot be asked to announce it again. */
            session_account_end(table->account, tois,
                                (struct disposition){FATE_FAILED, CAUSE_LIMIT});
            return false;
        }
        remember(table, name, instance_id);
    }
    remember(table, tois.first, name);
    return true;
}

/* Files that wait for an announcement must leave room for what it will bring. */
static bool is_crowded(const struct toi_table *table)
{
    return transfer_table_bindings(table->transfers) >= table->env->config.limits.objects / 2 ||
           memory_is_half_used(table->env->memory);
}

static bool must_wait(const struct toi_table *table, const struct entry *entry)
{
    return entry->ordered && !entry->priority && is_crowded(table) &&
           !is_known(table, entry->toi) &&
           order_has_gap_before(table->order, entry->toi - min64(entry->gap, entry->toi));
}

bool toi_table_add_fdt(struct toi_table *table, const struct fdt *fdt, uint32_t instance_id,
                       uint32_t incarnation)
{
    struct toi_summary *summary = &table->summary;
    assert(!summary->first_toi || summary->first_toi == fdt->first_toi);
    summary->first_toi = fdt->first_toi;
    summary->run = fdt->run;
    order_begin(table->order, fdt->first_toi);
    table->incarnation = incarnation;
    if (fdt->end_toi && !summary->end_toi && fdt->skipped)
        notify(table, (struct notice){NOTICE_FILES_SKIPPED, .count = fdt->skipped});
    if (fdt->end_toi)
        summary->end_toi = fdt->end_toi;
    hold_queue_wake(table->held);

    struct announced_matrix matrix = {.text = fdt->matrix};
    for (size_t i = 0; i < fdt->count; i++) {
        const struct entry *entry = &fdt->entries[i];
        uint32_t segments = entry->oti.scheme ? oti_segments(&entry->oti) : 1;
        struct interval tois = {entry->toi, entry->toi + segments};
        if (entry_is_sequential(entry))
            session_account_set_stream(table->account, entry->tag);
        root_set_add(&summary->roots, entry->path);
        if (summary->first_toi && must_wait(table, entry))
            return false;
        if (tois.end < tois.first || !tois.first) {
            refuse(table, entry, entry->fault ? entry->fault : "its TOI is too large");
            enter(table, entry, (struct interval){0},
                  (struct disposition){FATE_REFUSED, CAUSE_BAD_ENTRY});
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

bool toi_table_add_sent(struct toi_table *table, const struct fdt *fdt, bool out_of_reach)
{
    struct miss_list *misses = session_account_misses(table->account);
    bool exhausted = true;
    for (size_t i = 0, count; misses && i < fdt->sent_count; i += count) {
        const struct sent_object *rows = &fdt->sent[i];
        for (count = 1; i + count < fdt->sent_count && rows[count].tois.first == rows->tois.first;)
            count++;
        bool unannounced = !is_known(table, rows->tois.first);
        bool is_open_bundle = count > 1 && deque_find(&table->bindings, rows->tois.first);
        miss_list_name(misses, rows, count, unannounced || is_open_bundle);
        if (unannounced && out_of_reach &&
            interval_map_count(&table->known) < table->env->config.limits.objects)
            miss(table, rows->tois);
        exhausted &= is_known(table, rows->tois.first) && !is_open_bundle;
    }
    return exhausted;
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

void toi_table_advance_stream(struct toi_table *table)
{
    const struct binding *first = binding_at(table, 0);
    if (first && transfer_is_ready(first->transfer) && !transfer_entry(first->transfer)->ordered &&
        (!table->summary.first_toi || first->tois.first == toi_table_settled_toi(table)))
        transfer_take_turn(first->transfer);
}

uint64_t toi_table_advance_order(struct toi_table *table, struct order_horizon horizon)
{
    return order_advance(table->order, horizon, table->held->awake);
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

/* Those with priority first, and then the oldest, since the others may be waiting for it. */
static void retry_files(struct toi_table *table)
{
    const struct deque *priority = order_priority_bindings(table->order);
    for (size_t i = priority->count; i-- > 0;)
        transfer_retry(((const struct priority_binding *)deque_at(priority, i))->binding->transfer);
    for (size_t i = 0; i < table->bindings.count; i++)
        if (!transfer_retry(binding_at(table, i)->transfer))
            break;
    order_make_room(table->order);
}

bool toi_table_check_files(struct toi_table *table, struct sender_offer offer, uint64_t *due)
{
    bool fetching = false;
    drop_all(table, offer.deferred, CAUSE_DEFERRED);
    miss(table, (struct interval){0, offer.oldest_toi});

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

    if (!offer.ended)
        retry_files(table);
    return fetching;
}

void toi_table_give_up(struct toi_table *table, uint64_t frontier_toi)
{
    const struct extent *last =
        interval_map_extent(&table->known, interval_map_count(&table->known) - 1);
    uint64_t end = max64(max64(frontier_toi, last ? last->numbers.end : 0), table->summary.end_toi);
    miss(table, (struct interval){0, end});
    while (table->bindings.count)
        abandon(table, binding_at(table, 0));
}

/* Needs */

bool toi_table_has_room(const struct toi_table *table)
{
    return !table->bindings_at_limit || table->bindings.count <= table->bindings_at_limit / 4 * 3 ||
           table->env->now >= table->limit_met_at + PAUSE_AT_LIMIT;
}

bool toi_table_is_stalled(const struct toi_table *table)
{
    const struct binding *first = binding_at(table, 0);
    return first && transfer_stall(first->transfer) && first->tois.first < first_unknown(table);
}

static bool state_stall(struct statement *statement, const struct binding *binding)
{
    struct disposition stalled = {FATE_PENDING, transfer_stall(binding->transfer)};
    return stalled.cause &&
           statement_add(statement, entry_number(binding->tois.first, 0), stalled) &&
           statement_add(statement, entry_number(binding->tois.end, 0),
                         (struct disposition){FATE_PENDING, CAUSE_NONE});
}

void toi_table_state_stalls(const struct toi_table *table, struct statement *statement,
                            uint64_t from)
{
    uint64_t end = first_unknown(table);
    const struct binding *stalled = binding_at(table, 0);
    for (size_t left = MAX_STATED_STALLS; state_stall(statement, stalled) && left > 0; left--) {
        from = max64(from, entry_number(stalled->tois.end, 0));
        stalled = binding_at(table, deque_search(&table->bindings, entry_number_toi(from)));
        struct interval settled = {
            from, entry_number(stalled ? min64(stalled->tois.first, end) : end, 0)};
        if (settled.first > settled.end ||
            !session_account_state(table->account, statement, settled) || !stalled ||
            stalled->tois.first >= end)
            return;
    }
}

static bool need_entry(const struct toi_table *table, struct need_list *list, uint64_t toi,
                       const struct poll *poll)
{
    return !toi || toi < poll->oldest_toi || is_known(table, toi) ||
           need_list_add(list, (struct need){NEED_ENTRIES, toi, .count = 1});
}

void toi_table_write_priority_needs(const struct toi_table *table, struct need_list *list,
                                    const struct poll *poll)
{
    const struct deque *bindings = order_priority_bindings(table->order);
    struct position frontier = poll->frontier;
    if (poll->priority_toi)
        frontier = (struct position){poll->priority_toi + 1, 0};
    need_entry(table, list, poll->priority_toi, poll);
    for (size_t i = 0; i < bindings->count && !table->held->awake; i++) {
        const struct priority_binding *next = deque_at(bindings, i);
        if (next->tois.first >= frontier.toi || !need_entry(table, list, next->after, poll) ||
            !transfer_write_needs(next->binding->transfer, list, next->tois.first, &(uint32_t){0},
                                  frontier))
            return;
    }
}

void toi_table_write_entry_needs(const struct toi_table *table, struct need_list *list,
                                 const struct poll *poll)
{
    bool has_early_packets = !hold_queue_is_empty(table->held) && !table->held->awake;
    bool frontier_has_begun = poll->frontier.block || has_early_packets;
    uint64_t end = poll->frontier.toi + (frontier_has_begun && !poll->final);
    bool one_gap_only = order_is_wanted(table->order) && is_crowded(table);
    for (uint64_t toi = poll->oldest_toi; toi < end;) {
        struct extent extent = interval_map_at(&table->known, toi);
        uint16_t count = need_count(min64(extent.numbers.end, end) - toi);
        if (one_gap_only)
            count = (uint16_t)min64(count, ENTRIES_WHEN_CROWDED);
        if (!extent.value &&
            (!need_list_add(list, (struct need){NEED_ENTRIES, toi, .count = count}) ||
             one_gap_only))
            return;
        toi = extent.numbers.end;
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
        if (deque_find(order_priority_bindings(table->order), at.toi))
            continue;
        if (at.toi == from.toi)
            at = from;
        if (!transfer_write_needs(binding->transfer, list, at.toi, &at.block, frontier)) {
            table->next_need = at;
            return;
        }
    }
}
