#include "proto/vote.h"

#include <stdlib.h>

#include "proto/base.h"
#include "proto/lct.h"

enum {
    PLANES = 4,
    MAX_TALLIES = 32,
    MAX_WORDS = 96 * 1024 / sizeof(uint64_t),
    MIN_DATAGRAM = 24, /* an LCT header with EXT_CHECK */
    SAMPLE_WORDS = 16,
    CCI_AT = 4,
    CCI_SIZE = 4,

    /* A tally with a second copy outlasts this many datagrams that match nothing. */
    HEAD_START = 4096,
};

/*
 * The copies of one datagram. Each of its bits has a counter of four bits that saturates, and plane
 * P holds bit P of every counter, so that 64 are counted at once. The top plane is the majority.
 */
struct tally {
    uint64_t *planes; /* NULL if the tally is free */
    size_t size;
    uint64_t worth; /* the least goes first when room is needed */
};

struct vote {
    struct tally *tallies;
    size_t words; /* in all planes */
    uint64_t clock;
};

struct vote *vote_new(void)
{
    return calloc(1, sizeof(struct vote));
}

void vote_free(struct vote *vote)
{
    if (!vote)
        return;
    for (size_t i = 0; vote->tallies && i < MAX_TALLIES; i++)
        free(vote->tallies[i].planes);
    free(vote->tallies);
    free(vote);
}

static size_t word_count(size_t size)
{
    return divide_up(size, sizeof(uint64_t));
}

static uint64_t word_at(struct span bytes, size_t index)
{
    uint64_t word = 0;
    size_t at = index * sizeof word;
    if (bytes.size - at >= sizeof word)
        memcpy(&word, bytes.data + at, sizeof word);
    else
        memcpy(&word, bytes.data + at, bytes.size - at);
    return word;
}

static uint64_t *majority(const struct tally *tally)
{
    return tally->planes + (PLANES - 1) * word_count(tally->size);
}

/* The tally that differs least in a sample of the bits, if that is under a third of them. Unrelated
 * datagrams differ in half. */
static struct tally *find_alike(struct vote *vote, struct span copy)
{
    size_t words = word_count(copy.size);
    size_t step = divide_up(words, SAMPLE_WORDS);
    size_t least = divide_up(words, step) * 64 / 3;
    struct tally *closest = NULL;
    for (struct tally *tally = vote->tallies; tally < vote->tallies + MAX_TALLIES; tally++) {
        if (tally->size != copy.size || !tally->worth)
            continue;
        size_t distance = 0;
        for (size_t i = 0; i < words && distance < least; i += step)
            distance += __builtin_popcountll(majority(tally)[i] ^ word_at(copy, i));
        if (distance < least) {
            least = distance;
            closest = tally;
        }
    }
    return closest;
}

static struct tally *least_worth(struct vote *vote, bool in_use)
{
    struct tally *least = NULL;
    for (struct tally *tally = vote->tallies; tally < vote->tallies + MAX_TALLIES; tally++)
        if ((tally->planes || !in_use) && (!least || tally->worth < least->worth))
            least = tally;
    return least;
}

static void discard(struct vote *vote, struct tally *tally)
{
    vote->words -= PLANES * word_count(tally->size);
    free(tally->planes);
    *tally = (struct tally){0};
}

/* The counters start at 8 for a one and 7 for a zero: on either side of the middle. */
static void start_tally(struct vote *vote, struct span copy)
{
    size_t words = word_count(copy.size);
    struct tally *tally = least_worth(vote, false);
    discard(vote, tally);
    while (vote->words + PLANES * words > MAX_WORDS)
        discard(vote, least_worth(vote, true));

    uint64_t *planes = malloc(PLANES * words * sizeof *planes);
    if (!planes)
        return;
    *tally = (struct tally){planes, copy.size, vote->clock};
    vote->words += PLANES * words;
    for (size_t i = 0; i < words; i++) {
        uint64_t bits = word_at(copy, i);
        for (size_t plane = 0; plane < PLANES; plane++)
            planes[plane * words + i] = plane == PLANES - 1 ? bits : ~bits;
    }
}

/* Up for a one and down for a zero. Either way, a carry runs on through bits that equal it. */
static void count_copy(struct tally *tally, struct span copy)
{
    size_t words = word_count(copy.size);
    for (size_t i = 0; i < words; i++) {
        uint64_t bits = word_at(copy, i);
        uint64_t carry = 0; /* for every counter that is not at its end already */
        for (size_t plane = 0; plane < PLANES; plane++)
            carry |= tally->planes[plane * words + i] ^ bits;
        for (size_t plane = 0; plane < PLANES; plane++) {
            uint64_t *counters = &tally->planes[plane * words + i];
            *counters ^= carry;
            carry &= *counters ^ bits;
        }
    }
}

struct span vote_add(struct vote *vote, struct span damaged)
{
    const struct span nothing = {NULL, 0};
    if (damaged.size < MIN_DATAGRAM || PLANES * word_count(damaged.size) > MAX_WORDS)
        return nothing;
    if (!vote->tallies)
        vote->tallies = calloc(MAX_TALLIES, sizeof *vote->tallies);
    if (!vote->tallies)
        return nothing;

    vote->clock++;
    struct tally *tally = find_alike(vote, damaged);
    if (!tally) {
        start_tally(vote, damaged);
        return nothing;
    }
    count_copy(tally, damaged);
    tally->worth = vote->clock + HEAD_START;

    uint8_t *result = (uint8_t *)majority(tally);
    struct packet packet;
    if (lct_read(&packet, (struct span){result, damaged.size}) != LCT_OK || !packet.checked)
        return nothing;
    memcpy(result + CCI_AT, damaged.data + CCI_AT, CCI_SIZE);
    tally->worth = 0;
    return (struct span){result, damaged.size};
}
