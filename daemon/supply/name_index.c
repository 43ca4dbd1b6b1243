#include "daemon/supply/name_index.h"

#include <stdlib.h>

#include "daemon/supply/util/memory.h"

struct indexed_name {
    const struct local_file *file;
    void *handle;
};

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct indexed_name *)a)->file->at.name,
                  ((const struct indexed_name *)b)->file->at.name);
}

static struct indexed_name *find(const struct name_index *index, const struct local_file *file)
{
    return set_find(&index->by_name, &(struct indexed_name){.file = file});
}

void name_index_init(struct name_index *index)
{
    index->by_name = (struct set){.compare = compare_names};
}

/* A bundle may hold one name twice, from two watched paths. */
void name_index_add(struct name_index *index, const struct packed_item *item, void *handle)
{
    for (size_t i = 0; i < item->file_count; i++) {
        if (find(index, item->files[i]))
            continue;
        struct indexed_name *name = must_allocate(sizeof *name);
        *name = (struct indexed_name){item->files[i], handle};
        set_add(&index->by_name, name);
    }
}

void name_index_remove(struct name_index *index, const struct packed_item *item)
{
    for (size_t i = 0; i < item->file_count; i++) {
        struct indexed_name *name = find(index, item->files[i]);
        if (name && name->file == item->files[i]) {
            set_remove(&index->by_name, name);
            free(name);
        }
    }
}

void *name_index_find_name(const struct name_index *index, const struct local_file *file)
{
    const struct indexed_name *name = find(index, file);
    return name ? name->handle : NULL;
}

void *name_index_find_file(const struct name_index *index, const struct local_file *file)
{
    const struct indexed_name *name = find(index, file);
    return name && strcmp(name->file->path, file->path) == 0 ? name->handle : NULL;
}
