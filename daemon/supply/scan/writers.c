#include "daemon/supply/scan/writers.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>

#include "daemon/supply/util/memory.h"

/* Not in older headers, or in none. */
#define MAGIC_OF_CEPH 0x00c36400
#define MAGIC_OF_FUSE 0x65735546
#define MAGIC_OF_GFS2 0x01161970
#define MAGIC_OF_GPFS 0x47504653
#define MAGIC_OF_LUSTRE 0x0bd00bd0
#define MAGIC_OF_VBOXSF 0x786f4256
#define MAGIC_OF_CIFS 0xff534d42
#define MAGIC_OF_SMB2 0xfe534d42

/* These refuse a lease whenever the server has not delegated the file. */
static bool needs_delegation(uint32_t type)
{
    return type == NFS_SUPER_MAGIC || type == MAGIC_OF_CIFS || type == MAGIC_OF_SMB2;
}

bool writers_may_be_remote(int fd)
{
    static const uint32_t others[] = {
        MAGIC_OF_FUSE,   V9FS_MAGIC,    MAGIC_OF_CEPH, OCFS2_SUPER_MAGIC, MAGIC_OF_GFS2,
        MAGIC_OF_LUSTRE, MAGIC_OF_GPFS, AFS_FS_MAGIC,  AFS_SUPER_MAGIC,   MAGIC_OF_VBOXSF,
    };
    uint32_t type = file_system_of(fd);
    for (size_t i = 0; i < sizeof others / sizeof *others; i++)
        if (type == others[i])
            return true;
    return needs_delegation(type);
}

enum lease lease_take(int fd)
{
    /* A writer that comes raises a signal, and the usual SIGIO would be fatal. */
    if (fcntl(fd, F_SETSIG, SIGURG) == 0 && fcntl(fd, F_SETLEASE, F_RDLCK) == 0)
        return LEASE_HELD;
    return errno == EAGAIN && !needs_delegation(file_system_of(fd)) ? LEASE_REFUSED
                                                                    : LEASE_UNAVAILABLE;
}

bool lease_is_broken(int fd)
{
    return fcntl(fd, F_GETLEASE) != F_RDLCK;
}

struct written_inode {
    uint64_t device;
    uint64_t inode;
};

static void note(struct visible_writers *writers, uint64_t device, uint64_t inode)
{
    struct written_inode *written = must_allocate(sizeof *written);
    *written = (struct written_inode){device, inode};
    must_push(&writers->inodes, written);
}

/* Each link has the permissions that its file was opened with. */
static void read_descriptors(struct visible_writers *writers, const char *path)
{
    DIR *directory = opendir(path);
    if (!directory)
        return;
    for (const struct dirent *item; (item = readdir(directory));) {
        struct stat link;
        struct statx file;
        if (fstatat(dirfd(directory), item->d_name, &link, AT_SYMLINK_NOFOLLOW) == 0 &&
            S_ISLNK(link.st_mode) && link.st_mode & S_IWUSR &&
            statx(dirfd(directory), item->d_name, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO,
                  &file) == 0 &&
            S_ISREG(file.stx_mode))
            note(writers, makedev(file.stx_dev_major, file.stx_dev_minor), file.stx_ino);
    }
    closedir(directory);
}

/* A line begins "start-end rw-s offset major:minor inode". */
static void read_mappings(struct visible_writers *writers, const char *path)
{
    FILE *maps = fopen(path, "re");
    if (!maps)
        return;
    char *line = NULL;
    for (size_t room = 0; getline(&line, &room, maps) > 0;) {
        char *at = strchr(line, ' ');
        if (!at || strlen(at) < 6 || at[2] != 'w' || at[4] != 's' || !(at = strchr(at + 6, ' ')))
            continue;
        unsigned major = (unsigned)strtoul(at, &at, 16);
        unsigned minor = (unsigned)strtoul(at + (*at == ':'), &at, 16);
        note(writers, makedev(major, minor), strtoull(at, NULL, 10));
    }
    free(line);
    fclose(maps);
}

static void read_processes(struct visible_writers *writers)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return;
    for (const struct dirent *item; (item = readdir(processes));) {
        if (!isdigit((unsigned char)item->d_name[0]))
            continue;
        char path[32];
        snprintf(path, sizeof path, "/proc/%.16s/fd", item->d_name);
        read_descriptors(writers, path);
        snprintf(path, sizeof path, "/proc/%.16s/maps", item->d_name);
        read_mappings(writers, path);
    }
    closedir(processes);
}

bool visible_writers_have(struct visible_writers *writers, const struct file_version *version)
{
    if (!writers->known)
        read_processes(writers);
    writers->known = true;
    for (size_t i = 0; i < writers->inodes.count; i++) {
        const struct written_inode *written = deque_at(&writers->inodes, i);
        if (written->device == version->device && written->inode == version->inode)
            return true;
    }
    return false;
}

void visible_writers_clear(struct visible_writers *writers)
{
    deque_clear(&writers->inodes, free);
    writers->known = false;
}
