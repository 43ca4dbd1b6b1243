/* The kernel's counts for the whole host, in /proc/net, by the names that nstat(8) gives them. */
#ifndef DAEMON_NET_SNMP_H
#define DAEMON_NET_SNMP_H

#include <stdbool.h>
#include <stdint.h>

/* One of a group such as "Udp:", which is NULL for snmp6. 0 if it is not there. */
uint64_t snmp_count(const char *path, const char *group, const char *name);

/* The messages that any UDP socket of the family had no room for. False if the kernel won't say. */
bool snmp_udp_overflows(int family, uint64_t *count);

#endif
