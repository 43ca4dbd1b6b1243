/* The store's own file operations, in the manner of daemon/io.h, and how it reports failure. */
#ifndef DAEMON_STORE_IO_H
#define DAEMON_STORE_IO_H

#include "daemon/io.h"
#include "daemon/log.h"
#include "proto/transfer.h"

/* What a step returns when nothing stands in the way. Any other outcome has been logged. */
#define OUTCOME_OK OUTCOME_PUBLISHED

/* Copies the start of one file to an offset in another. */
bool io_copy(int to, uint64_t offset, int from, uint64_t size);

/* Whether both files can be read and begin with the same bytes. */
bool io_same(int one, int other, uint64_t size);

/* Closes *fd if it is open, and leaves -1 there and errno as it was. */
void io_close(int *fd);

/* Logs "cannot ACTION" with errno, and tells whether a later try could do better. */
enum outcome io_failure(const char *path, const char *action);

PRINTF_LIKE(2) enum outcome io_refusal(const char *path, const char *format, ...);

#endif
