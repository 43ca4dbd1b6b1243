#include "daemon/supply/encode/symbol_cache.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "codec/pages.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"
#include "proto/map.h"

#define MAX_SPOOLED (2048 * MIB)

enum {
    MAX_RUNS = 1 << 16, /* in a tier */
    SLIDING_BLOCKS = 8,
    WRITE_SIZE = 256 * KIB,
};

struct cached_run {
    TAILQ_ENTRY(cached_run) link;
    struct cached_run **slot; /* of its block, which points back here */
    uint32_t esi;
    uint32_t count;
    struct cache_tier *tier;
    struct extent extent;
};

struct cached_object {
    uint32_t blocks;
    struct cached_run *slots[];
};

struct cache_tier {
    TAILQ_HEAD(, cached_run) runs; /* the least recently used first */
    size_t count;
    uint64_t bytes;
};

struct symbol_cache {
    enum block_order order;
    struct map objects; /* by handle */

    struct cache_tier in_memory;
    uint8_t *memory;
    struct space space;

    struct cache_tier in_spool;
    struct spool *spool;
    uint64_t spool_limit;
    uint8_t to_write[WRITE_SIZE];
};

struct symbol_cache *symbol_cache_new(struct spool *spool, size_t memory, enum block_order order)
{
    struct symbol_cache *cache = must_allocate(sizeof *cache);
    cache->order = order;
    TAILQ_INIT(&cache->in_memory.runs);
    TAILQ_INIT(&cache->in_spool.runs);
    cache->memory = pages_alloc(memory);
    space_init(&cache->space, cache->memory ? memory : 0);
    cache->spool = spool;
    cache->spool_limit = min64(MAX_SPOOLED, spool_room(spool) / 2);
    return cache;
}

void symbol_cache_free(struct symbol_cache *cache)
{
    assert(!cache->objects.count && !cache->in_memory.bytes && !cache->in_spool.bytes);
    map_clear(&cache->objects);
    space_clear(&cache->space);
    free(cache->memory);
    free(cache);
}

static void drop(struct symbol_cache *cache, struct cached_run *cached)
{
    struct cache_tier *tier = cached->tier;
    TAILQ_REMOVE(&tier->runs, cached, link);
    tier->count--;
    tier->bytes -= cached->extent.size;
    if (tier == &cache->in_memory)
        space_give_back(&cache->space, cached->extent);
    else
        spool_give_back(cache->spool, cached->extent);
    *cached->slot = NULL;
    free(cached);
}

static void drop_oldest(struct symbol_cache *cache, struct cache_tier *tier)
{
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it loses track of TAILQ_REMOVE */
    drop(cache, TAILQ_FIRST(&tier->runs));
}

/* A single pass works on fewer blocks at a time, so the oldest run is then of no more use. A window
 * is encoded while the one before awaits its late repair. */
static bool has_leftovers(const struct symbol_cache *cache, const struct cache_tier *tier)
{
    size_t interleaved = cache->order == BLOCKS_INTERLEAVED ? 2 * MAX_INTERLEAVED_BLOCKS : 0;
    return cache->order != BLOCKS_CYCLIC && tier->count >= SLIDING_BLOCKS + interleaved;
}

static struct cached_object *find_object(const struct symbol_cache *cache, const void *handle)
{
    return map_find_pointer(&cache->objects, (uintptr_t)handle);
}

static struct cached_run *find_run(const struct symbol_cache *cache, const struct run *run)
{
    const struct cached_object *object = find_object(cache, run->handle);
    return object ? object->slots[run->block] : NULL;
}

/* Enters the `count` symbols that follow the run, which have yet to be made. */
static struct cached_run *add(struct symbol_cache *cache, struct cache_tier *tier,
                              const struct run *run, struct extent extent, uint32_t count)
{
    if (tier->count == MAX_RUNS)
        drop_oldest(cache, tier);
    union map_value *value = must_have(map_insert(&cache->objects, (uintptr_t)run->handle));
    uint32_t blocks = run->partition.blocks;
    if (!value->pointer)
        value->pointer = must_allocate(sizeof(struct cached_object) + blocks * sizeof(void *));
    struct cached_object *object = value->pointer;
    object->blocks = blocks;

    struct cached_run **slot = &object->slots[run->block];
    assert(!*slot);
    struct cached_run *cached = *slot = must_allocate(sizeof *cached);
    *cached = (struct cached_run){.slot = slot, run->esi + run->count, count, tier, extent};
    TAILQ_INSERT_TAIL(&tier->runs, cached, link);
    tier->count++;
    tier->bytes += extent.size;
    return cached;
}

static bool make_symbols(struct freshet_encoder *codec, uint32_t esi, uint32_t count,
                         size_t symbol_size, uint8_t *symbols)
{
    for (uint32_t i = 0; i < count; i++)
        if (freshet_encoder_symbol(codec, esi + i, symbols + i * symbol_size) != FRESHET_OK)
            return false;
    return true;
}

