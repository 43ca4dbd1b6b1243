#include "daemon/supply/watch/backlog.h"

#include <assert.h>
#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/util/memory.h"

/* The ties below this are for files that go first in their tick. */
#define INODE_TIES (UINT64_C(1) << 63)
#define MIN_SEGMENT (16 * KIB)

enum {
    /* Each window takes a listing of the whole backlog. So that the time stays in proportion, the
     * window of a vast one is this share of it. */
    MAX_WINDOWS = 32
};

struct backlog {
    struct heap lines[2]; /* by has_priority */
    size_t new_count[2];  /* of those, the ones that have had no turn */
    struct heap deferred;
    struct rank last_event;
    uint64_t turns;

    size_t least_window;
    size_t window;
    char *last_name; /* of the last place in the window; NULL while that is open */
    struct rank last_rank;
};

static int compare_ranks(struct rank a, struct rank b)
{
    if (a.completed != b.completed)
        return a.completed < b.completed ? -1 : 1;
    if (a.changed != b.changed)
        return a.changed < b.changed ? -1 : 1;
    return (a.tie > b.tie) - (a.tie < b.tie);
}

static bool precedes(const struct heap_item *one, const struct heap_item *other)
{
    const struct place *a = (const struct place *)one;
    const struct place *b = (const struct place *)other;
    int order = compare_ranks(a->rank, b->rank);
    return (order ? order : strverscmp(a->name, b->name)) < 0;
}

struct backlog *backlog_new(size_t window)
{
    struct backlog *backlog = must_allocate(sizeof *backlog);
    backlog->lines[0] = backlog->lines[1] = backlog->deferred = (struct heap){.precedes = precedes};
    backlog->least_window = backlog->window = window;
    return backlog;
}

void backlog_free(struct backlog *backlog)
{
    assert(!backlog_first(backlog, false) && !backlog_first(backlog, true));
    assert(!backlog->deferred.items.count);
    free(backlog->last_name);
    free(backlog);
}

/* Ranks */

/* Within a tick, file systems give out rising inode numbers. Those that keep whole seconds mostly
 * make theirs up, and the name is the better guess. */
static struct rank rank_of(const struct file_version *version)
{
    struct timespec time = version->changed;
    uint64_t changed = time.tv_sec > 0 ? (uint64_t)time.tv_sec * 1000000000 + time.tv_nsec : 1;
    return (struct rank){changed, changed, time.tv_nsec ? INODE_TIES | version->inode : 0};
}

static struct rank later(struct rank a, struct rank b)
{
    return compare_ranks(a, b) > 0 ? a : b;
}

void backlog_rank_by_time(struct backlog *backlog, struct place *place, const char *path,
                          const struct file_version *version, uint64_t floor)
{
    backlog_leave(backlog, place);
    struct rank rank = rank_of(version);
    rank.completed = max64(rank.completed, floor);

    /* A segment that ends in this tick goes first in it, since its playlist may be an older file,
     * or have an older one's inode. If the playlist is long too, the segment is still the larger.
     */
    if (rank.tie && version->size >= MIN_SEGMENT && timestamps_show_long_write(path, version))
        rank.tie = INODE_TIES - version->size;
    place->rank = later(place->rank, rank);

    /* Whichever clock has set a time in the future, the file is older than the next event. */
    if (rank.changed / 1000 > clock_read(CLOCK_REALTIME))
        backlog->last_event = later(backlog->last_event, rank);
}

/* An event bears no time. The change time stands for it, as far as the order of events allows. A
 * directory's is that of its latest file, which may have come after later events. */
void backlog_rank_by_event(struct backlog *backlog, struct place *place,
                           const struct file_version *version, bool is_directory)
{
    backlog_leave(backlog, place);
    backlog->last_event.tie++;
    place->rank = later(backlog->last_event, rank_of(version));
    if (!is_directory)
        backlog->last_event = place->rank;
}

