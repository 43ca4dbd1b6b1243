#include "proto/send/catalog.h"

#include <assert.h>
#include <stdlib.h>

#define LARGE_FILE (64 * MIB)
#define NTP_EPOCH UINT64_C(2208988800)

enum {
    RATELESS = 8,        /* ESIs for each source symbol, above which they are as good as endless */
    LEAD_IN_DIVISOR = 8, /* keeps what two senders may duplicate small */
    BURST_MARGIN = 2,    /* beyond the burst itself, for the code's own overhead */
};

/* TOI 0 is that of the FDT instances (RFC 6726, section 3.1). */
void catalog_init(struct catalog *catalog, const struct sender_config *config,
                  const struct protection *protection, uint64_t first_toi, uint64_t now)
{
    assert(first_toi > 0);
    *catalog = (struct catalog){.config = config, .protection = protection, .began = now};
    catalog->first_toi = catalog->next_toi = catalog->sent_toi = first_toi;
}

void catalog_clear(struct catalog *catalog)
{
    assert(!catalog->objects.count);
    deque_clear(&catalog->objects, NULL);
    deque_clear(&catalog->by_priority[false], NULL);
    deque_clear(&catalog->by_priority[true], NULL);
}

static bool append(struct catalog *catalog, struct object *object)
{
    if (!deque_push(&catalog->objects, object))
        return false;
    if (deque_push(&catalog->by_priority[object->entry.priority], object))
        return true;
    deque_remove(&catalog->objects, catalog->objects.count - 1);
    return false;
}

uint64_t catalog_add(struct catalog *catalog, const struct entry *entry, void *handle,
                     uint32_t room, const char **why)
{
    struct fec_params fec;
    if (!protection_partition(catalog->protection, entry->transfer_length, room, &fec)) {
        *why = "it is too long for this code";
        return 0;
    }
    struct object *object = calloc(1, sizeof *object + fec.oti.partition.blocks * sizeof(uint64_t));
    if (!object || !entry_copy(&object->entry, entry) || !append(catalog, object)) {
        if (object)
            entry_clear(&object->entry);
        free(object);
        *why = "out of memory";
        return 0;
    }
    object->entry.toi = catalog->next_toi;
    object->entry.oti = fec.oti;
    object->tois = (struct interval){catalog->next_toi, catalog->next_toi + oti_segments(&fec.oti)};
    object->fec = fec;
    object->handle = handle;
    object->catalog = catalog;
    object->entries_before = catalog->entries;
    catalog->entries += max64(entry->bundled_files, 1);
    if (entry->priority) {
        object->entry.after = catalog->priority_toi;
        catalog->priority_toi = object->tois.first;
    }

    catalog->next_toi = object->tois.end;
    catalog->digests_awaited += entry->digest == DIGEST_FOLLOWS;
    catalog->files += entry->withdrawn ? 0 : entry_file_count(entry);
    catalog->bytes += entry->transfer_length;
    return object->tois.first;
}

bool catalog_add_skipped(struct catalog *catalog, const char *path, enum cause cause)
{
    struct entry entry = {.path = (char *)path, .withdrawn = true, .cause = cause};
    uint64_t toi = catalog_add(catalog, &entry, NULL, catalog->config->mtu, &(const char *){NULL});
    if (toi)
        catalog_from(catalog, toi)->retired = true;
    return toi != 0;
}

void catalog_end(struct catalog *catalog)
{
    catalog->has_ended = true;
}

const struct object *catalog_set_digest(struct catalog *catalog, uint64_t toi,
                                        const uint8_t sha256[SHA256_SIZE])
{
    struct object *object = deque_find(&catalog->objects, toi);
    if (!object || object->entry.digest != DIGEST_FOLLOWS)
        return NULL;
    memcpy(object->entry.sha256, sha256, SHA256_SIZE);
    object->entry.digest = DIGEST_KNOWN;
    catalog->digests_awaited--;
    return object;
}

