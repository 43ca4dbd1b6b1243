/*
 * Which of the files that are set aside for removal have been delivered. Setting a file aside moves
 * its change time, so if a crash left it there and it were sent again, receivers would take it for
 * a new version. With a receipt, its removal is finished instead.
 *
 * The receipts are a file beside them: the line "freshet-removing 1", then a line for each with a
 * hash of its name, attributes and content. It is only ever searched for such a line. It is not
 * synced, and no failure matters: without a receipt, a file is put back.
 */
#ifndef DAEMON_SUPPLY_REMOVE_RECEIPTS_H
#define DAEMON_SUPPLY_REMOVE_RECEIPTS_H

#include "daemon/supply/remove/sent_file.h"

/* The one name that no file which is set aside can have. */
#define RECEIPTS_FILE ".freshet-removing"

enum {
    MAX_RECEIPTS = 128
};

/* For those of the files that have no error. */
void receipts_write(int directory, const struct sent_file *files, size_t count);

/* Whether the file at this path has a receipt in the open directory, and no writer. It is read. */
bool receipts_cover(int directory, const char *path);

void receipts_discard(int directory);

#endif
