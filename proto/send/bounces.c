#include "proto/send/bounces.h"

/* Linux gives up on a neighbour after three seconds, and sends a host one ICMP error a second. */
#define UNREACHABLE_DELAY (4 * SECOND)
#define ICMP_INTERVAL SECOND

/* Other senders on this host may be getting those errors, so before a file is removed on the word
 * of silence, the last one has to be long past. */
#define LONG_SILENCE (15 * SECOND)

enum {
    FIRST_DATAGRAMS = 2
};

void bounces_init(struct bounces *bounces, struct catalog *catalog)
{
    *bounces = (struct bounces){.catalog = catalog};
}

uint64_t bounces_delay(const struct bounces *bounces)
{
    const struct sender_config *config = bounces->catalog->config;
    return config->removes && !config->expect_count ? bounces_latency(bounces) : 0;
}

uint64_t bounces_latency(const struct bounces *bounces)
{
    return bounces->catalog->config->unicast ? UNREACHABLE_DELAY : 0;
}

uint64_t bounces_find_sequence(const struct bounces *bounces, struct span datagram,
                               uint64_t next_sequence)
{
    uint64_t counter = 0;
    if (bounces->catalog->config->seal)
        return seal_read_counter(datagram, &counter) && counter < next_sequence ? counter : 0;

    /* The CCI follows the first word, and an ICMP error may quote no more than that. */
    struct reader reader = reader_of(datagram);
    read_span(&reader, 4);
    uint32_t since = (uint32_t)(next_sequence - read_uint(&reader, 4));
    return !reader.overrun && since <= next_sequence ? next_sequence - since : 0;
}

/* A silent receiver that runs once closes its port when it has all, while repair is still on its
 * way; and one that is late loses nothing in a carousel. That is too likely to call a failure,
 * unless the only copy is at stake. */
static bool is_harmless(struct bounces *bounces, uint64_t sequence, enum cause cause)
{
    const struct sender_config *config = bounces->catalog->config;
    if (cause != CAUSE_PORT_CLOSED || config->removes)
        return false;
    bounces->closed_from_start |= sequence < FIRST_DATAGRAMS;
    return config->rounds != 1 || !bounces->closed_from_start;
}

void bounces_add(struct bounces *bounces, uint64_t now, uint64_t sequence, uint64_t announced_toi,
                 enum cause cause)
{
    if (is_harmless(bounces, sequence, cause))
        return;

    /* The errors for a file's own packets may have been left out, and only a poll's get through. */
    bool from_network = cause == CAUSE_UNREACHABLE || cause == CAUSE_PORT_CLOSED;
    uint64_t doubt = from_network ? bounces_delay(bounces) : 0;
    catalog_set_bounced(bounces->catalog, (struct interval){0, announced_toi}, sequence,
                        doubt ? now - min64(now, doubt) : NEVER, cause);
    if (from_network) {
        bounces->cause = cause;
        bounces->stands_until = now + (doubt ? LONG_SILENCE : ICMP_INTERVAL);
    }
}

void bounces_begin_round(struct bounces *bounces, struct interval tois, uint64_t now)
{
    bool again = tois.first < bounces->begun_toi;
    bounces->begun_toi = max64(bounces->begun_toi, tois.end);
    if (now < bounces->stands_until)
        catalog_set_bounced(bounces->catalog, tois, 0, 0, bounces->cause);
    else if (again)
        catalog_set_bounced(bounces->catalog, tois, 0, 0, CAUSE_NONE);
}
