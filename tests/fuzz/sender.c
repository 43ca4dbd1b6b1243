/* The whole sender, as reports reach it. */
#include "tests/fuzz/script.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define MAX_WAIT (500 * MILLISECOND)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct reader reader = reader_of((struct span){data, size});
    struct world *world = world_new(1);
    world->hollow = true;
    struct station *station = script_sender(world);
    for (struct script_step step; script_next(&reader, &step);) {
        world_run(world, min64(step.wait, MAX_WAIT));
        sender_input(station->sender, world->now, &step.from, step.datagram, step.size);
    }

    /* Whatever was asked of it, the sender comes to an end. */
    insist(world_run_senders(world, 600 * SECOND));
    world_free(world);
    return 0;
}
