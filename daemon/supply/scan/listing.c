#include "daemon/supply/scan/listing.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/supply/util/memory.h"

static int compare(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static void keep_window(struct listing *listing)
{
    struct deque *names = &listing->names;
    if (names->count > 1)
        qsort(names->items + names->head, names->count, sizeof *names->items, compare);
    while (names->count > listing->window) {
        free(deque_remove(names, names->count - 1));
        listing->complete = false;
    }
}

static int read_names_after(struct listing *listing, const char *last)
{
    DIR *directory = opendir(listing->directory);
    if (!directory)
        return errno;
    for (const struct dirent *item; errno = 0, (item = readdir(directory));) {
        const char *name = item->d_name;
        if (strcmp(name, last) > 0 && strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            must_push(&listing->names, must_copy(name));
        if (listing->names.count == 2 * listing->window)
            keep_window(listing);
    }
    int error = errno;
    closedir(directory);
    return error;
}

const char *listing_next(struct listing *listing)
{
    if (!listing->names.count && !listing->complete && !listing->error) {
        deque_clear(&listing->names, NULL);
        listing->complete = true;
        listing->error = read_names_after(listing, listing->last ? listing->last : "");
        keep_window(listing);
    }
    free(listing->last);
    listing->last = listing->names.count ? deque_remove(&listing->names, 0) : NULL;
    return listing->last;
}

void listing_clear(struct listing *listing)
{
    deque_clear(&listing->names, free);
    free(listing->last);
}
