#include "proto/entry.h"

#include <stdlib.h>

bool entry_is_regular_file(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
        return true;
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        break;
    }
    return false;
}

bool entry_is_inode(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
        return true;
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        break;
    }
    return false;
}

bool entry_has_content(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        return true;
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
        break;
    }
    return false;
}

bool entry_is_sequential(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_CHUNK:
        return true;
    case ENTRY_FILE:
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
    case ENTRY_BUNDLE:
        break;
    }
    return false;
}

uint64_t entry_file_count(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
        return 1;
    case ENTRY_BUNDLE:
        return entry->bundled_files;
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
    case ENTRY_CHUNK:
        break;
    }
    return entry->ends_stream;
}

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
    return !attributes_equal(&later->attributes, &earlier->attributes);
}

void entry_take_attributes(struct entry *entry, const struct entry *from)
{
    entry->attributes = from->attributes;
    entry->serial = from->serial;
}
