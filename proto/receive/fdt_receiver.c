#include "proto/receive/fdt_receiver.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/fec.h"
#include "proto/map.h"

enum {
    MAX_REASSEMBLIES = 4,
    RECENT_INSTANCES = 32,
    MAX_REQUESTS = 3,

    /* Pages of the sender's list are forgotten long before their IDs can come round again. */
    PAGE_MEMORY = 1 << (FDT_ID_BITS - 4), /* instances */
    PAGE_KEY_SIZE = 96,                   /* in a map that is a quarter full */

    /* These bound the time that one instance can cost. */
    MAX_SYMBOLS = 8192,
    MAX_BLOCKS = 256,
    MAX_SURPLUS = 64, /* of one block; no honest instance needs so many */
};

struct reassembly {
    uint32_t id;
    enum encoding encoding;
    struct oti oti;
    const struct freshet_code *code;
    bool checked;      /* every packet had a CRC */
    unsigned requests; /* for its symbols, since one last came */

    struct payload_id *ids;
    uint8_t *symbols;
    uint32_t count;
    uint32_t capacity;
    uint32_t lacking;
    uint32_t held[]; /* for each block */
};

struct fdt_receiver {
    const struct receiver_env *env;
    struct fdt_consumer consumer;
    struct deque reassemblies; /* the oldest first */
    uint64_t recent[RECENT_INSTANCES];
    size_t recent_count;
    struct map pages; /* that were taken: thousands may be repeated in turn */
};

static void refuse(const struct fdt_receiver *receiver, const char *why)
{
    receiver->consumer.refuse(receiver->consumer.context, why, CAUSE_BAD_ENTRY);
}

/* From symbols to bytes */

static size_t size_of(const struct reassembly *reassembly)
{
    const struct freshet_partition *partition = &reassembly->oti.partition;
    return sizeof *reassembly + partition->blocks * sizeof *reassembly->held +
           reassembly->capacity * (partition->symbol_size + sizeof *reassembly->ids);
}

static bool grow(struct reassembly *reassembly, struct memory_limit *memory)
{
    uint32_t capacity = reassembly->capacity + reassembly->capacity / 2 + 1;
    struct payload_id *ids = realloc(reassembly->ids, capacity * sizeof *ids);
    if (!ids)
        return false;
    reassembly->ids = ids;
    uint8_t *symbols =
        realloc(reassembly->symbols, (size_t)capacity * reassembly->oti.partition.symbol_size);
    if (!symbols)
        return false;
    reassembly->symbols = symbols;
    memory_uncharge(memory, MEMORY_TABLES, size_of(reassembly));
    reassembly->capacity = capacity;
    memory_charge(memory, MEMORY_TABLES, size_of(reassembly));
    return true;
}

static bool has_symbol(const struct reassembly *reassembly, struct payload_id id)
{
    for (uint32_t i = 0; i < reassembly->count; i++)
        if (reassembly->ids[i].sbn == id.sbn && reassembly->ids[i].esi == id.esi)
            return true;
    return false;
}

/* False if the reassembly is hopeless. */
static bool add_symbols(struct reassembly *reassembly, struct payload *payload,
                        struct memory_limit *memory)
{
    uint32_t *held = &reassembly->held[payload->block];
    size_t size = payload->symbol_size;
    for (struct span symbol; (symbol = payload_next_symbol(payload)).size; payload->esi++) {
        struct payload_id id = {payload->block, payload->esi};
        if (has_symbol(reassembly, id) ||
            (reassembly->lacking && *held >= payload->k + MAX_SURPLUS / 2))
            continue;
        if (*held >= payload->k + MAX_SURPLUS ||
            (reassembly->count == reassembly->capacity && !grow(reassembly, memory)))
            return false;

        uint8_t *slot = reassembly->symbols + reassembly->count * size;
        memcpy(slot, symbol.data, symbol.size);
        memset(slot + symbol.size, 0, size - symbol.size);
        reassembly->ids[reassembly->count++] = id;
        reassembly->lacking -= (*held)++ < payload->k;
        reassembly->requests = 0;
    }
    return true;
}

static int decode_block(const struct reassembly *reassembly, struct freshet_decoder *decoder,
                        uint32_t sbn, uint8_t *scratch, uint8_t *object)
{
    const struct freshet_partition *partition = &reassembly->oti.partition;
    size_t size = partition->symbol_size;
    uint32_t k = freshet_partition_k(partition, sbn);
    int status = freshet_decoder_start(decoder, k, size);
    for (uint32_t i = 0; i < reassembly->count && status == FRESHET_OK; i++)
        if (reassembly->ids[i].sbn == sbn)
            status = freshet_decoder_add(decoder, reassembly->ids[i].esi,
                                         reassembly->symbols + i * size);
    if (status == FRESHET_OK)
        status = freshet_decoder_decode(decoder, scratch);
    uint8_t *block = object + freshet_partition_first_symbol(partition, sbn) * size;
    if (status == FRESHET_OK)
        freshet_partition_from_symbols(partition, k, scratch, block);
    return status;
}