const struct object *catalog_withdraw(struct catalog *catalog, uint64_t toi, enum cause cause)
{
    struct object *object = deque_find(&catalog->objects, toi);
    if (!object || object->entry.withdrawn)
        return NULL;
    if (object->entry.digest == DIGEST_FOLLOWS) {
        object->entry.digest = DIGEST_NONE;
        catalog->digests_awaited--;
    }
    object->entry.withdrawn = true;
    object->entry.cause = cause;
    object->rounds = 0;
    return object;
}

const struct object *catalog_withdraw_member(struct catalog *catalog, uint64_t toi, size_t index,
                                             bool is_lacked)
{
    struct object *object = deque_find(&catalog->objects, toi);
    assert(index < MAX_BUNDLE_MEMBERS);
    uint8_t members[MEMBER_SET_SIZE] = {0};
    members[index / 8] = (uint8_t)(1 << index % 8);
    if (!object || object->entry.withdrawn || !entry_withdraw_members(&object->entry, members))
        return NULL;
    object->may_undo |= is_lacked;
    return object;
}

void catalog_retire(struct catalog *catalog, uint64_t toi)
{
    struct object *object = deque_find(&catalog->objects, toi);
    catalog_withdraw(catalog, toi, CAUSE_RETIRED);
    object->retired = true;
    object->handle = NULL;
}

/* The frontier of an endless carousel never moves, so there the first round counts. */
const struct object *catalog_next_sent(struct catalog *catalog, uint64_t frontier_toi, uint64_t now,
                                       uint64_t sequence)
{
    struct object *object = catalog_from(catalog, catalog->sent_toi);
    if (!object)
        return NULL;
    bool endless =
        is_endless_carousel(catalog->config) && (object->rounds || object->entry.withdrawn);
    if (object->tois.end > frontier_toi && !endless)
        return NULL;
    object->sent_at = now;
    object->sent_sequence = sequence;
    catalog->sent_toi = object->tois.end;
    return object;
}

void catalog_set_bounced(struct catalog *catalog, struct interval tois, uint64_t sequence,
                         uint64_t time, enum cause cause)
{
    size_t first = deque_search(&catalog->objects, tois.first);
    for (size_t i = deque_search(&catalog->objects, tois.end); i-- > first;) {
        struct object *object = deque_at(&catalog->objects, i);
        if (object->sent_at && object->sent_sequence <= sequence && object->sent_at < time)
            return;
        object->bounced = cause;
    }
}

uint64_t catalog_entries_from(const struct catalog *catalog, uint64_t toi)
{
    const struct object *first = catalog_from(catalog, toi);
    return first ? catalog->entries - first->entries_before : 0;
}

/* Expires is in NTP's seconds (RFC 6726, section 3.3). */
struct fdt catalog_blank_fdt(const struct catalog *catalog, uint64_t now)
{
    const struct sender_config *config = catalog->config;
    uint64_t expires = config->unix_time + (now - catalog->began + FDT_LIFETIME) / SECOND;
    return (struct fdt){
        .expires = (uint32_t)(NTP_EPOCH + expires),
        .first_toi = catalog->first_toi,
        .run = config->watches || is_endless_carousel(config) ? RUN_ENDLESS : RUN_FINITE,
        .outage = config->outage,
    };
}

void catalog_remove(struct catalog *catalog, size_t index)
{
    struct object *object = deque_remove(&catalog->objects, index);
    struct deque *alike = &catalog->by_priority[object->entry.priority];
    deque_remove(alike, deque_search(alike, object->tois.first));
    if (object->entry.withdrawn && catalog->config->rounds != 1)
        catalog->bytes -= object->entry.transfer_length;
    entry_clear(&object->entry);
    free(object);
}

/* Objects */

const struct entry *object_member(const struct object *object, const struct sender_host *host,
                                  size_t index)
{
    bool has_members = entry_traits(&object->entry) & KIND_ARCHIVE && !object->retired;
    return has_members && index < MAX_BUNDLE_MEMBERS
               ? host->member(host->context, object->handle, index)
               : NULL;
}

uint32_t object_k(const struct object *object, uint32_t block)
{
    assert(block < object_blocks(object));
    return freshet_partition_k(&object->fec.oti.partition, block);
}

