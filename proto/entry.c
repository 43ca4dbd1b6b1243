#include "proto/entry.h"

#include <stdlib.h>

bool entry_copy(struct entry *copy, const struct entry *entry)
{
    *copy = *entry;
    copy->path = entry->path ? strdup(entry->path) : NULL;
    copy->target = entry->target ? strdup(entry->target) : NULL;
    if ((entry->path && !copy->path) || (entry->target && !copy->target)) {
        entry_clear(copy);
        return false;
    }
    return true;
}

void entry_clear(struct entry *entry)
{
    free(entry->path);
    free(entry->target);
    *entry = (struct entry){0};
}

bool entry_has_newer_details(const struct entry *later, const struct entry *earlier)
{
    if (later->serial != earlier->serial)
        return later->serial > earlier->serial;
    return later->has_mode != earlier->has_mode || later->mode != earlier->mode ||
           later->has_mtime != earlier->has_mtime || later->mtime != earlier->mtime ||
           later->mtime_nanoseconds != earlier->mtime_nanoseconds;
}

void entry_take_details(struct entry *entry, const struct entry *from)
{
    entry->has_mode = from->has_mode;
    entry->mode = from->mode;
    entry->has_mtime = from->has_mtime;
    entry->mtime = from->mtime;
    entry->mtime_nanoseconds = from->mtime_nanoseconds;
    entry->serial = from->serial;
}
