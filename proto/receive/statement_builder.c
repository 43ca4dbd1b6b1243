#include "proto/receive/statement_builder.h"

/* One that has heard no announcement has nothing to say of what is on offer. */
static uint64_t first_unsettled(const struct statement_builder *builder, uint64_t oldest_toi)
{
    bool has_begun = toi_table_summary(builder->table)->first_toi;
    return entry_number(has_begun ? toi_table_settled_toi(builder->table) : oldest_toi, 0);
}

/* What lies beyond a stalled object is stated once, and again whenever a stall has ended. Returns a
 * number that changes when there is more to state. */
static uint64_t advance_beyond(struct statement_builder *builder, bool acknowledged)
{
    const struct toi_summary *objects = toi_table_summary(builder->table);
    if (builder->stalls_ended != objects->stalls_ended)
        builder->beyond = (struct interval){0};
    else if (acknowledged)
        builder->beyond.first = builder->beyond.end;
    builder->stalls_ended = objects->stalls_ended;
    return mix64(builder->beyond.first) + builder->totals->stalls + objects->settled;
}

struct standing statement_builder_advance(struct statement_builder *builder,
                                          const struct reporter_summary *feedback)
{
    bool complete = toi_table_is_complete(builder->table);
    uint64_t unsettled = first_unsettled(builder, feedback->poll.oldest_toi);

    /* The last part stays, or the confirmation would have to be acknowledged twice. */
    if (feedback->acknowledged && !(complete && builder->reach == unsettled))
        session_account_forget(builder->account, builder->reach);
    builder->reach = session_account_reach(builder->account, unsettled);

    uint64_t changes = session_account_totals(builder->account)->changes;
    if (toi_table_is_stalled(builder->table))
        changes += advance_beyond(builder, feedback->acknowledged);
    return (struct standing){
        .settled_toi = entry_number_toi(builder->reach),
        .complete = complete,
        .final = complete && builder->reach == unsettled,
        .changes = changes,
    };
}

void statement_builder_fill(struct statement_builder *builder, struct statement *statement)
{
    bool stalled = toi_table_is_stalled(builder->table);
    statement->count = 0;
    if (!stalled && !session_account_has_exceptions(builder->account))
        return;

    uint64_t first = min64(session_account_first_untold(builder->account), builder->reach);
    session_account_state(builder->account, statement, (struct interval){first, builder->reach});
    if (stalled && builder->reach == first_unsettled(builder, 0)) {
        toi_table_state_stalls(builder->table, statement, builder->beyond.first);
        builder->beyond.end = statement->marks[statement->count - 1].number;
    }
}
