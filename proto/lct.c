#include "proto/lct.h"

#include <zlib.h>

#include "proto/base.h"

enum {
    LCT_VERSION = 1,
    FLUTE_VERSION = 2,
    WORD = 4,
    CHECK_SIZE = 3 * WORD,
    CRC_SIZE = 4,
};

/* Fields of the first 16 bits: RFC 5651, section 5.1. */
enum {
    VERSION_SHIFT = 12,
    CCI_SHIFT = 10,
    TSI_SHIFT = 7,
    TOI_SHIFT = 5,
    HALF_WORD_SHIFT = 4,
    CLOSE_SESSION = 1 << 1,
};

enum extension {
    EXT_FTI = 64,          /* RFC 5775, section 4.2 */
    EXT_CHECK = 112,       /* ours: see docs/wire.md */
    EXT_POLL = 113,        /* likewise */
    EXT_FIRST_FIXED = 128, /* from here on, an extension is one word and states no length */
    EXT_FDT = 192,         /* RFC 6726, section 3.4.1 */
    EXT_CENC = 193,        /* RFC 6726, section 3.4.3 */
};

struct widths {
    size_t cci, tsi, toi;
};

static struct widths widths_of_flags(unsigned flags)
{
    size_t half = (flags >> HALF_WORD_SHIFT & 1) * 2;
    return (struct widths){
        .cci = ((flags >> CCI_SHIFT & 3) + 1) * WORD,
        .tsi = (flags >> TSI_SHIFT & 1) * WORD + half,
        .toi = (flags >> TOI_SHIFT & 3) * WORD + half,
    };
}

uint64_t lct_fold_toi(uint64_t high, uint64_t low)
{
    return high ? mix64(mix64(high) ^ low) | UINT64_C(1) << 63 : low;
}

static uint64_t read_toi(struct reader *reader, size_t width)
{
    if (width == WORD) /* the usual case, which a constant width makes a single load */
        return read_uint(reader, WORD);
    size_t low_width = min64(width, sizeof(uint64_t));
    uint64_t high = read_uint(reader, width - low_width);
    return lct_fold_toi(high, read_uint(reader, low_width));
}

/* One that is unknown is passed over (RFC 5651, section 5.2.1). */
static bool read_extension(struct packet *packet, struct reader *header, const uint8_t **crc)
{
    unsigned type = read_uint(header, 1);
    size_t size = type >= EXT_FIRST_FIXED ? WORD - 1 : read_uint(header, 1) * WORD - 2;
    struct span content = read_span(header, size); /* a length of 0 has wrapped, and overruns */
    struct reader fields = reader_of(content);

    if (type == EXT_FTI) {
        packet->fti = content;
    } else if (type == EXT_POLL) {
        packet->poll = content;
    } else if (type == EXT_FDT) {
        packet->has_fdt = true;
        packet->fdt_id = read_uint(&fields, 3) & ((1 << FDT_ID_BITS) - 1);
    } else if (type == EXT_CENC) {
        packet->cenc = read_uint(&fields, 1);
    } else if (type == EXT_CHECK) {
        packet->checked = true;
        read_span(&fields, 2);
        packet->incarnation = read_uint(&fields, 4);
        *crc = read_span(&fields, CRC_SIZE).data;
    }
    return !header->overrun && !fields.overrun;
}

/* If the packet is checked, *crc is where its CRC stands. */
static bool parse(struct packet *packet, struct span datagram, const uint8_t **crc)
{
    struct reader reader = reader_of(datagram);
    uint32_t first = read_uint(&reader, WORD);
    unsigned flags = first >> 16;
    *packet = (struct packet){.codepoint = first & 0xff, .close_session = flags & CLOSE_SESSION};

    struct reader header = reader_of(read_span(&reader, (size_t)(first >> 8 & 0xff) * WORD - WORD));
    struct widths widths = widths_of_flags(flags);
    if (reader.overrun || flags >> VERSION_SHIFT != LCT_VERSION || !widths.tsi)
        return false;

    packet->sequence = read_uint(&header, WORD);
    read_span(&header, widths.cci - WORD);
    packet->tsi = read_uint(&header, widths.tsi);
    packet->has_toi = widths.toi > 0;
    packet->toi = read_toi(&header, widths.toi);
    packet->body = read_span(&reader, reader.left);
    while (header.left)
        if (!read_extension(packet, &header, crc))
            return false;
    return !header.overrun;
}

