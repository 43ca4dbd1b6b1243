#include "proto/receive/transfer.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/fec.h"
#include "proto/receive/fetch_plan.h"
#include "proto/receive/source_blocks.h"

#define RETRY_DELAY (5 * SECOND)

/* Receivers that end together must not all call on the origin in the same instant. */
#define FETCH_JITTER (2 * SECOND)

/* Storage writes nothing while it decodes, and all blocks of a wide window are ready at once. */
#define MAX_DECODING (16 * MIB)
#define LOW_BACKLOG 0.125

enum {
    OVERHEAD = 560,    /* bytes that the tables above and storage keep for an open file */
    MAX_DOUBLINGS = 9, /* of the delay before another try */
    FEW_BLOCKS = 8,
    MAX_FETCHES = 4,
    MAX_FETCH_FAILURES = 4,
    MAX_WRONG_DIGESTS = 2, /* after which the origin is taken to have another version */
};

enum transfer_state {
    TRANSFER_AWAITING_OTI,
    TRANSFER_OPENING,
    TRANSFER_RECEIVING,
    TRANSFER_FINISHING,
    TRANSFER_BACKING_OFF, /* storage has failed or had no room, and will be tried again */
};

struct transfer {
    const struct receiver_env *env;
    struct transfer_totals *totals;
    struct transfer_owner owner;
    struct entry entry;
    const struct freshet_code *code;
    struct code_waiter code_waiter;

    enum transfer_state state;
    void *file;                   /* storage's handle, while it is open */
    struct source_blocks *blocks; /* likewise */
    uint32_t requests;            /* to storage, that await their answers */
    uint64_t bytes_decoding;      /* its part of the total */
    const char *trouble;          /* what to blame if it stays incomplete */
    enum cause stall;
    uint64_t stalled_at;
    bool lacks_room;
    bool is_overtaken;
    uint64_t members_published; /* of a bundle, by tries that failed */

    uint64_t symbols_taken; /* ever */
    uint64_t misfits;       /* packets that contradict the OTI */
    uint64_t first_symbol;
    uint64_t last_symbol;

    unsigned wrong_digests;
    bool audit_inconclusive; /* no bad block was found; on another wrong digest, discard all */

    struct {
        uint64_t due;
        uint64_t symbols_taken; /* when the try before failed */
        unsigned doublings;
    } retry;

    struct {
        void *handle;
        bool is_probe;
        uint64_t due;           /* 0 until one is needed */
        uint64_t symbols_taken; /* when the latest began */
        unsigned failures;      /* in a row */
        unsigned wrong_digests; /* since the first */
    } fetch;

    /* While the whole file comes from the origin, storage has it in this form, and packets are of
     * no use. At other times there is no code. */
    struct {
        const struct freshet_code *code;
        struct oti oti;
    } plain;
};

/* It borrows the transfer's strings. */
static struct entry stored_entry(const struct transfer *transfer)
{
    return transfer->plain.code ? fetch_plan_plain_entry(&transfer->entry) : transfer->entry;
}

static const struct oti *stored_oti(const struct transfer *transfer)
{
    return transfer->plain.code ? &transfer->plain.oti : &transfer->entry.oti;
}

static const struct freshet_code *stored_code(const struct transfer *transfer)
{
    return transfer->plain.code ? transfer->plain.code : transfer->code;
}

static const struct freshet_partition *partition_of(const struct transfer *transfer)
{
    return &stored_oti(transfer)->partition;
}

static const struct storage *storage_of(const struct transfer *transfer)
{
    return &transfer->env->host.storage;
}

static size_t size_of(const struct entry *entry)
{
    size_t names = strlen(entry->path) + (entry->target ? strlen(entry->target) : 0);
    size_t members = entry_traits(entry) & KIND_ARCHIVE ? MEMBER_SET_SIZE : 0;
    return sizeof(struct transfer) + OVERHEAD + 2 * (names + members);
}

static void begin_request(struct transfer *transfer)
{
    transfer->requests++;
    transfer->totals->requests++;
}

static void end_requests(struct transfer *transfer, uint32_t count)
{
    assert(count <= transfer->requests);
    transfer->requests -= count;
    transfer->totals->requests -= count;
}

/* Decoding. A block counts as a request from when it joins the line. */

static uint64_t bytes_in_block(const struct transfer *transfer, uint32_t sbn)
{
    const struct freshet_partition *partition = partition_of(transfer);
    return (uint64_t)freshet_partition_k(partition, sbn) * partition->symbol_size;
}

static void begin_decode(struct transfer *transfer)
{
    size_t count;
    struct placement *symbols = source_blocks_begin_decode(transfer->blocks, &count);
    if (!symbols) {
        end_requests(transfer, 1);
        return;
    }
    uint64_t bytes = bytes_in_block(transfer, symbols->block);
    transfer->bytes_decoding += bytes;
    transfer->totals->bytes_decoding += bytes;
    storage_of(transfer)->decode(storage_of(transfer)->context, transfer->file, symbols, count);
}

