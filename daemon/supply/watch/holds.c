#include "daemon/supply/watch/holds.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/util/heap.h"
#include "daemon/supply/util/memory.h"

/* Most uploads are over sooner. */
#define LASTING (30 * SECOND)

struct hold {
    struct heap_item timer;
    uint64_t due;
    TAILQ_ENTRY(hold) by_age;
    uint64_t began;
    void *file;
    struct hold_reason reason;
};

struct holds {
    char *(*path_of)(const void *file);
    struct heap timers;
    TAILQ_HEAD(, hold) by_age;
    struct hold *first_recent; /* those before it have lasted; or NULL if all have */
    size_t count;
};

static bool is_due_sooner(const struct heap_item *a, const struct heap_item *b)
{
    return ((const struct hold *)a)->due < ((const struct hold *)b)->due;
}

struct holds *holds_new(char *(*path_of)(const void *file))
{
    struct holds *holds = must_allocate(sizeof *holds);
    holds->path_of = path_of;
    holds->timers.precedes = is_due_sooner;
    TAILQ_INIT(&holds->by_age);
    return holds;
}

void holds_free(struct holds *holds)
{
    assert(!holds->count);
    free(holds);
}

void holds_put(struct holds *holds, struct hold **hold, void *file, struct hold_reason reason)
{
    if (!*hold) {
        *hold = must_allocate(sizeof **hold);
        **hold = (struct hold){.began = clock_now(), .file = file};
        TAILQ_INSERT_TAIL(&holds->by_age, *hold, by_age);
        holds->first_recent = holds->first_recent ? holds->first_recent : *hold;
        holds->count++;
    }
    (*hold)->reason = reason;
}

void holds_set_due(struct holds *holds, struct hold *hold, uint64_t due)
{
    if (!hold)
        return;
    heap_remove(&hold->timer);
    hold->due = due;
    if (due != NEVER)
        heap_put(&holds->timers, &hold->timer);
}

void holds_release(struct holds *holds, struct hold **hold)
{
    if (!*hold)
        return;
    heap_remove(&(*hold)->timer);
    if (holds->first_recent == *hold)
        holds->first_recent = TAILQ_NEXT(*hold, by_age);
    TAILQ_REMOVE(&holds->by_age, *hold, by_age);
    holds->count--;
    free(*hold);
    *hold = NULL;
}

uint64_t holds_due(const struct holds *holds)
{
    const struct hold *first = deque_at(&holds->timers.items, 0);
    return first ? first->due : NEVER;
}

void *holds_take_due(struct holds *holds, uint64_t now)
{
    struct hold *first = deque_at(&holds->timers.items, 0);
    if (!first || first->due > now)
        return NULL;
    heap_remove(&first->timer);
    return first->file;
}

/* Telling the user */

static struct held_file describe(const struct holds *holds, const void *file,
                                 struct hold_reason reason)
{
    struct held_file held = {.path = holds->path_of(file)};
    snprintf(held.reason, sizeof held.reason, "%s%s%s", reason.text, reason.error ? ": " : "",
             reason.error ? strerror(reason.error) : "");
    return held;
}

void holds_log_lasting(struct holds *holds)
{
    uint64_t now = clock_now();
    for (const struct hold *hold; (hold = holds->first_recent) && now - hold->began >= LASTING;) {
        holds->first_recent = TAILQ_NEXT(hold, by_age);
        if (hold->reason.is_logged)
            continue;
        struct held_file held = describe(holds, hold->file, hold->reason);
        log_file(SEVERITY_INFO, held.path, "held back: %s", held.reason);
        free(held.path);
    }
}

void holds_list(const struct holds *holds, struct held_files *held)
{
    held->count += holds->count;
    for (const struct hold *hold = TAILQ_FIRST(&holds->by_age);
         hold && held->listed < MAX_HELD_LISTED; hold = TAILQ_NEXT(hold, by_age))
        holds_list_other(holds, held, hold->file, hold->reason);
}

void holds_list_other(const struct holds *holds, struct held_files *held, const void *file,
                      struct hold_reason reason)
{
    if (held->listed < MAX_HELD_LISTED)
        held->files[held->listed++] = describe(holds, file, reason);
}

void held_files_clear(struct held_files *held)
{
    for (size_t i = 0; i < held->listed; i++)
        free(held->files[i].path);
    held->count = held->listed = 0;
}
