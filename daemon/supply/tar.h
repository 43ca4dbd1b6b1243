/* Writes a GNU tar archive into memory, without padding. It fails in a build without bundles. */
#ifndef DAEMON_SUPPLY_TAR_H
#define DAEMON_SUPPLY_TAR_H

#include "proto/entry.h"

struct archive;

/* Comes first. Logs why libarchive cannot be loaded. */
bool tar_load(void);

/* *used follows the archive's size. NULL on failure. */
struct archive *tar_begin(uint8_t *buffer, size_t room, size_t *used);
bool tar_add(struct archive *archive, const struct entry *entry, const uint8_t *content);

/* Frees the archive, whatever it returns. */
bool tar_end(struct archive *archive);

#endif
