#include "proto/receive/transfer_table.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "proto/map.h"

enum {
    MAX_CHAIN = 256 /* of one path, since each new entry is compared with all of them */
};

struct shared_transfer {
    struct transfer_table *table;
    struct transfer *transfer;
    struct binding *bindings;     /* the latest first; never empty */
    struct shared_transfer *next; /* with the same key */
    LIST_ENTRY(shared_transfer) link;
};

struct transfer_table {
    const struct receiver_env *env;
    struct transfer_totals totals;
    LIST_HEAD(, shared_transfer) all;
    struct map by_path;
    size_t bindings;
};

struct transfer_table *transfer_table_new(const struct receiver_env *env)
{
    struct transfer_table *table = malloc(sizeof *table);
    if (table)
        *table = (struct transfer_table){.env = env, .by_path.salt = env->salt};
    return table;
}

void transfer_table_free(struct transfer_table *table)
{
    if (!table)
        return;
    assert(!table->bindings && !table->by_path.count);
    assert(!table->totals.requests && !table->totals.fetches && !table->totals.bytes_open);
    assert(!table->totals.bytes_decoding && !table->totals.awaiting_decode.count);
    deque_clear(&table->totals.awaiting_decode, NULL);
    map_clear(&table->by_path);
    free(table);
}

void transfer_table_note_backlog(struct transfer_table *table)
{
    transfer_begin_decodes(&table->totals);
}

size_t transfer_table_bindings(const struct transfer_table *table)
{
    return table->bindings;
}

const struct transfer_totals *transfer_table_totals(const struct transfer_table *table)
{
    return &table->totals;
}

void transfer_table_add_progress(const struct transfer_table *table,
                                 struct receiver_progress *progress)
{
    progress->bytes += table->totals.bytes_finished + table->totals.bytes_open;
    progress->bytes_done += table->totals.bytes_finished;
    progress->bytes_published += table->totals.bytes_published;
    const struct shared_transfer *shared;
    LIST_FOREACH (shared, &table->all, link) {
        progress->open_files++;
        progress->bytes_done += transfer_progress(shared->transfer).bytes_done;
    }
}

/* The chunks of a stream share its path, but are no versions of one another. */
static uint64_t key_of(const struct transfer_table *table, const struct entry *entry)
{
    return hash_bytes(table->env->salt + entry->stream_offset, entry->path, strlen(entry->path));
}

static struct shared_transfer *chain_of(const struct transfer_table *table,
                                        const struct entry *entry)
{
    return map_find_pointer(&table->by_path, key_of(table, entry));
}

/* What a transfer tells, passed on to its holders */

static void on_opened(void *context)
{
    const struct shared_transfer *shared = context;
    for (const struct binding *binding = shared->bindings; binding; binding = binding->next)
        binding->holder->opened(binding->holder->context);
}

static void on_ended(void *context, const struct transfer_ending *ending)
{
    const struct shared_transfer *shared = context;
    for (struct binding *binding = shared->bindings, *next; binding; binding = next) {
        next = binding->next;
        binding->holder->ended(binding->holder->context, binding, ending);
    }
}

static void on_notice(void *context, struct notice notice)
{
    const struct shared_transfer *shared = context;
    env_notify(shared->table->env, shared->bindings->holder->session, notice);
}

/* Transfers */

static struct shared_transfer *add_transfer(struct transfer_table *table, const struct entry *entry,
                                            const struct freshet_code *code)
{
    size_t length = 0;
    for (const struct shared_transfer *other = chain_of(table, entry); other; other = other->next)
        length++;
    struct shared_transfer *shared = length < MAX_CHAIN ? malloc(sizeof *shared) : NULL;
    if (!shared)
        return NULL;
    struct transfer_owner owner = {shared, on_opened, on_ended, on_notice};
    struct transfer *transfer = transfer_new(table->env, &table->totals, entry, code, owner);
    union map_value *head = transfer ? map_insert(&table->by_path, key_of(table, entry)) : NULL;
    if (!head) {
        if (transfer)
            transfer_free(transfer, true);
        free(shared);
        return NULL;
    }
    *shared = (struct shared_transfer){table, transfer, .next = head->pointer};
    head->pointer = shared;
    LIST_INSERT_HEAD(&table->all, shared, link);
    return shared;
}

