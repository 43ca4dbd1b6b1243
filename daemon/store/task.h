/* A request to the disk thread on behalf of one file, with what it takes and gives. */
#ifndef DAEMON_STORE_TASK_H
#define DAEMON_STORE_TASK_H

#include "daemon/store/file.h"

struct task {
    struct disk_request request;
    void (*answer)(struct task *task); /* unless nobody listens */
    struct file *file;
    uint32_t block;
    uint32_t esi;
    struct placement *symbols;
    size_t count;
    uint32_t lacking;
    bool agrees;
    uint8_t bytes[];
};

static inline struct task *task_of(struct disk_request *request)
{
    return (struct task *)request;
}

/* The caller fills in the task before the loop goes on. Without memory, the file fails. */
struct task *task_submit(struct file *file, enum outcome (*run)(struct disk_request *),
                         void (*answer)(struct task *), size_t bytes);

/* The request's done(), for one that wraps it. */
void task_done(struct disk_request *request);

#endif
