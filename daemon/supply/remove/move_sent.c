#include "daemon/supply/remove/move_sent.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/supply/remove/aside.h"
#include "daemon/supply/remove/sent_directory.h"
#include "daemon/supply/util/memory.h"

struct move {
    struct sent_directory *directory;
    struct sent_file *sent;
    char *target;
    bool by_rename;
    bool undone;
    char *copy; /* its temporary path, while it has one */
    int copy_fd;
};

struct batch {
    struct move *moves;
    size_t count;
};

/* Each step is taken for all files before the next, so that their syncs share the disk's work. */
static void take_step(struct batch batch, int (*step)(struct move *move))
{
    for (struct move *move = batch.moves; move < batch.moves + batch.count; move++)
        if (!move->sent->error)
            move->sent->error = step(move);
}

static void fail_all(struct batch batch, int error)
{
    for (struct move *move = batch.moves; move < batch.moves + batch.count; move++)
        if (!move->sent->error)
            move->sent->error = error;
}

/* Only a hint: the fsync() that follows reports the errors. */
static void start_writeback(int fd)
{
    if (fd >= 0)
        io_start_writeback(fd, 0, 0);
}

/* A link that was followed stands for its target's content, which only a copy can give it. */
static int prepare(struct move *move)
{
    const struct sent_file *sent = move->sent;
    int error = sent_directory_prepare(move->directory, sent->file, &move->by_rename);
    move->by_rename &= !(sent->link && sent->fd >= 0);
    if (!error)
        error = sent_directory_check_name(move->directory, move->target);
    if (error || !move->by_rename)
        return error;
    start_writeback(sent->fd);
    return sent_file_verify(sent, -1);
}

/* Renames */

/* Its writer may not have, and it may be about to replace a file that was durable. */
static int sync_original(struct move *move)
{
    int fd = move->sent->fd;
    return move->by_rename && fd >= 0 && fsync(fd) != 0 ? errno : 0;
}

static bool are_one_file(const char *path, const char *other)
{
    struct stat a;
    struct stat b;
    return lstat(other, &b) == 0 && lstat(path, &a) == 0 && io_same_inode(&a, &b);
}

/* The name is checked again, since another file of this batch may have taken it. */
static int rename_original(struct move *move)
{
    if (!move->by_rename)
        return 0;
    const char *path = move->sent->file->path;
    int error = sent_directory_check_name(move->directory, move->target);
    if (!error)
        error = sent_file_check_path(move->sent);
    /* rename() would leave both hard links, and report success. */
    if (error || are_one_file(path, move->target))
        return error;
    if (rename(path, move->target) == 0)
        move->sent->moved = true;
    else if (errno == EXDEV)
        move->by_rename = false;
    else
        return errno;
    return 0;
}

static void undo_rename(struct move *move)
{
    if (move->sent->moved)
        aside_put_back(AT_FDCWD, move->target, move->sent->file->path);
    move->undone |= move->sent->moved;
    move->sent->moved = false;
}

static void confirm_renames(struct batch batch)
{
    struct visible_writers writers = {0};
    for (struct move *move = batch.moves; move < batch.moves + batch.count; move++) {
        struct sent_file *sent = move->sent;
        if (sent->moved &&
            (sent->error = sent_file_confirm(sent, &writers, AT_FDCWD, move->target)))
            undo_rename(move);
    }
    visible_writers_clear(&writers);
}

/* Copies */

/* The same for each try at one file, so that the next clears away what a crash has left. */
static char *temporary_path(const struct move *move)
{
    const struct local_file *file = move->sent->file;
    char name[32];
    snprintf(name, sizeof name, ".freshet-%016" PRIx64,
             (uint64_t)XXH64(file->path, strlen(file->path), file->version.inode));
    char *directory = parent_path(move->target);
    char *path = join_path(directory, name);
    free(directory);
    return path;
}

static int write_copy(struct move *move)
{
    if (move->by_rename)
        return 0;
    const struct entry *entry = &move->sent->file->entry;
    move->copy = temporary_path(move);
    unlink(move->copy);
    if (entry->target) {
        if (symlink(entry->target, move->copy) != 0)
            return errno;
        inode_apply_to_link(AT_FDCWD, move->copy, entry);
        return 0;
    }
    move->copy_fd = open(move->copy, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    int error = move->copy_fd < 0 ? errno : sent_file_verify(move->sent, move->copy_fd);
    if (error)
        return error;
    start_writeback(move->copy_fd);
    /* FAT and some network file systems have no modes to set. */
    bool failed = inode_apply(move->copy_fd, NULL, entry) != NULL;
    return failed && errno != EPERM && errno != EOPNOTSUPP && errno != ENOSYS ? errno : 0;
}

/* A network file system may keep a write's error for close(). */
static int sync_copy(struct move *move)
{
    int fd = move->copy_fd;
    if (fd < 0)
        return 0;
    move->copy_fd = -1;
    int error = fsync(fd) != 0 ? errno : 0;
    return close(fd) != 0 && !error ? errno : error;
}

static int rename_copy(struct move *move)
{
    if (!move->copy)
        return 0;
    int error = sent_directory_check_name(move->directory, move->target);
    if (error || rename(move->copy, move->target) != 0)
        return error ? error : errno;
    free(move->copy);
    move->copy = NULL;
    return 0;
}

/* The batch */

static void sync_names(struct batch batch, struct sent_directory *directory)
{
    bool has_any = false;
    bool has_new_link = false;
    for (const struct move *move = batch.moves; move < batch.moves + batch.count; move++) {
        has_any |= !move->sent->error;
        has_new_link |= !move->sent->error && !move->by_rename && move->sent->fd < 0;
    }
    if (has_any)
        fail_all(batch, sent_directory_sync(directory, has_new_link));
}

static void finish(struct move *move)
{
    if (move->sent->error)
        undo_rename(move);
    io_close(&move->copy_fd);
    if (move->copy)
        unlink(move->copy);
    free(move->copy);
    if (!move->sent->error && !move->sent->moved)
        move->sent->copy = must_copy(move->target);
    free(move->target);
}

void move_sent(const char *directory, struct sent_file *files, size_t count)
{
    struct sent_directory *sent_directory = sent_directory_new(directory);
    struct batch batch = {must_allocate(count * sizeof(struct move)), count};
    for (size_t i = 0; i < count; i++)
        batch.moves[i] = (struct move){sent_directory, &files[i],
                                       join_path(directory, files[i].file->at.name), .copy_fd = -1};

    take_step(batch, prepare);
    take_step(batch, sync_original);
    /* A rename must not reach the disk before the directory that it leads into. */
    fail_all(batch, sent_directory_sync_new(sent_directory));
    take_step(batch, rename_original);
    confirm_renames(batch);

    take_step(batch, write_copy);
    take_step(batch, sync_copy);
    take_step(batch, rename_copy);
    sync_names(batch, sent_directory);

    for (size_t i = 0; i < count; i++)
        finish(&batch.moves[i]);
    /* Not sooner: it also makes the other files' leaving durable. */
    for (size_t i = 0; i < count; i++)
        if (batch.moves[i].undone)
            aside_sync_return(files[i].file->path);
    free(batch.moves);
    sent_directory_free(sent_directory);
}
