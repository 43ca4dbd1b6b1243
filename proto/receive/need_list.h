/* The needs of one report, while the modules that lack something add them. */
#ifndef PROTO_RECEIVE_NEED_LIST_H
#define PROTO_RECEIVE_NEED_LIST_H

#include "proto/base.h"
#include "proto/feedback.h"

enum {
    NEED_LIST_MAX_BLOCKS = 4096
};

struct need_list {
    struct writer *writer;
    uint32_t blocks; /* that it asks for so far */
};

/* False if the list is full. */
static inline bool need_list_add(struct need_list *list, struct need need)
{
    if (list->writer->room - list->writer->size < NEED_SIZE || list->blocks >= NEED_LIST_MAX_BLOCKS)
        return false;
    need_write(list->writer, &need);
    list->blocks += need.blocks;
    return true;
}

/* What does not fit one need is asked for by a later report. */
static inline uint16_t need_count(uint64_t count)
{
    return (uint16_t)min64(count, NEED_MAX_COUNT);
}

#endif
