/*
 * unlink() takes whatever has the name at that moment, and cannot be undone. So a file is first
 * renamed into a directory beside it, where no writer finds it, and is checked once more there.
 * Whatever a crash leaves in that directory is put back by the next sender that removes files,
 * unless the manifest lists it.
 *
 * The functions return 0 or an errno value, and wait for the disk.
 */
#ifndef DAEMON_SUPPLY_REMOVE_ASIDE_H
#define DAEMON_SUPPLY_REMOVE_ASIDE_H

#define ASIDE_DIRECTORY ".freshet-removing"

struct aside {
    char *path;
    int fd; /* for the files in it, which keep their names; it holds the lock */
};

/* For the files of this directory. Close it even after a failure. */
int aside_open(struct aside *aside, const char *directory);
void aside_close(struct aside *aside);

int aside_take(const struct aside *aside, const char *path);

/* Returns a file to its path, from here or anywhere else. If another has the path by now, it
 * becomes `path.~1~` or the like. Logs that, and a failure. */
void aside_put_back(int directory, const char *name, const char *path);

/* Makes that durable, before the directory that the file came from is removed. Logs a failure. */
void aside_sync_return(const char *path);

/* Deals with what was left in this directory's, unless a sender is at work there. */
void aside_recover(const char *directory);

#endif
