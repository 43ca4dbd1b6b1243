/* The whole receiver, from datagrams to storage. The first byte chooses its settings. */
#include "tests/fuzz/script.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct audient *audient_for(struct world *world, uint64_t options)
{
    struct audient *audient = world_add_audient(world, 0);
    audient->feedback_loss = 1;
    audient->config.once = options & 3;
    audient->config.in_order = options & 2;
    struct receiver_limits *limits = &audient->config.limits;
    limits->sessions = 2;
    limits->objects = options & 4 ? 4 : 1000;
    limits->memory = options & 8 ? 8 * KIB : MIB;
    limits->file_size = limits->fdt_size = 64 * KIB;
    audient_start(audient);
    return audient;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct reader reader = reader_of((struct span){data, size});
    struct world *world = world_new(1);
    struct audient *audient = audient_for(world, read_uint(&reader, 1));
    for (struct script_step step; script_next(&reader, &step);) {
        struct packet packet;
        if (!(step.flags & SCRIPT_KEEP_CRC) &&
            lct_read(&packet, (struct span){step.datagram, step.size}) == LCT_DAMAGED)
            lct_set_check(step.datagram, step.size);

        world->now += step.wait;
        audient->disk.choked = step.flags & SCRIPT_CHOKE;
        audient->disk.full = step.flags & SCRIPT_DISK_FULL;
        receiver_input(audient->receiver, world->now, &step.from, step.datagram, step.size);
        if (!(step.flags & SCRIPT_HOLD_STORAGE))
            disk_work(&audient->disk);
        receiver_tick(audient->receiver, world->now);
    }

    /* Whatever came, the receiver reaches a verdict once the input ends. */
    audient->disk.choked = false;
    receiver_end_input(audient->receiver);
    do {
        receiver_tick(audient->receiver, world->now += SECOND);
    } while (disk_work(&audient->disk));
    receiver_tick(audient->receiver, world->now + SECOND);
    insist(receiver_verdict(audient->receiver) != VERDICT_PENDING);
    world_free(world);
    return 0;
}
