#include "daemon/supply/util/memory.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/log.h"

void *must_have(void *allocated)
{
    if (allocated)
        return allocated;
    log_line(SEVERITY_ERROR, "out of memory");
    _Exit(EXIT_FAILURE);
}

void *must_allocate(size_t size)
{
    return must_have(calloc(1, size));
}

char *must_copy(const char *text)
{
    return must_have(strdup(text));
}

void must_push(struct deque *list, void *item)
{
    must_have(deque_push(list, item) ? item : NULL);
}

char *join_path(const char *directory, const char *name)
{
    size_t length = strlen(directory);
    size_t size = length + strlen(name) + 2;
    char *path = must_allocate(size);
    snprintf(path, size, "%s%s%s", directory, length && directory[length - 1] == '/' ? "" : "/",
             name);
    return path;
}

char *parent_path(const char *path)
{
    const char *slash = strrchr(path, '/');
    if (!slash)
        return must_copy(".");
    return must_have(strndup(path, slash == path ? 1 : (size_t)(slash - path)));
}
