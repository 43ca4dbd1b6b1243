#include "daemon/supply/watch/sighting.h"

#include <fcntl.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/supply/scan/timestamps.h"

static bool may_hide_write(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    bool may_hide = fd >= 0 && !timestamps_show_all_writes(fd);
    io_close(&fd);
    return may_hide;
}

static enum change change_of_file(const struct sighting *sighting, const char *path,
                                  const struct stat *status, enum hint hint)
{
    struct file_version before = sighting->version;
    struct file_version now = file_version_of(status);
    bool same_change_time = io_same_time(before.changed, now.changed);
    bool same_mode = sighting->mode == status->st_mode;

    /* FAT and FUSE make up another inode number for a file that has left the cache. */
    if (same_change_time && hint != HINT_COMPLETED)
        before.inode = now.inode;
    if (file_version_equal(&before, &now) && same_mode) {
        bool was_closed = hint == HINT_COMPLETED && S_ISREG(status->st_mode);
        return was_closed && (!same_change_time || may_hide_write(path)) ? CHANGE_UNSEEN
                                                                         : CHANGE_NONE;
    }
    if (hint == HINT_COMPLETED || !file_version_same_inode(&before, &now) ||
        before.size != now.size)
        return CHANGE_OF_CONTENT;
    if (io_same_time(before.modified, now.modified))
        return same_mode ? CHANGE_OF_INODE : CHANGE_OF_ATTRIBUTES;
    bool was_set = hint == HINT_TOUCHED && !io_same_time(now.modified, now.changed);
    return was_set ? CHANGE_OF_ATTRIBUTES : CHANGE_OF_CONTENT;
}

/* The times of a directory, a FIFO or a device move as it is used. */
static enum change change_of(const struct sighting *sighting, const char *path,
                             const struct stat *status, enum hint hint)
{
    if ((sighting->mode & S_IFMT) != (status->st_mode & S_IFMT))
        return CHANGE_OF_CONTENT;
    if (S_ISREG(status->st_mode) || S_ISLNK(status->st_mode))
        return change_of_file(sighting, path, status, hint);
    return S_ISDIR(status->st_mode) && sighting->mode != status->st_mode ? CHANGE_OF_ATTRIBUTES
                                                                         : CHANGE_NONE;
}

/* Receivers compare the content too. So a file that may well be the same keeps its number, and is
 * not handed over again unless it differs. */
enum change sighting_update(struct sighting *sighting, const char *path, const struct stat *status,
                            enum hint hint)
{
    enum change change = change_of(sighting, path, status, hint);
    sighting->version = file_version_of(status);
    sighting->mode = status->st_mode;
    if (change == CHANGE_OF_ATTRIBUTES || change == CHANGE_OF_CONTENT)
        sighting->number = 0;
    if (change == CHANGE_UNSEEN && sighting->number)
        sighting_note_rewrite(sighting);
    else if (change != CHANGE_NONE)
        sighting->rewrite = 0;
    return change;
}

void sighting_note_rewrite(struct sighting *sighting)
{
    sighting->rewrite = clock_read(CLOCK_REALTIME);
}

struct local_file *sighting_describe(struct sighting *sighting, struct named_path at,
                                     const struct stat *status)
{
    if (!sighting->number)
        sighting->number = file_version_number(&sighting->version);
    struct local_file *file = local_file_from_status(at, status);
    file->entry.version = sighting->number;
    file->rewrite = sighting->rewrite;
    return file;
}
