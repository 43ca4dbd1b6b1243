#include "daemon/supply/stock.h"

#include <stdlib.h>

#include "codec/pages.h"
#include "daemon/supply/memory.h"
#include "proto/base.h"

#define MAX_SPOOLED (2048 * MIB)

enum {
    MAX_STOCKS = 1 << 16,
    /* A single pass works on fewer blocks than this at a time; older stocks are leftovers. */
    ACTIVE_BLOCKS = 8,
};

struct stock {
    TAILQ_ENTRY(stock) link;
    struct source *source;
    uint32_t block;
    uint32_t esi;
    uint32_t count;
    struct shelf *shelf;
    struct extent extent;
};

struct shelf {
    TAILQ_HEAD(, stock) stocks; /* the longest unused first */
    size_t count;
    uint64_t bytes;
};

struct stockroom {
    bool cyclic;
    struct shelf in_memory;
    struct shelf in_spool;

    uint8_t *memory;
    struct space space;

    struct spool *spool;
    uint64_t spool_limit;
    uint8_t piece[SCAN_BUFFER_SIZE];
};

struct stockroom *stockroom_new(struct spool *spool, size_t memory, bool cyclic)
{
    struct stockroom *room = must_allocate(sizeof *room);
    room->cyclic = cyclic;
    TAILQ_INIT(&room->in_memory.stocks);
    TAILQ_INIT(&room->in_spool.stocks);
    room->memory = pages_alloc(memory);
    space_init(&room->space, room->memory ? memory : 0);
    room->spool = spool;
    room->spool_limit = min64(MAX_SPOOLED, spool_room(spool) / 2);
    return room;
}

void stockroom_free(struct stockroom *room)
{
    space_clear(&room->space);
    free(room->memory);
    free(room);
}

static void drop(struct stockroom *room, struct stock *stock)
{
    struct shelf *shelf = stock->shelf;
    TAILQ_REMOVE(&shelf->stocks, stock, link);
    shelf->count--;
    shelf->bytes -= stock->extent.size;
    if (shelf == &room->in_memory)
        space_give_back(&room->space, stock->extent);
    else
        spool_give_back(room->spool, stock->extent);
    stock->source->stocks[stock->block] = NULL;
    free(stock);
}

static void drop_oldest(struct stockroom *room, struct shelf *shelf)
{
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of TAILQ_REMOVE */
    drop(room, TAILQ_FIRST(&shelf->stocks));
}

static struct stock *find(const struct run *run)
{
    const struct source *source = run->source;
    return source->stocks ? source->stocks[run->block] : NULL;
}

static struct stock *shelve(struct stockroom *room, struct shelf *shelf, const struct run *run,
                            struct extent extent, uint32_t count)
{
    if (shelf->count == MAX_STOCKS)
        drop_oldest(room, shelf);
    struct source *source = run->source;
    if (!source->stocks) {
        source->stock_slots = run->partition.blocks;
        source->stocks = must_allocate(source->stock_slots * sizeof(struct stock *));
    }
    struct stock *stock = source->stocks[run->block] = must_allocate(sizeof *stock);
    *stock = (struct stock){.source = source,
                            .block = run->block,
                            .esi = run->esi + run->count,
                            .count = count,
                            .shelf = shelf,
                            .extent = extent};
    TAILQ_INSERT_TAIL(&shelf->stocks, stock, link);
    shelf->count++;
    shelf->bytes += extent.size;
    return stock;
}

static bool make_symbols(struct freshet_encoder *encoder, uint32_t esi, uint32_t count,
                         size_t symbol_size, uint8_t *symbols)
{
    for (uint32_t i = 0; i < count; i++)
        if (freshet_encoder_symbol(encoder, esi + i, symbols + i * symbol_size) != FRESHET_OK)
            return false;
    return true;
}

static bool put_in_memory(struct stockroom *room, const struct run *run, uint32_t count,
                          struct freshet_encoder *encoder)
{
    size_t symbol_size = run->partition.symbol_size;
    struct extent extent;
    while (!space_take(&room->space, (uint64_t)count * symbol_size, &extent)) {
        if (room->cyclic || room->in_memory.count < ACTIVE_BLOCKS)
            return false;
        drop_oldest(room, &room->in_memory);
    }
    struct stock *stock = shelve(room, &room->in_memory, run, extent, count);
    if (!make_symbols(encoder, stock->esi, stock->count, symbol_size, room->memory + extent.offset))
        drop(room, stock);
    return true;
}