/* Blocks can wait for the disk, and packets cannot. A few go all the same, so that a sender which
 * keeps the disk busy does not hold up the whole file. */
static bool yields_to_writes(const struct transfer *transfer)
{
    return transfer->requests > FEW_BLOCKS && transfer->env->write_backlog > LOW_BACKLOG;
}

void transfer_begin_decodes(struct transfer_totals *totals)
{
    while (totals->awaiting_decode.count && totals->bytes_decoding < MAX_DECODING) {
        struct transfer *next = deque_at(&totals->awaiting_decode, 0);
        if (yields_to_writes(next))
            return;
        begin_decode(next);
        if (!source_blocks_has_queued(next->blocks))
            deque_remove(&totals->awaiting_decode, 0);
    }
}

static void end_decodes(struct transfer *transfer, uint64_t bytes)
{
    assert(bytes <= transfer->bytes_decoding);
    transfer->bytes_decoding -= bytes;
    transfer->totals->bytes_decoding -= bytes;
    transfer_begin_decodes(transfer->totals);
}

static void decode_if_ready(struct transfer *transfer, uint32_t sbn)
{
    struct deque *line = &transfer->totals->awaiting_decode;
    bool is_in_line = source_blocks_has_queued(transfer->blocks);
    if (!source_blocks_queue_decode(transfer->blocks, sbn))
        return;
    begin_request(transfer);
    if (is_in_line || deque_insert(line, transfer->entry.priority ? 0 : line->count, transfer))
        transfer_begin_decodes(transfer->totals);
    else
        begin_decode(transfer);
}

static void cancel_decodes(struct transfer *transfer)
{
    struct deque *line = &transfer->totals->awaiting_decode;
    if (transfer->blocks && source_blocks_has_queued(transfer->blocks)) {
        size_t index = 0;
        while (deque_at(line, index) != transfer)
            index++;
        deque_remove(line, index);
    }
    end_decodes(transfer, transfer->bytes_decoding);
}

/* The transfer */

struct transfer *transfer_new(const struct receiver_env *env, struct transfer_totals *totals,
                              const struct entry *entry, const struct freshet_code *code,
                              struct transfer_owner owner)
{
    if (!memory_admits_files(env->memory) || size_of(entry) > memory_room_for_tables(env->memory))
        return NULL;
    struct transfer *transfer = malloc(sizeof *transfer);
    if (transfer)
        *transfer = (struct transfer){env, totals, owner, .code = code};
    if (!transfer || !entry_copy(&transfer->entry, entry)) {
        free(transfer);
        return NULL;
    }
    memory_charge(env->memory, MEMORY_TABLES, size_of(entry));
    totals->bytes_open += partition_of(transfer)->length;
    return transfer;
}

static void close_file(struct transfer *transfer, bool keep)
{
    const struct receiver_host *host = &transfer->env->host;
    if (transfer->fetch.handle) {
        host->origin.cancel(host->origin.context, transfer->fetch.handle);
        transfer->totals->fetches--;
        transfer->totals->fetches_ended++;
    }
    if (transfer->file)
        host->storage.close(host->storage.context, transfer->file, keep);
    code_waiter_cancel(&transfer->code_waiter);
    cancel_decodes(transfer);
    end_requests(transfer, transfer->requests);
    source_blocks_free(transfer->blocks);
    transfer->fetch.handle = transfer->file = transfer->blocks = NULL;
}

void transfer_free(struct transfer *transfer, bool keep)
{
    close_file(transfer, keep);
    transfer->totals->bytes_open -= partition_of(transfer)->length;
    memory_uncharge(transfer->env->memory, MEMORY_TABLES, size_of(&transfer->entry));
    entry_clear(&transfer->entry);
    free(transfer);
}

const struct entry *transfer_entry(const struct transfer *transfer)
{
    return &transfer->entry;
}

const struct freshet_code *transfer_code(const struct transfer *transfer)
{
    return transfer->code;
}

static uint64_t symbols_held(const struct transfer *transfer)
{
    return transfer->blocks ? source_blocks_symbols_held(transfer->blocks) : 0;
}

struct file_progress transfer_progress(const struct transfer *transfer)
{
    const struct freshet_partition *partition = partition_of(transfer);
    return (struct file_progress){
        .path = transfer->entry.path,
        .bytes = partition->length,
        .bytes_done = min64(symbols_held(transfer) * partition->symbol_size, partition->length),
        .began = transfer->first_symbol,
    };
}

bool transfer_is_waiting(const struct transfer *transfer)
{
    return transfer->requests > 0;
}

static bool has_all_blocks(const struct transfer *transfer)
{
    return source_blocks_first_unfinished(transfer->blocks) == partition_of(transfer)->blocks;
}

bool transfer_is_ready(const struct transfer *transfer)
{
    return transfer->state == TRANSFER_RECEIVING && has_all_blocks(transfer) &&
           transfer->entry.digest != DIGEST_FOLLOWS;
}

