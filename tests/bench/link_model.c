/* bench-link-model [NAME=VALUE...]: the simulated half of `./run bench link-model`.
 *
 *   send=MBIT        the fixed rate of a sender, if there is to be one
 *   size=BYTES       a file that it delivers with confirmation; without one, it sends beside CUBIC
 *   settling=SECONDS and seconds=SECONDS: when the rates beside CUBIC are measured
 *   seed=N
 *
 * The rest are those of `lan impair`: delay holds both ways, and the others towards the receiver.
 */
#include <err.h>

#include "tests/simulation/world.h"

enum {
    ETHERNET_HEADER = 14
};

static double setting(char **words, const char *name)
{
    size_t length = strlen(name);
    for (; *words; words++)
        if (strncmp(*words, name, length) == 0 && (*words)[length] == '=')
            return strtod(*words + length + 1, NULL);
    return 0;
}

static uint64_t amount(char **words, const char *name, uint64_t unit)
{
    return (uint64_t)(setting(words, name) * (double)unit);
}

static struct audient *add_host(struct world *world, char **words)
{
    struct audient *host = world_add_audient(world, 0);
    host->down.settings = (struct link_settings){
        .rate = amount(words, "in.rate", MBIT),
        .overhead = ETHERNET_HEADER,
        .queue = amount(words, "in.queue", 1),
        .bucket = amount(words, "in.bucket", 1),
        .loss = setting(words, "in.loss") / 100,
        .burst = setting(words, "in.burst"),
        .jitter = amount(words, "in.jitter", MILLISECOND),
    };
    world->delay = amount(words, "delay", MILLISECOND);
    return host;
}

static struct station *add_sender(struct world *world, char **words)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.rate = amount(words, "send", MBIT);
    station->config.tuning.loss = 0;
    return station;
}

static void deliver_file(struct world *world, const struct audient *host, char **words)
{
    uint64_t size = amount(words, "size", 1);
    uint64_t began = world->now;
    struct station *station = add_sender(world, words);
    station_expect(station, 1);
    station_offer_all(station, 1, size);
    if (!world_run_all(world, 600 * SECOND) || !audient_has_all(host, station))
        errx(1, "the file has not arrived");
    printf("%f %f ", (double)(host->published_at - began) / SECOND,
           (double)station_count(station, COUNT_BYTES_SENT) / (double)size);
}

static void run_beside_cubic(struct world *world, struct audient *host, char **words)
{
    host->config.silent = true;
    if (setting(words, "send") > 0)
        station_offer_all(add_sender(world, words), 1, 1024 * MIB);
    const struct flow *flow = world_add_flow(world, host);
    world_run(world, amount(words, "settling", SECOND));
    uint64_t udp = host->bytes_arrived;
    uint64_t tcp = flow->bytes_arrived;
    uint64_t duration = amount(words, "seconds", SECOND);
    world_run(world, duration);
    printf("%f %f ", (double)(host->bytes_arrived - udp) * 8 / (double)duration,
           (double)(flow->bytes_arrived - tcp) * 8 / (double)duration);
}

int main(int argc, char **argv)
{
    (void)argc;
    char **words = argv + 1;
    struct world *world = world_new(amount(words, "seed", 1));
    world->hollow = true;
    struct audient *host = add_host(world, words);
    if (setting(words, "size") > 0 && setting(words, "send") > 0)
        deliver_file(world, host, words);
    else if (setting(words, "seconds") > 0)
        run_beside_cubic(world, host, words);
    else
        errx(2, "give size= and send=, or seconds=; the top of link_model.c has the rest");
    const struct link_tally *tally = &host->down.tally;
    printf("%f\n", 100 * (double)(tally->overflowed + tally->lost) / (double)tally->packets);
    world_free(world);
    return EXIT_SUCCESS;
}
