#include "daemon/net/overflow.h"

#include <linux/sock_diag.h>

#include "daemon/clock.h"
#include "daemon/net/snmp.h"

/* Other sockets' overflows are forgotten this often, or they would be taken for ours later. */
#define REFRESH_PERIOD (100 * MILLISECOND)

enum {
    /* The most that a socket is charged for a datagram beyond its size: some drivers give each a
     * page or two. */
    MAX_CHARGE = 8192
};

struct overflow_meter overflow_meter_of(int family)
{
    struct overflow_meter meter = {.family = family};
    snmp_udp_overflows(family, &meter.host_overflows);
    return meter;
}

/* What filled it has since been read or found damaged, or is still there. */
static bool may_have_been_full(const uint32_t memory[SK_MEMINFO_VARS],
                               const struct udp_read_totals *read, uint32_t drops)
{
    uint64_t gone = read->bytes + (read->datagrams + drops) * MAX_CHARGE;
    return memory[SK_MEMINFO_RMEM_ALLOC] + gone >= memory[SK_MEMINFO_RCVBUF] / 2;
}

/* The host's count is read later than the socket's, so it may run ahead. */
static uint64_t claim(struct overflow_meter *meter, uint64_t drops)
{
    uint64_t count;
    if (drops > meter->unclaimed) {
        if (!snmp_udp_overflows(meter->family, &count))
            return drops;
        meter->unclaimed += count - meter->host_overflows;
        meter->host_overflows = count;
    }
    uint64_t claimed = min64(drops, meter->unclaimed);
    meter->unclaimed -= claimed;
    return claimed;
}

/* The host's count: the present one if that is due, and else the last. */
static uint64_t refreshed_count(struct overflow_meter *meter)
{
    uint64_t now = clock_now();
    if (now < meter->next_refresh)
        return meter->host_overflows;
    meter->next_refresh = now + REFRESH_PERIOD;
    uint64_t count;
    return snmp_udp_overflows(meter->family, &count) ? count : meter->host_overflows;
}

struct overflow_reading overflow_measure(struct overflow_meter *meter, int fd,
                                         const struct udp_read_totals *read)
{
    /* Read first, it has no overflow of ours that the socket does not tell of. */
    uint64_t host_overflows = refreshed_count(meter);
    uint32_t memory[SK_MEMINFO_VARS];
    if (getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory}) != 0)
        return (struct overflow_reading){0};
    uint32_t drops = memory[SK_MEMINFO_DROPS] - meter->drops;
    meter->drops = memory[SK_MEMINFO_DROPS];
    if (!may_have_been_full(memory, read, drops)) {
        drops = meter->unclaimed = 0;
        meter->host_overflows = host_overflows;
    }

    /* The dropped messages are taken to have held as many datagrams as those that were read. */
    uint64_t messages = claim(meter, drops);
    double backlog = (double)memory[SK_MEMINFO_RMEM_ALLOC] / memory[SK_MEMINFO_RCVBUF];
    return (struct overflow_reading){
        .datagrams = read->messages ? messages * read->datagrams / read->messages : messages,
        .backlog = backlog < 1 ? backlog : 1,
    };
}