bool transfer_is_finishing(const struct transfer *transfer)
{
    return transfer->state == TRANSFER_FINISHING;
}

enum cause transfer_stall(const struct transfer *transfer)
{
    return transfer->stall;
}

uint64_t transfer_stalled_at(const struct transfer *transfer)
{
    return transfer->stalled_at;
}

bool transfer_lacks_room(const struct transfer *transfer)
{
    return transfer->lacks_room;
}

bool transfer_awaits_digest(const struct transfer *transfer)
{
    return transfer->state == TRANSFER_RECEIVING && has_all_blocks(transfer) &&
           transfer->entry.digest == DIGEST_FOLLOWS;
}

uint64_t transfer_last_symbol(const struct transfer *transfer)
{
    return transfer->last_symbol;
}

/* Ending */

static void tell_owner(struct transfer *transfer, struct transfer_ending ending, bool keep)
{
    close_file(transfer, keep);
    transfer->owner.ended(transfer->owner.context, &ending);
}

static void end(struct transfer *transfer, enum outcome outcome, enum cause cause)
{
    struct disposition disposition = outcome_disposition(outcome, cause);
    uint64_t length = partition_of(transfer)->length;
    account_enter(transfer->env->account, &transfer->entry, disposition);
    if (outcome == OUTCOME_PUBLISHED)
        transfer->totals->bytes_published += length;
    if (!disposition_is_failure(disposition))
        transfer->totals->bytes_finished += length;
    tell_owner(transfer, (struct transfer_ending){.disposition = disposition},
               outcome == OUTCOME_FAILED);
}

static void notify(const struct transfer *transfer, enum notice_kind kind, const char *why)
{
    transfer->owner.notify(transfer->owner.context,
                           (struct notice){kind, .name = transfer->entry.path, .why = why});
}

static void refuse(struct transfer *transfer, enum cause cause, const char *why)
{
    notify(transfer, NOTICE_FILE_REFUSED, why);
    end(transfer, OUTCOME_REFUSED, cause);
}

static void back_off(struct transfer *transfer, uint64_t delay, const char *trouble)
{
    close_file(transfer, true);
    transfer->state = TRANSFER_BACKING_OFF;
    transfer->retry.due = transfer->env->now + delay;
    transfer->trouble = trouble;
}

static bool is_in_stream(const struct transfer *transfer)
{
    return transfer->env->config.in_order || entry_is_sequential(&transfer->entry);
}

static bool keeps_order(const struct transfer *transfer)
{
    return is_in_stream(transfer) || (transfer->entry.ordered && !transfer->is_overtaken);
}

static void finish(struct transfer *transfer)
{
    transfer->state = TRANSFER_FINISHING;
    begin_request(transfer);
    storage_of(transfer)->finish(storage_of(transfer)->context, transfer->file);
}

static void finish_if_ready(struct transfer *transfer)
{
    if (transfer_is_ready(transfer) && !keeps_order(transfer))
        finish(transfer);
}

void transfer_take_turn(struct transfer *transfer)
{
    if (keeps_order(transfer) && transfer_is_ready(transfer))
        finish(transfer);
}

void transfer_overtake(struct transfer *transfer)
{
    transfer->is_overtaken = true;
    finish_if_ready(transfer);
}

bool transfer_is_overtaken(const struct transfer *transfer)
{
    return transfer->is_overtaken;
}

void transfer_give_way(struct transfer *transfer)
{
    if (transfer->file && !transfer->requests)
        back_off(transfer, 0, "the open files fill max-memory");
}

/* Blocks */

static void finish_block(struct transfer *transfer, uint32_t sbn)
{
    source_blocks_set_state(transfer->blocks, sbn, BLOCK_FINISHED);
    finish_if_ready(transfer);
}

static void try_block(struct transfer *transfer, uint32_t sbn)
{
    const struct storage *storage = storage_of(transfer);
    if (source_blocks_is_whole(transfer->blocks, sbn)) {
        storage->complete(storage->context, transfer->file, sbn);
        finish_block(transfer, sbn);
    } else {
        decode_if_ready(transfer, sbn);
    }
}

static void discard_block(struct transfer *transfer, uint32_t sbn)
{
    storage_of(transfer)->discard(storage_of(transfer)->context, transfer->file, sbn);
    source_blocks_set_state(transfer->blocks, sbn, BLOCK_OPEN);
}

static void discard_finished_blocks(struct transfer *transfer)
{
    for (uint32_t sbn = 0; sbn < partition_of(transfer)->blocks; sbn++)
        if (source_blocks_state(transfer->blocks, sbn) != BLOCK_OPEN)
            discard_block(transfer, sbn);
    transfer->audit_inconclusive = false;
}

/* Symbols. Each of these returns false if storage cannot keep up. */

