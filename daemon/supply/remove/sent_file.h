/*
 * Makes sure that a file is still the version that was delivered, and that it has no writer. It
 * holds a lease where it can, so that a writer who comes later has to wait, and is noticed.
 *
 * The functions return a file error, and wait for the disk.
 */
#ifndef DAEMON_SUPPLY_REMOVE_SENT_FILE_H
#define DAEMON_SUPPLY_REMOVE_SENT_FILE_H

#include "daemon/supply/scan/writers.h"

/* It is handed from step to step. Start it with the file, and -1 for the descriptor. */
struct sent_file {
    const struct local_file *file;
    int fd;    /* of a regular file */
    int error; /* the first that any step has met: the later ones pass it over */
    bool moved;
    char *copy; /* the path of its durable copy, if it has one; freed with the file */

    /* These are sent_file.c's to write. */
    char *link; /* the target, if the path is a symbolic link, even one that was followed */
    bool leased;
    bool times_suffice;
};

/* `is_complete` says that a watch has seen to that. Otherwise a file that cannot be leased must
 * have been left alone for a while, and this waits until it has. */
int sent_file_open(struct sent_file *sent, struct visible_writers *writers, bool is_complete);
void sent_file_close(struct sent_file *sent);

/* Compares the content with the digest that was sent, unless the times prove as much. Also writes
 * it to `copy`, unless that is -1. */
int sent_file_verify(const struct sent_file *sent, int copy);

/* Just before a rename. A newer file that was taken by mistake is put back, but has then lost its
 * change time and its place in the order. */
int sent_file_check_path(const struct sent_file *sent);

/* After a rename: whether it was this file that went there, and no writer has come meanwhile. */
int sent_file_confirm(const struct sent_file *sent, struct visible_writers *writers, int directory,
                      const char *name);

#endif
