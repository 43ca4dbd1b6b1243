#include "proto/protection.h"

#include <math.h>

#include "proto/base.h"

#define ANNOUNCEMENT_FAILURE (PROTECTION_FAILURE / 10)
#define CONTENT_FAILURE (PROTECTION_FAILURE - ANNOUNCEMENT_FAILURE)
#define MAX_LOSS 0.999

/* A case this much less likely than the budget is left out of a sum. */
#define NEGLIGIBLE 1e-7

enum {
    ALIGNMENT = 4,
    PACKET_OVERHEAD = 62, /* Ethernet, IPv4, UDP, LCT and the FEC Payload ID */
    FEW_PACKETS = 64,
    MAX_SYMBOLS_PER_PACKET = 16,
    MAX_SPARE_PACKETS = 1 << 26,
};

/* Longer blocks need less repair, and more time and memory. The bytes count on jumbo links. */
struct block_size {
    uint32_t symbols;
    uint64_t bytes;
};

static const struct block_size usual_block = {4096, 8 * MIB};
static const struct block_size largest_block = {UINT32_MAX, 80 * MIB};
static const struct block_size segment_block = {8192, 16 * MIB};

/* Both sides code a window's blocks while the link is full, and their queues must outlast one. */
static const struct block_size largest_interleaved_block = {UINT32_MAX, 16 * MIB};

/* Repair on demand is nearly as exact for a shorter block, and the last one is decoded sooner. */
enum {
    PROMPT_BLOCKS = 24,
    MIN_PROMPT_BLOCK = 1024,
};

/* Packets of one size, each of which is missed with the same chance. */
struct packet_set {
    uint32_t packets;
    uint32_t symbols_each;
    double loss;
};

/* The numbers of lost packets in a set that matter, in turn: from the likeliest up, then down. */
struct losses {
    uint32_t lost;
    double chance;

    const struct packet_set *set;
    uint32_t likeliest;
    double peak, floor;
};

static double log_factorial(uint32_t n)
{
    int sign;
    return lgamma_r(n + 1.0, &sign);
}

static struct losses losses_of(const struct packet_set *set, double floor)
{
    uint32_t n = set->packets;
    uint32_t lost = (uint32_t)((n + 1.0) * set->loss);
    double exponent = (n - lost) * log1p(-set->loss);
    if (lost)
        exponent += lost * log(set->loss) + log_factorial(n) - log_factorial(lost) -
                    log_factorial(n - lost);
    double peak = exp(exponent);
    return (struct losses){lost, peak, set, lost, peak, floor};
}

static bool losses_next(struct losses *at)
{
    double n = at->set->packets;
    double odds = at->set->loss / (1 - at->set->loss);
    if (at->lost >= at->likeliest) {
        at->chance *= odds * (n - at->lost) / (at->lost + 1);
        at->lost++;
        if (at->chance > at->floor)
            return true;
        at->lost = at->likeliest;
        at->chance = at->peak;
    }
    if (at->lost == 0)
        return false;
    at->chance *= at->lost / (odds * (n - at->lost + 1));
    at->lost--;
    return at->chance > at->floor;
}

static uint32_t symbols_left(const struct losses *at)
{
    return (at->set->packets - at->lost) * at->set->symbols_each;
}

struct block_model {
    const struct protection *protection;
    uint32_t k;
    uint32_t symbols_per_packet;
    uint32_t esi_count;
    double loss;
    double budget;
};

static double decoding_failure(const struct block_model *block, uint32_t received,
                               uint32_t distinct)
{
    const struct protection *protection = block->protection;
    if (received < block->k)
        return 1;
    bool sent_source = protection->source_first || distinct == block->esi_count;
    if (received == distinct && sent_source && freshet_code_is_systematic(protection->code))
        return 0;
    return freshet_code_failure(protection->code, block->k, received);
}

/* Whatever is sent falls into two sets: the full packets and a short one; or, once the ESIs
 * are used up, those that went once more than the rest. */
