/* Names: between paths and Content-Location URIs, and which of them a receiver may write. */
#ifndef PROTO_LOCATION_H
#define PROTO_LOCATION_H

#include <stdbool.h>
#include <stddef.h>

#define STAGING_DIRECTORY ".freshet"

struct path_limits {
    size_t max_length;
    size_t max_depth;
};

/* The path with every byte but slashes and unreserved ones percent-encoded. The caller frees it. */
char *location_escape(const char *path);

/* The reverse, on the terms of location_to_path(). */
char *location_unescape(const char *text, const char **fault);

/* The path of a URI, percent-decoded once, without scheme, authority and leading slash. The caller
 * frees it. An encoded NUL is left as it is, and sets *fault. NULL for want of memory. */
char *location_to_path(const char *uri, const char **fault);

/* Why a receiver must refuse this path, naming the setting if it is a limit; or NULL. A path that
 * passes is relative, has no empty, "." or ".." part, and stays out of the staging directory. */
const char *path_fault(const char *path, const struct path_limits *limits);

/* Why a link at this path may not have this target, or NULL. A target that passes is relative, has
 * ".." only at its start, does not climb out of the receive directory, and does not name the
 * staging directory. */
const char *link_fault(const char *path, const char *target);

#endif
