/* Text for people: names made harmless, and quantities in the units that the settings take. */
#ifndef DAEMON_PHRASE_H
#define DAEMON_PHRASE_H

#include <stddef.h>
#include <stdint.h>

/* Copies as many whole characters as fit. Control characters, those that reorder a line and bytes
 * that are not UTF-8 become \xNN. Returns the length. */
size_t phrase_escape(char *out, size_t room, const char *raw);

/* Returned by value, so that `phrase_size(n).text` can be an argument to printf(). */
struct phrase {
    char text[64];
};

struct phrase phrase_size(uint64_t bytes);
struct phrase phrase_rate(uint64_t bits_per_second);
struct phrase phrase_duration(uint64_t microseconds);

/* "1 file", "2 files". */
struct phrase phrase_count(uint64_t count, const char *noun);

#endif
