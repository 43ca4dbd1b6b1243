/*
 * Chooses what each report says of the session's entries. More than a report holds goes in parts,
 * each once the sender has acknowledged the one before. The struct is statement_builder.c's to
 * write, and holds no memory.
 */
#ifndef PROTO_RECEIVE_STATEMENT_BUILDER_H
#define PROTO_RECEIVE_STATEMENT_BUILDER_H

#include "proto/receive/reporter.h"
#include "proto/receive/toi_table.h"

/* Its numbers are those of entry_number(). All but the first three start at zero. */
struct statement_builder {
    struct session_account *account;
    const struct toi_table *table;
    const struct transfer_totals *totals;

    uint64_t reach; /* of the present part, among the entries that are settled */

    /* The part beyond the first object that is stalled. */
    struct interval beyond;
    uint64_t stalls_ended;
};

/* Goes on to the next part if the sender has this one, and returns where that leaves the receiver.
 * It is cheap. */
struct standing statement_builder_advance(struct statement_builder *builder,
                                          const struct reporter_summary *feedback);

/* Sets the marks for that standing. */
void statement_builder_fill(struct statement_builder *builder, struct statement *statement);

#endif
