#include "daemon/supply/util/set.h"

#include <search.h>

#include "daemon/supply/util/memory.h"

void *set_find(const struct set *set, const void *key)
{
    void **found = tfind(key, &set->root, set->compare);
    return found ? *found : NULL;
}

void set_add(struct set *set, void *item)
{
    must_have(tsearch(item, &set->root, set->compare));
}

void set_remove(struct set *set, const void *key)
{
    tdelete(key, &set->root, set->compare);
}

void set_clear(struct set *set, void (*free_item)(void *item))
{
    tdestroy(set->root, free_item);
    set->root = NULL;
}
