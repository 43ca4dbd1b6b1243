#include "daemon/store/publish/spelling.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/store/filesystem.h"
#include "proto/location.h"

#define PROBE_DIRECTORY STAGING_DIRECTORY "-probe"

enum {
    MAX_LISTINGS = 128,
    MIN_CAPACITY = 64,

    /* Coarse times can hide another program's change, so a listing serves later commits for only so
     * many times as long as it took. That bounds the share of the time that goes into listing. */
    LIFETIME_FACTOR = 20,
};

/* Hashes, by open addressing; 0 is a free place. */
struct name_set {
    uint64_t *hashes;
    size_t capacity;
    size_t count;
};

struct listing {
    uint64_t path_hash; /* 0 if it is unused */
    uint64_t last_used;
    enum name_folding folding;
    struct name_set names; /* without hashes until the directory has been read */
    struct stat status;    /* of the directory, as far as `names` knows it */
    uint64_t expiry;
    bool is_checked;   /* against the directory's status, under this lock */
    bool is_refreshed; /* past any cache, under this lock */
};

struct spelling {
    struct staging *staging;
    uint64_t seed; /* so that no sender can choose names that collide */
    uint64_t uses;
    dev_t keeps_capitals; /* the last device that was shown to */
    struct listing listings[MAX_LISTINGS];
};

/* Sets of names */

static uint64_t hash_of(const struct spelling *spelling, const char *text, size_t length)
{
    return XXH3_64bits_withSeed(text, length, spelling->seed) | UINT64_C(1) << 63;
}

static uint64_t *place_of(const struct name_set *set, uint64_t hash)
{
    size_t at = hash % set->capacity;
    while (set->hashes[at] && set->hashes[at] != hash)
        at = (at + 1) % set->capacity;
    return &set->hashes[at];
}

static bool set_has(const struct name_set *set, uint64_t hash)
{
    return set->hashes && *place_of(set, hash);
}

static void set_clear(struct name_set *set)
{
    free(set->hashes);
    *set = (struct name_set){0};
}

static bool set_grow(struct name_set *set)
{
    size_t capacity = set->capacity ? 2 * set->capacity : MIN_CAPACITY;
    struct name_set grown = {calloc(capacity, sizeof(uint64_t)), capacity, set->count};
    if (!grown.hashes)
        return false;
    for (size_t i = 0; i < set->capacity; i++)
        if (set->hashes[i])
            *place_of(&grown, set->hashes[i]) = set->hashes[i];
    free(set->hashes);
    *set = grown;
    return true;
}

static bool set_add(struct name_set *set, uint64_t hash)
{
    if (2 * set->count >= set->capacity && !set_grow(set))
        return false;
    *place_of(set, hash) = hash;
    set->count++;
    return true;
}

/* Leaves the set empty on failure. */
static bool read_names(const struct spelling *spelling, int parent, const char *name,
                       struct name_set *set)
{
    set_clear(set);
    int fd = openat(parent, name, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream) {
        io_close(&fd);
        return false;
    }
    const struct dirent *item;
    do {
        errno = 0;
        item = readdir(stream);
    } while (item && set_add(set, hash_of(spelling, item->d_name, strlen(item->d_name))));
    int error = item ? ENOMEM : errno;
    closedir(stream);
    if (error)
        set_clear(set);
    errno = error;
    return error == 0;
}

/* Listings */

static bool is_current(const struct listing *listing, int fd)
{
    struct stat now;
    return listing->names.hashes && clock_now() < listing->expiry && fstat(fd, &now) == 0 &&
           io_same_inode(&now, &listing->status) &&
           io_same_time(now.st_mtim, listing->status.st_mtim) &&
           io_same_time(now.st_ctim, listing->status.st_ctim);
}

/* The one that was used least recently gives way. */
static struct listing *listing_of(struct spelling *spelling, struct open_directory directory)
{
    uint64_t hash = hash_of(spelling, directory.path, directory.length);
    struct listing *listing = spelling->listings;
    for (size_t i = 1; i < MAX_LISTINGS && listing->path_hash != hash; i++) {
        struct listing *other = &spelling->listings[i];
        if (other->path_hash == hash || other->last_used < listing->last_used)
            listing = other;
    }
    bool is_its_own = listing->path_hash == hash;
    if (!is_its_own || (!listing->is_checked && !is_current(listing, directory.fd))) {
        set_clear(&listing->names);
        *listing = (struct listing){hash, .folding = filesystem_folding(directory.fd)};
    }
    listing->is_checked = true;
    listing->last_used = ++spelling->uses;
    return listing;
}

static bool list(const struct spelling *spelling, struct listing *listing, int fd)
{
    uint64_t began = clock_now();
    if (fstat(fd, &listing->status) != 0 || !read_names(spelling, fd, ".", &listing->names))
        return false;
    uint64_t now = clock_now();
    listing->expiry = now + (now - began) * LIFETIME_FACTOR;
    return true;
}

/* The client of a network file system may cache a listing until it changes the directory itself. */
static bool refresh(const struct spelling *spelling, struct listing *listing, int fd)
{
    futimens(fd, (struct timespec[]){listing->status.st_atim, listing->status.st_mtim});
    listing->is_refreshed = list(spelling, listing, fd);
    return listing->is_refreshed;
}

/* Existing names */

