#include "proto/receive/assembly.h"

#include <stdlib.h>

#include "proto/receive/symbols.h"

enum {
    MAX_SYMBOLS = 8192,
    MAX_BLOCKS = 256,
    MAX_SURPLUS = 64, /* of one block; no honest instance needs so many */
};

bool assembly_accepts(const struct oti *oti)
{
    return oti->partition.length && oti_symbols(oti) <= MAX_SYMBOLS &&
           oti->partition.blocks <= MAX_BLOCKS;
}

struct assembly *assembly_new(uint32_t id, enum encoding encoding, const struct oti *oti,
                              const struct freshet_code *code)
{
    struct assembly *assembly = malloc(sizeof *assembly);
    uint32_t *held = calloc(oti->partition.blocks, sizeof *held);
    if (!assembly || !held) {
        free(assembly);
        free(held);
        return NULL;
    }
    *assembly = (struct assembly){
        .id = id,
        .encoding = encoding,
        .oti = *oti,
        .code = code,
        .checked = true,
        .held = held,
        .lacking = (uint32_t)oti_symbols(oti),
    };
    return assembly;
}

void assembly_free(struct assembly *assembly)
{
    free(assembly->ids);
    free(assembly->symbols);
    free(assembly->held);
    free(assembly);
}

size_t assembly_size(const struct assembly *assembly)
{
    const struct freshet_partition *partition = &assembly->oti.partition;
    return sizeof *assembly + partition->blocks * sizeof *assembly->held +
           assembly->capacity * (partition->symbol_size + sizeof *assembly->ids);
}

static bool grow(struct assembly *assembly)
{
    uint32_t capacity = assembly->capacity + assembly->capacity / 2 + 1;
    struct payload_id *ids = realloc(assembly->ids, capacity * sizeof *ids);
    if (!ids)
        return false;
    assembly->ids = ids;
    uint8_t *symbols =
        realloc(assembly->symbols, (size_t)capacity * assembly->oti.partition.symbol_size);
    if (!symbols)
        return false;
    assembly->symbols = symbols;
    assembly->capacity = capacity;
    return true;
}

static bool has(const struct assembly *assembly, struct payload_id id)
{
    for (uint32_t i = 0; i < assembly->count; i++)
        if (assembly->ids[i].sbn == id.sbn && assembly->ids[i].esi == id.esi)
            return true;
    return false;
}

static bool keep(struct assembly *assembly, struct payload_id id, uint32_t k, struct span symbol)
{
    if (has(assembly, id) || (assembly->lacking && assembly->held[id.sbn] >= k + MAX_SURPLUS / 2))
        return true;
    if (assembly->held[id.sbn] >= k + MAX_SURPLUS ||
        (assembly->count == assembly->capacity && !grow(assembly)))
        return false;

    size_t size = assembly->oti.partition.symbol_size;
    uint8_t *place = assembly->symbols + assembly->count * size;
    memcpy(place, symbol.data, symbol.size);
    memset(place + symbol.size, 0, size - symbol.size);
    assembly->ids[assembly->count++] = id;
    assembly->lacking -= assembly->held[id.sbn]++ < k;
    assembly->asked = 0;
    return true;
}

static int decode_block(const struct assembly *assembly, struct freshet_decoder *decoder,
                        uint32_t block, uint8_t *scratch, uint8_t *object)
{
    const struct freshet_partition *partition = &assembly->oti.partition;
    size_t size = partition->symbol_size;
    uint32_t k = freshet_partition_k(partition, block);
    int status = freshet_decoder_start(decoder, k, size);
    for (uint32_t i = 0; i < assembly->count && status == FRESHET_OK; i++)
        if (assembly->ids[i].sbn == block)
            status =
                freshet_decoder_add(decoder, assembly->ids[i].esi, assembly->symbols + i * size);
    if (status == FRESHET_OK)
        status = freshet_decoder_decode(decoder, scratch);
    if (status == FRESHET_OK)
        freshet_partition_from_symbols(partition, k, scratch,
                                       object +
                                           freshet_partition_first_symbol(partition, block) * size);
    return status;
}

static enum assembly_result decode(const struct assembly *assembly, uint8_t **bytes)
{
    const struct freshet_partition *partition = &assembly->oti.partition;
    uint8_t *object = malloc(oti_symbols(&assembly->oti) * partition->symbol_size);
    uint8_t *scratch = malloc((size_t)freshet_partition_k(partition, 0) * partition->symbol_size);
    struct freshet_decoder *decoder = NULL;
    int status =
        object && scratch ? freshet_decoder_new(&decoder, assembly->code) : FRESHET_ERROR_MEMORY;
    for (uint32_t block = 0; block < partition->blocks && status == FRESHET_OK; block++)
        status = decode_block(assembly, decoder, block, scratch, object);
    freshet_decoder_free(decoder);
    free(scratch);

    if (status == FRESHET_OK) {
        *bytes = object;
        return ASSEMBLY_WHOLE;
    }
    free(object);
    return status == FRESHET_NEED_MORE ? ASSEMBLY_PARTIAL : ASSEMBLY_HOPELESS;
}

enum assembly_result assembly_add(struct assembly *assembly, struct span body, uint8_t **bytes)
{
    struct symbols symbols;
    if (!symbols_read(&symbols, body, &assembly->oti, assembly->code, 0))
        return ASSEMBLY_MALFORMED;

    uint32_t before = assembly->count;
    for (struct span symbol; (symbol = symbols_next(&symbols)).size; symbols.esi++)
        if (!keep(assembly, (struct payload_id){symbols.block, symbols.esi}, symbols.k, symbol))
            return ASSEMBLY_HOPELESS;
    return assembly->lacking || assembly->count == before ? ASSEMBLY_PARTIAL
                                                          : decode(assembly, bytes);
}
