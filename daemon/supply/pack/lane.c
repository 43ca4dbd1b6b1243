#include "daemon/supply/pack/lane.h"

#include <assert.h>
#include <stdlib.h>

#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/threads.h"
#include "proto/send/sender.h"

enum {
    /* Files that wait to be packed: enough for a full bundle, and asked for many at a time. */
    CAPACITY = MAX_BUNDLE_MEMBERS + 1024,
    LEAST_ROOM = 512,
};

enum lane_state {
    LANE_IDLE,
    LANE_PACKING,
    LANE_READY,
};

struct lane {
    struct job job;
    struct worker *worker;
    void (*packed)(void *context);
    void *context;
    enum lane_state state;
    struct deque pushed; /* of local_file, since the last job began */
    size_t left_over;    /* of `found`, when that ended */

    /* The job's, while it runs. */
    struct packer *packer;
    struct lane_source source;
    bool source_has_more;
    struct deque taken; /* from `pushed` */
    struct deque found; /* of local_file, and not yet packed */
    struct deque list;
};

static void pack_chunk(struct lane *lane)
{
    lane->list = packer_pack_chunk(lane->packer, chunker_next(lane->source.chunker));
    const struct packed_entry *chunk = deque_at(&lane->list, 0);
    lane->source_has_more = !chunk->error && !chunk->entry.ends_stream;
}

static void pack_files(struct lane *lane)
{
    struct walk *walk = lane->source.walk;
    for (size_t i = 0; i < lane->taken.count; i++) {
        struct local_file *file = deque_at(&lane->taken, i);
        must_push(&lane->found, walk ? walk_again(walk, file) : file);
    }
    deque_clear(&lane->taken, walk ? local_file_free : NULL);
    lane->list = packer_pack_files(lane->packer, &lane->found, walk);

    /* So that the last list is known to be the last. */
    lane->source_has_more = walk && walk_next(walk, &lane->found);
}

static void run_pack(struct job *job)
{
    struct lane *lane = (struct lane *)job;
    if (lane->source.chunker)
        pack_chunk(lane);
    else
        pack_files(lane);
}

static void after_pack(struct job *job)
{
    struct lane *lane = (struct lane *)job;
    lane->state = LANE_READY;
    lane->left_over = lane->found.count;
    lane->packed(lane->context);
}

struct lane *lane_new(struct event_base *base, struct packer *packer, struct lane_source source,
                      void (*packed)(void *context), void *context)
{
    struct lane *lane = must_allocate(sizeof *lane);
    *lane = (struct lane){
        .worker = must_start_worker(base, "pack"),
        .packed = packed,
        .context = context,
        .packer = packer,
        .source = source,
        .source_has_more = source.walk || source.chunker,
    };
    return lane;
}

void lane_push(struct lane *lane, struct local_file *file)
{
    must_push(&lane->pushed, file);
}

size_t lane_room(const struct lane *lane)
{
    size_t waiting = lane->left_over + lane->pushed.count;
    return waiting + LEAST_ROOM > CAPACITY ? 0 : CAPACITY - waiting;
}

bool lane_is_empty(const struct lane *lane)
{
    return lane->state == LANE_IDLE && !lane->source_has_more && !lane->left_over &&
           !lane->pushed.count;
}

void lane_pump(struct lane *lane)
{
    if (lane->state != LANE_IDLE || lane_is_empty(lane) ||
        (lane->source.chunker && !chunker_has_room(lane->source.chunker)))
        return;
    lane->state = LANE_PACKING;
    lane->left_over += lane->pushed.count;
    lane->taken = lane->pushed;
    lane->pushed = (struct deque){0};
    lane->job = (struct job){.run = run_pack, .done = after_pack};
    worker_submit(lane->worker, &lane->job);
}

const struct deque *lane_peek(const struct lane *lane)
{
    return lane->state == LANE_READY ? &lane->list : NULL;
}

struct deque lane_take(struct lane *lane)
{
    assert(lane->state == LANE_READY);
    struct deque list = lane->list;
    lane->list = (struct deque){0};
    lane->state = LANE_IDLE;
    return list;
}

void lane_drain(struct lane *lane)
{
    worker_drain(lane->worker);
}

void lane_free(struct lane *lane)
{
    if (!lane)
        return;
    assert(lane->state == LANE_IDLE);
    worker_free(lane->worker);
    deque_clear(&lane->pushed, local_file_free);
    deque_clear(&lane->found, local_file_free);
    packer_free(lane->packer);
    free(lane);
}
