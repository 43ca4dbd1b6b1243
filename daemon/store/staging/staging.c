#include "daemon/store/staging/staging.h"

#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/store/filesystem.h"
#include "proto/location.h"

enum {
    KEY_DIGITS = 16,
    YEAR_2020 = 1577836800, /* a clock before this has not been set */
    CLOCK_SLACK = 60,
    MAX_WATCHES = 32,
};

#define STREAM_SUFFIX "stream"
#define GIVEN_AT_ONCE (4 * MIB) /* or more, so that a full disk takes few scans */

struct staging {
    int parent;
    int claims; /* the lock file, in which a claim is a lock on one byte */
    int probe;  /* the same, opened again, to see our own claims too */

    /* The present directory and the former one, by the parity of their generations. */
    int directories[2];
    _Atomic uint64_t live[2]; /* bytes */
    atomic_uint generation;
    atomic_uint oldest; /* the generation that can still be reached */

    _Atomic dev_t device;
    atomic_bool has_syncfs;
    _Atomic uint64_t failed_syncs;
    atomic_uint watches;

    uint64_t own_key; /* begins the unique names */
    _Atomic uint64_t unique_names;

    uint64_t limit;
    int64_t max_age; /* in seconds */
    uint64_t opened;

    pthread_mutex_t lock;        /* over a claim or a scan, which claims */
    _Atomic uint64_t abandoned;  /* bytes, as last counted */
    _Atomic uint64_t next_count; /* until then, a full disk is no reason to count again */
    bool warned_of_later_version;
};

/* A data file and its journal, or a stream. */
struct abandoned_work {
    uint64_t key;
    uint64_t usage;
    int64_t age;
};

/* One reading of the directory, and the work that was young enough to stay. */
struct staging_scan {
    struct staging *staging;
    int64_t now;
    int64_t uptime;
    struct abandoned_work *kept;
    size_t count;
};

/* The directory */

int staging_fd(const struct staging *staging)
{
    return staging->directories[staging->generation % 2];
}

static uint64_t live_bytes(const struct staging *staging)
{
    return staging->live[0] + staging->live[1];
}

/* What a private file of ours looks like here. NFS with root_squash decides the owner, and exFAT
 * and SMB may also decide the mode. */
static bool try_out_file(struct staging *staging, struct stat *status)
{
    struct staged_file file = staged_unique(staging);
    int fd = staged_open(&file, O_WRONLY | O_CREAT | O_EXCL);
    bool is_known = fd >= 0 && fstat(fd, status) == 0;
    io_close(&fd);
    staged_release(&file, false);
    return is_known;
}

/* An admin has shared the whole tree with a group. A change of mode could cost the bit that gives
 * files to that group, and would keep out nobody who cannot write beside the directory anyway. */
static bool is_shared_like_parent(const struct staging *staging, const struct stat *status)
{
    struct stat parent;
    return (status->st_mode & S_ISGID) && fstat(staging->parent, &parent) == 0 &&
           !(parent.st_mode & S_ISVTX) && parent.st_gid == status->st_gid &&
           !(status->st_mode & ~parent.st_mode & (S_IWGRP | S_IWOTH));
}

static bool take_ownership(struct staging *staging, const struct stat *status)
{
    struct stat ours;
    if (status->st_uid == geteuid() || fchown(staging_fd(staging), geteuid(), (gid_t)-1) == 0)
        return true;
    if (!try_out_file(staging, &ours))
        return false;
    if (ours.st_uid == status->st_uid)
        return true;
    log_line(SEVERITY_ERROR, STAGING_DIRECTORY " is owned by user %ju, and not by this one",
             (uintmax_t)status->st_uid);
    errno = EPERM;
    return false;
}

/* Whoever else could write here could have anything published. A sandbox may forbid a mode with
 * the set-group-ID bit. */
static bool make_private(struct staging *staging, const struct stat *status)
{
    int fd = staging_fd(staging);
    if (!take_ownership(staging, status))
        return false;
    if ((status->st_mode & 077) == 0 || is_shared_like_parent(staging, status) ||
        fchmod(fd, (status->st_mode & S_ISGID) | 0700) == 0 || fchmod(fd, 0700) == 0)
        return true;
    int error = errno;
    struct stat ours;
    bool has_no_modes = try_out_file(staging, &ours) && (ours.st_mode & 077) != 0;
    errno = error;
    return has_no_modes;
}

