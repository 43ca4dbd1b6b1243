#include "proto/entry.h"

#include <stdlib.h>

bool entry_withdraw_members(struct entry *entry, const uint8_t *members)
{
    if (!entry->withdrawn_members)
        entry->withdrawn_members = calloc(1, MEMBER_SET_SIZE);
    for (size_t i = 0; entry->withdrawn_members && i < MEMBER_SET_SIZE; i++)
        entry->withdrawn_members[i] |= members[i];
    return entry->withdrawn_members;
}

bool entry_copy(struct entry *copy, const struct entry *entry)
{
    *copy = *entry;
    copy->path = entry->path ? strdup(entry->path) : NULL;
    copy->target = entry->target ? strdup(entry->target) : NULL;
    copy->withdrawn_members = NULL;
    if ((entry->path && !copy->path) || (entry->target && !copy->target) ||
        (entry->withdrawn_members && !entry_withdraw_members(copy, entry->withdrawn_members))) {
        entry_clear(copy);
        return false;
    }
    return true;
}

void entry_clear(struct entry *entry)
{
    free(entry->path);
    free(entry->target);
    free(entry->withdrawn_members);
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
