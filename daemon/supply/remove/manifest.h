/*
 * Which of the files that are set aside for removal have been delivered. Setting a file aside moves
 * its change time, so if a crash left it there and it were sent again, receivers would take it for
 * a new version. If the manifest lists it, its removal is finished instead.
 *
 * The manifest is a file beside them: the line "freshet-removing 1", then a line for each with a
 * hash of its name, attributes and content. It is only ever searched for such a line. It is not
 * synced, and no failure matters: a file that it does not list is put back.
 */
#ifndef DAEMON_SUPPLY_REMOVE_MANIFEST_H
#define DAEMON_SUPPLY_REMOVE_MANIFEST_H

#include "daemon/supply/remove/sent_file.h"

/* The one name that no file which is set aside can have. */
#define MANIFEST_FILE ".freshet-removing"

enum {
    MAX_MANIFEST_FILES = 128
};

/* For those of the files that have no error. */
void manifest_write(int directory, const struct sent_file *files, size_t count);

/* Whether the file at this path is in that directory's manifest, and has no writer. It is read. */
bool manifest_lists(int directory, const char *path);

void manifest_discard(int directory);

#endif