static bool open_directory(struct staging *staging)
{
    if (mkdirat(staging->parent, STAGING_DIRECTORY, 0700) != 0 && errno != EEXIST)
        return false;
    int fd = openat(staging->parent, STAGING_DIRECTORY, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    staging->directories[0] = fd;
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0 || !make_private(staging, &status))
        return false;
    staging->device = status.st_dev;
    staging->has_syncfs = filesystem_has_syncfs(fd);
    staging->directories[1] = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    struct staged_file lock = staged_called(staging, LOCK_NAME);
    staging->claims = staging->directories[1] < 0 ? -1 : staged_open(&lock, O_RDWR | O_CREAT);
    staging->probe = staging->claims < 0 ? -1 : staged_open(&lock, O_RDWR);
    return staging->probe >= 0;
}

static bool choose_key(uint64_t *key)
{
    if (getrandom(key, sizeof *key, 0) != sizeof *key)
        return false;
    *key &= STAGING_KEY_MASK;
    return true;
}

struct staging *staging_open(int parent, uint64_t max_staging, uint64_t keep_unfinished)
{
    struct staging *staging = malloc(sizeof *staging);
    if (!staging)
        return NULL;
    *staging = (struct staging){parent,
                                .directories = {-1, -1},
                                .lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
                                .claims = -1,
                                .probe = -1,
                                .limit = max_staging,
                                .max_age = (int64_t)(keep_unfinished / SECOND),
                                .opened = clock_now()};
    if (choose_key(&staging->own_key) && open_directory(staging) &&
        staging_claim(staging, staging->own_key))
        return staging;
    staging_close(staging);
    return NULL;
}

void staging_close(struct staging *staging)
{
    if (!staging)
        return;
    assert(live_bytes(staging) == 0 && staging->watches == 0);
    io_close(&staging->probe);
    io_close(&staging->claims);
    io_close(&staging->directories[0]);
    io_close(&staging->directories[1]);
    pthread_mutex_destroy(&staging->lock);
    free(staging);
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
    bool synced = syncfs(staging_fd(staging)) == 0 && staging_sync(staging);
    staging->failed_syncs += !synced;
    return synced;
}

bool staging_sync(const struct staging *staging)
{
    return io_sync(staging_fd(staging));
}

bool staging_sync_with_parent(const struct staging *staging)
{
    return staging_sync(staging) && io_sync(staging->parent);
}

bool staging_list(struct staging *staging, const char *prefix,
                  void (*visit)(void *context, const char *name), void *context)
{
    int fd = openat(staging_fd(staging), ".", O_DIRECTORY | O_CLOEXEC);
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    if (!directory) {
        io_close(&fd);
        return false;
    }
    errno = 0;
    for (const struct dirent *item; (item = readdir(directory)); errno = 0)
        if (strncmp(item->d_name, prefix, strlen(prefix)) == 0)
            visit(context, item->d_name);
    int error = errno;
    closedir(directory);
    errno = error;
    return error == 0;
}

/* Moving */

int staging_check_place(const struct staging *staging, int parent)
{
    struct stat ours;
    struct stat there;
    if (fstat(staging->claims, &ours) != 0 ||
        fstatat(parent, STAGING_DIRECTORY "/" LOCK_NAME, &there, AT_SYMLINK_NOFOLLOW) != 0)
        return filesystem_says_gone(errno) ? ENOENT : errno;
    return io_same_inode(&ours, &there) ? 0 : ENOENT;
}

/* The descriptors keep their numbers, since other threads are using them. */
bool staging_move(struct staging *staging, int parent)
{
    struct staging *fresh = staging_open(parent, 0, 0);
    bool is_open = fresh && staging_claim(fresh, staging->own_key);
    if (is_open) {
        pthread_mutex_lock(&staging->lock);
        staging->oldest = staging->generation;
        dup3(staging_fd(fresh), staging->directories[(staging->generation + 1) % 2], O_CLOEXEC);
        dup3(fresh->claims, staging->claims, O_CLOEXEC);
        dup3(fresh->probe, staging->probe, O_CLOEXEC);
        staging->device = fresh->device;
        staging->has_syncfs = fresh->has_syncfs;
        staging->generation++;
        staging->abandoned = staging->next_count = 0;
        pthread_mutex_unlock(&staging->lock);
    }
    staging_close(fresh);
    return is_open;
}