static bool store_symbol(struct transfer *transfer, uint32_t sbn, uint32_t esi, struct span symbol)
{
    const struct storage *storage = storage_of(transfer);
    struct placement placement;
    enum slot_result result = source_blocks_find_slot(transfer->blocks, sbn, esi, &placement);
    if (result == SLOT_NO_MEMORY) {
        transfer->trouble = "its open blocks do not fit in max-memory";
        transfer->env->counters[COUNT_PACKETS_OVER_LIMIT]++;
    }
    if (result != SLOT_FOUND)
        return true;
    if (!storage->write(storage->context, transfer->file, &placement, symbol))
        return false;
    if (source_blocks_record(transfer->blocks, &placement)) {
        transfer->symbols_taken++;
        transfer->last_symbol = transfer->env->now;
        if (!transfer->first_symbol)
            transfer->first_symbol = transfer->last_symbol;
        try_block(transfer, sbn);
    }
    return true;
}

/* A repair symbol depends on nearly all of its block, so one is enough to expose a bad one. */
static bool audit_block(struct transfer *transfer, uint32_t sbn, uint32_t esi, struct span symbol)
{
    const struct storage *storage = storage_of(transfer);
    if (esi < freshet_partition_k(partition_of(transfer), sbn) &&
        freshet_code_is_systematic(transfer->code))
        return true;
    if (!storage->audit(storage->context, transfer->file, sbn, esi, symbol))
        return false;
    source_blocks_set_state(transfer->blocks, sbn, BLOCK_AUDITING);
    begin_request(transfer);
    return true;
}

static bool take_symbol(struct transfer *transfer, uint32_t sbn, uint32_t esi, struct span symbol)
{
    enum block_state state = source_blocks_state(transfer->blocks, sbn);
    if (state == BLOCK_OPEN)
        return store_symbol(transfer, sbn, esi, symbol);
    return state != BLOCK_SUSPECT || audit_block(transfer, sbn, esi, symbol);
}

/* Opening */

/* False if the transfer has to wait for room. */
static bool open_file(struct transfer *transfer)
{
    struct entry entry = stored_entry(transfer);
    assert(!transfer->file && !transfer->blocks);
    uint64_t length = entry.length == LENGTH_UNKNOWN ? 0 : entry.length;
    if (max64(length, partition_of(transfer)->length) > transfer->env->config.limits.file_size) {
        refuse(transfer, CAUSE_TOO_LARGE, cause_text(CAUSE_TOO_LARGE));
        return true;
    }
    transfer->blocks =
        source_blocks_new(stored_oti(transfer), stored_code(transfer), transfer->env->memory);
    if (!transfer->blocks) {
        refuse(transfer, CAUSE_LIMIT, "its table of blocks does not fit in max-memory");
        return true;
    }
    const struct storage *storage = storage_of(transfer);
    transfer->file = storage->open(storage->context, transfer, &entry, stored_code(transfer));
    transfer->lacks_room = !transfer->file;
    if (!transfer->file) {
        back_off(transfer, 0, "the open files fill max-memory");
        return false;
    }
    transfer->state = TRANSFER_OPENING;
    transfer->trouble = NULL;
    begin_request(transfer);
    return true;
}

static void on_code_prepared(void *context)
{
    struct transfer *transfer = context;
    const char *fault =
        code_cache_fault(transfer->env->codes, transfer->code, &transfer->entry.oti);
    end_requests(transfer, 1);
    if (fault)
        refuse(transfer, CAUSE_BAD_ENTRY, fault);
    else
        open_file(transfer);
}

void transfer_start(struct transfer *transfer)
{
    transfer->code_waiter = (struct code_waiter){on_code_prepared, .context = transfer};
    if (transfer->code &&
        code_cache_await(transfer->env->codes, transfer->code, &transfer->code_waiter)) {
        transfer->state = TRANSFER_OPENING;
        begin_request(transfer);
    } else if (transfer->code || transfer->entry.transfer_length == 0) {
        open_file(transfer);
    }
}

/* Starts afresh: in the plain form under this code, or with NULL as it was announced. It may end
 * the transfer. */
static void reopen(struct transfer *transfer, const struct freshet_code *plain_code)
{
    close_file(transfer, false);
    transfer->totals->bytes_open -= partition_of(transfer)->length;
    transfer->plain.code = plain_code;
    transfer->plain.oti = fetch_plan_plain_entry(&transfer->entry).oti;
    transfer->totals->bytes_open += partition_of(transfer)->length;
    transfer->state = TRANSFER_AWAITING_OTI;
    if (stored_code(transfer))
        open_file(transfer);
}

bool transfer_retry(struct transfer *transfer)
{
    return transfer->state != TRANSFER_BACKING_OFF || transfer->env->now < transfer->retry.due ||
           open_file(transfer);
}

