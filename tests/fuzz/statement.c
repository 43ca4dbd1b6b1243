/*
 * Takes the input as the needs of several reports, each after a byte for their number. Whatever
 * they state, an entry that is settled must never change its fate at the sender.
 */
#include "proto/send/peer_record.h"
#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static unsigned fate_of(const struct peer_record *record, uint64_t number)
{
    struct disposition disposition = peer_record_find(record, number, &(uint64_t){0});
    insist(fate_name(disposition.fate) && cause_text(disposition.cause));
    return disposition_pack(disposition);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    size_t extents = 0;
    struct peer_record record;
    peer_record_init(&record, &extents, 0);
    for (struct reader reader = reader_of((struct span){data, size}); reader.left;) {
        struct statement statement;
        if (!statement_read(&statement, read_span(&reader, read_uint(&reader, 1) * NEED_SIZE)))
            continue;
        uint64_t settled = record.settled;
        unsigned last = fate_of(&record, settled - 1);
        peer_record_update(&record, &(struct report){0}, &statement, 0);
        insist(settled <= record.settled && record.settled <= record.stated);
        insist(!settled || fate_of(&record, settled - 1) == last);
    }
    peer_record_clear(&record);
    insist(!extents);
    return 0;
}
