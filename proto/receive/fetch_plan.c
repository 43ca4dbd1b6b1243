#include "proto/receive/fetch_plan.h"

#define PLAIN_SYMBOL_SIZE (8 * KIB)
#define PLAIN_BLOCK_SIZE MIB

static struct fetch_plan nothing(const char *why_not)
{
    return (struct fetch_plan){FETCH_NOTHING, why_not};
}

struct fetch_plan fetch_plan_of(const struct entry *entry, const struct freshet_code *code)
{
    if (entry_traits(entry) & KIND_ARCHIVE)
        return nothing("a server has no bundles");
    if (!entry_is_regular_file(entry))
        return nothing("a server has no streams");
    if (entry->digest == DIGEST_FOLLOWS)
        return nothing("there is no digest to check a copy by");
    if (code && freshet_code_is_systematic(code) && entry->encoding == ENCODING_NONE &&
        entry->oti.partition.sub_blocks == 1)
        return (struct fetch_plan){.method = FETCH_SYMBOLS};

    if (entry->digest == DIGEST_NONE && !entry->has_md5)
        return nothing("there is no digest to check a copy by");
    if (entry->length == LENGTH_UNKNOWN)
        return nothing("its length was not announced");
    if (entry->length == 0 || entry->length > FEC_MAX_BLOCKS * PLAIN_BLOCK_SIZE)
        return nothing(entry->length ? "it is too large to be fetched whole" : "it is empty");
    return (struct fetch_plan){.method = FETCH_WHOLE_FILE};
}

struct entry fetch_plan_plain_entry(const struct entry *entry)
{
    struct entry plain = *entry;
    plain.encoding = ENCODING_NONE;
    plain.transfer_length = entry->length;
    plain.oti.scheme = scheme_by_id(FEC_NO_CODE, 0);
    plain.oti.partition = (struct freshet_partition){
        .length = entry->length,
        .symbol_size = PLAIN_SYMBOL_SIZE,
        .blocks = (uint32_t)divide_up(entry->length, PLAIN_BLOCK_SIZE),
        .sub_blocks = 1,
        .alignment = 1,
    };
    return plain;
}