static void sets_of(const struct block_model *block, uint32_t symbols, struct packet_set sets[2])
{
    uint32_t each = block->symbols_per_packet;
    if (symbols <= block->esi_count) {
        sets[0] = (struct packet_set){symbols % each != 0, symbols % each, block->loss};
        sets[1] = (struct packet_set){symbols / each, each, block->loss};
        return;
    }
    uint32_t laps = symbols / block->esi_count;
    uint32_t ahead = symbols % block->esi_count;
    double missed = pow(block->loss, laps);
    sets[0] = (struct packet_set){ahead, 1, missed * block->loss};
    sets[1] = (struct packet_set){block->esi_count - ahead, 1, missed};
}

static bool is_enough(const struct block_model *block, uint32_t spare_packets)
{
    uint32_t symbols = block->k + spare_packets * block->symbols_per_packet;
    uint32_t distinct = min64(symbols, block->esi_count);
    struct packet_set sets[2];
    sets_of(block, symbols, sets);

    double failure = 0;
    struct losses first = losses_of(&sets[0], block->budget * NEGLIGIBLE);
    const struct losses start = losses_of(&sets[1], block->budget * NEGLIGIBLE);
    do {
        struct losses second = start;
        do {
            uint32_t received = symbols_left(&first) + symbols_left(&second);
            failure += first.chance * second.chance * decoding_failure(block, received, distinct);
            if (failure > block->budget)
                return false;
        } while (losses_next(&second));
    } while (losses_next(&first));
    return true;
}

/* The least number that is enough: by doubling steps from the mean loss, then by halving. */
static uint32_t spare_packets(const struct block_model *block)
{
    double mean = (double)block->k / block->symbols_per_packet * block->loss / (1 - block->loss);
    uint32_t low = (uint32_t)fmin(fmax(mean - 1, 0), MAX_SPARE_PACKETS);
    uint32_t high = low;
    for (uint32_t step = 2; high < MAX_SPARE_PACKETS && !is_enough(block, high); step *= 2) {
        low = high + 1;
        high += step;
    }
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if (is_enough(block, middle))
            high = middle;
        else
            low = middle + 1;
    }
    return high;
}

uint32_t protection_symbols_within(const struct protection *protection,
                                   const struct fec_params *fec, uint32_t k, double failure)
{
    if (k == 0)
        return 0;
    struct block_model block = {
        .protection = protection,
        .k = k,
        .symbols_per_packet = fec->symbols_per_packet,
        .esi_count = freshet_code_esi_count(protection->code, k),
        .loss = fmin(protection->loss, MAX_LOSS),
        .budget = failure,
    };
    return k + spare_packets(&block) * fec->symbols_per_packet;
}

uint32_t protection_symbols(const struct protection *protection, const struct fec_params *fec,
                            uint32_t k)
{
    double share = CONTENT_FAILURE / max64(fec->oti.partition.blocks, 1);
    return protection_symbols_within(protection, fec, k, share);
}

uint32_t protection_copies(double loss)
{
    if (loss <= ANNOUNCEMENT_FAILURE)
        return 1;
    /* Rounding must not cost a copy where the loss is a power of ten. */
    return (uint32_t)ceil(log(ANNOUNCEMENT_FAILURE) / log(fmin(loss, MAX_LOSS)) - 1e-9);
}

static uint32_t block_length(const struct protection *protection, struct block_size size,
                             uint32_t symbol_size)
{
    const struct freshet_code *code = protection->code;
    uint32_t k = min64(freshet_code_max_k(code), protection->scheme->max_k);

    /* Where source and repair share a fixed number of ESIs, a third is kept for repair. */
    uint32_t esi_count = freshet_code_esi_count(code, k);
    if (esi_count == freshet_code_esi_count(code, 1))
        k = clamp64(esi_count / 3 * 2, 1, k);
    return min64(k, min64(size.symbols, size.bytes / symbol_size));
}

