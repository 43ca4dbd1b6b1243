#include "proto/fec.h"

#include "proto/base.h"

enum {
    REED_SOLOMON_LENGTH = 255
};

/* RFC 5445, section 4. */
#define INSTANCE(name, id, max_k)                                          \
    {                                                                      \
        name, FEC_UNDER_SPECIFIED, id, 4, 4, FEC_MAX_BLOCKS, true, (max_k) \
    }

static const struct scheme schemes[] = {
    {"raptorq", FEC_RAPTORQ, 0, 1, 3, UINT8_MAX, true, 56403},
    {"none", FEC_NO_CODE, 0, 2, 2, 1 << 16, false, 1 << 16},
    {"raptor", FEC_RAPTOR, 0, 2, 2, UINT16_MAX, true, 8192},
    {"reed-solomon", FEC_REED_SOLOMON, 0, 3, 1, 1 << 24, false, REED_SOLOMON_LENGTH},
    INSTANCE("lt-hamming", 0xf001, 1 << 18),
    INSTANCE("mscr", 0xf002, 8192),
    INSTANCE("mfss", 0xf003, 8192),
    INSTANCE("dense", 0xf004, 1024),
    INSTANCE("dense-2-4", 0xf005, 1024),
    INSTANCE("dense-4-16", 0xf006, 1024),
    INSTANCE("dense-16-256", 0xf007, 1024),
    INSTANCE("eg-15-7", 0xf008, 7),
    INSTANCE("eg-255-175", 0xf009, 175),
    INSTANCE("ebch-128-64", 0xf00a, 64),
    INSTANCE("qr-103-52", 0xf00b, 52),
    INSTANCE("matrix", 0xf00c, 4096),
};

static const struct scheme *const schemes_end = schemes + sizeof schemes / sizeof *schemes;

const struct scheme *scheme_by_name(const char *name)
{
    for (const struct scheme *scheme = schemes; scheme < schemes_end; scheme++)
        if (strcmp(scheme->name, name) == 0)
            return scheme;
    return NULL;
}

const struct scheme *scheme_by_id(uint8_t encoding_id, uint16_t instance_id)
{
    for (const struct scheme *scheme = schemes; scheme < schemes_end; scheme++)
        if (scheme->encoding_id == encoding_id &&
            (encoding_id < FEC_UNDER_SPECIFIED || scheme->instance_id == instance_id))
            return scheme;
    return NULL;
}

bool scheme_has_info(const struct scheme *scheme)
{
    return scheme->encoding_id == FEC_RAPTORQ || scheme->encoding_id == FEC_RAPTOR;
}

bool oti_equal(const struct oti *a, const struct oti *b)
{
    const struct freshet_partition *p = &a->partition;
    const struct freshet_partition *q = &b->partition;
    if (!p->length || !q->length)
        return p->length == q->length;
    return a->scheme == b->scheme && p->length == q->length && p->symbol_size == q->symbol_size &&
           p->blocks == q->blocks && p->sub_blocks == q->sub_blocks && p->alignment == q->alignment;
}

uint64_t oti_symbols(const struct oti *oti)
{
    const struct freshet_partition *p = &oti->partition;
    return p->length ? divide_up(p->length, p->symbol_size) : 0;
}

uint32_t oti_segments(const struct oti *oti)
{
    uint32_t blocks = oti->partition.blocks;
    return blocks ? divide_up(blocks, oti->scheme->max_blocks) : 1;
}

/* In both schemes that have it, Z is as wide as the SBN, and N takes the rest of three bytes. */
static uint64_t read_info(struct freshet_partition *p, const struct oti_fields *fields)
{
    struct reader info = reader_of((struct span){fields->info, SCHEME_INFO_SIZE});
    uint64_t blocks = read_uint(&info, fields->scheme->sbn_bytes);
    p->sub_blocks = read_uint(&info, 3 - fields->scheme->sbn_bytes);
    p->alignment = read_uint(&info, 1);
    return blocks;
}

static void write_info(struct oti_fields *fields, const struct freshet_partition *p)
{
    const struct scheme *scheme = fields->scheme;
    struct writer info = writer_of(fields->info, SCHEME_INFO_SIZE);
    write_uint(&info, clamp64(p->blocks, 1, scheme->max_blocks), scheme->sbn_bytes);
    write_uint(&info, p->sub_blocks, 3 - scheme->sbn_bytes);
    write_uint(&info, p->alignment, 1);
}

static bool partition_of(struct freshet_partition *p, const struct oti_fields *fields)
{
    const struct scheme *scheme = fields->scheme;
    if (fields->length > FEC_MAX_LENGTH || fields->symbol_size != p->symbol_size)
        return false;

    uint64_t blocks = 0;
    if (scheme_has_info(scheme))
        blocks = read_info(p, fields);
    else if (fields->max_block_length) /* RFC 5052, section 9.1 */
        blocks = divide_up(divide_up(p->length, p->symbol_size), fields->max_block_length);
    if (fields->segmented_blocks)
        blocks = fields->segmented_blocks;
    if (blocks > (fields->segmented_blocks ? FEC_MAX_BLOCKS : scheme->max_blocks))
        return false;

    p->blocks = blocks;
    return freshet_partition_check(p) == FRESHET_OK && freshet_partition_k(p, 0) <= scheme->max_k;
}

