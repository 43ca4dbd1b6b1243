#include "proto/send/peer_record.h"

enum {
    MAX_SHARED_EXTENTS = 262144,
    MIN_OWN_EXTENTS = 4, /* whatever the others have taken */
};

static const struct disposition unconfirmed = {FATE_MISSED, CAUSE_UNCONFIRMED};

void peer_record_init(struct peer_record *record, size_t *extents, uint64_t first_toi)
{
    *record = (struct peer_record){.first_lacking = UINT64_MAX, .first_kept = UINT64_MAX};
    record->extents = extents;
    record->settled = record->stated = entry_number(first_toi, 0);
}

void peer_record_clear(struct peer_record *record)
{
    *record->extents -= interval_map_count(&record->exceptions);
    interval_map_clear(&record->exceptions);
}

struct peer_record peer_record_inherit(const struct peer_record *earlier, uint64_t oldest_toi)
{
    struct peer_record record;
    uint64_t toi = min64(entry_number_toi(earlier->settled), oldest_toi);
    peer_record_init(&record, earlier->extents, toi);
    if (earlier->first_lacking < record.settled) {
        record.first_lacking = earlier->first_lacking;
        record.first_cause = earlier->first_cause;
    }
    if (earlier->first_kept < record.settled) {
        record.first_kept = earlier->first_kept;
        record.kept_cause = earlier->kept_cause;
    }
    return record;
}

static bool set(struct peer_record *record, struct interval numbers, unsigned value)
{
    *record->extents -= interval_map_count(&record->exceptions);
    bool done = interval_map_set(&record->exceptions, numbers, value);
    *record->extents += interval_map_count(&record->exceptions);
    return done;
}

static void note_first(struct peer_record *record, uint64_t number, struct disposition disposition)
{
    if (disposition.fate == FATE_KEPT) {
        record->first_kept = min64(record->first_kept, number);
        record->kept_cause = disposition.cause;
    } else if (disposition.fate != FATE_WITHDRAWN && disposition.fate != FATE_PENDING &&
               number < record->first_lacking) {
        record->first_lacking = number;
        record->first_cause = disposition.cause;
    }
}

static bool has_room(const struct peer_record *record)
{
    return interval_map_count(&record->exceptions) < MIN_OWN_EXTENTS ||
           *record->extents < MAX_SHARED_EXTENTS;
}

/* Without room, what was said of later entries is forgotten, and the last exception grows over what
 * was delivered since. */
static bool set_without_room(struct peer_record *record, struct interval numbers, unsigned value)
{
    record->stated = min64(record->stated, numbers.first);
    if (!set(record, (struct interval){numbers.first, UINT64_MAX}, 0))
        return false;
    const struct extent *last =
        interval_map_extent(&record->exceptions, interval_map_count(&record->exceptions) - 1);
    if (!value || !last)
        return set(record, numbers, value);
    return set(record, (struct interval){last->numbers.first, numbers.end},
               disposition_pack(unconfirmed));
}

/* Takes the entries from *from up to `end` to have this disposition, and goes on there. */
static bool take(struct peer_record *record, uint64_t *from, uint64_t end,
                 struct disposition disposition)
{
    struct interval numbers = {*from, end};
    bool is_pending = disposition.fate == FATE_PENDING;
    *from = max64(*from, end);
    if (is_pending && !disposition.cause)
        numbers.first = max64(numbers.first, record->stated);
    if (numbers.first >= numbers.end)
        return true;
    if (!(has_room(record) ? set : set_without_room)(record, numbers,
                                                     disposition_pack(disposition)))
        return false;
    if (!fate_is_delivered(disposition.fate))
        note_first(record, numbers.first, disposition);
    record->stated = max64(record->stated, end);
    if (numbers.first == record->settled && !is_pending)
        record->settled = end;
    return true;
}

static void take_marks(struct peer_record *record, const struct statement *statement)
{
    uint64_t from = record->settled;
    struct disposition before = unconfirmed;
    for (size_t i = 0;
         i < statement->count && take(record, &from, statement->marks[i].number, before); i++)
        before = statement->marks[i].disposition;
}

/* Release 1.0 names only the highest TOI that it lacks, which puts all before it in doubt. */
static void take_tois(struct peer_record *record, const struct report *report)
{
    uint64_t from = record->settled;
    uint64_t settled = entry_number(report->settled_toi, 0);
    uint64_t failed = entry_number(report->failed_toi, 0);
    if (take(record, &from, min64(failed, settled), unconfirmed) &&
        take(record, &from, min64(failed + MAX_MEMBER + 1, settled),
             (struct disposition){FATE_FAILED, CAUSE_UNKNOWN}))
        take(record, &from, settled, (struct disposition){FATE_RECEIVED, CAUSE_NONE});
}

/* One that has heard no announcement yet takes the oldest TOI on offer for its starting point, and
 * does not know what it has missed. */
static bool says_nothing(const struct report *report, uint64_t oldest_toi)
{
    return !report->progress && !report->failed_toi && !report->final &&
           report->settled_toi <= oldest_toi;
}

void peer_record_update(struct peer_record *record, const struct report *report,
                        const struct statement *statement, uint64_t oldest_toi)
{
    if (statement->count)
        take_marks(record, statement);
    else if (!says_nothing(report, oldest_toi))
        take_tois(record, report);
    set(record, (struct interval){0, entry_number(oldest_toi, 0)}, 0);
}

struct disposition peer_record_find(const struct peer_record *record, uint64_t number,
                                    uint64_t *until)
{
    if (number >= record->stated)
        return (struct disposition){FATE_PENDING, CAUSE_NONE};
    struct extent extent = interval_map_at(&record->exceptions, number);
    *until = min64(*until, min64(extent.numbers.end, record->stated));
    return disposition_unpack(extent.value);
}