/* The OTI may be left to EXT_FTI (RFC 6726, section 5). */
static void learn_oti(struct transfer *transfer, const struct packet *packet)
{
    struct entry *entry = &transfer->entry;
    struct oti oti;
    transfer->trouble = "neither its announcement nor its packets say how it is coded";
    if (!oti_read_fti(&oti, packet->codepoint, packet->fti) ||
        (entry->transfer_length != LENGTH_UNKNOWN &&
         entry->transfer_length != oti.partition.length))
        return;
    transfer->code = code_cache_find(transfer->env->codes, &oti, NULL, &transfer->trouble);
    if (!transfer->code)
        return;

    transfer->trouble = NULL;
    entry->oti = oti;
    entry->transfer_length = oti.partition.length;
    if (entry->encoding == ENCODING_NONE && entry->length == LENGTH_UNKNOWN)
        entry->length = entry->transfer_length;
    transfer->totals->bytes_open += oti.partition.length;
    open_file(transfer);
}

/* Packets */

static enum packet_result take_payload(struct transfer *transfer, struct span body,
                                       uint64_t segment)
{
    uint64_t *counters = transfer->env->counters;
    struct payload payload;
    if (!payload_read(&payload, body, &transfer->entry.oti, transfer->code, segment)) {
        counters[COUNT_PACKETS_MALFORMED]++;
        transfer->misfits++;
        return PACKET_USELESS;
    }
    uint64_t taken = transfer->symbols_taken;
    for (struct span symbol; (symbol = payload_next_symbol(&payload)).size; payload.esi++) {
        if (!take_symbol(transfer, payload.block, payload.esi, symbol))
            return PACKET_BLOCKED;
        counters[COUNT_SYMBOLS_RECEIVED]++;
    }
    return transfer->symbols_taken == taken ? PACKET_USELESS : PACKET_USED;
}

enum packet_result transfer_input(struct transfer *transfer, const struct packet *packet,
                                  uint64_t segment)
{
    switch (transfer->state) {
    case TRANSFER_AWAITING_OTI:
        if (packet->fti.size)
            learn_oti(transfer, packet);
        return PACKET_EARLY;
    case TRANSFER_OPENING:
        return PACKET_EARLY;
    case TRANSFER_RECEIVING:
        if (partition_of(transfer)->blocks && !transfer->plain.code)
            return take_payload(transfer, packet->body, segment);
        break;
    case TRANSFER_FINISHING:
    case TRANSFER_BACKING_OFF:
        break;
    }
    return PACKET_USELESS;
}

/* The answers of storage */

void transfer_restore_block(struct transfer *transfer, uint32_t block)
{
    assert(transfer->state == TRANSFER_OPENING);
    if (block < partition_of(transfer)->blocks)
        source_blocks_set_state(transfer->blocks, block, BLOCK_FINISHED);
}

void transfer_restore_symbol(struct transfer *transfer, const struct placement *placement)
{
    assert(transfer->state == TRANSFER_OPENING);
    source_blocks_restore(transfer->blocks, placement);
}

void transfer_opened(struct transfer *transfer)
{
    assert(transfer->state == TRANSFER_OPENING);
    end_requests(transfer, 1);
    transfer->state = TRANSFER_RECEIVING;
    transfer->owner.opened(transfer->owner.context);
    for (uint32_t sbn = 0; sbn < partition_of(transfer)->blocks; sbn++)
        try_block(transfer, sbn);
    finish_if_ready(transfer);
}

void transfer_decoded(struct transfer *transfer, uint32_t block, uint32_t lacking)
{
    assert(source_blocks_state(transfer->blocks, block) == BLOCK_OPEN);
    end_requests(transfer, 1);
    end_decodes(transfer, bytes_in_block(transfer, block));
    if (!lacking) {
        transfer->env->counters[COUNT_BLOCKS_DECODED]++;
        finish_block(transfer, block);
    } else if (source_blocks_decode_failed(transfer->blocks, block, lacking)) {
        try_block(transfer, block);
    } else {
        discard_block(transfer, block);
    }
}

void transfer_audited(struct transfer *transfer, uint32_t block, bool agrees)
{
    assert(source_blocks_state(transfer->blocks, block) == BLOCK_AUDITING);
    end_requests(transfer, 1);
    if (agrees) {
        finish_block(transfer, block);
    } else {
        transfer->audit_inconclusive = false;
        discard_block(transfer, block);
    }
}

