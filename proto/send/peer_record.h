/*
 * What one receiver has said of each entry. It holds the exceptions alone, and only for what is on
 * offer. If it runs out of room, it errs towards "not confirmed".
 */
#ifndef PROTO_SEND_PEER_RECORD_H
#define PROTO_SEND_PEER_RECORD_H

#include "proto/interval_map.h"
#include "proto/statement.h"

/* Its numbers are those of entry_number(). It is peer_record.c's to write. */
struct peer_record {
    size_t *extents; /* in all the records of the sender */
    struct interval_map exceptions;
    uint64_t settled; /* below this nothing will change */
    uint64_t stated;  /* up to here it has spoken of the rest */

    /* The first entry that it has ended without, and the first that it has kept another for; or
     * UINT64_MAX. These outlast the offer. */
    uint64_t first_lacking;
    enum cause first_cause;
    uint64_t first_kept;
    enum cause kept_cause;
};

void peer_record_init(struct peer_record *record, size_t *extents, uint64_t first_toi);
void peer_record_clear(struct peer_record *record);

/* For a receiver that was restarted, and will speak again of all that is still on offer. */
struct peer_record peer_record_inherit(const struct peer_record *earlier, uint64_t oldest_toi);

void peer_record_update(struct peer_record *record, const struct report *report,
                        const struct statement *statement, uint64_t oldest_toi);

/* Pending, without a cause, if it has not said. Lowers *until to where the answer may change. */
struct disposition peer_record_find(const struct peer_record *record, uint64_t number,
                                    uint64_t *until);

static inline bool peer_record_lacks_some(const struct peer_record *record)
{
    return record->first_lacking != UINT64_MAX;
}

static inline bool peer_record_has_kept_some(const struct peer_record *record)
{
    return record->first_kept != UINT64_MAX;
}

#endif
