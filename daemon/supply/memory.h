/* Memory for the supply. A want of it ends the process. */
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

#endif
