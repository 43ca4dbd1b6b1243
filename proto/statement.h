/*
 * What a receiver says of each entry, among the needs of its report (docs/feedback.md).
 *
 * Entries are numbered by TOI, and within a bundle by member, so that one interval of numbers can
 * stand for some members or for many objects.
 */
#ifndef PROTO_STATEMENT_H
#define PROTO_STATEMENT_H

#include "proto/deque.h"
#include "proto/fate.h"
#include "proto/feedback.h"

enum {
    MEMBER_BITS = 16,
    MAX_MEMBER = (1 << MEMBER_BITS) - 1,
    STATEMENT_MAX_MARKS = 40,
};

/* No report can name a higher one. */
#define MAX_STATED_TOI ((UINT64_C(1) << 48) - 2)

static inline uint64_t entry_number(uint64_t toi, uint64_t member)
{
    return min64(toi, MAX_STATED_TOI) << MEMBER_BITS | min64(member, MAX_MEMBER);
}

static inline uint64_t entry_number_toi(uint64_t number)
{
    return number >> MEMBER_BITS;
}

static inline struct interval entry_numbers(struct interval tois)
{
    return (struct interval){entry_number(tois.first, 0), entry_number(tois.end, 0)};
}

/* For an interval_map, in which 0 then stands for what was delivered. */
static inline unsigned disposition_pack(struct disposition disposition)
{
    return fate_is_delivered(disposition.fate) ? 0 : disposition.fate << 8 | disposition.cause;
}

static inline struct disposition disposition_unpack(unsigned value)
{
    return (struct disposition){(enum fate)(value >> 8), (enum cause)(value & 0xff)};
}

/* It holds from this entry up to the next mark. */
struct mark {
    uint64_t number;
    struct disposition disposition; /* if it is pending, the cause is why it cannot be stored;
                                       without one, what was said before stands */
};

struct statement {
    /* Nothing is said of the entries before the first mark, or from the last on. Without marks, the
     * report's two TOIs say all. */
    size_t count;
    struct mark marks[STATEMENT_MAX_MARKS];

    enum cause quit; /* why the receiver will not end with all; or none */
};

/* It replaces a mark for the same entry. False if it is full, with this mark as its last. */
bool statement_add(struct statement *statement, uint64_t number, struct disposition disposition);

void statement_write(struct writer *writer, const struct statement *statement);

/* False if there are too many marks, or they do not ascend. */
bool statement_read(struct statement *statement, struct span needs);

#endif
