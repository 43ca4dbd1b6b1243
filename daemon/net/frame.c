#include "daemon/net/frame.h"

#include <linux/if_ether.h>

enum {
    V4_HEADER_SIZE = 20,
    V6_HEADER_SIZE = 40,
    UDP_HEADER_SIZE = 8,
    V4_FRAGMENT_BITS = 0x3fff, /* More Fragments, and the offset */
};

static const struct {
    uint8_t before_type;
    uint8_t after_type;
} link_headers[] = {
    [FRAMING_ETHERNET] = {12, 0},
    [FRAMING_COOKED] = {14, 0},
    [FRAMING_COOKED_2] = {0, 18},
};

/* Returns whether IP follows. */
static bool skip_link_header(struct reader *reader, enum framing framing)
{
    if (framing == FRAMING_LOOPBACK || framing == FRAMING_RAW) {
        read_span(reader, framing == FRAMING_LOOPBACK ? 4 : 0);
        return true;
    }
    read_span(reader, link_headers[framing].before_type);
    uint64_t type = read_uint(reader, 2);
    read_span(reader, link_headers[framing].after_type);
    while (type == ETH_P_8021Q || type == ETH_P_8021AD || type == ETH_P_QINQ1)
        type = read_uint(reader, 4) & 0xffff;
    return type == ETH_P_IP || type == ETH_P_IPV6;
}

static enum frame_result read_v4(struct frame *frame, struct reader *reader)
{
    size_t size = 4 * (reader->at[0] & 0xf);
    struct span header = read_span(reader, size);
    if (header.size < V4_HEADER_SIZE || header.data[9] != IPPROTO_UDP)
        return FRAME_OTHER;
    frame->from = address_from_bytes(AF_INET, header.data + 12);
    frame->to = address_from_bytes(AF_INET, header.data + 16);
    return (header.data[6] << 8 | header.data[7]) & V4_FRAGMENT_BITS ? FRAME_PARTIAL : FRAME_UDP;
}

static enum frame_result read_v6(struct frame *frame, struct reader *reader)
{
    struct span header = read_span(reader, V6_HEADER_SIZE);
    if (reader->overrun)
        return FRAME_OTHER;
    frame->from = address_from_bytes(AF_INET6, header.data + 8);
    frame->to = address_from_bytes(AF_INET6, header.data + 24);

    uint64_t next = header.data[6];
    while (next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_DSTOPTS) {
        next = read_uint(reader, 1);
        read_span(reader, 6 + 8 * read_uint(reader, 1));
        if (reader->overrun)
            return FRAME_OTHER;
    }
    if (next == IPPROTO_FRAGMENT)
        return read_uint(reader, 1) == IPPROTO_UDP ? FRAME_PARTIAL : FRAME_OTHER;
    return next == IPPROTO_UDP ? FRAME_UDP : FRAME_OTHER;
}

static enum frame_result read_udp(struct frame *frame, struct reader *reader)
{
    frame->from.port = read_uint(reader, 2);
    frame->to.port = read_uint(reader, 2);
    size_t size = read_uint(reader, 2);
    read_uint(reader, 2);
    if (!reader->overrun && size < UDP_HEADER_SIZE)
        return FRAME_OTHER;
    frame->payload = read_span(reader, size - UDP_HEADER_SIZE);
    return reader->overrun ? FRAME_PARTIAL : FRAME_UDP;
}

enum frame_result frame_parse(struct frame *frame, enum framing framing, struct span bytes)
{
    struct reader reader = reader_of(bytes);
    if (!skip_link_header(&reader, framing) || reader.left == 0)
        return FRAME_OTHER;

    enum frame_result result = FRAME_OTHER;
    if (reader.at[0] >> 4 == 4)
        result = read_v4(frame, &reader);
    else if (reader.at[0] >> 4 == 6)
        result = read_v6(frame, &reader);
    return result == FRAME_UDP ? read_udp(frame, &reader) : result;
}
