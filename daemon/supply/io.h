/* File operations that finish their job. They return 0 or an errno value. */
#ifndef DAEMON_SUPPLY_IO_H
#define DAEMON_SUPPLY_IO_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* ENODATA if the file ends first. */
int read_exactly(int fd, void *bytes, size_t size, uint64_t offset);
int write_exactly(int fd, const void *bytes, size_t size, uint64_t offset);

/* Makes the directories that lead to the path. */
int make_parents(const char *path, mode_t mode);

#endif
