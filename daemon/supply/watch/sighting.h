/* A watched name as it was last seen, and what makes a new version of it. */
#ifndef DAEMON_SUPPLY_WATCH_SIGHTING_H
#define DAEMON_SUPPLY_WATCH_SIGHTING_H

#include "daemon/supply/scan/local_file.h"

/* It starts as zeros, and is sighting.c's to write. */
struct sighting {
    struct file_version version;
    mode_t mode;      /* 0 if it was never seen */
    uint64_t number;  /* the entry's version, once it was described with this content; or 0 */
    uint64_t rewrite; /* as in struct local_file */
};

enum change {
    CHANGE_NONE,
    CHANGE_OF_INODE,      /* only its change time: a link may have come and gone, or a label */
    CHANGE_OF_ATTRIBUTES, /* its mode or its time was set */
    CHANGE_OF_CONTENT,
    CHANGE_UNSEEN, /* a writer has closed it, and the times need not show a write */
};

/* What inotify has told of the name since it was last seen. */
enum hint {
    HINT_NONE,
    HINT_TOUCHED,
    HINT_COMPLETED, /* it was created, closed after writing, or moved in */
};

/* Takes in what stat() says now. A directory changes only with its mode. */
enum change sighting_update(struct sighting *sighting, const char *path, const struct stat *status,
                            enum hint hint);

/* Its content has turned out to differ, or may, although the times are the same. */
void sighting_note_rewrite(struct sighting *sighting);

/* For the status that it was last updated with. The entry has its version. */
struct local_file *sighting_describe(struct sighting *sighting, struct named_path at,
                                     const struct stat *status);

#endif
