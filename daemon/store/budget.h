/* The memory that open files take, beside the queue of writes. Any thread may use it. */
#ifndef DAEMON_STORE_BUDGET_H
#define DAEMON_STORE_BUDGET_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct budget {
    uint64_t limit;
    _Atomic uint64_t used;
};

static inline void budget_give(struct budget *budget, uint64_t size)
{
    budget->used -= size;
}

/* Content, which can go to disk instead, leaves half of the budget to what cannot. */
static inline bool budget_take(struct budget *budget, uint64_t size, bool is_content)
{
    uint64_t used = atomic_fetch_add(&budget->used, size) + size;
    if (used <= (is_content ? budget->limit / 2 : budget->limit))
        return true;
    budget_give(budget, size);
    return false;
}

#endif
