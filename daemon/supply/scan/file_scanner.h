/*
 * Finds the files to send, by watching or by one walk: in sorted order, and a directory before its
 * contents. It works in scans: begin, take as many files as are wanted, end. What cannot be read
 * comes as a file with an error. One thread at a time; the files that it gives are the caller's.
 */
#ifndef DAEMON_SUPPLY_SCAN_FILE_SCANNER_H
#define DAEMON_SUPPLY_SCAN_FILE_SCANNER_H

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/scan/roots.h"

struct file_scanner;

/* Logs why it returns NULL. */
struct file_scanner *file_scanner_new(const struct settings *settings);
void file_scanner_free(struct file_scanner *scanner);

/* Readable when something has happened under a watched path; or -1. From any thread. */
int file_scanner_descriptor(const struct file_scanner *scanner);

/* `roots` are to be watched in place of the earlier ones, or NULL. The local_files in `retries` are
 * to come again, as they are now. */
void file_scanner_begin(struct file_scanner *scanner, const struct roots *roots,
                        const struct deque *retries);

/* The next file, which stays the scanner's until it is taken; NULL if none is ready. */
const struct local_file *file_scanner_peek(struct file_scanner *scanner);
struct local_file *file_scanner_take(struct file_scanner *scanner);

/* Returns the time until there is more, unless the descriptor says so sooner: NEVER after a walk's
 * last file. The empty list `gone` gets a local_file for each name that has left a watched path. */
uint64_t file_scanner_end(struct file_scanner *scanner, struct deque *gone);

#endif
