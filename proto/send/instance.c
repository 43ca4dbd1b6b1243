#include "proto/send/instance.h"

#include <stdlib.h>

#include "proto/base.h"
#include "proto/signature.h"

enum {
    PAYLOAD_ID_SIZE = 4,
    ALIGNMENT = 4,
    LEAST_COPIES = 3, /* for a vote */
    CODE_OVERHEAD = 3,
};

bool press_init(struct press *press, const struct packet *header, size_t room, bool coded,
                EVP_PKEY *signing_key)
{
    *press = (struct press){.header = *header, .room = room, .signing_key = signing_key};
    press->header.has_toi = press->header.has_fdt = press->header.checked = true;
    return !coded || (freshet_code_new(&press->code, "raptorq") == FRESHET_OK &&
                      freshet_encoder_new(&press->encoder, press->code) == FRESHET_OK);
}

void press_clear(struct press *press)
{
    freshet_encoder_free(press->encoder);
    freshet_code_free(press->code);
}

static size_t symbol_room(const struct press *press)
{
    static const uint8_t longest_fti[FTI_MAX_SIZE];
    struct packet header = press->header;
    header.cenc = ENCODING_GZIP;
    header.fti = (struct span){longest_fti, sizeof longest_fti};
    return (press->room - lct_header_size(&header) - PAYLOAD_ID_SIZE) / ALIGNMENT * ALIGNMENT;
}

static uint8_t *print(const struct press *press, const struct fdt *fdt, size_t *size,
                      enum encoding *encoding)
{
    uint8_t *xml = fdt_write(fdt, size);
    if (xml && press->signing_key && !signature_append(press->signing_key, &xml, size)) {
        free(xml);
        return NULL;
    }
    *encoding = ENCODING_NONE;
    if (!xml || *size <= symbol_room(press))
        return xml;

    *encoding = ENCODING_GZIP;
    uint8_t *compressed = gzip_whole((struct span){xml, *size}, size);
    free(xml);
    return compressed;
}

bool instance_make(struct instance *instance, struct press *press, const struct fdt *fdt)
{
    size_t size;
    enum encoding encoding;
    uint8_t *bytes = print(press, fdt, &size, &encoding);
    if (!bytes)
        return false;

    size_t pieces = divide_up(size, symbol_room(press));
    size_t symbol_size = divide_up(divide_up(size, pieces), ALIGNMENT) * ALIGNMENT;
    uint8_t *padded = realloc(bytes, pieces * symbol_size);
    if (!padded) {
        free(bytes);
        return false;
    }
    memset(padded + size, 0, pieces * symbol_size - size);

    bool coded = pieces > 1 && press->code;
    instance_clear(instance, press);
    *instance = (struct instance){
        .id = press->next_id++ % (1U << FDT_ID_BITS),
        .bytes = padded,
        .encoding = encoding,
        .oti = {scheme_by_name(coded ? "raptorq" : "none"),
                {size, (uint32_t)symbol_size, 1, 1, coded ? ALIGNMENT : 1}},
    };
    return true;
}

void instance_clear(struct instance *instance, struct press *press)
{
    if (press->loaded == instance->bytes)
        press->loaded = NULL;
    free(instance->bytes);
    instance->bytes = NULL;
}

uint32_t instance_pieces(const struct instance *instance)
{
    return (uint32_t)oti_symbols(&instance->oti);
}

static bool is_coded(const struct instance *instance)
{
    return instance->oti.scheme->encoding_id != FEC_NO_CODE;
}

uint32_t instance_packets(const struct instance *instance, const struct press *press, double loss,
                          uint32_t burst)
{
    uint32_t k = instance_pieces(instance);
    if (!is_coded(instance)) {
        /* The pieces go round in turn, so a burst takes the same share of each one's copies. */
        uint64_t copies = max64(protection_copies(loss) + (k > 1 && loss > 0), LEAST_COPIES);
        return k * (uint32_t)max64(copies, divide_up(burst, k) + 1);
    }
    struct protection protection = {instance->oti.scheme, press->code, loss, .source_first = true};
    uint32_t for_loss = protection_symbols(&protection, &(struct cut){instance->oti, 1}, k);
    return (uint32_t)max64(for_loss + (loss > 0), k + burst + CODE_OVERHEAD);
}

uint32_t instance_packets_to_mend(const struct instance *instance, uint32_t lacking)
{
    uint32_t k = instance_pieces(instance);
    return is_coded(instance) ? (uint32_t)min64(lacking, k) + 1 : k + 1;
}

static bool write_coded(const struct instance *instance, struct press *press, struct writer *writer,
                        uint32_t esi)
{
    size_t size = instance->oti.partition.symbol_size;
    if (press->loaded != instance->bytes) {
        press->loaded = NULL;
        if (freshet_encoder_load(press->encoder, instance_pieces(instance), size, instance->bytes))
            return false;
        press->loaded = instance->bytes;
    }
    uint8_t *symbol = write_gap(writer, size);
    return symbol && freshet_encoder_symbol(press->encoder, esi, symbol) == FRESHET_OK;
}

bool instance_write(struct instance *instance, struct press *press, struct writer *writer,
                    uint64_t sequence)
{
    uint8_t fti[FTI_MAX_SIZE];
    struct writer fti_writer = writer_of(fti, sizeof fti);
    oti_write_fti(&fti_writer, &instance->oti);

    struct packet header = press->header;
    header.sequence = (uint32_t)sequence;
    header.codepoint = instance->oti.scheme->encoding_id;
    header.fdt_id = instance->id;
    header.cenc = (uint8_t)instance->encoding;
    header.fti = (struct span){fti, fti_writer.size};
    lct_write(writer, &header);

    uint32_t k = instance_pieces(instance);
    uint32_t esis = is_coded(instance) ? freshet_code_esi_count(press->code, k) : k;
    uint32_t esi = instance->spent++ % esis;
    payload_id_write(writer, instance->oti.scheme, (struct payload_id){0, esi});
    if (is_coded(instance))
        return write_coded(instance, press, writer, esi);

    const struct freshet_partition *partition = &instance->oti.partition;
    size_t offset = (size_t)esi * partition->symbol_size;
    write_bytes(writer, instance->bytes + offset,
                min64(partition->symbol_size, partition->length - offset));
    return !writer->overrun;
}
