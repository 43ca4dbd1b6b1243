#include "daemon/supply/scan/timestamps.h"

#include <fcntl.h>
#include <linux/magic.h>

#include "daemon/clock.h"
#include "daemon/io.h"

uint64_t timestamps_tick(const struct file_version *version)
{
    if (version->changed.tv_nsec)
        return TIMESTAMPS_FINE_TICK;
    /* FAT has only the even seconds. */
    return (version->changed.tv_sec % 2 ? SECOND : 2 * SECOND) + TIMESTAMPS_FINE_TICK;
}

/* A time far in the future is as good as one long past: the clock was set back. */
static uint64_t time_until(struct timespec start, uint64_t duration)
{
    uint64_t now = clock_read(CLOCK_REALTIME_COARSE);
    uint64_t begin = clock_microseconds(start);
    if (start.tv_sec < 0 || begin > now + duration)
        return 0;
    return max64(begin + duration, now) - now;
}

uint64_t timestamps_delay(const struct file_version *version, uint64_t margin)
{
    return time_until(version->changed, timestamps_tick(version) + margin);
}

uint64_t timestamps_delay_for_bundle(const struct file_version *version)
{
    return time_until((struct timespec){.tv_sec = version->modified.tv_sec},
                      SECOND + TIMESTAMPS_FINE_TICK);
}

bool timestamps_show_long_write(const char *path, const struct file_version *version)
{
    struct statx status;
    if (!io_same_time(version->modified, version->changed) ||
        statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_BTIME, &status) != 0 ||
        !(status.stx_mask & STATX_BTIME))
        return false;
    struct timespec born = {status.stx_btime.tv_sec, status.stx_btime.tv_nsec};
    return !io_same_time(born, version->changed);
}

static bool shows_all_writes(uint32_t type)
{
    return type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
           type == F2FS_SUPER_MAGIC;
}

bool timestamps_are_local(int fd)
{
    uint32_t type = file_system_of(fd);
    return shows_all_writes(type) || type == TMPFS_MAGIC || type == OVERLAYFS_SUPER_MAGIC ||
           type == MSDOS_SUPER_MAGIC;
}

/* tmpfs misses a write to a mapped page that was read first. FAT and SFTP have no change time. */
bool timestamps_show_all_writes(int fd)
{
    return shows_all_writes(file_system_of(fd));
}

void timestamps_wait(uint64_t delay)
{
    if (delay)
        nanosleep(&(struct timespec){(time_t)(delay / SECOND), (long)(delay % SECOND) * 1000},
                  NULL);
}
