/* An instance of the File Delivery Table (RFC 6726, section 3.4.2), to and from XML. */
#ifndef PROTO_FDT_H
#define PROTO_FDT_H

#include "proto/deque.h"
#include "proto/entry.h"
#include "proto/location.h"

#define MAX_OUTAGE (3600 * SECOND)

/* Whether a sender ends by itself. Release 1.0 does not say, and sends no list either. */
enum run_kind {
    RUN_UNSTATED,
    RUN_FINITE,
    RUN_ENDLESS,
};

/* A row in the list of what was sent lately. The files of a bundle have one each. */
struct sent_object {
    struct interval tois;
    char *path;
    uint64_t files; /* that it stands for */
    bool withdrawn;
    enum cause cause;
};

struct fdt {
    struct entry *entries; /* in the order of their TOIs, if freshet wrote them */
    size_t count;
    uint32_t expires; /* NTP seconds; a receiver ignores it, since clocks differ */
    bool complete;

    /* A freshet sender numbers its objects without gaps from `first_toi`, which is never 0. Once it
     * knows where the numbers stop, `end_toi` is one past the last. */
    uint64_t first_toi;
    uint64_t end_toi;

    enum run_kind run;
    uint64_t outage;  /* the longest cut that the session is made to survive, or 0 */
    uint64_t skipped; /* entries of kinds that are not sent, once the end is known */
    struct sent_object *sent;
    size_t sent_count;

    char *matrix; /* the text of the parity-check matrix, for the scheme "matrix" */
};

struct fdt_limits {
    size_t max_depth; /* of XML elements */
    size_t max_entries;
    struct path_limits path;
};

/* Returns NULL, or why the whole instance is refused. A bad entry only has its `fault` set.
 * fdt_clear() follows in either case. */
const char *fdt_read(struct fdt *fdt, struct span xml, const struct fdt_limits *limits);
void fdt_clear(struct fdt *fdt);

/* NULL for want of memory. The caller frees the text. */
uint8_t *fdt_write(const struct fdt *fdt, size_t *size);

#endif