static void remove_transfer(struct shared_transfer *shared, bool keep)
{
    uint64_t key = key_of(shared->table, transfer_entry(shared->transfer));
    union map_value *head = map_find(&shared->table->by_path, key);
    struct shared_transfer *first = head->pointer;
    struct shared_transfer **link = &first;
    while (*link != shared)
        link = &(*link)->next;
    *link = shared->next;
    head->pointer = first;
    if (!first)
        map_remove(&shared->table->by_path, key);
    LIST_REMOVE(shared, link);
    transfer_free(shared->transfer, keep);
    free(shared);
}

static struct shared_transfer *find_same(const struct transfer_table *table,
                                         const struct entry *entry, const struct freshet_code *code,
                                         const struct shared_transfer *except)
{
    struct shared_transfer *shared = chain_of(table, entry);
    while (shared && (shared == except || !transfer_can_share(shared->transfer, entry, code)))
        shared = shared->next;
    return shared;
}

/* Bindings */

static void attach(struct binding *binding, struct shared_transfer *shared)
{
    binding->shared = shared;
    binding->transfer = shared->transfer;
    binding->next = shared->bindings;
    shared->bindings = binding;
}

static void detach(struct binding *binding, bool keep)
{
    struct binding **link = &binding->shared->bindings;
    while (*link != binding)
        link = &(*link)->next;
    *link = binding->next;
    if (!binding->shared->bindings)
        remove_transfer(binding->shared, keep);
}

struct binding *transfer_table_bind(struct transfer_table *table,
                                    const struct binding_holder *holder, struct interval tois,
                                    const struct entry *entry, const struct freshet_code *code)
{
    struct binding *binding = malloc(sizeof *binding);
    struct shared_transfer *shared = find_same(table, entry, code, NULL);
    if (binding && !shared)
        shared = add_transfer(table, entry, code);
    if (!binding || !shared) {
        free(binding);
        return NULL;
    }
    *binding = (struct binding){.tois = tois, .holder = holder};
    attach(binding, shared);
    table->bindings++;
    return binding;
}

struct binding *transfer_table_next_version(const struct transfer_table *table,
                                            const struct binding_holder *holder,
                                            const struct entry *entry,
                                            const struct binding *previous)
{
    const struct shared_transfer *shared =
        previous ? previous->shared->next : chain_of(table, entry);
    for (; shared; shared = shared->next) {
        struct binding *binding = shared->bindings;
        while (binding && binding->holder != holder)
            binding = binding->next;
        if (binding && strcmp(transfer_entry(shared->transfer)->path, entry->path) == 0)
            return binding;
    }
    return NULL;
}

bool binding_is_shared(const struct binding *binding)
{
    return binding->shared->bindings->next;
}

void binding_start(struct binding *binding, const struct entry *entry)
{
    if (!binding_is_shared(binding)) {
        transfer_start(binding->transfer);
        return;
    }
    transfer_offer_attributes(binding->transfer, entry);
    if (transfer_entry(binding->transfer)->digest == DIGEST_FOLLOWS &&
        entry->digest == DIGEST_KNOWN)
        binding_set_digest(binding, entry->sha256);

    /* This session will never give it a turn. */
    if (!entry->ordered && transfer_entry(binding->transfer)->ordered)
        transfer_overtake(binding->transfer);
}

/* Of two transfers that turn out to be one file, the one that has come further is kept. */
static void merge(struct shared_transfer *ours, struct shared_transfer *other)
{
    bool other_stays = transfer_is_ahead(other->transfer, ours->transfer);
    struct shared_transfer *kept = other_stays ? other : ours;
    struct shared_transfer *dropped = other_stays ? ours : other;

    /* The other first, so that without serials our attributes count as the later. */
    transfer_offer_attributes(other->transfer, transfer_entry(ours->transfer));
    transfer_offer_attributes(ours->transfer, transfer_entry(other->transfer));
    for (struct binding *binding = dropped->bindings, *next; binding; binding = next) {
        next = binding->next;
        detach(binding, false);
        attach(binding, kept);
        binding->holder->opened(binding->holder->context);
    }
}

void binding_set_digest(struct binding *binding, const uint8_t sha256[SHA256_SIZE])
{
    struct shared_transfer *ours = binding->shared;
    struct entry entry = *transfer_entry(ours->transfer);
    assert(entry.digest == DIGEST_FOLLOWS);
    entry.digest = DIGEST_KNOWN;
    memcpy(entry.sha256, sha256, SHA256_SIZE);
    struct shared_transfer *other =
        find_same(ours->table, &entry, transfer_code(ours->transfer), ours);
    if (other)
        merge(ours, other);
    transfer_offer_digest(binding->transfer, sha256);
}

void binding_free(struct binding *binding, bool keep)
{
    binding->shared->table->bindings--;
    detach(binding, keep);
    free(binding);
}