void staging_leave_former(struct staging *staging)
{
    unsigned former = staging->oldest;
    if (former == staging->generation || staging->live[former % 2] > 0)
        return;
    staging->oldest++;
    dup3(staging_fd(staging), staging->directories[former % 2], O_CLOEXEC);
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
    pthread_mutex_lock(&staging->lock);
    errno = EBUSY;
    bool claimed = fcntl(staging->probe, F_OFD_GETLK, &holder) == 0 && holder.l_type == F_UNLCK &&
                   fcntl(staging->claims, F_OFD_SETLK, &wanted) == 0;
    pthread_mutex_unlock(&staging->lock);
    return claimed;
}

void staging_unclaim(struct staging *staging, uint64_t key)
{
    struct flock lock = byte_lock(key, F_UNLCK);
    fcntl(staging->claims, F_OFD_SETLK, &lock);
}

/* The bytes above those of the keys stand for paths. */
static struct flock path_lock(const char *path, short type)
{
    uint64_t hash = path ? XXH3_64bits(path, strlen(path)) & STAGING_KEY_MASK : 0;
    return (struct flock){.l_type = type,
                          .l_whence = SEEK_SET,
                          .l_start = (off_t)(STAGING_KEY_MASK + 1 + hash),
                          .l_len = path != NULL};
}

int staging_lock_path(struct staging *staging, const char *path)
{
    struct staged_file file = staged_called(staging, LOCK_NAME);
    struct flock lock = path_lock(path, F_RDLCK);
    int fd = staged_open(&file, O_RDONLY);
    if (fd >= 0 && fcntl(fd, F_OFD_SETLK, &lock) != 0)
        io_close(&fd);
    return fd;
}

void staging_unlock_path(int *lock)
{
    struct flock all = path_lock(NULL, F_UNLCK);
    if (*lock >= 0)
        fcntl(*lock, F_OFD_SETLK, &all);
    io_close(lock);
}

bool staging_path_is_locked(const struct staging *staging, const char *path)
{
    struct flock holder = path_lock(path, F_WRLCK);
    return fcntl(staging->probe, F_OFD_GETLK, &holder) == 0 && holder.l_type != F_UNLCK;
}

/* Space */

static struct result check_limit(const struct staging *staging, const char *path, uint64_t size)
{
    if (live_bytes(staging) + size <= staging->limit)
        return RESULT_OK;
    log_file(SEVERITY_ERROR, path,
             "no room now: unfinished work would pass max-staging (%" PRIu64 " bytes)",
             staging->limit);
    return (struct result){OUTCOME_FAILED, CAUSE_LIMIT};
}

/* Another receiver may have died since the last count, which is dear to repeat for each file. */
static uint64_t count_abandoned(struct staging *staging)
{
    if (clock_now() >= staging->next_count) {
        staging_reclaim(staging);
        staging->next_count = clock_now() + SECOND;
    }
    return staging->abandoned;
}

static uint64_t free_space(const struct staging *staging)
{
    struct statvfs disk;
    if (fstatvfs(staging_fd(staging), &disk) != 0 || disk.f_blocks == 0)
        return INT64_MAX;
    return (uint64_t)(geteuid() == 0 ? disk.f_bfree : disk.f_bavail) * disk.f_frsize;
}

struct result staging_check_disk(struct staging *staging, const char *path, uint64_t size)
{
    if (free_space(staging) >= size)
        return RESULT_OK;
    uint64_t abandoned = count_abandoned(staging);
    if (free_space(staging) + abandoned >= size)
        return RESULT_OK;
    errno = ENOSPC;
    return result_failure(path, "stage it");
}

struct result staging_check_room(struct staging *staging, const char *path, uint64_t size)
{
    struct result result = check_limit(staging, path, size);
    return is_ok(result) ? staging_check_disk(staging, path, size) : result;
}

/* Files */

struct staged_file staged_called(struct staging *staging, const char *format, ...)
{
    struct staged_file file = {staging, staging->generation, .failed_syncs = staging->failed_syncs};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(file.name, sizeof file.name, format, arguments);
    va_end(arguments);
    return file;
}

struct staged_file staged_named(struct staging *staging, uint64_t key, const char *suffix)
{
    return staged_called(staging, "%016" PRIx64 ".%s", key, suffix);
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
    struct staged_file copy = {file->staging, file->generation, .failed_syncs = file->failed_syncs};
    memcpy(copy.name, file->name, sizeof copy.name);
    return copy;
}

/* -1 if that is out of reach. */
static int directory_of(const struct staged_file *file)
{
    if (!staged_exists(file) || file->generation < file->staging->oldest)
        return -1;
    return file->staging->directories[file->generation % 2];
}

