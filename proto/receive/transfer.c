#include <stdlib.h>

#include "proto/receive/state.h"

#define RETRY_DELAY (5 * SECOND)

enum {
    HOST_SHARE = 512, /* bytes that storage is taken to keep for an open file */
    MOST_NAMESAKES = 256,
    MOST_DOUBLINGS = 9, /* of the delay before another try */
};

/* The chunks of a stream share its path, but are no versions of one another. */
static uint64_t path_key(const struct receiver *receiver, const struct entry *entry)
{
    return hash_bytes(receiver->by_path.salt + entry->stream_offset, entry->path,
                      strlen(entry->path));
}

static bool has_too_many_namesakes(const struct receiver *receiver, const struct entry *entry)
{
    size_t count = 0;
    for (const struct transfer *other = transfer_first_namesake(receiver, entry); other;
         other = other->namesake)
        count++;
    return count >= MOST_NAMESAKES;
}

static size_t size_of(const struct entry *entry)
{
    size_t names = strlen(entry->path) + (entry->target ? strlen(entry->target) : 0);
    return sizeof(struct transfer) + sizeof(struct binding) + HOST_SHARE + 2 * names;
}

static uint64_t length_of(const struct transfer *transfer)
{
    return transfer->entry.oti.partition.length;
}

struct transfer *transfer_new(struct receiver *receiver, const struct entry *entry,
                              const struct freshet_code *code)
{
    if (has_too_many_namesakes(receiver, entry) || !budget_take_for_file(receiver, size_of(entry)))
        return NULL;
    struct transfer *transfer = calloc(1, sizeof *transfer);
    bool copied = transfer && entry_copy(&transfer->entry, entry);
    union map_value *head =
        copied ? map_insert(&receiver->by_path, path_key(receiver, entry)) : NULL;
    if (!head) {
        if (copied)
            entry_clear(&transfer->entry);
        free(transfer);
        budget_give(receiver, size_of(entry));
        return NULL;
    }
    transfer->namesake = head->pointer;
    head->pointer = transfer;
    transfer->receiver = receiver;
    transfer->code = code;
    transfer->ordered = receiver->config.in_order || entry->kind == ENTRY_CHUNK;
    receiver->bytes += length_of(transfer);
    return transfer;
}

struct transfer *transfer_first_namesake(const struct receiver *receiver, const struct entry *entry)
{
    const union map_value *head = map_find(&receiver->by_path, path_key(receiver, entry));
    return head ? head->pointer : NULL;
}

static void unlist(struct transfer *transfer)
{
    struct map *by_path = &transfer->receiver->by_path;
    uint64_t key = path_key(transfer->receiver, &transfer->entry);
    union map_value *head = map_find(by_path, key);
    struct transfer *before = head->pointer;
    if (before == transfer) {
        head->pointer = transfer->namesake;
        if (!head->pointer)
            map_remove(by_path, key);
        return;
    }
    while (before->namesake != transfer)
        before = before->namesake;
    before->namesake = transfer->namesake;
}

static void close_file(struct transfer *transfer, bool keep)
{
    struct receiver *receiver = transfer->receiver;
    if (transfer->fetch) {
        receiver->host.origin.cancel(receiver->host.origin.context, transfer->fetch);
        receiver->fetches--;
    }
    if (transfer->file)
        receiver->host.storage.close(receiver->host.storage.context, transfer->file, keep);
    transfer->fetch = transfer->file = NULL;
    receiver->questions -= transfer->questions;
    transfer->questions = 0;
    collect_end(transfer);
}

void transfer_free(struct transfer *transfer, bool keep)
{
    close_file(transfer, keep);
    unlist(transfer);
    transfer->receiver->bytes -= length_of(transfer);
    budget_give(transfer->receiver, size_of(&transfer->entry));
    entry_clear(&transfer->entry);
    free(transfer);
}

void transfer_ask(struct transfer *transfer)
{
    transfer->questions++;
    transfer->receiver->questions++;
}

void transfer_answered(struct transfer *transfer)
{
    transfer->questions--;
    transfer->receiver->questions--;
}

static void count_end(const struct transfer *transfer, enum outcome outcome)
{
    struct receiver *receiver = transfer->receiver;
    const struct entry *entry = &transfer->entry;
    if (outcome != OUTCOME_PUBLISHED && outcome != OUTCOME_IN_PLACE) {
        receiver->counters[COUNT_FILES_FAILED] += entry_failure_count(entry);
        return;
    }
    receiver->bytes_finished += length_of(transfer);
    bool published = outcome == OUTCOME_PUBLISHED;
    if (published)
        receiver->bytes_published += length_of(transfer);
    receiver->counters[published ? COUNT_FILES_RECEIVED : COUNT_FILES_SKIPPED] +=
        entry_file_count(entry);
}

/* The transfer goes with its last binding. */
static void settle(struct transfer *transfer, enum outcome outcome)
{
    count_end(transfer, outcome);
    close_file(transfer, outcome == OUTCOME_FAILED);
    for (struct binding *binding = transfer->bindings, *next; binding; binding = next) {
        next = binding->next;
        objects_settle(binding, outcome == OUTCOME_PUBLISHED || outcome == OUTCOME_IN_PLACE);
    }
}

static void refuse(struct transfer *transfer, const char *why)
{
    session_tell(transfer->bindings->session,
                 (struct notice){NOTICE_FILE_REFUSED, .name = transfer->entry.path, .why = why});
    settle(transfer, OUTCOME_REFUSED);
}

