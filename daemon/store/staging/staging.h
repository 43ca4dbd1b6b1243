/*
 * The staging directory: it holds unfinished work, and keeps the disk space that this takes within
 * max-staging.
 *
 * Several receivers may share it. Every name in it begins with a key, and belongs to the receiver
 * that has claimed that key. Claims end with the process. Work under this receiver's keys is live,
 * and work under a key that nobody has claimed is abandoned.
 *
 * A write can fail long after it has returned, and Linux is sure to report that only to a
 * descriptor that was open at the time. So some files keep one, their watch, until they are synced.
 * For the others, the directory's own descriptor learns of any failure on the file system, by
 * syncfs().
 *
 * When the receive directory is replaced, the staging directory in the new one takes over. Files
 * that were begun in the former stay there until they are finished.
 *
 * Any thread may call these, each on files of its own.
 */
#ifndef DAEMON_STORE_STAGING_STAGING_H
#define DAEMON_STORE_STAGING_STAGING_H

#include "daemon/io.h"
#include "daemon/store/result.h"

#define STAGING_KEY_MASK (UINT64_MAX >> 2)
#define LOCK_NAME "lock"
#define DATA_SUFFIX "data"
#define JOURNAL_SUFFIX "journal"

/* A journal of any release begins with the magic and its version, in four bytes. */
#define JOURNAL_MAGIC "FRESHETJ"
#define JOURNAL_VERSION 1

struct staging;

/* A file in the directory. All zeros is none. Only the staged_*() functions change it. */
struct staged_file {
    struct staging *staging;
    unsigned generation; /* which of the successive directories it is in */
    char name[40];
    uint64_t usage; /* the bytes that are counted for it */

    bool is_watched;
    int watch;
    uint64_t failed_syncs; /* of the file system, before the file was named */
    int error;             /* if not 0, some of what was written may be lost */
};

/* Makes the directory inside `parent` if need be, and borrows that descriptor. The others are the
 * settings. NULL with errno on failure. */
struct staging *staging_open(int parent, uint64_t max_staging, uint64_t keep_unfinished);
void staging_close(struct staging *staging);

/* The directory, for the *at() calls. The descriptor stays valid. */
int staging_fd(const struct staging *staging);

dev_t staging_device(const struct staging *staging);

/* Whether staging_syncfs() is enough for the files of a device. */
bool staging_syncfs_covers(const struct staging *staging, dev_t device);

/* False with errno. Nobody can tell whose data was lost, so every staged file is then spoilt. */
bool staging_syncfs(struct staging *staging);

/* Whether a journal of a later version has this key. */
bool staging_is_of_later_version(struct staging *staging, uint64_t key);

/* Makes the names in the directory durable, and with the second also its own. */
bool staging_sync(const struct staging *staging);
bool staging_sync_with_parent(const struct staging *staging);

/* 0 if the directory is still the one in `parent`, ENOENT if not, or another error. */
int staging_check_place(const struct staging *staging, int parent);

/* Turns to the directory in `parent`, and makes it if need be. The caller then puts that under the
 * number that staging_open() has borrowed. False with errno. For one thread at a time, as is
 * staging_leave_former(), which lets go of the former directory if no work is left there. */
bool staging_move(struct staging *staging, int parent);
void staging_leave_former(struct staging *staging);

/* Calls back for each name that begins like this. False with errno. */
bool staging_list(struct staging *staging, const char *prefix,
                  void (*visit)(void *context, const char *name), void *context);

/* False with errno, which is EBUSY if the key is taken, even by this receiver. */
bool staging_claim(struct staging *staging, uint64_t key);
void staging_unclaim(struct staging *staging, uint64_t key);

/* Tells all receivers that a command is at work on an entry's path. Returns a descriptor or -1. The
 * lock lasts until the second call, or until every copy of that is closed. */
int staging_lock_path(struct staging *staging, const char *path);
void staging_unlock_path(int *lock);

/* With NULL, whether any is. */
bool staging_path_is_locked(const struct staging *staging, const char *path);

/* Removes the abandoned work that cannot be resumed or is too old, and the oldest of the rest until
 * all fits the limit. The work of a later version is left alone. */
void staging_reclaim(struct staging *staging);

/* The same at a given time, in seconds: by the wall clock, which may be wrong, and since the
 * directory was opened. */