/* Has the blocks audited if that can help, and else starts again. */
static void recover_from_wrong_digest(struct transfer *transfer)
{
    const struct freshet_partition *partition = partition_of(transfer);
    assert(transfer->state == TRANSFER_FINISHING);
    transfer->env->counters[COUNT_DIGESTS_WRONG]++;
    if (!partition->blocks) {
        refuse(transfer, CAUSE_WRONG_DIGEST, "it is empty, and its digest says otherwise");
        return;
    }
    notify(transfer, NOTICE_FILE_CORRUPT, NULL);
    transfer->totals->setbacks++;
    end_requests(transfer, 1);
    transfer->state = TRANSFER_RECEIVING;
    transfer->wrong_digests++;
    transfer->fetch.wrong_digests += transfer->fetch.due != 0;
    transfer->trouble = "what was received does not match its digest";
    if (transfer->plain.code) {
        transfer->fetch.wrong_digests = MAX_WRONG_DIGESTS;
        reopen(transfer, NULL);
        return;
    }

    uint32_t k = freshet_partition_k(partition, 0);
    bool has_repair = freshet_code_esi_count(transfer->code, k) != k;
    if (transfer->audit_inconclusive || partition->blocks == 1 || !has_repair) {
        discard_finished_blocks(transfer);
        return;
    }
    for (uint32_t sbn = 0; sbn < partition->blocks; sbn++)
        source_blocks_set_state(transfer->blocks, sbn, BLOCK_SUSPECT);
    transfer->audit_inconclusive = true;
}

/* A sender has only so much repair for a file, so tries that use some up must grow rare. */
static uint64_t retry_delay(struct transfer *transfer)
{
    if (transfer->symbols_taken == transfer->retry.symbols_taken)
        return RETRY_DELAY;
    transfer->retry.symbols_taken = transfer->symbols_taken;
    return RETRY_DELAY << min64(transfer->retry.doublings++, MAX_DOUBLINGS);
}

/* False if there is to be no other try. */
static bool stall(struct transfer *transfer, enum cause cause)
{
    if (transfer->env->config.once)
        return false;
    if (!transfer->stall)
        transfer->stalled_at = transfer->env->now;
    transfer->totals->setbacks++;
    transfer->stall = cause ? cause : CAUSE_UNKNOWN;
    transfer->totals->stalls++;
    back_off(transfer, retry_delay(transfer), "it could not be stored");
    return true;
}

void transfer_ended(struct transfer *transfer, enum outcome outcome, enum cause cause)
{
    assert(transfer->file);
    if (outcome == OUTCOME_CORRUPT)
        recover_from_wrong_digest(transfer);
    else if (outcome != OUTCOME_FAILED || !stall(transfer, cause))
        end(transfer, outcome, cause);
}

void transfer_postponed(struct transfer *transfer)
{
    assert(transfer->state == TRANSFER_FINISHING);
    end_requests(transfer, 1);
    transfer->state = TRANSFER_RECEIVING;
    transfer->totals->setbacks++;
    finish_if_ready(transfer);
}

/* The members that an earlier try has published are in place by now. */
static void enter_members(struct transfer *transfer, const struct bundle_outcome *bundle)
{
    struct account *account = transfer->env->account;
    uint64_t earlier = min64(transfer->members_published, bundle->in_place);
    account_count(account, outcome_disposition(OUTCOME_PUBLISHED, 0), bundle->published + earlier);
    account_count(account, outcome_disposition(OUTCOME_IN_PLACE, 0), bundle->in_place - earlier);
    for (size_t i = 0; i < bundle->undelivered_count; i++) {
        const struct undelivered_member *member = &bundle->undelivered[i];
        account_enter(account, &(struct entry){.path = (char *)member->path},
                      outcome_disposition(member->outcome, member->cause));
    }
}

void transfer_unpacked(struct transfer *transfer, const struct bundle_outcome *bundle)
{
    assert(transfer->state == TRANSFER_FINISHING);
    const struct undelivered_member *failed = NULL;
    for (size_t i = 0; !failed && i < bundle->undelivered_count; i++)
        if (bundle->undelivered[i].outcome == OUTCOME_FAILED)
            failed = &bundle->undelivered[i];

    transfer->totals->bytes_published += bundle->bytes_published;
    if (failed && !transfer->env->config.once) {
        transfer->members_published += bundle->published;
        stall(transfer, failed->cause);
        return;
    }
    enter_members(transfer, bundle);
    transfer->totals->bytes_finished += partition_of(transfer)->length;
    tell_owner(transfer, (struct transfer_ending){.bundle = bundle}, failed);
}

/* Sharing */

static bool is_same_content(const struct entry *a, const struct entry *b)
{
    if (a->kind != b->kind || a->encoding != b->encoding || a->length != b->length ||
        !a->oti.scheme || !b->oti.scheme || !oti_equal(&a->oti, &b->oti) ||
        strcmp(a->path, b->path) != 0 || a->withdrawn_members || b->withdrawn_members)
        return false;
    if (a->digest == DIGEST_KNOWN && b->digest == DIGEST_KNOWN)
        return memcmp(a->sha256, b->sha256, SHA256_SIZE) == 0;
    return a->tag && a->tag == b->tag;
}

bool transfer_can_share(const struct transfer *transfer, const struct entry *entry,
                        const struct freshet_code *code)
{
    bool too_late =
        transfer_is_finishing(transfer) && entry_has_newer_attributes(entry, &transfer->entry);
    return !is_in_stream(transfer) && transfer->code == code &&
           is_same_content(&transfer->entry, entry) && !too_late;
}