bool oti_from_fields(struct oti *oti, const struct oti_fields *fields)
{
    struct freshet_partition partition = {
        .length = fields->length,
        .symbol_size = clamp64(fields->symbol_size, 1, FEC_MAX_SYMBOL_SIZE),
        .sub_blocks = 1,
        .alignment = 1,
    };
    if (!fields->scheme || (fields->length && !partition_of(&partition, fields)))
        return false;
    *oti = (struct oti){fields->scheme, partition};
    return true;
}

struct oti_fields oti_to_fields(const struct oti *oti)
{
    const struct freshet_partition *p = &oti->partition;
    struct oti_fields fields = {
        .scheme = oti->scheme,
        .length = p->length,
        .symbol_size = p->symbol_size,
        .max_block_length = p->length ? freshet_partition_k(p, 0) : 1,
        .segmented_blocks = oti_segments(oti) > 1 ? p->blocks : 0,
    };
    if (scheme_has_info(oti->scheme))
        write_info(&fields, p);
    return fields;
}

/* EXT_FTI has one order of fields in every scheme. These are their widths; 0 leaves one out. */
struct layout {
    uint8_t length, instance, symbol_size, max_block_length, max_symbols, info, padding;
};

static struct layout layout_of(uint8_t encoding_id)
{
    switch (encoding_id) {
    case FEC_RAPTORQ: /* RFC 6330, section 3.3 */
        return (struct layout){5, 1, 2, .info = SCHEME_INFO_SIZE, .padding = 2};
    case FEC_RAPTOR: /* RFC 5053, section 3.2 */
        return (struct layout){6, 2, 2, .info = SCHEME_INFO_SIZE};
    case FEC_REED_SOLOMON: /* RFC 5510, section 5.2.4.1 */
        return (struct layout){6, 0, 2, .max_block_length = 1, .max_symbols = 1};
    default: /* RFC 5445, sections 3.2.2 and 4.2.2 */
        return (struct layout){6, 2, 2, .max_block_length = 4};
    }
}

static bool read_layout(struct oti *oti, uint8_t encoding_id, struct layout layout, struct span fti)
{
    struct reader reader = reader_of(fti);
    struct oti_fields fields = {.length = read_uint(&reader, layout.length)};
    fields.scheme = scheme_by_id(encoding_id, read_uint(&reader, layout.instance));
    fields.symbol_size = read_uint(&reader, layout.symbol_size);
    fields.max_block_length = read_uint(&reader, layout.max_block_length);
    read_span(&reader, layout.max_symbols);
    for (size_t i = 0; i < layout.info; i++)
        fields.info[i] = read_uint(&reader, 1);
    return !reader.overrun && oti_from_fields(oti, &fields);
}

/* One sender lays out Raptor's OTI like RaptorQ's. Its padding falls where N and Al belong, which
 * cannot be zero. */
static bool has_raptorq_layout(uint8_t encoding_id, struct span fti)
{
    return encoding_id == FEC_RAPTOR && fti.size == 14 && !fti.data[12] && !fti.data[13];
}

bool oti_read_fti(struct oti *oti, uint8_t encoding_id, struct span fti)
{
    uint8_t like = has_raptorq_layout(encoding_id, fti) ? FEC_RAPTORQ : encoding_id;
    return fti.size && read_layout(oti, encoding_id, layout_of(like), fti);
}

void oti_write_fti(struct writer *writer, const struct oti *oti)
{
    struct oti_fields fields = oti_to_fields(oti);
    struct layout layout = layout_of(oti->scheme->encoding_id);
    if (fields.segmented_blocks)
        writer->overrun = true;
    write_uint(writer, fields.length, layout.length);
    write_uint(writer, oti->scheme->instance_id, layout.instance);
    write_uint(writer, fields.symbol_size, layout.symbol_size);
    write_uint(writer, fields.max_block_length, layout.max_block_length);
    write_uint(writer, REED_SOLOMON_LENGTH, layout.max_symbols);
    write_bytes(writer, fields.info, layout.info);
    write_uint(writer, 0, layout.padding);
}

/* The symbols in a packet's body, checked against the object that they claim to be part of. */

/* The object's last source symbol may come without its padding (RFC 6330, section 4.4.2). */
static bool may_be_short(const struct payload *payload, const struct oti *oti, uint64_t last_esi,
                         size_t size)
{
    const struct freshet_partition *partition = &oti->partition;
    size_t content = (partition->length - 1) % partition->symbol_size + 1;
    return payload->block == partition->blocks - 1 && last_esi == payload->k - 1 && size >= content;
}

bool payload_read(struct payload *payload, struct span body, const struct oti *oti,
                  const struct freshet_code *code, uint64_t segment)
{
    payload->reader = reader_of(body);
    struct payload_id id = payload_id_read(&payload->reader, oti->scheme);
    uint64_t block = segment * oti->scheme->max_blocks + id.sbn;
    if (!payload->reader.left || id.sbn >= oti->scheme->max_blocks ||
        block >= oti->partition.blocks)
        return false;

    payload->block = (uint32_t)block;
    payload->k = freshet_partition_k(&oti->partition, payload->block);
    payload->esi = id.esi;
    payload->symbol_size = oti->partition.symbol_size;
    uint64_t last_esi = id.esi + (payload->reader.left - 1) / payload->symbol_size;
    size_t odd = payload->reader.left % payload->symbol_size;
    return last_esi < freshet_code_esi_count(code, payload->k) &&
           (!odd || may_be_short(payload, oti, last_esi, odd));
}
