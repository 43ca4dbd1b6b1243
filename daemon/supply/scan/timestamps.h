/*
 * What a file's times can prove. They advance in ticks, so two versions that are written within one
 * tick look alike: git calls such a file "racily clean". Whatever is written after the tick shows.
 */
#ifndef DAEMON_SUPPLY_SCAN_TIMESTAMPS_H
#define DAEMON_SUPPLY_SCAN_TIMESTAMPS_H

#include "daemon/supply/scan/local_file.h"

/* The kernel's coarse clock and exFAT count in steps of up to 10 ms, and Windows in 16 ms. */
#define TIMESTAMPS_FINE_TICK (20 * MILLISECOND)

/* No file server's clock is further from this host's. */
#define TIMESTAMPS_MAX_SKEW (24 * 3600 * SECOND)

/* The longest that the tick of this version can last. */
uint64_t timestamps_tick(const struct file_version *version);

/* The time until that tick has been over for `margin`, if this host's clock has set the times. */
uint64_t timestamps_delay(const struct file_version *version, uint64_t margin);

/* The time until the second of the modification time is over. A bundle has nothing finer. */
uint64_t timestamps_delay_for_bundle(const struct file_version *version);

/* Whether the file was created in an earlier tick, and last written in that of its change time.
 * False where the file system keeps no birth time. */
bool timestamps_show_long_write(const char *path, const struct file_version *version);

/* Of the file system that has the open file: whether this host's clock sets the times, and whether
 * every write moves the change time, also one through a mapping that is made from now on. */
bool timestamps_are_local(int fd);
bool timestamps_show_all_writes(int fd);

/* For any thread but the event loop's. */
void timestamps_wait(uint64_t delay);

#endif