/* Were the older serial recorded, a version between the two could be replayed. */
void transfer_offer_attributes(struct transfer *transfer, const struct entry *entry)
{
    const struct storage *storage = storage_of(transfer);
    if (!entry_has_newer_attributes(entry, &transfer->entry))
        return;
    entry_take_attributes(&transfer->entry, entry);
    if (transfer->file)
        storage->set_attributes(storage->context, transfer->file, entry);
}

void transfer_offer_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE])
{
    const struct storage *storage = storage_of(transfer);
    if (transfer->entry.digest != DIGEST_FOLLOWS)
        return;
    memcpy(transfer->entry.sha256, sha256, SHA256_SIZE);
    transfer->entry.digest = DIGEST_KNOWN;
    if (transfer->file)
        storage->set_digest(storage->context, transfer->file, sha256);
    finish_if_ready(transfer);
}

void transfer_withdraw_members(struct transfer *transfer, const struct entry *entry)
{
    if (entry->withdrawn_members && entry_traits(&transfer->entry) & KIND_ARCHIVE)
        entry_withdraw_members(&transfer->entry, entry->withdrawn_members);
}

bool transfer_is_ahead(const struct transfer *transfer, const struct transfer *other)
{
    return transfer_is_finishing(transfer) || symbols_held(transfer) >= symbols_held(other);
}

/* Asking the sender */

bool transfer_write_needs(const struct transfer *transfer, struct need_list *list, uint64_t toi,
                          uint32_t *sbn, struct position frontier)
{
    const struct source_blocks *blocks = transfer->blocks;
    if (transfer->state != TRANSFER_RECEIVING || transfer->plain.code)
        return true;
    uint32_t end = partition_of(transfer)->blocks;
    if (toi == frontier.toi)
        end = (uint32_t)min64(end, frontier.block);
    *sbn = (uint32_t)max64(*sbn, source_blocks_first_unfinished(blocks));
    while (*sbn < end) {
        uint16_t count = need_count(source_blocks_lacking(blocks, *sbn));
        uint16_t alike = 1;
        while (count && *sbn + alike < end && list->blocks + alike < NEED_LIST_MAX_BLOCKS &&
               need_count(source_blocks_lacking(blocks, *sbn + alike)) == count)
            alike++;
        if (count && !need_list_add(list, (struct need){NEED_SYMBOLS, toi, *sbn, alike, count}))
            return false;
        *sbn += alike;
    }
    if (toi < frontier.toi && transfer_awaits_digest(transfer))
        need_list_add(list, (struct need){NEED_ENTRIES, toi, .count = 1});
    return true;
}

static struct fetch_plan plan_of(const struct transfer *transfer)
{
    if (transfer->fetch.wrong_digests >= MAX_WRONG_DIGESTS)
        return (struct fetch_plan){FETCH_NOTHING, "the server seems to have another version"};
    if (transfer->plain.code)
        return (struct fetch_plan){.method = FETCH_SYMBOLS};
    return fetch_plan_of(&transfer->entry, transfer->code);
}

struct notice transfer_why_incomplete(const struct transfer *transfer)
{
    struct notice notice = {NOTICE_FILE_INCOMPLETE, .name = transfer->entry.path,
                            .why = transfer->trouble, .total = partition_of(transfer)->blocks};
    if (transfer->env->host.origin.fetch && !transfer->stall && !transfer_is_ready(transfer))
        notice.why_not_fetched = plan_of(transfer).why_not;
    for (uint32_t sbn = 0; transfer->blocks && sbn < notice.total; sbn++) {
        uint32_t lacking = source_blocks_lacking(transfer->blocks, sbn);
        notice.count += lacking > 0;
        notice.symbols += lacking;
    }
    enum cause cause = transfer->wrong_digests ? CAUSE_WRONG_DIGEST : CAUSE_INCOMPLETE;
    notice.disposition =
        (struct disposition){FATE_FAILED, transfer->stall ? transfer->stall : cause};
    if (notice.why)
        return notice;
    if (transfer->state == TRANSFER_AWAITING_OTI)
        notice.why = "none of its packets came";
    else if (transfer->misfits > transfer->symbols_taken)
        notice.why = "its symbols do not have the size or the numbers that were announced";
    else if (transfer_is_ready(transfer))
        notice.why = "something before it is missing";
    else if (!notice.count)
        notice.why = "its digest never came";
    return notice;
}

/* Asking the origin */

bool transfer_can_fetch(const struct transfer *transfer)
{
    bool lacks_content = transfer->state == TRANSFER_AWAITING_OTI ||
                         (transfer->state == TRANSFER_RECEIVING && !has_all_blocks(transfer));
    return transfer->env->host.origin.fetch && lacks_content &&
           transfer->fetch.failures < MAX_FETCH_FAILURES &&
           plan_of(transfer).method != FETCH_NOTHING;
}

static void delay_fetch(struct transfer *transfer)
{
    uint64_t longest = FETCH_JITTER << transfer->fetch.failures;
    transfer->fetch.due = transfer->env->now + 1 + random_next(transfer->env->random) % longest;
}

