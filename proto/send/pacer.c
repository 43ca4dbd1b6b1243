#include "proto/send/pacer.h"

#include <math.h>

#include "proto/base.h"

/* Waking more often would cost processor time and smooth nothing that a switch could feel. */
#define QUANTUM MILLISECOND
#define MAX_BURST (3 * MILLISECOND)
#define MAX_MEMORY (100 * MILLISECOND)
#define CATCH_UP 1.25

void pacer_init(struct pacer *pacer, uint64_t now)
{
    *pacer = (struct pacer){.due = (double)now, .resting = true};
}

bool pacer_allows(const struct pacer *pacer, uint64_t now)
{
    return (double)now >= pacer->due && (double)now >= pacer->peak_due;
}

void pacer_spend(struct pacer *pacer, uint64_t now, size_t bytes, uint64_t rate, bool adaptive)
{
    double duration = (double)bytes * 8 * SECOND / (double)rate;
    uint64_t longest = adaptive ? MAX_BURST : MAX_MEMORY;
    pacer->idle = pacer_idle_time(pacer, now);
    double memory = (double)(pacer->resting ? QUANTUM : longest);
    pacer->due = fmax(pacer->due, (double)now - memory) + duration;
    pacer->peak_due = fmax(pacer->peak_due, (double)now - MAX_BURST) + duration / CATCH_UP;
    pacer->last_sent = now;
    pacer->resting = false;
}

void pacer_rest(struct pacer *pacer)
{
    pacer->resting = true;
}

uint64_t pacer_idle_time(const struct pacer *pacer, uint64_t now)
{
    uint64_t since = max64((uint64_t)pacer->due, pacer->last_sent);
    return pacer->idle + (pacer->resting ? now - min64(since, now) : 0);
}

uint64_t pacer_deadline(const struct pacer *pacer)
{
    uint64_t due = (uint64_t)ceil(fmax(pacer->due, pacer->peak_due));
    return due <= pacer->last_sent ? due : max64(due, pacer->last_sent + QUANTUM);
}
