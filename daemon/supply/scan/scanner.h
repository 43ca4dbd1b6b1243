/*
 * Finds the files to send, by one walk or by watching. It works in scans: begin, take as many files
 * as are wanted, end. One thread at a time; the files that it gives are the caller's.
 */
#ifndef DAEMON_SUPPLY_SCAN_SCANNER_H
#define DAEMON_SUPPLY_SCAN_SCANNER_H

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/scan/roots.h"

struct scanner;

/* Logs why it returns NULL. */
struct scanner *scanner_new(const struct settings *settings);
void scanner_free(struct scanner *scanner);

/* Readable when something has happened under a watched path; or -1. From any thread. */
int scanner_descriptor(const struct scanner *scanner);

/* `roots` are to be watched in place of the earlier ones, or NULL. The local_files in `retries` are
 * to come again, as they are now. */
void scanner_begin(struct scanner *scanner, const struct roots *roots, const struct deque *retries);

/* The next file, which stays the scanner's until it is taken; NULL if none is ready. */
const struct local_file *scanner_peek(struct scanner *scanner);
struct local_file *scanner_take(struct scanner *scanner);

/* Returns the time until there is more, unless the descriptor says so sooner: NEVER after a walk's
 * last file. The empty list `gone` gets a local_file for each name that has left a watched path. */
uint64_t scanner_end(struct scanner *scanner, struct deque *gone);

#endif
