#include "daemon/store/staging/staging.h"

#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/store/filesystem.h"
#include "proto/location.h"

enum {
    KEY_DIGITS = 16,
    YEAR_2020 = 1577836800, /* a clock before this has not been set */
    CLOCK_SLACK = 60,
    MAX_WATCHES = 32,
};

struct staging {
    int parent;
    int fd;
    int claims; /* the lock file, in which a claim is a lock on one byte */
    int probe;  /* the same, opened again, to see our own claims too */

    dev_t device;
    bool has_syncfs;
    _Atomic uint64_t failed_syncs;
    atomic_uint watches;

    uint64_t own_key; /* begins the unique names */
    _Atomic uint64_t unique_names;

    uint64_t limit;
    _Atomic uint64_t live; /* bytes */

    /* The disk thread's own. */
    uint64_t abandoned; /* bytes, as last counted */
    int64_t max_age;    /* in seconds */
    uint64_t opened;
    bool warned_of_later_version;
};

/* A data file and its journal. */
struct abandoned_work {
    uint64_t key;
    uint64_t usage;
    int64_t age;
};

/* One reading of the directory, and the work that was young enough to stay. */
struct staging_scan {
    int64_t now;
    int64_t uptime;
    struct abandoned_work *kept;
    size_t count;
};

/* The directory */

/* Whoever else could write here could have anything published. */
static bool make_private(int fd, struct stat status)
{
    if ((status.st_mode & 077) == 0 && status.st_uid == geteuid())
        return true;
    if (status.st_uid != geteuid() && fchown(fd, geteuid(), (gid_t)-1) != 0)
        return false;
    return fchmod(fd, (status.st_mode & S_ISGID) | 0700) == 0;
}

