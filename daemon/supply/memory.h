/* Memory for the supply. Only a large buffer can be refused; any other want ends the process. */
#ifndef DAEMON_SUPPLY_MEMORY_H
#define DAEMON_SUPPLY_MEMORY_H

#include <stddef.h>
#include <stdint.h>

/* Returns what an allocator returned, unless that is NULL. */
__attribute__((returns_nonnull)) void *must_have(void *allocated);

/* Zeroed. */
__attribute__((returns_nonnull)) void *must_allocate(size_t size);

/* The two with one slash between them. The caller frees the result. */
__attribute__((returns_nonnull)) char *join_path(const char *directory, const char *name);

/* Backed by huge pages where it is large enough, since page faults would cost more than the work.
 * NULL for want of memory. */
uint8_t *large_buffer_new(size_t size);

#endif
