/* Memory for the supply. A want of it ends the process. */
#ifndef DAEMON_SUPPLY_UTIL_MEMORY_H
#define DAEMON_SUPPLY_UTIL_MEMORY_H

#include "proto/deque.h"

/* Returns what an allocator returned, unless that is NULL. */
__attribute__((returns_nonnull)) void *must_have(void *allocated);

/* Zeroed. */
__attribute__((returns_nonnull)) void *must_allocate(size_t size);

__attribute__((returns_nonnull)) char *must_copy(const char *text);
void must_push(struct deque *list, void *item);

/* The two with one slash between them. The caller frees the result. */
__attribute__((returns_nonnull)) char *join_path(const char *directory, const char *name);

/* All but the last name, or "." if there is no more. The caller frees the result. */
__attribute__((returns_nonnull)) char *parent_path(const char *path);

#endif
