/*
 * Takes the input as a datagram. A header or an OTI that is accepted must read back the same when
 * it is written, and what a vote yields must pass its check.
 */
#include <stdlib.h>

#include "proto/fec.h"
#include "proto/lct.h"
#include "proto/vote.h"
#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool same_span(struct span a, struct span b)
{
    return a.size == b.size && (!a.size || memcmp(a.data, b.data, a.size) == 0);
}

static bool same_packet(const struct packet *a, const struct packet *b)
{
    return a->tsi == b->tsi && a->toi == b->toi && a->sequence == b->sequence &&
           a->codepoint == b->codepoint && a->close_session == b->close_session &&
           a->has_fdt == b->has_fdt && a->fdt_id == b->fdt_id && a->cenc == b->cenc &&
           a->checked == b->checked && a->incarnation == b->incarnation &&
           same_span(a->fti, b->fti) && same_span(a->poll, b->poll) && same_span(a->body, b->body);
}

static void rewrite_packet(const struct packet *packet)
{
    size_t header_size = lct_header_size(packet);
    size_t size = header_size + packet->body.size;
    uint8_t *datagram = malloc(size);
    struct writer writer = writer_of(datagram, size);
    lct_write(&writer, packet);
    write_bytes(&writer, packet->body.data, packet->body.size);
    lct_set_check(datagram, size);

    struct packet again;
    if (writer.overrun)
        insist(header_size > LCT_MAX_HEADER);
    else
        insist(lct_read(&again, (struct span){datagram, size}) == LCT_OK &&
               same_packet(packet, &again));
    free(datagram);
}

static void rewrite_oti(const struct oti *oti)
{
    insist(freshet_partition_check(&oti->partition) == FRESHET_OK);
    insist(freshet_partition_k(&oti->partition, 0) <= oti->scheme->max_k);

    uint8_t fti[FTI_MAX_SIZE];
    struct writer writer = writer_of(fti, sizeof fti);
    struct oti again;
    oti_write_fti(&writer, oti);
    insist(!writer.overrun);
    insist(oti_read_fti(&again, oti->scheme->encoding_id, (struct span){fti, writer.size}));
    insist(oti_equal(oti, &again));
}

/* Cut into each number of pieces in turn, the input gives the vote copies of several sizes. */
static void vote_on_pieces(struct span input)
{
    struct vote *vote = vote_new();
    for (size_t pieces = 1; pieces <= 9; pieces++) {
        struct reader reader = reader_of(input);
        for (size_t i = 0; i < pieces; i++) {
            struct span result = vote_add(vote, read_span(&reader, input.size / pieces));
            struct packet packet;
            insist(!result.size || (lct_read(&packet, result) == LCT_OK && packet.checked));
        }
    }
    vote_free(vote);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct span datagram = {data, size};
    struct packet packet;
    struct oti oti;
    vote_on_pieces(datagram);
    if (lct_read(&packet, datagram) == LCT_MALFORMED)
        return 0;
    rewrite_packet(&packet);
    if (oti_read_fti(&oti, packet.codepoint, packet.fti))
        rewrite_oti(&oti);
    return 0;
}