/* The CCI is left out so that copies of a datagram can be counted, and still outvote damage. */
static uint32_t checksum(struct span datagram, const uint8_t *crc)
{
    const uint8_t *after_cci = datagram.data + WORD + widths_of_flags(datagram.data[0] << 8).cci;
    const uint8_t *after_crc = crc + CRC_SIZE;
    uLong sum = crc32_z(0, datagram.data, WORD);
    sum = crc32_z(sum, after_cci, crc - after_cci);
    return crc32_z(sum, after_crc, datagram.data + datagram.size - after_crc);
}

enum lct_result lct_read(struct packet *packet, struct span datagram)
{
    const uint8_t *crc = NULL;
    if (!parse(packet, datagram, &crc))
        return LCT_MALFORMED;
    if (!crc)
        return LCT_OK;
    struct reader stated = reader_of((struct span){crc, CRC_SIZE});
    return read_uint(&stated, CRC_SIZE) == checksum(datagram, crc) ? LCT_OK : LCT_DAMAGED;
}

void lct_set_check(uint8_t *datagram, size_t size)
{
    struct span whole = {datagram, size};
    struct packet packet;
    const uint8_t *crc = NULL;
    if (!parse(&packet, whole, &crc) || !crc)
        return;
    struct writer writer = writer_of(datagram + (crc - datagram), CRC_SIZE);
    write_uint(&writer, checksum(whole, crc), CRC_SIZE);
}

static unsigned flags_of(const struct packet *packet)
{
    unsigned half = packet->tsi > UINT32_MAX;
    unsigned toi_words = packet->toi >> (half ? 48 : 32) ? 2 : 1;
    if (packet->close_session && !packet->has_toi)
        toi_words = 0;
    return LCT_VERSION << VERSION_SHIFT | 1 << TSI_SHIFT | toi_words << TOI_SHIFT |
           half << HALF_WORD_SHIFT | (packet->close_session ? CLOSE_SESSION : 0);
}

static size_t extension_size(struct span content)
{
    return content.size ? divide_up(2 + content.size, WORD) * WORD : 0;
}

size_t lct_header_size(const struct packet *packet)
{
    struct widths widths = widths_of_flags(flags_of(packet));
    return WORD + widths.cci + widths.tsi + widths.toi + (packet->checked ? CHECK_SIZE : 0) +
           (packet->has_fdt ? WORD : 0) + (packet->cenc ? WORD : 0) + extension_size(packet->fti) +
           extension_size(packet->poll);
}

static void write_extension(struct writer *writer, enum extension type, struct span content)
{
    size_t size = extension_size(content);
    if (!size)
        return;
    write_uint(writer, type << 8 | size / WORD, 2);
    write_bytes(writer, content.data, content.size);
    write_uint(writer, 0, size - 2 - content.size);
}

static void write_extensions(struct writer *writer, const struct packet *packet)
{
    if (packet->checked) {
        write_uint(writer, EXT_CHECK << 24 | CHECK_SIZE / WORD << 16, WORD);
        write_uint(writer, packet->incarnation, 4);
        write_uint(writer, 0, CRC_SIZE);
    }
    if (packet->has_fdt) {
        uint32_t id = packet->fdt_id & ((1 << FDT_ID_BITS) - 1);
        write_uint(writer, EXT_FDT, 1);
        write_uint(writer, FLUTE_VERSION << FDT_ID_BITS | id, 3);
    }
    if (packet->cenc) {
        write_uint(writer, EXT_CENC, 1);
        write_uint(writer, packet->cenc << 16, 3);
    }
    write_extension(writer, EXT_FTI, packet->fti);
    write_extension(writer, EXT_POLL, packet->poll);
}

void lct_write(struct writer *writer, const struct packet *packet)
{
    unsigned flags = flags_of(packet);
    struct widths widths = widths_of_flags(flags);
    size_t size = lct_header_size(packet);
    if (size > LCT_MAX_HEADER)
        writer->overrun = true;
    write_uint(writer, flags << 16 | size / WORD << 8 | packet->codepoint, WORD);
    write_uint(writer, packet->sequence, WORD);
    write_uint(writer, packet->tsi, widths.tsi);
    write_uint(writer, packet->toi, widths.toi);
    write_extensions(writer, packet);
}