static bool open_directory(struct staging *staging)
{
    if (mkdirat(staging->parent, STAGING_DIRECTORY, 0700) != 0 && errno != EEXIST)
        return false;
    staging->fd = openat(staging->parent, STAGING_DIRECTORY, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    struct stat status;
    if (staging->fd < 0 || fstat(staging->fd, &status) != 0 || !make_private(staging->fd, status))
        return false;
    staging->device = status.st_dev;
    staging->has_syncfs = filesystem_has_syncfs(staging->fd);
    struct staged_file lock = {.staging = staging, .name = LOCK_NAME};
    staging->claims = staged_open(&lock, O_RDWR | O_CREAT);
    staging->probe = staging->claims < 0 ? -1 : staged_open(&lock, O_RDWR);
    return staging->probe >= 0;
}

static bool claim_own_key(struct staging *staging)
{
    if (getrandom(&staging->own_key, sizeof staging->own_key, 0) != sizeof staging->own_key)
        return false;
    staging->own_key &= STAGING_KEY_MASK;
    return staging_claim(staging, staging->own_key);
}

struct staging *staging_open(int parent, uint64_t max_staging, uint64_t keep_unfinished)
{
    struct staging *staging = malloc(sizeof *staging);
    if (!staging)
        return NULL;
    *staging = (struct staging){parent,
                                .fd = -1,
                                .claims = -1,
                                .probe = -1,
                                .limit = max_staging,
                                .max_age = (int64_t)(keep_unfinished / SECOND),
                                .opened = clock_now()};
    if (open_directory(staging) && claim_own_key(staging))
        return staging;
    staging_close(staging);
    return NULL;
}

void staging_close(struct staging *staging)
{
    if (!staging)
        return;
    assert(staging->live == 0 && staging->watches == 0);
    io_close(&staging->probe);
    io_close(&staging->claims);
    io_close(&staging->fd);
    free(staging);
}

int staging_fd(const struct staging *staging)
{
    return staging->fd;
}

dev_t staging_device(const struct staging *staging)
{
    return staging->device;
}

bool staging_syncfs_covers(const struct staging *staging, dev_t device)
{
    return staging->has_syncfs && device == staging->device;
}

/* Before Linux 5.17, syncfs() did not report a failure of the file system's own journal. */
bool staging_syncfs(struct staging *staging)
{
    bool synced = syncfs(staging->fd) == 0 && io_sync(staging->fd);
    staging->failed_syncs += !synced;
    return synced;
}

/* The descriptors keep their numbers, since other threads are using them. */
void staging_recreate(struct staging *staging)
{
    if (!io_is_unlinked(staging->claims))
        return;
    struct staging *fresh = staging_open(staging->parent, 0, 0);
    if (fresh && staging_claim(fresh, staging->own_key)) {
        dup3(fresh->fd, staging->fd, O_CLOEXEC);
        dup3(fresh->claims, staging->claims, O_CLOEXEC);
        dup3(fresh->probe, staging->probe, O_CLOEXEC);
        log_line(SEVERITY_WARNING, STAGING_DIRECTORY " was removed, and has been made anew");
    }
    staging_close(fresh);
}

/* Claims */

static struct flock byte_lock(uint64_t key, short type)
{
    assert(key <= STAGING_KEY_MASK);
    return (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = (off_t)key, .l_len = 1};
}

bool staging_claim(struct staging *staging, uint64_t key)
{
    struct flock holder = byte_lock(key, F_WRLCK);
    struct flock wanted = holder;
    return fcntl(staging->probe, F_OFD_GETLK, &holder) == 0 && holder.l_type == F_UNLCK &&
           fcntl(staging->claims, F_OFD_SETLK, &wanted) == 0;
}

void staging_unclaim(struct staging *staging, uint64_t key)
{
    struct flock lock = byte_lock(key, F_UNLCK);
    fcntl(staging->claims, F_OFD_SETLK, &lock);
}

/* Space */

static struct result check_limit(const struct staging *staging, const char *path, uint64_t size)
{
    if (staging->live + size <= staging->limit)
        return RESULT_OK;
    log_file(SEVERITY_ERROR, path,
             "no room now: unfinished work would pass max-staging (%" PRIu64 " bytes)",
             staging->limit);
    return (struct result){OUTCOME_FAILED, CAUSE_LIMIT};
}

struct result staging_check_disk(const struct staging *staging, const char *path, uint64_t size)
{
    struct statvfs disk;
    if (fstatvfs(staging->fd, &disk) != 0 || disk.f_blocks == 0)
        return RESULT_OK;
    uint64_t spare = geteuid() == 0 ? disk.f_bfree : disk.f_bavail;
    if (spare * disk.f_frsize >= size)
        return RESULT_OK;
    errno = ENOSPC;
    return result_failure(path, "stage it");
}

struct result staging_check_room(const struct staging *staging, const char *path, uint64_t size)
{
    struct result result = check_limit(staging, path, size);
    return is_ok(result) ? staging_check_disk(staging, path, size) : result;
}

/* Files */

struct staged_file staged_named(struct staging *staging, uint64_t key, const char *suffix)
{
    struct staged_file file = {.staging = staging, .failed_syncs = staging->failed_syncs};
    snprintf(file.name, sizeof file.name, "%016" PRIx64 ".%s", key, suffix);
    return file;
}

struct staged_file staged_unique(struct staging *staging)
{
    char number[21];
    snprintf(number, sizeof number, "%" PRIu64, atomic_fetch_add(&staging->unique_names, 1));
    return staged_named(staging, staging->own_key, number);
}

/* The owner's thread may be changing `usage`, so that is not even read. */
struct staged_file staged_borrow(const struct staged_file *file)
{
    struct staged_file copy = {.staging = file->staging, .failed_syncs = file->failed_syncs};
    memcpy(copy.name, file->name, sizeof copy.name);
    return copy;
}

int staged_open(const struct staged_file *file, int flags)
{
    if (!staged_exists(file)) {
        errno = ENOENT;
        return -1;
    }
    int directory = file->staging->fd;
    flags |= O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    int fd = openat(directory, file->name, flags, 0600);

    /* A file gets its final mode before it is published, which may shut out its owner. */
    struct stat status;
    if (fd >= 0 || errno != EACCES)
        return fd;
    if (fstatat(directory, file->name, &status, AT_SYMLINK_NOFOLLOW) != 0 ||
        fchmodat(directory, file->name, 0600, 0) != 0) {
        errno = EACCES;
        return -1;
    }
    fd = openat(directory, file->name, flags, 0600);
    if (fd >= 0 && fchmod(fd, status.st_mode & 0777) != 0)
        io_close(&fd);
    return fd;
}

int staged_open_temporary(struct staged_file *file, struct staging *staging)
{
    if (staged_exists(file))
        return staged_open(file, O_WRONLY);
    struct staged_file fresh = staged_unique(staging);
    int fd = staged_open(&fresh, O_RDWR | O_CREAT | O_EXCL);
    if (fd >= 0) {
        *file = fresh;
        staged_watch(file, fd);
    }
    return fd;
}

bool staged_copy(const struct staged_file *file, uint64_t size, int to, uint64_t offset)
{
    int from = staged_open(file, O_RDONLY);
    bool copied = from >= 0 && io_copy(to, offset, from, size);
    io_close(&from);
    return copied;
}

void staged_set_usage(struct staged_file *file, uint64_t usage)
{
    assert(staged_exists(file));
    file->staging->live += usage - file->usage;
    file->usage = usage;
}

struct result staged_grow(struct staged_file *file, uint64_t usage, const char *path)
{
    bool grew = usage > file->usage;
    staged_set_usage(file, usage);
    return grew ? check_limit(file->staging, path, 0) : RESULT_OK;
}

/* Another receiver may have abandoned it since the last count. */
void staged_adopt(struct staged_file *file, uint64_t usage)
{
    staged_set_usage(file, usage);
    file->staging->abandoned -= min64(file->staging->abandoned, usage);
}

/* Failures that come late */

void staged_watch(struct staged_file *file, int fd)
{
    assert(!file->is_watched);
    atomic_uint *watches = &file->staging->watches;
    file->watch = atomic_fetch_add(watches, 1) < MAX_WATCHES ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    file->is_watched = file->watch >= 0;
    if (!file->is_watched)
        atomic_fetch_sub(watches, 1);
}

static bool close_watch(struct staged_file *file)
{
    if (!file->is_watched)
        return true;
    file->is_watched = false;
    file->staging->watches--;
    return io_close_checked(&file->watch);
}

bool staged_is_sound(const struct staged_file *file)
{
    bool is_covered = staged_exists(file) && file->failed_syncs != file->staging->failed_syncs;
    if (file->error || is_covered)
        errno = file->error ? file->error : EIO;
    return !file->error && !is_covered;
}

static bool spoil_unless(struct staged_file *file, bool succeeded)
{
    if (!succeeded && !file->error)
        file->error = errno;
    return staged_is_sound(file);
}

bool staged_close(struct staged_file *file, int *fd)
{
    return spoil_unless(file, io_close_checked(fd));
}

bool staged_set_aside(struct staged_file *file, int *fd)
{
    if (*fd >= 0 && !file->is_watched && !file->staging->has_syncfs)
        spoil_unless(file, io_sync(*fd));
    return staged_close(file, fd);
}

bool staged_start_writeback(struct staged_file *file, int fd, uint64_t offset, uint64_t size)
{
    return spoil_unless(file, io_start_writeback(fd, offset, size));
}

/* A new descriptor still learns of a failure that nobody has been told of, while the inode is
 * cached. */
static bool through_watch(const struct staged_file *file, bool (*operation)(int fd))
{
    if (file->is_watched)
        return operation(file->watch);
    int fd = staged_open(file, O_RDONLY);
    bool succeeded = fd >= 0 && operation(fd) && io_close_checked(&fd);
    io_close(&fd);
    return succeeded;
}

bool staged_check(struct staged_file *file)
{
    return spoil_unless(file, through_watch(file, io_check_writeback));
}

bool staged_end_watch(struct staged_file *file)
{
    return spoil_unless(file, close_watch(file));
}

bool staged_sync(struct staged_file *file, bool after_syncfs)
{
    spoil_unless(file, after_syncfs || through_watch(file, io_sync));
    return staged_end_watch(file);
}

bool staged_drop_cache(const struct staged_file *file)
{
    return through_watch(file, io_drop_cache);
}

/* Letting go */

void staged_forget(struct staged_file *file)
{
    close_watch(file);
    if (staged_exists(file))
        staged_set_usage(file, 0);
    *file = (struct staged_file){0};
}

void staged_release(struct staged_file *file, bool keep)
{
    close_watch(file);
    if (staged_exists(file) && keep)
        file->staging->abandoned += file->usage;
    else if (staged_exists(file))
        unlinkat(file->staging->fd, file->name, 0);
    staged_forget(file);
}

/* Abandoned work */

static void remove_work(struct staging *staging, struct abandoned_work work, const char *setting)
{
    unlinkat(staging->fd, staged_named(staging, work.key, DATA_SUFFIX).name, 0);
    unlinkat(staging->fd, staged_named(staging, work.key, JOURNAL_SUFFIX).name, 0);
    log_line(SEVERITY_INFO, "removed %" PRIu64 " bytes of abandoned work, as %s demands",
             work.usage, setting);
}

static void keep_work(struct staging *staging, struct staging_scan *scan,
                      struct abandoned_work work)
{
    struct abandoned_work *kept = reallocarray(scan->kept, scan->count + 1, sizeof *kept);
    if (!kept)
        return;
    scan->kept = kept;
    scan->kept[scan->count++] = work;
    staging->abandoned += work.usage;
}

/* A stamp from a clock that was wrong says nothing, so that work begins to age now. */
static int64_t age_of(const struct staged_file *journal, int64_t stamp,
                      const struct staging_scan *scan)
{
    bool in_future = stamp > scan->now + CLOCK_SLACK;
    if (scan->now < YEAR_2020)
        return in_future || stamp < 0 ? scan->uptime : scan->now - stamp;
    if (!in_future && stamp >= YEAR_2020)
        return scan->now - stamp;
    struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, {.tv_sec = scan->now}};
    utimensat(journal->staging->fd, journal->name, times, AT_SYMLINK_NOFOLLOW);
    return 0;
}

