/*
 * Writes small files, directories and links into a GNU tar archive in memory, without padding: the
 * same files give the same bytes. One thread at a time.
 */
#ifndef DAEMON_SUPPLY_PACK_BUNDLER_H
#define DAEMON_SUPPLY_PACK_BUNDLER_H

#include "daemon/supply/scan/local_file.h"

struct bundler;

/* NULL in a build without bundles, or after logging why libarchive cannot be loaded. The
 * flag must outlive it. */
struct bundler *bundler_new(const atomic_bool *stopping);

/* Not between bundler_add() and bundler_finish(). */
void bundler_free(struct bundler *bundler);

bool bundler_suits(const struct local_file *file);
bool bundler_is_full(const struct bundler *bundler);

/* For a file that suits, unless it is full. Returns a file error, and has then added nothing. */
int bundler_add(struct bundler *bundler, const struct local_file *file);

/* The content of the file that was added last. */
const uint8_t *bundler_last_content(const struct bundler *bundler);

/* Ends the archive. Its bytes are good until the next bundler_add(). There are none if nothing was
 * added, or if libarchive has failed. */
struct span bundler_finish(struct bundler *bundler);

#endif
