/*
 * Reads every LCT header, EXT_FTI and FDT instance in the captures of other FLUTE senders, in
 * $FRESHET_SHARED/captures, and looks in them for each file that index.tsv lists.
 */
#include <stdio.h>
#include <stdlib.h>

#include "proto/fdt.h"
#include "proto/lct.h"

enum {
    EXIT_SKIP = 77,
    PCAP_HEADER = 24,
    FRAME_HEADERS = 42, /* Ethernet, IPv4 and UDP */
    MAX_CAPTURE = 16 << 20,
    MAX_PACKETS = 1 << 16,
    MAX_FDT = 1 << 20,
};

/* A row of the index, and what its capture has shown. */
struct search {
    const char *path;
    uint64_t length;
    bool found;
    const char *fault;
};

static struct packet packets[MAX_PACKETS];
static size_t packet_count;

static FILE *open_shared(const char *name)
{
    const char *shared = getenv("FRESHET_SHARED");
    char path[4096];
    snprintf(path, sizeof path, "%s/captures/%s", shared ? shared : "../shared", name);
    return fopen(path, "r");
}

static const char *read_packets(const char *name)
{
    static uint8_t capture[MAX_CAPTURE];
    FILE *file = open_shared(name);
    if (!file)
        return "the capture cannot be read";
    struct reader reader = reader_of((struct span){capture, fread(capture, 1, MAX_CAPTURE, file)});
    fclose(file);

    read_span(&reader, PCAP_HEADER);
    for (packet_count = 0; reader.left && packet_count < MAX_PACKETS; packet_count++) {
        read_span(&reader, 8);
        size_t size = __builtin_bswap32(read_uint(&reader, 4));
        read_span(&reader, 4 + FRAME_HEADERS);
        struct packet *packet = &packets[packet_count];
        struct oti oti;
        if (lct_read(packet, read_span(&reader, size - FRAME_HEADERS)) != LCT_OK)
            return "a packet is refused";
        if (packet->fti.size && !oti_read_fti(&oti, packet->codepoint, packet->fti))
            return "an EXT_FTI is refused";
    }
    return NULL;
}

static bool same_instance(const struct packet *a, const struct packet *b)
{
    return a->has_fdt && a->tsi == b->tsi && a->fdt_id == b->fdt_id;
}

/* Source symbols go to their places, which pads a short one. */
static void add_symbols(struct freshet_decoder *decoder, const struct packet *first,
                        const struct oti *oti, uint32_t block, uint8_t *symbols)
{
    uint32_t k = freshet_partition_k(&oti->partition, block);
    size_t size = oti->partition.symbol_size;
    freshet_decoder_start(decoder, k, size);
    memset(symbols, 0, k * size);
    for (const struct packet *packet = first; packet < packets + packet_count; packet++) {
        struct reader body = reader_of(packet->body);
        struct payload_id id = payload_id_read(&body, oti->scheme);
        if (!same_instance(packet, first) || id.sbn != block || body.left > size)
            continue;
        if (id.esi < k)
            freshet_decoder_add(decoder, id.esi,
                                memcpy(symbols + id.esi * size, body.at, body.left));
        else if (body.left == size && freshet_decoder_plan(decoder) != FRESHET_OK)
            freshet_decoder_add(decoder, id.esi, body.at);
    }
}

static bool decode_instance(const struct packet *first, const struct oti *oti, uint8_t *object)
{
    static uint8_t symbols[MAX_FDT];
    const struct freshet_partition *p = &oti->partition;
    struct freshet_code *code = NULL;
    struct freshet_decoder *decoder = NULL;
    bool good = oti_symbols(oti) * p->symbol_size <= MAX_FDT &&
                freshet_code_new(&code, oti->scheme->name) == FRESHET_OK &&
                freshet_decoder_new(&decoder, code) == FRESHET_OK;
    for (uint32_t block = 0; good && block < p->blocks; block++) {
        add_symbols(decoder, first, oti, block, symbols);
        good = freshet_decoder_decode(decoder, symbols) == FRESHET_OK;
        freshet_partition_from_symbols(p, freshet_partition_k(p, block), symbols,
                                       object + freshet_partition_first_symbol(p, block) *
                                                    p->symbol_size);
    }
    freshet_decoder_free(decoder);
    freshet_code_free(code);
    return good;
}

/* The packets of an entry must agree with its OTI, or supply it. */
static const char *oti_fault(const struct entry *entry)
{
    for (const struct packet *packet = packets; packet < packets + packet_count; packet++) {
        struct oti oti;
        if (packet->toi != entry->toi || !oti_read_fti(&oti, packet->codepoint, packet->fti))
            continue;
        bool agrees = entry->oti.scheme ? oti_equal(&oti, &entry->oti)
                                        : oti.partition.length == entry->transfer_length;
        return agrees ? NULL : "the FDT and EXT_FTI disagree";
    }
    return entry->oti.scheme ? NULL : "a file has no OTI";
}

static void search_xml(struct search *search, struct span xml)
{
    struct fdt fdt;
    search->fault = fdt_read(&fdt, xml, &(struct fdt_limits){8, 1000, {4096, 64}});
    for (size_t i = 0; i < fdt.count && !search->fault; i++) {
        const struct entry *entry = &fdt.entries[i];
        search->fault = entry->fault ? entry->fault : oti_fault(entry);
        search->found |= strcmp(entry->path, search->path) == 0 && entry->length == search->length;
    }
    fdt_clear(&fdt);
}

static void search_instance(struct search *search, const struct packet *first)
{
    static uint8_t object[MAX_FDT];
    struct oti oti;
    uint8_t *xml = NULL;
    size_t size = 0;
    if (oti_read_fti(&oti, first->codepoint, first->fti) && decode_instance(first, &oti, object) &&
        inflate_whole(first->cenc, (struct span){object, oti.partition.length}, MAX_FDT, &xml,
                      &size) == INFLATE_DONE)
        search_xml(search, (struct span){xml, size});
    else
        search->fault = "an FDT instance cannot be decoded";
    free(xml);
}

static bool opens_instance(const struct packet *packet)
{
    const struct packet *first = packets;
    while (first < packet && !same_instance(first, packet))
        first++;
    return packet->has_fdt && first == packet;
}

/* The columns are capture, address, TSI, location, path and length, and more. */
static bool check_row(char *row)
{
    char *columns[6];
    for (size_t i = 0; i < sizeof columns / sizeof *columns; i++)
        columns[i] = strsep(&row, "\t");
    if (!row)
        return false;
    struct search search = {columns[4], strtoull(columns[5], NULL, 10), false,
                            read_packets(columns[0])};
    for (size_t i = 0; i < packet_count && !search.fault; i++)
        if (opens_instance(&packets[i]))
            search_instance(&search, &packets[i]);
    if (search.found && !search.fault)
        return true;
    printf("%s, %s: %s\n", columns[0], search.path, search.fault ? search.fault : "not announced");
    return false;
}

int main(void)
{
    FILE *index = open_shared("index.tsv");
    if (!index) {
        puts("skipped: cannot read captures/index.tsv; set FRESHET_SHARED");
        return EXIT_SKIP;
    }
    char row[4096];
    size_t rows = 0;
    size_t passed = 0;
    for (bool heading = true; fgets(row, sizeof row, index); heading = false) {
        rows += !heading;
        passed += !heading && check_row(row);
    }
    fclose(index);
    printf("%zu of %zu rows pass\n", passed, rows);
    return rows && passed == rows ? EXIT_SUCCESS : EXIT_FAILURE;
}