uint64_t backlog_floor_by_event(struct backlog *backlog, const struct file_version *directory)
{
    uint64_t floor = max64(backlog->last_event.completed, rank_of(directory).completed) + 1;
    backlog->last_event = (struct rank){.completed = floor + 1};
    return floor;
}

/* The lines */

static bool is_beyond_window(const struct backlog *backlog, const struct place *place)
{
    struct place last = {.name = backlog->last_name, .rank = backlog->last_rank};
    return last.name && !place->has_priority && precedes(&last.item, &place->item);
}

bool backlog_join(struct backlog *backlog, struct place *place, bool has_priority)
{
    backlog_leave(backlog, place);
    place->has_priority = has_priority;
    if (is_beyond_window(backlog, place))
        return false;
    heap_put(&backlog->lines[has_priority], &place->item);
    backlog->new_count[has_priority] += !backlog_turn(place);
    return true;
}

void backlog_leave(struct backlog *backlog, struct place *place)
{
    if (backlog_is_in_line(backlog, place))
        backlog->new_count[place->has_priority] -= !backlog_turn(place);
    heap_remove(&place->item);
}

bool backlog_is_in_line(const struct backlog *backlog, const struct place *place)
{
    return place->item.heap == &backlog->lines[place->has_priority];
}

struct place *backlog_first(const struct backlog *backlog, bool has_priority)
{
    return deque_at(&backlog->lines[has_priority].items, 0);
}

bool backlog_has_new(const struct backlog *backlog)
{
    return backlog->new_count[0] || backlog->new_count[1];
}

uint64_t backlog_take_turn(struct backlog *backlog, struct place *place)
{
    backlog_leave(backlog, place);
    if (!backlog_turn(place))
        place->rank = (struct rank){.tie = ++backlog->turns};
    if (!backlog_has_new(backlog))
        backlog->last_event = (struct rank){0}; /* the clock may be set back */
    return place->rank.tie;
}

uint64_t backlog_turn(const struct place *place)
{
    return place->rank.completed ? 0 : place->rank.tie;
}

/* Deferred files */

void backlog_defer(struct backlog *backlog, struct place *place)
{
    assert(backlog_turn(place));
    heap_put(&backlog->deferred, &place->item);
}

bool backlog_is_deferred(const struct backlog *backlog, const struct place *place)
{
    return place->item.heap == &backlog->deferred;
}

const struct deque *backlog_deferred(const struct backlog *backlog)
{
    return &backlog->deferred.items;
}

void backlog_resume(struct backlog *backlog)
{
    const struct deque *places = &backlog->deferred.items;
    for (struct place *place; (place = deque_at(places, places->count - 1));)
        backlog_join(backlog, place, place->has_priority);
}

/* The window */

struct deque backlog_trim(struct backlog *backlog)
{
    struct deque places = {0};
    if (!backlog->window || backlog->new_count[0] < 2 * backlog->window)
        return places;
    const struct place *last = NULL;
    for (size_t surplus = backlog->new_count[0] - backlog->window;
         backlog->new_count[0] > surplus;) {
        struct place *place = backlog_first(backlog, false);
        backlog_leave(backlog, place);
        must_push(&places, place);
        last = place;
    }
    assert(last);
    free(backlog->last_name);
    backlog->last_name = must_copy(last->name);
    backlog->last_rank = last->rank;

    const struct deque *line = &backlog->lines[0].items;
    for (struct place *place; (place = deque_at(line, line->count - 1));) {
        backlog_leave(backlog, place);
        must_push(&places, place);
    }
    for (size_t left = places.count; left > 0; left--) {
        struct place *place = deque_remove(&places, 0);
        if (!backlog_join(backlog, place, false))
            must_push(&places, place);
    }
    return places;
}

bool backlog_reopen(struct backlog *backlog, size_t total)
{
    if (!backlog->last_name || backlog->new_count[0])
        return false;
    backlog->window = max64(backlog->least_window, total / MAX_WINDOWS);
    free(backlog->last_name);
    backlog->last_name = NULL;
    return true;
}
