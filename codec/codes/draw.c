#include "codec/codes/draw.h"

#include <assert.h>

/* Drawing again costs count^2 steps and scanning costs `limit`; they meet about here. */
enum {
    MAX_BY_REDRAWING = 64
};

static void redraw_repeats(struct draw *draw, uint32_t limit, uint32_t count, uint32_t *values)
{
    for (uint32_t taken = 0; taken < count;) {
        values[taken] = draw_below(draw, limit);
        uint32_t first = 0;
        while (values[first] != values[taken])
            first++;
        taken += first == taken;
    }
}

static void scan(struct draw *draw, uint32_t limit, uint32_t count, uint32_t *values)
{
    for (uint32_t value = 0, taken = 0; taken < count; value++) {
        values[taken] = value;
        taken += draw_below(draw, limit - value) < count - taken;
    }
}

void draw_distinct(struct draw *draw, uint32_t limit, uint32_t count, uint32_t *values)
{
    assert(count <= limit);
    if (count <= MAX_BY_REDRAWING)
        redraw_repeats(draw, limit, count, values);
    else
        scan(draw, limit, count, values);
}

/* The weight of every code lies in its first entries, so a search from the front is quickest. */
uint32_t draw_weighted(struct draw *draw, const uint32_t *sums, uint32_t count)
{
    uint32_t value = draw_below(draw, sums[count - 1]);
    uint32_t index = 0;
    while (value >= sums[index])
        index++;
    return index;
}

uint32_t draw_esi_count(const struct freshet_code *code, uint32_t k)
{
    (void)code, (void)k;
    return DRAW_ESI_COUNT;
}