int staged_open(const struct staged_file *file, int flags)
{
    int directory = directory_of(file);
    if (directory < 0) {
        errno = ENOENT;
        return -1;
    }
    flags |= O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    int fd;
    do
        fd = openat(directory, file->name, flags, 0600);
    while (fd < 0 && (flags & O_CREAT) && staging_give_way(file->staging));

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

bool staged_write(const struct staged_file *file, int fd, const void *bytes, size_t size,
                  uint64_t offset)
{
    while (!io_write(fd, bytes, size, offset))
        if (!staging_give_way(file->staging))
            return false;
    return true;
}

static bool is_beside(const struct staging *staging, int fd)
{
    int error = errno;
    struct stat status;
    bool is_same = fstat(fd, &status) == 0 && status.st_dev == staging->device;
    errno = error;
    return is_same;
}

bool staged_copy(const struct staged_file *file, uint64_t size, int to, uint64_t offset)
{
    int from = staged_open(file, O_RDONLY);
    bool copied = from >= 0;
    while (copied && !io_copy(to, offset, from, size))
        copied = is_beside(file->staging, to) && staging_give_way(file->staging);
    io_close(&from);
    return copied;
}

void staged_set_usage(struct staged_file *file, uint64_t usage)
{
    assert(staged_exists(file));
    file->staging->live[file->generation % 2] += usage - file->usage;
    file->usage = usage;
}

bool staged_rename(struct staged_file *file, const struct staged_file *to)
{
    while (renameat(directory_of(file), file->name, directory_of(to), to->name) != 0)
        if (!staging_give_way(file->staging))
            return false;
    uint64_t usage = file->usage;
    staged_set_usage(file, 0);
    file->generation = to->generation;
    memcpy(file->name, to->name, sizeof file->name);
    staged_set_usage(file, usage);
    return true;
}

bool staged_is_left_behind(const struct staged_file *file)
{
    return staged_exists(file) && file->generation != file->staging->generation;
}

bool staged_bring_along(struct staged_file *file, uint64_t size)
{
    struct staged_file name = staged_unique(file->staging);
    if (staged_rename(file, &name))
        return true;
    struct staged_file copy = {0};
    int to = errno == EXDEV ? staged_open_temporary(&copy, file->staging) : -1;
    bool copied =
        to >= 0 && staged_copy(file, size, to, 0) && staged_check(file) && staged_close(&copy, &to);
    int error = errno;
    io_close(&to);
    staged_release(copied ? file : &copy, false);
    if (copied) {
        *file = copy;
        staged_set_usage(file, size);
    }
    errno = error;
    return copied;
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
    pthread_mutex_lock(&file->staging->lock);
    file->staging->abandoned -= min64(file->staging->abandoned, usage);
    pthread_mutex_unlock(&file->staging->lock);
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

/* A network file system may tell of a full disk only now. It is then the next try that gains. */
static bool spoil_unless(struct staged_file *file, bool succeeded)
{
    if (!succeeded && !file->error) {
        file->error = errno;
        if (staged_exists(file))
            staging_give_way(file->staging);
    }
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
    if (staged_exists(file) && keep && !staged_is_left_behind(file))
        file->staging->abandoned += file->usage;
    else if (staged_exists(file))
        unlinkat(directory_of(file), file->name, 0);
    staged_forget(file);
}

/* Abandoned work */

static bool is_abandoned_stream(const char *name)
{
    return strlen(name) > KEY_DIGITS && strcmp(name + KEY_DIGITS, "." STREAM_SUFFIX) == 0;
}

/* Its new key is nobody's. The sync ends its watch, which would keep the space of a removed file.
 */
bool staged_abandon(struct staged_file *file)
{
    uint64_t key;
    if (is_abandoned_stream(file->name))
        return true;
    if (!choose_key(&key) || !staged_sync(file, false))
        return false;
    struct staged_file name = staged_named(file->staging, key, STREAM_SUFFIX);
    if (!staged_rename(file, &name))
        return false;
    file->staging->abandoned += file->usage;
    staged_set_usage(file, 0);
    return true;
}

bool staged_take_back(struct staged_file *file, uint64_t usage)
{
    if (!is_abandoned_stream(file->name))
        return true;
    struct staged_file name = staged_unique(file->staging);
    name.generation = file->generation;
    if (directory_of(file) < 0) {
        errno = ENOENT;
        return false;
    }
    if (!staged_rename(file, &name))
        return false;
    staged_adopt(file, usage);
    return true;
}

static bool remove_work(struct staging *staging, struct abandoned_work work, const char *reason)
{
    unlinkat(staging_fd(staging), staged_named(staging, work.key, DATA_SUFFIX).name, 0);
    if (unlinkat(staging_fd(staging), staged_named(staging, work.key, JOURNAL_SUFFIX).name, 0) !=
            0 &&
        unlinkat(staging_fd(staging), staged_named(staging, work.key, STREAM_SUFFIX).name, 0) != 0)
        return false;
    log_line(SEVERITY_INFO, "removed %" PRIu64 " bytes of abandoned work, as %s", work.usage,
             reason);
    return true;
}

static void judge_work(struct staging *staging, struct staging_scan *scan,
                       struct abandoned_work work)
{
    if (work.age > staging->max_age) {
        remove_work(staging, work, "keep-unfinished demands");
        return;
    }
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
    utimensat(staging_fd(journal->staging), journal->name, times, AT_SYMLINK_NOFOLLOW);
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
    } else if (is_abandoned_stream(name)) {
        struct staged_file stream = staged_named(staging, key, STREAM_SUFFIX);
        if (fstatat(staging_fd(staging), name, &of_data, AT_SYMLINK_NOFOLLOW) == 0)
            judge_work(staging, scan,
                       (struct abandoned_work){key, (uint64_t)of_data.st_blocks * S_BLKSIZE,
                                               age_of(&stream, of_data.st_mtime, scan)});
    } else if (fstatat(staging_fd(staging), data.name, &of_data, AT_SYMLINK_NOFOLLOW) != 0 ||
               fstatat(staging_fd(staging), journal.name, &of_journal, AT_SYMLINK_NOFOLLOW) != 0) {
        unlinkat(staging_fd(staging), name, 0);
    } else if (strcmp(name, journal.name) == 0) {
        uint64_t usage = (uint64_t)of_data.st_blocks * S_BLKSIZE + of_journal.st_size;
        judge_work(
            staging, scan,
            (struct abandoned_work){key, usage, age_of(&journal, of_journal.st_mtime, scan)});
    }
}

static void visit(void *context, const char *name)
{
    struct staging_scan *scan = context;
    uint64_t key = strtoull(name, NULL, 16);
    if (strspn(name, "0123456789abcdef") == KEY_DIGITS && name[KEY_DIGITS] == '.' &&
        key <= STAGING_KEY_MASK && key != scan->staging->own_key &&
        staging_claim(scan->staging, key)) {
        examine(scan->staging, scan, key, name);
        staging_unclaim(scan->staging, key);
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
    return live_bytes(staging) + staging->abandoned > staging->limit;
}

/* Also removes work that is in nobody's way, until it has freed `wanted` bytes. Returns how many.
 */
static uint64_t reclaim(struct staging *staging, int64_t now, int64_t uptime, uint64_t wanted)
{
    struct staging_scan scan = {staging, now, .uptime = uptime};
    uint64_t freed = 0;
    pthread_mutex_lock(&staging->lock);
    staging->abandoned = 0;
    staging_list(staging, "", visit, &scan);
    if (scan.count > 1)
        qsort(scan.kept, scan.count, sizeof *scan.kept, oldest_first);
    for (size_t i = 0; i < scan.count && (freed < wanted || is_overfull(staging)); i++) {
        staging->abandoned -= scan.kept[i].usage;
        if (staging_claim(staging, scan.kept[i].key)) {
            if (remove_work(staging, scan.kept[i],
                            freed < wanted ? "the disk is short" : "max-staging demands"))
                freed += scan.kept[i].usage;
            staging_unclaim(staging, scan.kept[i].key);
        }
    }
    pthread_mutex_unlock(&staging->lock);
    free(scan.kept);
    return freed;
}

static int64_t uptime_of(const struct staging *staging)
{
    return (int64_t)((clock_now() - staging->opened) / SECOND);
}

void staging_reclaim_at(struct staging *staging, int64_t now, int64_t uptime)
{
    reclaim(staging, now, uptime, 0);
}

void staging_reclaim(struct staging *staging)
{
    reclaim(staging, time(NULL), uptime_of(staging), 0);
}

bool staging_give_way(struct staging *staging)
{
    int error = errno;
    bool gave = cause_from_errno(error) == CAUSE_NO_SPACE && staging->probe >= 0 &&
                count_abandoned(staging) > 0 &&
                reclaim(staging, time(NULL), uptime_of(staging), GIVEN_AT_ONCE) > 0;
    errno = error;
    return gave;
}

void staging_make_room(struct staging *staging)
{
    if (is_overfull(staging))
        staging_reclaim(staging);
}
