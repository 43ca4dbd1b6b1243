#include "proto/receive/state.h"

/* Receivers that end together must not all call on the server in the same instant. */
#define RANDOM_WAIT (2 * SECOND)

#define MOST_BYTES (4 * MIB)

enum {
    MOST_RANGES = 512,
    MOST_FETCHES = 4,
    MOST_FAILURES = 4,
    MOST_WRONG_DIGESTS = 2,
};

struct order {
    struct byte_range ranges[MOST_RANGES];
    size_t count;
    uint64_t bytes;
};

/* Symbols must be plain stretches of the file that the server has, and the result verifiable. */
bool fetch_is_possible(const struct transfer *transfer)
{
    const struct entry *entry = &transfer->entry;
    return transfer->receiver->host.origin.fetch && transfer->state == TRANSFER_RECEIVING &&
           transfer->unfinished && entry->kind == ENTRY_FILE && entry->encoding == ENCODING_NONE &&
           entry->digest != DIGEST_FOLLOWS && entry->oti.partition.sub_blocks == 1 &&
           freshet_code_is_systematic(transfer->code) && transfer->fetch_failures < MOST_FAILURES &&
           transfer->wrong_digests < MOST_WRONG_DIGESTS;
}

static bool add_symbol(struct order *order, const struct freshet_partition *partition,
                       uint64_t symbol)
{
    uint64_t offset = symbol * partition->symbol_size;
    uint64_t size = min64(partition->symbol_size, partition->length - offset);
    size_t count = order->count;
    bool adjoins =
        count && order->ranges[count - 1].offset + order->ranges[count - 1].size == offset;
    if (order->bytes >= MOST_BYTES || (!adjoins && count == MOST_RANGES))
        return false;
    if (!adjoins)
        order->ranges[order->count++] = (struct byte_range){offset, 0};
    order->ranges[order->count - 1].size += size;
    order->bytes += size;
    return true;
}

/* Any source symbols will do, since repair symbols stand in for the others. */
static bool add_block(struct order *order, const struct transfer *transfer, uint32_t number)
{
    const struct freshet_partition *partition = &transfer->entry.oti.partition;
    const struct block *block = transfer->blocks[number];
    uint64_t first = freshet_partition_first_symbol(partition, number);
    uint32_t k = freshet_partition_k(partition, number);
    uint32_t lacking = collect_lacking(transfer, number);
    for (uint32_t esi = 0; esi < k && lacking; esi++) {
        if (block && block_has(block, esi))
            continue;
        if (!add_symbol(order, partition, first + esi))
            return false;
        lacking--;
    }
    return true;
}

static void wait_at_random(struct transfer *transfer)
{
    struct receiver *receiver = transfer->receiver;
    uint64_t longest = RANDOM_WAIT << transfer->fetch_failures;
    transfer->fetch_at = receiver->now + 1 + random_next(&receiver->random) % longest;
}

static void start(struct transfer *transfer)
{
    /* The server has no repair symbols to audit blocks with. */
    uint32_t blocks = transfer->entry.oti.partition.blocks;
    if (memchr(transfer->block_states, BLOCK_SUSPECT, blocks))
        collect_discard_all(transfer);

    struct order order = {.count = 0};
    for (uint32_t number = transfer->first_unfinished; number < blocks; number++)
        if (!add_block(&order, transfer, number))
            break;

    const struct origin *origin = &transfer->receiver->host.origin;
    transfer->taken_at_fetch = transfer->symbols_taken;
    if (order.count)
        transfer->fetch =
            origin->fetch(origin->context, transfer, &transfer->entry, order.ranges, order.count);
    if (transfer->fetch) {
        transfer->receiver->fetches++;
    } else {
        transfer->fetch_failures++;
        wait_at_random(transfer);
    }
}

uint64_t fetch_when_due(struct transfer *transfer)
{
    const struct receiver *receiver = transfer->receiver;
    if (!transfer->fetch_at)
        wait_at_random(transfer);
    if (receiver->now >= transfer->fetch_at && !transfer->fetch && !transfer->questions &&
        receiver->fetches < MOST_FETCHES)
        start(transfer);
    return transfer->fetch_at > receiver->now ? transfer->fetch_at : NEVER;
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

void transfer_fetched(struct transfer *transfer, uint64_t offset, struct span bytes)
{
    const struct freshet_partition *partition = &transfer->entry.oti.partition;
    transfer->receiver->counters[COUNT_BYTES_FETCHED] += bytes.size;
    struct reader reader = reader_of(bytes);
    for (; offset < partition->length && offset % partition->symbol_size == 0;
         offset += partition->symbol_size) {
        struct span symbol =
            read_span(&reader, min64(partition->symbol_size, partition->length - offset));
        if (reader.overrun || transfer->state != TRANSFER_RECEIVING)
            return;
        uint64_t index = offset / partition->symbol_size;
        uint32_t block = block_of(partition, index);
        uint64_t esi = index - freshet_partition_first_symbol(partition, block);
        collect_symbol(transfer, block, (uint32_t)esi, symbol);
    }
}

void transfer_fetch_ended(struct transfer *transfer, enum fetch_result result)
{
    struct receiver *receiver = transfer->receiver;
    transfer->fetch = NULL;
    receiver->fetches--;
    if (result == FETCH_HOPELESS) {
        transfer->fetch_failures = MOST_FAILURES;
    } else if (transfer->symbols_taken == transfer->taken_at_fetch) {
        transfer->fetch_failures++;
        wait_at_random(transfer);
    }
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        struct session *session = deque_at(&receiver->sessions, i);
        session->sweep_at = 0;
    }
}