/* Returns the codec's status. The caller frees *object in any case. */
static int decode(const struct reassembly *reassembly, uint8_t **object)
{
    const struct freshet_partition *partition = &reassembly->oti.partition;
    *object = malloc(oti_symbols(&reassembly->oti) * partition->symbol_size);
    uint8_t *scratch = malloc((size_t)freshet_partition_k(partition, 0) * partition->symbol_size);
    struct freshet_decoder *decoder = NULL;
    int status =
        *object && scratch ? freshet_decoder_new(&decoder, reassembly->code) : FRESHET_ERROR_MEMORY;
    for (uint32_t sbn = 0; sbn < partition->blocks && status == FRESHET_OK; sbn++)
        status = decode_block(reassembly, decoder, sbn, scratch, *object);
    freshet_decoder_free(decoder);
    free(scratch);
    return status;
}

/* From bytes to an instance */

static const char *why_untrusted(const struct receiver_env *env, struct span xml)
{
    switch (env_requires_signatures(env) ? signature_check(env->config.trust, xml)
                                         : SIGNATURE_GOOD) {
    case SIGNATURE_GOOD:
        return NULL;
    case SIGNATURE_MISSING:
        return "it is not signed";
    case SIGNATURE_UNKNOWN_KEY:
        return "it is signed with a key that is not trusted";
    case SIGNATURE_WRONG:
        break;
    }
    return "its signature is wrong";
}

/* Content encoding is that of RFC 6726, section 3.4.3. The caller frees *inflated. */
static const char *read_instance(const struct receiver_env *env, struct fdt *fdt,
                                 enum encoding encoding, struct span xml, uint8_t **inflated,
                                 enum cause *cause)
{
    const struct receiver_limits *limits = &env->config.limits;
    if (encoding != ENCODING_NONE) {
        size_t size;
        enum inflate_result result =
            inflate_whole(encoding, xml, limits->fdt_size, inflated, &size);
        if (result != INFLATE_DONE)
            return result == INFLATE_TOO_LARGE ? "it unpacks to more than max-fdt-size"
                                               : "it cannot be unpacked";
        xml = (struct span){*inflated, size};
    }
    const char *why = why_untrusted(env, xml);
    if (why) {
        *cause = CAUSE_UNTRUSTED;
        return why;
    }
    struct fdt_limits fdt_limits = {limits->fdt_depth, limits->objects, limits->path};
    return fdt_read(fdt, xml, &fdt_limits);
}

/* With the length, since a sender that was restarted uses its IDs again. */
static uint64_t instance_key(uint32_t id, const struct oti *oti)
{
    return oti->partition.length << FDT_ID_BITS | id;
}

static bool was_taken(const struct fdt_receiver *receiver, uint64_t key)
{
    for (size_t i = 0; i < min64(receiver->recent_count, RECENT_INSTANCES); i++)
        if (receiver->recent[i] == key)
            return true;
    return map_find(&receiver->pages, key);
}

static void forget_pages(struct fdt_receiver *receiver)
{
    memory_uncharge(receiver->env->memory, MEMORY_TABLES, receiver->pages.count * PAGE_KEY_SIZE);
    map_clear(&receiver->pages);
}

static void note_taken(struct fdt_receiver *receiver, uint64_t key, bool is_page)
{
    struct memory_limit *memory = receiver->env->memory;
    if (receiver->recent_count % PAGE_MEMORY == 0)
        forget_pages(receiver);
    if (is_page && !was_taken(receiver, key) && memory_has_plenty(memory, PAGE_KEY_SIZE) &&
        map_insert(&receiver->pages, key))
        memory_charge(memory, MEMORY_TABLES, PAGE_KEY_SIZE);
    receiver->recent[receiver->recent_count++ % RECENT_INSTANCES] = key;
}

static void deliver(struct fdt_receiver *receiver, const struct reassembly *reassembly,
                    const uint8_t *object)
{
    const struct fdt_consumer *consumer = &receiver->consumer;
    struct span bytes = {object, reassembly->oti.partition.length};
    struct fdt fdt = {0};
    uint8_t *inflated = NULL;
    enum cause cause = CAUSE_BAD_ENTRY;
    const char *why =
        read_instance(receiver->env, &fdt, reassembly->encoding, bytes, &inflated, &cause);
    free(inflated);
    if (why)
        consumer->refuse(consumer->context, why, cause);
    else if (consumer->take(consumer->context, &fdt, reassembly->id, reassembly->checked))
        note_taken(receiver, instance_key(reassembly->id, &reassembly->oti), fdt.sent_count);
    fdt_clear(&fdt);
}

/* The instances under way */

static void drop_reassembly(struct fdt_receiver *receiver, size_t index)
{
    struct reassembly *reassembly = deque_remove(&receiver->reassemblies, index);
    memory_uncharge(receiver->env->memory, MEMORY_TABLES, size_of(reassembly));
    free(reassembly->ids);
    free(reassembly->symbols);
    free(reassembly);
}