bool staging_is_of_later_version(struct staging *staging, uint64_t key)
{
    struct staged_file journal = staged_named(staging, key, JOURNAL_SUFFIX);
    uint8_t start[sizeof JOURNAL_MAGIC - 1 + 4];
    int fd = staged_open(&journal, O_RDONLY);
    bool is_journal = fd >= 0 && io_read(fd, start, sizeof start, 0) &&
                      memcmp(start, JOURNAL_MAGIC, strlen(JOURNAL_MAGIC)) == 0;
    io_close(&fd);
    struct reader version = reader_of((struct span){start + strlen(JOURNAL_MAGIC), 4});
    return is_journal && read_uint(&version, 4) > JOURNAL_VERSION;
}

/* One name, whose key has been claimed. Work that can be resumed is judged by its journal's. */
static void examine(struct staging *staging, struct staging_scan *scan, uint64_t key,
                    const char *name)
{
    struct staged_file data = staged_named(staging, key, DATA_SUFFIX);
    struct staged_file journal = staged_named(staging, key, JOURNAL_SUFFIX);
    struct stat of_data;
    struct stat of_journal;
    if (staging_is_of_later_version(staging, key)) {
        if (!staging->warned_of_later_version)
            log_line(SEVERITY_WARNING,
                     "a later version of freshet has left unfinished work, such "
                     "as " STAGING_DIRECTORY "/%s; this version neither resumes nor removes it",
                     staged_named(staging, key, "*").name);
        staging->warned_of_later_version = true;
    } else if (fstatat(staging->fd, data.name, &of_data, AT_SYMLINK_NOFOLLOW) != 0 ||
               fstatat(staging->fd, journal.name, &of_journal, AT_SYMLINK_NOFOLLOW) != 0) {
        unlinkat(staging->fd, name, 0);
    } else if (strcmp(name, journal.name) == 0) {
        uint64_t usage = (uint64_t)of_data.st_blocks * S_BLKSIZE + of_journal.st_size;
        struct abandoned_work work = {key, usage, age_of(&journal, of_journal.st_mtime, scan)};
        if (work.age > staging->max_age)
            remove_work(staging, work, "keep-unfinished");
        else
            keep_work(staging, scan, work);
    }
}