static bool write_to_spool(struct stockroom *room, const struct stock *stock, size_t symbol_size,
                           struct freshet_encoder *encoder)
{
    uint32_t step = (uint32_t)(sizeof room->piece / symbol_size);
    for (uint32_t done = 0; done < stock->count; done += step) {
        uint32_t count = (uint32_t)min64(step, stock->count - done);
        if (!make_symbols(encoder, stock->esi + done, count, symbol_size, room->piece) ||
            !spool_write(room->spool, room->piece, count * symbol_size,
                         stock->extent.offset + (uint64_t)done * symbol_size))
            return false;
    }
    return true;
}

/*
 * Blocks that are visited in turn must all fit at once, or each is dropped just before its turn.
 * Nor may their stocks run out together, which would stall the sender while it encodes them all: so
 * each block's stock ends at a phase of its own, whatever the reserve.
 */
static uint64_t count_for_spool(const struct stockroom *room, const struct run *run)
{
    const struct freshet_partition *p = &run->partition;
    uint64_t fitting = room->spool_limit / p->symbol_size;
    if (!room->cyclic)
        return min64(run->reserve, fitting / min64(p->blocks, ACTIVE_BLOCKS));
    uint64_t period = min64(fitting / p->blocks, freshet_partition_k(p, 0));
    uint64_t phase = period * run->block / p->blocks;
    return period ? period - (run->esi + run->count + phase) % period : 0;
}

static void put_in_spool(struct stockroom *room, const struct run *run, uint32_t esis_left,
                         struct freshet_encoder *encoder)
{
    struct shelf *shelf = &room->in_spool;
    size_t symbol_size = run->partition.symbol_size;
    uint32_t count = (uint32_t)min64(count_for_spool(room, run), esis_left);
    uint64_t size = (uint64_t)count * symbol_size;
    while (shelf->count && (shelf->bytes + size > room->spool_limit ||
                            (!room->cyclic && shelf->count >= ACTIVE_BLOCKS)))
        drop_oldest(room, shelf);

    struct extent extent;
    if (count == 0 || !spool_take(room->spool, size, &extent))
        return;
    struct stock *stock = shelve(room, shelf, run, extent, count);
    if (!write_to_spool(room, stock, symbol_size, encoder)) {
        drop(room, stock);
        room->spool_limit = min64(room->spool_limit, shelf->bytes + spool_room(room->spool) / 2);
    }
}

void stockroom_put(struct stockroom *room, const struct run *run, uint32_t esi_count,
                   struct freshet_encoder *encoder)
{
    uint32_t esis_left = esi_count - (run->esi + run->count);
    uint32_t wanted = (uint32_t)min64(run->reserve, esis_left);
    if (wanted == 0)
        return;
    struct stock *old = find(run);
    if (old)
        drop(room, old);
    if (!put_in_memory(room, run, wanted, encoder))
        put_in_spool(room, run, esis_left, encoder);
}

uint32_t stockroom_take(struct stockroom *room, const struct run *run)
{
    struct stock *stock = find(run);
    if (!stock || run->esi < stock->esi || run->esi - stock->esi >= stock->count)
        return 0;
    uint32_t skipped = run->esi - stock->esi;
    uint32_t count = (uint32_t)min64(run->count, stock->count - skipped);
    size_t size = (size_t)count * run->partition.symbol_size;
    uint64_t offset = stock->extent.offset + (uint64_t)skipped * run->partition.symbol_size;

    if (stock->shelf == &room->in_memory)
        memcpy(run->symbols, room->memory + offset, size);
    else if (spool_read(room->spool, run->symbols, size, offset) != 0)
        count = 0;

    TAILQ_REMOVE(&stock->shelf->stocks, stock, link);
    TAILQ_INSERT_TAIL(&stock->shelf->stocks, stock, link);
    if (count == 0 || skipped + count == stock->count)
        drop(room, stock);
    return count;
}

void stockroom_forget(struct stockroom *room, struct source *source)
{
    for (uint32_t block = 0; block < source->stock_slots; block++)
        if (source->stocks[block])
            drop(room, source->stocks[block]);
    free(source->stocks);
    source->stocks = NULL;
    source->stock_slots = 0;
}