/* Always a count that some maximum block length gives, since that is how most schemes state it. */
static uint64_t block_count(const struct protection *protection, uint64_t symbols,
                            uint32_t symbol_size)
{
    uint64_t k = block_length(protection, usual_block, symbol_size);
    if (protection->on_demand)
        k = min64(k, max64(divide_up(symbols, PROMPT_BLOCKS), MIN_PROMPT_BLOCK));
    k = max64(k, divide_up(symbols, protection->scheme->max_blocks));
    struct block_size largest = protection->interleaved ? largest_interleaved_block : largest_block;
    if (k > block_length(protection, largest, symbol_size))
        k = block_length(protection, segment_block, symbol_size);
    return divide_up(symbols, k);
}

static bool partition_into(const struct protection *protection, uint64_t length,
                           uint32_t symbol_size, uint32_t symbols_per_packet,
                           struct fec_params *fec)
{
    const struct scheme *scheme = protection->scheme;
    uint64_t blocks = block_count(protection, divide_up(length, symbol_size), symbol_size);
    struct freshet_partition partition = {
        .length = length,
        .symbol_size = symbol_size,
        .blocks = (uint32_t)blocks,
        .sub_blocks = 1,
        .alignment = scheme_has_info(scheme) ? ALIGNMENT : 1,
    };
    *fec = (struct fec_params){{scheme, partition}, symbols_per_packet};
    return blocks <= FEC_MAX_BLOCKS && length <= FEC_MAX_LENGTH;
}

static uint32_t even_symbol_size(uint64_t length, uint64_t symbols)
{
    return divide_up(length, symbols * ALIGNMENT) * ALIGNMENT;
}

/* For a file of one block. UINT64_MAX if it is of no use, since repeats would split its packets. */
static uint64_t wire_bytes(const struct protection *protection, const struct fec_params *fec)
{
    uint32_t k = oti_symbols(&fec->oti);
    uint64_t symbols = protection_symbols(protection, fec, k);
    if (fec->symbols_per_packet > 1 && symbols > freshet_code_esi_count(protection->code, k))
        return UINT64_MAX;
    return symbols * fec->oti.partition.symbol_size +
           divide_up(symbols, fec->symbols_per_packet) * PACKET_OVERHEAD;
}

/* A code needs a few symbols more than K, which cost less when they are smaller than packets. */
static void group_symbols(const struct protection *protection, uint32_t room,
                          struct fec_params *best)
{
    uint64_t length = best->oti.partition.length;
    uint64_t packets = oti_symbols(&best->oti);
    uint64_t least = wire_bytes(protection, best);
    if (least <= packets * (best->oti.partition.symbol_size + PACKET_OVERHEAD))
        return;

    for (uint32_t each = 2; each <= MAX_SYMBOLS_PER_PACKET; each *= 2) {
        uint32_t symbol_size = even_symbol_size(length, packets * each);
        struct fec_params fec;
        if (symbol_size * each > room ||
            !partition_into(protection, length, symbol_size, each, &fec) ||
            fec.oti.partition.blocks > 1)
            return;
        uint64_t bytes = wire_bytes(protection, &fec);
        if (bytes < least) {
            least = bytes;
            *best = fec;
        }
    }
}

bool protection_partition(const struct protection *protection, uint64_t length, uint32_t room,
                          struct fec_params *fec)
{
    uint32_t symbol_size = min64(room, FEC_MAX_SYMBOL_SIZE) / ALIGNMENT * ALIGNMENT;
    if (symbol_size == 0)
        return false;
    uint64_t packets = divide_up(length, symbol_size);
    if (packets == 0 || packets > FEW_PACKETS)
        return partition_into(protection, length, symbol_size, 1, fec);

    partition_into(protection, length, even_symbol_size(length, packets), 1, fec);
    if (protection->scheme->groups_symbols && fec->oti.partition.blocks == 1)
        group_symbols(protection, room, fec);
    return true;
}
