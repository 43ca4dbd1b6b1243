#include "daemon/supply/remove/remove_sent.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/log.h"
#include "daemon/supply/remove/aside.h"
#include "daemon/supply/remove/manifest.h"
#include "daemon/supply/remove/move_sent.h"
#include "daemon/supply/util/memory.h"

/* A batch shares its syncs, but holds two descriptors a file and keeps their writers waiting. */
#define BATCH_BYTES (32 * MIB)
enum {
    BATCH_FILES = MAX_MANIFEST_FILES
};

/* Unlinking */

static bool is_to_be_unlinked(const struct sent_file *sent)
{
    return !sent->error && !sent->moved;
}

/* It is closed first, or NFS and FUSE would keep it under a hidden name. */
static int unlink_if_confirmed(struct sent_file *sent, struct visible_writers *writers,
                               int directory, const char *name)
{
    int error = sent_file_confirm(sent, writers, directory, name);
    if (error)
        return error;
    /* Two mounts of one share can hide that the copy has replaced the original. */
    if (sent->copy && lstat(sent->copy, &(struct stat){0}) != 0)
        return errno == ENOENT ? FILE_MOVES_ONTO_SOURCE : errno;
    sent_file_close(sent);
    return unlinkat(directory, name, 0) == 0 ? 0 : file_error(errno);
}

/* The files share a directory. Only a watch's have versions, and so need a manifest. */
static void unlink_siblings(const char *directory, struct sent_file *files, size_t count,
                            bool watches)
{
    struct aside aside;
    int aside_error = aside_open(&aside, directory);
    if (watches && !aside_error)
        manifest_write(aside.fd, files, count);
    int errors[BATCH_FILES];
    for (size_t i = 0; i < count; i++) {
        if (is_to_be_unlinked(&files[i]))
            files[i].error = sent_file_check_path(&files[i]);
        errors[i] = aside_error || !is_to_be_unlinked(&files[i])
                        ? aside_error
                        : aside_take(&aside, files[i].file->path);
    }

    struct visible_writers writers = {0};
    for (size_t i = 0; i < count; i++) {
        struct sent_file *sent = &files[i];
        const char *path = sent->file->path;
        if (!is_to_be_unlinked(sent))
            continue;
        /* A full disk has no room for the precaution, and only removals can make some. */
        if (errors[i] == ENOSPC || errors[i] == EDQUOT)
            sent->error = unlink_if_confirmed(sent, &writers, AT_FDCWD, path);
        else if (errors[i])
            sent->error = file_error(errors[i]);
        else if ((sent->error = unlink_if_confirmed(sent, &writers, aside.fd, basename(path))))
            aside_put_back(aside.fd, basename(path), path);
    }
    visible_writers_clear(&writers);
    if (watches && !aside_error)
        manifest_discard(aside.fd);
    aside_close(&aside);
}

static bool are_siblings(const char *path, const char *other)
{
    size_t length = (size_t)(basename(path) - path);
    return basename(other) == other + length && strncmp(path, other, length) == 0;
}

static void unlink_all(struct sent_file *files, size_t count, bool watches)
{
    for (size_t first = 0, end; first < count; first = end) {
        end = first + 1;
        if (!is_to_be_unlinked(&files[first]))
            continue;
        const char *path = files[first].file->path;
        while (end < count && are_siblings(path, files[end].file->path))
            end++;
        char *directory = parent_path(path);
        unlink_siblings(directory, files + first, end - first, watches);
        free(directory);
    }
}

/* Results */

static const char *error_text(int error)
{
    if (error == FILE_NAME_FOLDS)
        return "the file system there takes its name for another that is in use";
    if (error == FILE_MOVES_ONTO_SOURCE)
        return "that leads back into the directory that it is sent from";
    return strerror(error);
}

static bool means_in_use(int error)
{
    return error == FILE_WAS_CHANGED || error == FILE_HAS_WRITER;
}

static void log_error(const struct removal *removal, const struct local_file *file, int error)
{
    if (means_in_use(error))
        log_file(removal->watches ? SEVERITY_INFO : SEVERITY_WARNING, file->path, "not %s: %s",
                 removal->directory ? "moved" : "removed",
                 error == FILE_HAS_WRITER ? "a program has had it open for writing"
                                          : "it has changed since it was sent");
    else if (removal->directory)
        log_file(SEVERITY_ERROR, file->path, "cannot be moved to %s: %s", removal->directory,
                 error_text(error));
    else
        log_file(SEVERITY_ERROR, file->path, "cannot be removed: %s", error_text(error));
}

static void report(struct removal *removal, const struct local_file *file, int error)
{
    if (error == FILE_WAS_REMOVED && lstat(file->path, &(struct stat){0}) == 0)
        error = FILE_WAS_CHANGED;
    if (!error || error == FILE_WAS_REMOVED)
        return;
    if (error != file->error)
        log_error(removal, file, error);

    if (removal->watches && means_in_use(error)) {
        must_push(&removal->retries, local_file_stub(file, error));
    } else if (removal->watches && error > 0) {
        struct local_file *failure = local_file_copy(file);
        failure->error = error;
        must_push(&removal->failures, failure);
    } else {
        removal->left_behind++;
    }
}

/* Batches */

static void remove_batch(struct removal *removal, struct sent_file *files, size_t count)
{
    struct visible_writers writers = {0};
    for (struct sent_file *sent = files; sent < files + count; sent++) {
        sent->error = sent_file_open(sent, &writers, removal->watches);
        if (!sent->error && !removal->directory)
            sent->error = sent_file_verify(sent, -1);
    }
    visible_writers_clear(&writers);

    if (removal->directory)
        move_sent(removal->directory, files, count);
    unlink_all(files, count, removal->watches);
    for (struct sent_file *sent = files; sent < files + count; sent++) {
        sent_file_close(sent);
        report(removal, sent->file, sent->error);
    }
}

static bool is_removable(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
    case ENTRY_LINK: /* the kinds that move_sent() can copy */
        return true;
    case ENTRY_DIRECTORY:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        break;
    }
    return false;
}

/* A watch may deliver one name twice, and the later file would be taken for an intruder. */
static bool has_name(const struct sent_file *batch, size_t count, const struct local_file *file)
{
    for (size_t i = 0; i < count; i++)
        if (strcmp(batch[i].file->at.name, file->at.name) == 0)
            return true;
    return false;
}

void remove_sent(struct removal *removal, const struct deque *files)
{
    struct sent_file batch[BATCH_FILES];
    size_t count = 0;
    uint64_t bytes = 0;
    for (size_t i = 0; i < files->count; i++) {
        const struct local_file *file = deque_at(files, i);
        if (!is_removable(&file->entry))
            continue;
        if (count == BATCH_FILES || (count && bytes + file->entry.length > BATCH_BYTES) ||
            (removal->watches && has_name(batch, count, file))) {
            remove_batch(removal, batch, count);
            count = bytes = 0;
        }
        batch[count++] = (struct sent_file){file, .fd = -1};
        bytes += file->entry.length;
    }
    if (count)
        remove_batch(removal, batch, count);
}

/* One whose times have moved is a new version, which the watch sends first. */
void remove_sent_again(struct removal *removal, struct deque *failures)
{
    struct deque unchanged = {0};
    for (size_t i = 0; i < failures->count; i++) {
        struct local_file *file = deque_at(failures, i);
        struct stat status;
        if (named_path_stat(file->at, &status) != 0 || local_file_is_unchanged(file, &status))
            must_push(&unchanged, file);
    }
    remove_sent(removal, &unchanged);
    deque_clear(&unchanged, NULL);
    deque_clear(failures, local_file_free);
}