static const char *why_unfit(const struct receiver_env *env, const struct packet *packet,
                             const struct oti *oti)
{
    if (oti->partition.length > env->config.limits.fdt_size)
        return "it is larger than max-fdt-size";
    if (packet->cenc > ENCODING_GZIP)
        return "it is compressed in an unknown way";
    if (!oti->partition.length || oti_symbols(oti) > MAX_SYMBOLS ||
        oti->partition.blocks > MAX_BLOCKS)
        return "it is cut into too many pieces, or none";
    return NULL;
}

static bool add_reassembly(struct fdt_receiver *receiver, const struct packet *packet,
                           const struct oti *oti)
{
    const char *why = why_unfit(receiver->env, packet, oti);
    const struct freshet_code *code =
        why ? NULL : code_cache_find(receiver->env->codes, oti, NULL, &why);
    if (!code) {
        refuse(receiver, why);
        return false;
    }

    if (receiver->reassemblies.count == MAX_REASSEMBLIES)
        drop_reassembly(receiver, 0);
    struct reassembly *reassembly =
        calloc(1, sizeof *reassembly + oti->partition.blocks * sizeof *reassembly->held);
    if (!reassembly || !deque_push(&receiver->reassemblies, reassembly)) {
        free(reassembly);
        return false;
    }
    reassembly->id = packet->fdt_id;
    reassembly->encoding = (enum encoding)packet->cenc;
    reassembly->oti = *oti;
    reassembly->code = code;
    reassembly->checked = true;
    reassembly->lacking = (uint32_t)oti_symbols(oti);
    memory_charge(receiver->env->memory, MEMORY_TABLES, size_of(reassembly));
    return true;
}

/* Its index, or the count if there is none. A packet without EXT_FTI goes by the ID alone. */
static size_t find_reassembly(const struct fdt_receiver *receiver, uint32_t id,
                              const struct oti *oti)
{
    size_t index = 0;
    for (const struct reassembly *reassembly;
         (reassembly = deque_at(&receiver->reassemblies, index)); index++)
        if (reassembly->id == id && (!oti->scheme || oti_equal(&reassembly->oti, oti)))
            break;
    return index;
}

/* Returns whether the reassembly is over, one way or the other. */
static bool reassemble(struct fdt_receiver *receiver, struct reassembly *reassembly,
                       struct payload *payload)
{
    uint32_t before = reassembly->count;
    if (!add_symbols(reassembly, payload, receiver->env->memory))
        return true;
    if (reassembly->lacking || reassembly->count == before)
        return false;
    uint8_t *object;
    int status = decode(reassembly, &object);
    if (status == FRESHET_OK)
        deliver(receiver, reassembly, object);
    free(object);
    return status != FRESHET_NEED_MORE;
}

bool fdt_receiver_input(struct fdt_receiver *receiver, const struct packet *packet)
{
    assert(packet->has_fdt);
    struct oti oti = {0};
    if (packet->fti.size && !oti_read_fti(&oti, packet->codepoint, packet->fti)) {
        refuse(receiver, "its EXT_FTI names an unknown code or impossible parameters");
        return false;
    }
    if (oti.scheme && was_taken(receiver, instance_key(packet->fdt_id, &oti)))
        return true;

    size_t index = find_reassembly(receiver, packet->fdt_id, &oti);
    if (index == receiver->reassemblies.count) {
        if (!oti.scheme || !add_reassembly(receiver, packet, &oti))
            return oti.scheme;
        index = receiver->reassemblies.count - 1;
    }
    struct reassembly *reassembly = deque_at(&receiver->reassemblies, index);
    reassembly->checked &= packet->checked;

    struct payload payload;
    bool well_formed = payload_read(&payload, packet->body, &reassembly->oti, reassembly->code, 0);
    if ((well_formed && reassemble(receiver, reassembly, &payload)) || !reassembly->count ||
        memory_is_over_limit(receiver->env->memory))
        drop_reassembly(receiver, index);
    return well_formed;
}

bool fdt_receiver_write_needs(struct fdt_receiver *receiver, struct need_list *list)
{
    bool asked = false;
    for (size_t i = 0; i < receiver->reassemblies.count; i++) {
        struct reassembly *reassembly = deque_at(&receiver->reassemblies, i);
        struct need need = {NEED_FDT_SYMBOLS, reassembly->id,
                            .count = need_count(max64(reassembly->lacking, 1))};
        if (reassembly->requests < MAX_REQUESTS && need_list_add(list, need)) {
            reassembly->requests++;
            asked = true;
        }
    }
    return asked;
}

struct fdt_receiver *fdt_receiver_new(const struct receiver_env *env, struct fdt_consumer consumer)
{
    struct fdt_receiver *receiver = malloc(sizeof *receiver);
    if (receiver)
        *receiver =
            (struct fdt_receiver){.env = env, .consumer = consumer, .pages.salt = env->salt};
    return receiver;
}

void fdt_receiver_free(struct fdt_receiver *receiver)
{
    if (!receiver)
        return;
    while (receiver->reassemblies.count)
        drop_reassembly(receiver, 0);
    deque_clear(&receiver->reassemblies, NULL);
    forget_pages(receiver);
    free(receiver);
}