uint32_t object_esis(const struct object *object, uint32_t block)
{
    return freshet_code_esi_count(object->catalog->config->code, object_k(object, block));
}

uint64_t object_block_bytes(const struct object *object, uint32_t block)
{
    const struct freshet_partition *p = &object->fec.oti.partition;
    uint64_t start = freshet_partition_first_symbol(p, block) * p->symbol_size;
    return min64((uint64_t)object_k(object, block) * p->symbol_size, p->length - start);
}

uint32_t object_symbols_for_burst(const struct object *object, uint32_t block, uint64_t packets)
{
    uint64_t lost = packets * object->fec.symbols_per_packet;
    return (uint32_t)min64(object_k(object, block) + lost + BURST_MARGIN,
                           object_esis(object, block));
}

void object_hold(struct object *object)
{
    object->references++;
}

void object_release(struct object *object)
{
    assert(object->references);
    object->references--;
}

void object_begin_round(struct object *object)
{
    assert(!object->in_round);
    object->in_round = true;
    object->left_at = NEVER;
    object_hold(object);
}

void object_end_round(struct object *object)
{
    assert(object->in_round);
    object->in_round = false;
    object->rounds++;
    object_release(object);
}

void object_note_left(struct object *object, uint64_t now)
{
    object->left_at = now;
}

/* A carousel that began with repair would have to encode all of a large file before its first turn
 * through the blocks. So each block begins with a different number of source symbols. */
static uint32_t lead_in(const struct object *object, uint32_t block, uint32_t k, uint32_t esis)
{
    if (object->fec.oti.partition.length < LARGE_FILE || esis / RATELESS < k)
        return 0;
    return (uint32_t)((uint64_t)k * block / object_blocks(object) / LEAD_IN_DIVISOR);
}

/* Senders that never talk start at different ESIs, so that a receiver can add up their symbols.
 * A run ends where repair begins, since no packet may hold both (RFC 6330, section 4.4.2). */
static uint32_t esi_after(const struct object *object, uint32_t block, uint64_t ordered,
                          uint32_t *consecutive)
{
    const struct protection *protection = object->catalog->protection;
    uint32_t offset = (uint32_t)(mix64(object->catalog->config->seed) >> 32);
    uint32_t k = object_k(object, block);
    uint32_t esis = object_esis(object, block);
    bool systematic = freshet_code_is_systematic(protection->code);
    uint32_t lead = systematic && !protection->source_first ? lead_in(object, block, k, esis) : 0;
    if (ordered < lead) {
        uint32_t esi = (uint32_t)((ordered + offset) % k);
        *consecutive = (uint32_t)min64(k - esi, lead - ordered);
        return esi;
    }

    uint64_t index = ordered % esis;
    uint32_t esi = (uint32_t)index;
    if (!protection->source_first)
        esi = (uint32_t)((index + offset) % esis);
    else if (index >= k)
        esi = k + (uint32_t)((index - k + offset) % (esis - k));
    *consecutive = (uint32_t)min64((systematic && esi < k ? k : esis) - esi, esis - index);
    return esi;
}

struct run object_next_run(struct object *object, uint32_t block, uint32_t most)
{
    struct run run = {object->handle, object->fec.oti.partition, .block = block};
    uint32_t consecutive;
    run.esi = esi_after(object, block, object->ordered[block], &consecutive);
    run.count = (uint32_t)min64(consecutive, most);
    run.reserve = consecutive - run.count;
    object->ordered[block] += run.count;
    object->may_undo |= object->entry.withdrawn_members != NULL;
    assert(run.count && run.esi + consecutive <= object_esis(object, block));
    return run;
}

struct run object_coming_repair(const struct object *object, uint32_t block, uint32_t total)
{
    struct run run = {object->handle, object->fec.oti.partition, .block = block};
    uint32_t k = object_k(object, block);
    if (object->catalog->protection->source_first && object->ordered[block] < k &&
        k < min64(total, object_esis(object, block))) {
        uint32_t consecutive;
        run.esi = esi_after(object, block, k, &consecutive);
        run.reserve = (uint32_t)min64(consecutive, total - k);
    }
    return run;
}