static void rest(struct transfer *transfer, uint64_t delay, const char *trouble)
{
    close_file(transfer, true);
    transfer->state = TRANSFER_RESTING;
    transfer->retry_at = transfer->receiver->now + delay;
    transfer->trouble = trouble;
}

bool transfer_open(struct transfer *transfer)
{
    struct receiver *receiver = transfer->receiver;
    const struct entry *entry = &transfer->entry;
    uint64_t length = entry->length == LENGTH_UNKNOWN ? 0 : entry->length;
    if (max64(length, length_of(transfer)) > receiver->config.limits.file_size) {
        refuse(transfer, "it is larger than max-file-size");
        return true;
    }
    if (!collect_begin(transfer)) {
        refuse(transfer, "its table of blocks does not fit in max-memory");
        return true;
    }
    const struct storage *storage = &receiver->host.storage;
    transfer->file = storage->open(storage->context, transfer, entry, transfer->code);
    if (!transfer->file) {
        rest(transfer, 0, "the open files fill max-memory");
        return false;
    }
    transfer->state = TRANSFER_OPENING;
    transfer->trouble = NULL;
    transfer_ask(transfer);
    return true;
}

void transfer_learn_oti(struct transfer *transfer, const struct packet *packet)
{
    struct entry *entry = &transfer->entry;
    struct oti oti;
    transfer->trouble = "neither its announcement nor its packets say how it is coded";
    if (!oti_read_fti(&oti, packet->codepoint, packet->fti) ||
        (entry->transfer_length != LENGTH_UNKNOWN &&
         entry->transfer_length != oti.partition.length))
        return;
    transfer->code = codebook_find(&transfer->receiver->codebook, &oti, NULL, &transfer->trouble);
    if (!transfer->code)
        return;

    transfer->trouble = NULL;
    entry->oti = oti;
    entry->transfer_length = oti.partition.length;
    if (entry->encoding == ENCODING_NONE && entry->length == LENGTH_UNKNOWN)
        entry->length = entry->transfer_length;
    transfer->receiver->bytes += length_of(transfer);
    transfer_open(transfer);
}

void transfer_opened(struct transfer *transfer)
{
    transfer_answered(transfer);
    transfer->state = TRANSFER_RECEIVING;
    for (struct binding *binding = transfer->bindings; binding; binding = binding->next)
        binding->session->must_replay = true;
    collect_resume(transfer);
    transfer_finish_if_ready(transfer);
}

void transfer_set_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE])
{
    const struct storage *storage = &transfer->receiver->host.storage;
    memcpy(transfer->entry.sha256, sha256, SHA256_SIZE);
    transfer->entry.digest = DIGEST_KNOWN;
    if (transfer->file)
        storage->set_digest(storage->context, transfer->file, sha256);
    transfer_finish_if_ready(transfer);
}

/* Were the older serial recorded, a version between the two could be replayed. */
void transfer_offer_attributes(struct transfer *transfer, const struct entry *entry)
{
    const struct storage *storage = &transfer->receiver->host.storage;
    if (!entry_has_newer_attributes(entry, &transfer->entry))
        return;
    entry_take_attributes(&transfer->entry, entry);
    if (transfer->file)
        storage->set_attributes(storage->context, transfer->file, entry);
}

bool transfer_is_ready(const struct transfer *transfer)
{
    return transfer->state == TRANSFER_RECEIVING && !transfer->unfinished &&
           transfer->entry.digest != DIGEST_FOLLOWS;
}

void transfer_finish(struct transfer *transfer)
{
    const struct storage *storage = &transfer->receiver->host.storage;
    transfer->state = TRANSFER_FINISHING;
    transfer_ask(transfer);
    storage->finish(storage->context, transfer->file);
}

void transfer_finish_if_ready(struct transfer *transfer)
{
    if (transfer_is_ready(transfer) && !transfer->ordered)
        transfer_finish(transfer);
}

static void recover_from_wrong_digest(struct transfer *transfer)
{
    transfer->receiver->counters[COUNT_DIGESTS_WRONG]++;
    if (!transfer->blocks) {
        refuse(transfer, "it is empty, and its digest says otherwise");
        return;
    }
    session_tell(transfer->bindings->session,
                 (struct notice){NOTICE_FILE_CORRUPT, .name = transfer->entry.path});
    transfer_answered(transfer);
    transfer->state = TRANSFER_RECEIVING;
    transfer->wrong_digests++;
    transfer->trouble = "what was received does not match its digest";
    collect_suspect(transfer);
}

/* A sender has only so much repair for a file, so tries that use some up must grow rare. */
static uint64_t retry_delay(struct transfer *transfer)
{
    if (transfer->symbols_taken == transfer->taken_at_retry)
        return RETRY_DELAY;
    transfer->taken_at_retry = transfer->symbols_taken;
    return RETRY_DELAY << min64(transfer->wasted_tries++, MOST_DOUBLINGS);
}

void transfer_ended(struct transfer *transfer, enum outcome outcome)
{
    struct receiver *receiver = transfer->receiver;
    if (outcome == OUTCOME_CORRUPT) {
        recover_from_wrong_digest(transfer);
    } else if (outcome == OUTCOME_FAILED && !receiver->config.once) {
        rest(transfer, retry_delay(transfer), "it could not be stored");
    } else {
        settle(transfer, outcome);
    }
}

uint64_t transfer_bytes_done(const struct transfer *transfer)
{
    return min64(transfer->symbols_held * transfer->entry.oti.partition.symbol_size,
                 length_of(transfer));
}