static bool is_ascii_letter(char byte)
{
    return (byte | 0x20) >= 'a' && (byte | 0x20) <= 'z';
}

static bool may_exist_in_other_case(int fd, const char *name)
{
    char other[NAME_MAX + 1] = {0};
    for (size_t i = 0; i < NAME_MAX && name[i]; i++)
        other[i] = (char)(is_ascii_letter(name[i]) ? name[i] ^ 0x20 : name[i]);
    return strcmp(name, other) != 0 &&
           (fstatat(fd, other, &(struct stat){0}, AT_SYMLINK_NOFOLLOW) == 0 || errno != ENOENT);
}

bool spelling_check_existing(struct spelling *spelling, struct open_directory directory,
                             const char *name)
{
    struct listing *listing = listing_of(spelling, directory);
    if (listing->folding == FOLDS_NOTHING ||
        (listing->folding == MAY_FOLD_ASCII_CASE && !may_exist_in_other_case(directory.fd, name)))
        return true;
    uint64_t hash = hash_of(spelling, name, strlen(name));
    if (!listing->names.hashes && !list(spelling, listing, directory.fd))
        return false;
    if (!set_has(&listing->names, hash) && !listing->is_refreshed &&
        !refresh(spelling, listing, directory.fd))
        return false;
    errno = ENOTUNIQ;
    return set_has(&listing->names, hash);
}

/* New names. FAT drops a trailing dot, HFS+ decomposes Unicode, and some mounts lower every
 * capital. A later file that has the changed name would find it in the listing, and replace this
 * one. */

static bool has_byte_between(const char *name, unsigned char first, unsigned char last)
{
    for (const unsigned char *at = (const unsigned char *)name; *at; at++)
        if (*at >= first && *at <= last)
            return true;
    return false;
}

/* Makes the name in an empty directory, since listing its own could take long. */
static bool probe(const struct spelling *spelling, int parent, const char *name)
{
    if (mkdirat(parent, PROBE_DIRECTORY, 0700) != 0 && errno != EEXIST)
        return false;
    int fd = openat(parent, PROBE_DIRECTORY, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    struct name_set names = {0};
    bool is_made = fd >= 0 && (mkdirat(fd, name, 0700) == 0 || errno == EEXIST);
    int error = io_error(is_made && read_names(spelling, parent, PROBE_DIRECTORY, &names));
    if (!error && !set_has(&names, hash_of(spelling, name, strlen(name))))
        error = ENOTUNIQ;
    set_clear(&names);
    if (is_made)
        unlinkat(fd, name, AT_REMOVEDIR);
    io_close(&fd);
    unlinkat(parent, PROBE_DIRECTORY, AT_REMOVEDIR);
    errno = error;
    return error == 0;
}

bool spelling_check_new(struct spelling *spelling, struct open_directory directory,
                        const char *name)
{
    if (listing_of(spelling, directory)->folding != MAY_FOLD_ANYTHING)
        return true;
    bool is_unusual = strchr(". ", name[strlen(name) - 1]) || has_byte_between(name, 0x80, 0xff);
    bool has_capitals = has_byte_between(name, 'A', 'Z');
    if (!is_unusual && !has_capitals)
        return true;
    struct stat status;
    if (fstat(directory.fd, &status) != 0)
        return false;
    if (!is_unusual && status.st_dev == spelling->keeps_capitals)
        return true;
    bool is_beside_staging = status.st_dev == staging_device(spelling->staging);
    if (!probe(spelling, is_beside_staging ? staging_fd(spelling->staging) : directory.fd, name))
        return false;
    if (has_capitals)
        spelling->keeps_capitals = status.st_dev;
    return true;
}

void spelling_note_name(struct spelling *spelling, struct open_directory directory,
                        const char *name)
{
    struct name_set *names = &listing_of(spelling, directory)->names;
    if (names->hashes && !set_add(names, hash_of(spelling, name, strlen(name))))
        set_clear(names);
}

void spelling_note_times(struct spelling *spelling, struct open_directory directory)
{
    struct listing *listing = listing_of(spelling, directory);
    if (listing->names.hashes && fstat(directory.fd, &listing->status) != 0)
        set_clear(&listing->names);
}

/* Beginning and ending */

/* Not every file system has RENAME_NOREPLACE, which would do as well. One without locks does
 * without. */
void spelling_lock(struct spelling *spelling)
{
    flock(staging_fd(spelling->staging), LOCK_EX);
}

void spelling_unlock(struct spelling *spelling)
{
    flock(staging_fd(spelling->staging), LOCK_UN);
    uint64_t now = clock_now();
    for (struct listing *listing = spelling->listings; listing < spelling->listings + MAX_LISTINGS;
         listing++) {
        listing->is_checked = listing->is_refreshed = false;
        if (now >= listing->expiry)
            set_clear(&listing->names);
    }
}

struct spelling *spelling_new(struct staging *staging)
{
    struct spelling *spelling = calloc(1, sizeof *spelling);
    if (!spelling)
        return NULL;
    spelling->staging = staging;
    if (getrandom(&spelling->seed, sizeof spelling->seed, 0) != sizeof spelling->seed)
        spelling->seed = clock_now();
    return spelling;
}

void spelling_free(struct spelling *spelling)
{
    for (size_t i = 0; spelling && i < MAX_LISTINGS; i++)
        set_clear(&spelling->listings[i].names);
    free(spelling);
}
