#include "proto/send/fdt_encoder.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/protection.h"
#include "proto/signature.h"

enum {
    PAYLOAD_ID_SIZE = 4,
    ALIGNMENT = 4,
    MIN_COPIES = 3, /* for a vote */
    CODE_OVERHEAD = 3,
};

struct fdt_encoder {
    struct packet header;
    size_t symbol_room; /* in a packet */
    EVP_PKEY *signing_key;
    uint32_t next_id;

    /* NULL if the files travel uncoded too, for receivers that know no code. */
    struct freshet_code *code;
    struct freshet_encoder *codec;
    const uint8_t *loaded; /* the bytes of the instance that the codec holds */
};

struct fdt_encoder *fdt_encoder_new(const struct sender_config *config, const struct packet *header,
                                    size_t room)
{
    struct fdt_encoder *encoder = malloc(sizeof *encoder);
    if (!encoder)
        return NULL;
    *encoder = (struct fdt_encoder){.header = *header, .signing_key = config->signing_key};
    encoder->header.has_toi = encoder->header.has_fdt = encoder->header.checked = true;

    static const uint8_t longest_fti[FTI_MAX_SIZE];
    struct packet longest = encoder->header;
    longest.cenc = ENCODING_GZIP;
    longest.fti = (struct span){longest_fti, sizeof longest_fti};
    encoder->symbol_room =
        (room - lct_header_size(&longest) - PAYLOAD_ID_SIZE) / ALIGNMENT * ALIGNMENT;

    bool coded = freshet_code_esi_count(config->code, 1) > 1;
    if (!coded || (freshet_code_new(&encoder->code, "raptorq") == FRESHET_OK &&
                   freshet_encoder_new(&encoder->codec, encoder->code) == FRESHET_OK))
        return encoder;
    fdt_encoder_free(encoder);
    return NULL;
}

void fdt_encoder_free(struct fdt_encoder *encoder)
{
    if (!encoder)
        return;
    freshet_encoder_free(encoder->codec);
    freshet_code_free(encoder->code);
    free(encoder);
}

/* EXT_CENC tells receivers of the compression (RFC 6726, section 3.4.3). */
static uint8_t *serialize(const struct fdt_encoder *encoder, const struct fdt *fdt, size_t *size,
                          enum encoding *encoding)
{
    uint8_t *xml = fdt_write(fdt, size);
    if (xml && encoder->signing_key && !signature_append(encoder->signing_key, &xml, size)) {
        free(xml);
        return NULL;
    }
    *encoding = ENCODING_NONE;
    if (!xml || *size <= encoder->symbol_room)
        return xml;

    *encoding = ENCODING_GZIP;
    uint8_t *compressed = gzip_whole((struct span){xml, *size}, size);
    free(xml);
    return compressed;
}

/* The IDs count up from 0, and wrap around (RFC 6726, section 3.4.1). */
bool fdt_encoder_make(struct fdt_encoder *encoder, struct encoded_fdt *instance,
                      const struct fdt *fdt)
{
    size_t size;
    enum encoding encoding;
    uint8_t *bytes = serialize(encoder, fdt, &size, &encoding);
    if (!bytes)
        return false;

    size_t source_symbols = divide_up(size, encoder->symbol_room);
    size_t symbol_size = divide_up(divide_up(size, source_symbols), ALIGNMENT) * ALIGNMENT;
    uint8_t *padded = realloc(bytes, source_symbols * symbol_size);
    if (!padded) {
        free(bytes);
        return false;
    }
    memset(padded + size, 0, source_symbols * symbol_size - size);

    bool coded = source_symbols > 1 && encoder->code;
    fdt_encoder_discard(encoder, instance);
    *instance = (struct encoded_fdt){
        .id = encoder->next_id++ % (1U << FDT_ID_BITS),
        .bytes = padded,
        .encoding = encoding,
        .oti = {scheme_by_name(coded ? "raptorq" : "none"),
                {size, (uint32_t)symbol_size, 1, 1, coded ? ALIGNMENT : 1}},
        .source_symbols = (uint32_t)divide_up(size, symbol_size),
    };
    return true;
}

void fdt_encoder_discard(struct fdt_encoder *encoder, struct encoded_fdt *instance)
{
    if (encoder->loaded == instance->bytes)
        encoder->loaded = NULL;
    free(instance->bytes);
    instance->bytes = NULL;
}

static bool is_coded(const struct encoded_fdt *instance)
{
    assert(instance->bytes);
    return instance->oti.scheme->encoding_id != FEC_NO_CODE;
}

uint32_t fdt_encoder_packets(const struct fdt_encoder *encoder, const struct encoded_fdt *instance,
                             double loss, uint32_t burst)
{
    uint32_t k = instance->source_symbols;
    if (!is_coded(instance)) {
        /* The symbols go round in turn, so a burst takes the same share of each one's copies. */
        uint64_t copies = max64(protection_copies(loss) + (k > 1 && loss > 0), MIN_COPIES);
        return k * (uint32_t)max64(copies, divide_up(burst, k) + 1);
    }
    struct protection protection = {instance->oti.scheme, encoder->code, loss,
                                    .source_first = true};
    uint32_t for_loss = protection_symbols(&protection, &(struct fec_params){instance->oti, 1}, k);
    return (uint32_t)max64(for_loss + (loss > 0), k + burst + CODE_OVERHEAD);
}

uint32_t fdt_encoder_repair_packets(const struct encoded_fdt *instance, uint32_t lacking)
{
    return 1 + (is_coded(instance) ? (uint32_t)min64(lacking, instance->source_symbols)
                                   : instance->source_symbols);
}

static bool write_coded(struct fdt_encoder *encoder, const struct encoded_fdt *instance,
                        struct writer *writer, uint32_t esi)
{
    size_t size = instance->oti.partition.symbol_size;
    if (encoder->loaded != instance->bytes) {
        encoder->loaded = NULL;
        if (freshet_encoder_load(encoder->codec, instance->source_symbols, size, instance->bytes))
            return false;
        encoder->loaded = instance->bytes;
    }
    uint8_t *symbol = write_gap(writer, size);
    return symbol && freshet_encoder_symbol(encoder->codec, esi, symbol) == FRESHET_OK;
}

/* No FDT can describe an instance, so each packet has its OTI in EXT_FTI (RFC 6726, section 5). */
bool fdt_encoder_write(struct fdt_encoder *encoder, struct encoded_fdt *instance,
                       struct writer *writer, uint64_t sequence)
{
    uint8_t fti[FTI_MAX_SIZE];
    struct writer fti_writer = writer_of(fti, sizeof fti);
    oti_write_fti(&fti_writer, &instance->oti);

    struct packet header = encoder->header;
    header.sequence = (uint32_t)sequence;
    header.codepoint = instance->oti.scheme->encoding_id;
    header.fdt_id = instance->id;
    header.cenc = (uint8_t)instance->encoding;
    header.fti = (struct span){fti, fti_writer.size};
    lct_write(writer, &header);

    uint32_t k = instance->source_symbols;
    uint32_t esis = is_coded(instance) ? freshet_code_esi_count(encoder->code, k) : k;
    uint32_t esi = instance->sent++ % esis;
    payload_id_write(writer, instance->oti.scheme, (struct payload_id){0, esi});
    if (is_coded(instance))
        return write_coded(encoder, instance, writer, esi);

    const struct freshet_partition *partition = &instance->oti.partition;
    size_t offset = (size_t)esi * partition->symbol_size;
    write_bytes(writer, instance->bytes + offset,
                min64(partition->symbol_size, partition->length - offset));
    return !writer->overrun;
}