void staging_reclaim_at(struct staging *staging, int64_t now, int64_t uptime);

/* Reclaims only if live and abandoned work together have passed the limit. */
void staging_make_room(struct staging *staging);

/* After a call has failed. If errno says that the disk is short, this removes the oldest abandoned
 * work. It returns whether another try can do better, and leaves errno as it was. */
bool staging_give_way(struct staging *staging);

/* Whether a file of this size has room: on the file system, or there and beside the live work.
 * Abandoned work counts as room. `path` is the entry's, for the message. */
struct result staging_check_disk(struct staging *staging, const char *path, uint64_t size);
struct result staging_check_room(struct staging *staging, const char *path, uint64_t size);

/* These only name a file: as given, KEY.SUFFIX, or one that no file has had and that no process
 * resumes. */
PRINTF_LIKE(2) struct staged_file staged_called(struct staging *staging, const char *format, ...);
struct staged_file staged_named(struct staging *staging, uint64_t key, const char *suffix);
struct staged_file staged_unique(struct staging *staging);

/* A second name for the file, which counts no space and may go to another thread. */
struct staged_file staged_borrow(const struct staged_file *file);

static inline bool staged_exists(const struct staged_file *file)
{
    return file->staging != NULL;
}

/* These return a descriptor, or -1 with errno. The second opens for writing, and first creates a
 * unique file if *file is none. */
int staged_open(const struct staged_file *file, int flags);
int staged_open_temporary(struct staged_file *file, struct staging *staging);

/* Like io_write(), but abandoned work gives way. */
bool staged_write(const struct staged_file *file, int fd, const void *bytes, size_t size,
                  uint64_t offset);

/* Gives the file the other's name, in the present directory. False with errno. */
bool staged_rename(struct staged_file *file, const struct staged_file *to);

/* Whether it is in a former directory. If so, the second brings its first `size` bytes into the
 * present one, and is false with errno on failure. */
bool staged_is_left_behind(const struct staged_file *file);
bool staged_bring_along(struct staged_file *file, uint64_t size);

/* Before the first write through `fd`, unless staged_open_temporary() has made the file. */
void staged_watch(struct staged_file *file, int fd);

/* Each of the following is false with errno if the file is spoilt: a close, a write-back or a sync
 * has failed, now or earlier. It stays so, and must be neither published nor resumed. */
bool staged_is_sound(const struct staged_file *file);

/* These close a descriptor that was written to. The second is for a file that will wait long for
 * its sync, and syncs it now if a failure could go unnoticed. */
bool staged_close(struct staged_file *file, int *fd);
bool staged_set_aside(struct staged_file *file, int *fd);

bool staged_start_writeback(struct staged_file *file, int fd, uint64_t offset, uint64_t size);

/* After reading a file that is never synced: whether the reads gave what had been written. */
bool staged_check(struct staged_file *file);

/* Before the file is left to a later process. */
bool staged_end_watch(struct staged_file *file);

/* Makes the file durable, unless staging_syncfs() has just done so, and ends its watch. */
bool staged_sync(struct staged_file *file, bool after_syncfs);

/* For a file that another process has written: makes reads come from the disk. After a failure, it
 * is sound only if all of it is written anew. */
bool staged_drop_cache(const struct staged_file *file);

/* Copies the file's first `size` bytes to an offset in another. False with errno on failure. */
bool staged_copy(const struct staged_file *file, uint64_t size, int to, uint64_t offset);

/* Both count what the file takes now. The second fails if it has grown, and live work
 * is past the limit. */
void staged_set_usage(struct staged_file *file, uint64_t usage);
struct result staged_grow(struct staged_file *file, uint64_t usage, const char *path);

/* Counts a file that was abandoned as live. */
void staged_adopt(struct staged_file *file, uint64_t usage);

/* For a file that cannot be resumed, but may be needed yet. The first syncs it and lets it count as
 * abandoned work. The second takes that back, if it was done. Both are false with errno, which is
 * ENOENT if the file has given way. */
bool staged_abandon(struct staged_file *file);
bool staged_take_back(struct staged_file *file, uint64_t usage);

/* These leave *file none, which it may be already. A forgotten file has been moved, or was never
 * this receiver's. A released one is removed, or with `keep` abandoned. */
void staged_forget(struct staged_file *file);
void staged_release(struct staged_file *file, bool keep);

#endif