static bool put_in_memory(struct symbol_cache *cache, const struct run *run, uint32_t count,
                          struct freshet_encoder *codec)
{
    size_t symbol_size = run->partition.symbol_size;
    struct extent extent;
    while (!space_take(&cache->space, (uint64_t)count * symbol_size, &extent)) {
        if (!has_leftovers(cache, &cache->in_memory))
            return false;
        drop_oldest(cache, &cache->in_memory);
    }
    struct cached_run *cached = add(cache, &cache->in_memory, run, extent, count);
    if (!make_symbols(codec, cached->esi, count, symbol_size, cache->memory + extent.offset))
        drop(cache, cached);
    return true;
}

static bool write_to_spool(struct symbol_cache *cache, const struct cached_run *cached,
                           size_t symbol_size, struct freshet_encoder *codec)
{
    uint32_t step = (uint32_t)(WRITE_SIZE / symbol_size);
    for (uint32_t done = 0; done < cached->count; done += step) {
        uint32_t count = (uint32_t)min64(step, cached->count - done);
        if (!make_symbols(codec, cached->esi + done, count, symbol_size, cache->to_write) ||
            !spool_write(cache->spool, cache->to_write, count * symbol_size,
                         cached->extent.offset + (uint64_t)done * symbol_size))
            return false;
    }
    return true;
}

/*
 * Blocks that are sent in turn must all fit at once, or each is dropped just before its turn. Nor
 * may their symbols all be used up together, which would stall the sender while it encodes them
 * again: so each block's run ends at a phase of its own, whatever the reserve.
 */
static uint64_t count_for_spool(const struct symbol_cache *cache, const struct run *run)
{
    const struct freshet_partition *p = &run->partition;
    uint64_t fitting = cache->spool_limit / p->symbol_size;
    uint32_t k = freshet_partition_k(p, 0);
    if (cache->order != BLOCKS_CYCLIC) {
        uint64_t window = min64(divide_up(MAX_INTERLEAVED_SYMBOLS, k), MAX_INTERLEAVED_BLOCKS);
        uint64_t sharing = cache->order == BLOCKS_INTERLEAVED ? window : SLIDING_BLOCKS;
        return min64(run->reserve, fitting / min64(p->blocks, sharing));
    }
    uint64_t period = min64(fitting / p->blocks, k);
    uint64_t phase = period * run->block / p->blocks;
    return period ? period - (run->esi + run->count + phase) % period : 0;
}

static void put_in_spool(struct symbol_cache *cache, const struct run *run, uint32_t esis_left,
                         struct freshet_encoder *codec)
{
    struct cache_tier *tier = &cache->in_spool;
    size_t symbol_size = run->partition.symbol_size;
    uint32_t count = (uint32_t)min64(count_for_spool(cache, run), esis_left);
    uint64_t size = (uint64_t)count * symbol_size;
    while (tier->count && (tier->bytes + size > cache->spool_limit || has_leftovers(cache, tier)))
        drop_oldest(cache, tier);

    struct extent extent;
    if (count == 0 || !spool_take(cache->spool, size, &extent))
        return;
    struct cached_run *cached = add(cache, tier, run, extent, count);
    if (!write_to_spool(cache, cached, symbol_size, codec)) {
        drop(cache, cached);
        cache->spool_limit = min64(cache->spool_limit, tier->bytes + spool_room(cache->spool) / 2);
    }
}

void symbol_cache_put(struct symbol_cache *cache, const struct run *run,
                      const struct freshet_code *code, struct freshet_encoder *codec)
{
    uint32_t k = freshet_partition_k(&run->partition, run->block);
    uint32_t esis_left = freshet_code_esi_count(code, k) - (run->esi + run->count);
    uint32_t wanted = (uint32_t)min64(run->reserve, esis_left);
    if (wanted == 0)
        return;
    struct cached_run *old = find_run(cache, run);
    if (old)
        drop(cache, old);
    if (!put_in_memory(cache, run, wanted, codec))
        put_in_spool(cache, run, esis_left, codec);
}

uint32_t symbol_cache_take(struct symbol_cache *cache, const struct run *run)
{
    struct cached_run *cached = find_run(cache, run);
    if (!cached || run->esi < cached->esi || run->esi - cached->esi >= cached->count)
        return 0;
    uint32_t skipped = run->esi - cached->esi;
    uint32_t count = (uint32_t)min64(run->count, cached->count - skipped);
    size_t size = (size_t)count * run->partition.symbol_size;
    uint64_t offset = cached->extent.offset + (uint64_t)skipped * run->partition.symbol_size;

    if (cached->tier == &cache->in_memory)
        memcpy(run->symbols, cache->memory + offset, size);
    else if (spool_read(cache->spool, run->symbols, size, offset) != 0)
        count = 0;

    TAILQ_REMOVE(&cached->tier->runs, cached, link);
    TAILQ_INSERT_TAIL(&cached->tier->runs, cached, link);
    bool is_last = cache->order == BLOCKS_INTERLEAVED && !run->reserve;
    if (count == 0 || skipped + count == cached->count || is_last)
        drop(cache, cached);
    return count;
}

void symbol_cache_forget(struct symbol_cache *cache, const void *handle)
{
    struct cached_object *object = find_object(cache, handle);
    for (uint32_t block = 0; object && block < object->blocks; block++)
        if (object->slots[block])
            drop(cache, object->slots[block]);
    map_remove(&cache->objects, (uintptr_t)handle);
    free(object);
}
