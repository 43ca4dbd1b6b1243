/* From the attributes of one element of an FDT instance to what they describe. */
#ifndef PROTO_FDT_ELEMENT_H
#define PROTO_FDT_ELEMENT_H

#include "proto/fdt.h"
#include "proto/fdt_schema.h"

struct element {
    const char *values[FDT_ATTRIBUTES]; /* NULL where there is none */
    const char *fault;                  /* the first that was found */
};

/* Both fail only for want of memory. The entry comes with its kind, and is otherwise zero. */
bool element_to_instance(struct element *element, struct fdt *fdt);
bool element_to_entry(struct element *element, struct entry *entry,
                      const struct path_limits *limits);

#endif
