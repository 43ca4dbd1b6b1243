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

bool entry_has_newer_attributes(const struct entry *later, const struct entry *earlier)
{
    if (later->serial != earlier->serial)
        return later->serial > earlier->serial;
    return !attributes_equal(&later->attributes, &earlier->attributes) ||
           (later->ordered && later->version != earlier->version);
}

void entry_take_attributes(struct entry *entry, const struct entry *from)
{
    entry->attributes = from->attributes;
    entry->serial = from->serial;
    entry->version = from->version;
}