static void *fetch_missing_symbols(struct transfer *transfer)
{
    /* The origin has no repair symbols to audit blocks with. */
    for (uint32_t sbn = 0; sbn < partition_of(transfer)->blocks; sbn++)
        if (source_blocks_state(transfer->blocks, sbn) == BLOCK_SUSPECT)
            discard_finished_blocks(transfer);

    const struct origin *origin = &transfer->env->host.origin;
    struct entry entry = stored_entry(transfer);
    struct missing_ranges ranges;
    source_blocks_missing_ranges(transfer->blocks, &ranges);
    if (!ranges.count)
        return NULL;
    return origin->fetch(origin->context, transfer, &entry, ranges.items, ranges.count);
}

/* What multicast has brought is given up only once the origin has shown that it has the file. */
static void *probe_origin(struct transfer *transfer)
{
    const struct origin *origin = &transfer->env->host.origin;
    struct entry plain = fetch_plan_plain_entry(&transfer->entry);
    struct byte_range first = {0, min64(plain.length, plain.oti.partition.symbol_size)};
    return origin->fetch(origin->context, transfer, &plain, &first, 1);
}

static void begin_fetch(struct transfer *transfer)
{
    transfer->fetch.is_probe = plan_of(transfer).method == FETCH_WHOLE_FILE;
    transfer->fetch.symbols_taken = transfer->symbols_taken;
    transfer->fetch.handle =
        transfer->fetch.is_probe ? probe_origin(transfer) : fetch_missing_symbols(transfer);
    if (transfer->fetch.handle) {
        transfer->totals->fetches++;
    } else {
        transfer->fetch.failures++;
        delay_fetch(transfer);
    }
}

uint64_t transfer_fetch(struct transfer *transfer)
{
    uint64_t now = transfer->env->now;
    assert(transfer_can_fetch(transfer));
    if (!transfer->fetch.due)
        delay_fetch(transfer);
    if (now >= transfer->fetch.due && !transfer->fetch.handle && !transfer->requests &&
        transfer->totals->fetches < MAX_FETCHES)
        begin_fetch(transfer);
    return transfer->fetch.due > now ? transfer->fetch.due : NEVER;
}

static uint32_t block_of(const struct freshet_partition *partition, uint64_t symbol)
{
    uint32_t low = 0;
    for (uint32_t high = partition->blocks - 1; low < high;) {
        uint32_t middle = high - (high - low) / 2;
        if (freshet_partition_first_symbol(partition, middle) <= symbol)
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

/* The probe has succeeded. A file that multicast has completed meanwhile stays as it is. */
static void turn_to_whole_file(struct transfer *transfer)
{
    if (!transfer_can_fetch(transfer))
        return;
    struct oti oti = fetch_plan_plain_entry(&transfer->entry).oti;
    const struct freshet_code *code =
        code_cache_find(transfer->env->codes, &oti, NULL, &transfer->trouble);
    if (code)
        reopen(transfer, code);
}

static void take_fetched(struct transfer *transfer, uint64_t offset, struct span bytes)
{
    const struct freshet_partition *partition = partition_of(transfer);
    struct reader reader = reader_of(bytes);
    for (; offset < partition->length && offset % partition->symbol_size == 0;
         offset += partition->symbol_size) {
        struct span symbol =
            read_span(&reader, min64(partition->symbol_size, partition->length - offset));
        if (reader.overrun || transfer->state != TRANSFER_RECEIVING)
            return;
        uint64_t index = offset / partition->symbol_size;
        uint32_t sbn = block_of(partition, index);
        uint64_t esi = index - freshet_partition_first_symbol(partition, sbn);
        take_symbol(transfer, sbn, (uint32_t)esi, symbol);
    }
}

void transfer_fetched(struct transfer *transfer, uint64_t offset, struct span bytes)
{
    transfer->env->counters[COUNT_BYTES_FETCHED] += bytes.size;
    if (transfer->fetch.is_probe)
        turn_to_whole_file(transfer);
    else
        take_fetched(transfer, offset, bytes);
}

void transfer_fetch_ended(struct transfer *transfer, enum fetch_result result)
{
    assert(transfer->fetch.handle);
    transfer->fetch.handle = NULL;
    transfer->totals->fetches--;
    transfer->totals->fetches_ended++;
    if (result == FETCH_HOPELESS) {
        transfer->fetch.failures = MAX_FETCH_FAILURES;
    } else if (transfer->fetch.is_probe ||
               transfer->symbols_taken == transfer->fetch.symbols_taken) {
        transfer->fetch.failures++;
        delay_fetch(transfer);
    } else {
        transfer->fetch.failures = 0;
    }

    /* Another round of a carousel may yet bring it. */
    if (transfer->plain.code && transfer->fetch.failures == MAX_FETCH_FAILURES &&
        !has_all_blocks(transfer))
        reopen(transfer, NULL);
}
