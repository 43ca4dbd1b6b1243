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

static void shorten(struct listing *listing, size_t count)
{
    while (listing->count > count)
        free(listing->names[--listing->count]);
}

static void keep_window(struct listing *listing)
{
    if (listing->count > 1)
        qsort(listing->names, listing->count, sizeof *listing->names, compare);
    if (listing->count > listing->window)
        listing->complete = false;
    shorten(listing, listing->window);
}

static void collect(struct listing *listing, const char *name)
{
    if (listing->count == listing->room) {
        listing->room = 2 * listing->room + 16;
        listing->names = must_have(reallocarray(listing->names, listing->room, sizeof(char *)));
    }
    listing->names[listing->count++] = must_copy(name);
    if (listing->count == 2 * listing->window)
        keep_window(listing);
}

static int read_names_after(struct listing *listing, const char *last)
{
    DIR *directory = opendir(listing->directory);
    if (!directory)
        return errno;
    for (const struct dirent *item; errno = 0, (item = readdir(directory));) {
        const char *name = item->d_name;
        if (strcmp(name, last) > 0 && strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            collect(listing, name);
    }
    int error = errno;
    closedir(directory);
    return error;
}

static void read_window(struct listing *listing)
{
    char *last = listing->count ? listing->names[--listing->count] : NULL;
    shorten(listing, 0);
    listing->next = 0;
    listing->complete = true;
    listing->error = read_names_after(listing, last ? last : "");
    keep_window(listing);
    free(last);
}

const char *listing_next(struct listing *listing)
{
    if (listing->next == listing->count && !listing->complete && !listing->error)
        read_window(listing);
    return listing->next < listing->count ? listing->names[listing->next++] : NULL;
}

void listing_clear(struct listing *listing)
{
    shorten(listing, 0);
    free(listing->names);
}