static void visit(struct staging *staging, struct staging_scan *scan, const char *name)
{
    uint64_t key = strtoull(name, NULL, 16);
    if (strspn(name, "0123456789abcdef") == KEY_DIGITS && name[KEY_DIGITS] == '.' &&
        key <= STAGING_KEY_MASK && staging_claim(staging, key)) {
        examine(staging, scan, key, name);
        staging_unclaim(staging, key);
    }
}

static int oldest_first(const void *one, const void *other)
{
    const struct abandoned_work *a = one;
    const struct abandoned_work *b = other;
    return (a->age < b->age) - (a->age > b->age);
}

static bool is_overfull(const struct staging *staging)
{
    return staging->live + staging->abandoned > staging->limit;
}

void staging_reclaim_at(struct staging *staging, int64_t now, int64_t uptime)
{
    int fd = openat(staging->fd, ".", O_DIRECTORY | O_CLOEXEC);
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    if (!directory) {
        io_close(&fd);
        return;
    }
    struct staging_scan scan = {.now = now, .uptime = uptime};
    staging->abandoned = 0;
    for (const struct dirent *item; (item = readdir(directory));)
        visit(staging, &scan, item->d_name);
    closedir(directory);

    if (scan.count > 1)
        qsort(scan.kept, scan.count, sizeof *scan.kept, oldest_first);
    for (size_t i = 0; i < scan.count && is_overfull(staging); i++) {
        staging->abandoned -= scan.kept[i].usage;
        if (staging_claim(staging, scan.kept[i].key)) {
            remove_work(staging, scan.kept[i], "max-staging");
            staging_unclaim(staging, scan.kept[i].key);
        }
    }
    free(scan.kept);
}

void staging_reclaim(struct staging *staging)
{
    staging_reclaim_at(staging, time(NULL), (int64_t)((clock_now() - staging->opened) / SECOND));
}

void staging_make_room(struct staging *staging)
{
    if (is_overfull(staging))
        staging_reclaim(staging);
}
