/* The protocol's addresses, to and from the kernel's and as text. */
#ifndef DAEMON_NET_ADDRESS_H
#define DAEMON_NET_ADDRESS_H

#include "conf/settings.h"
#include "daemon/phrase.h"
#include "proto/base.h"

enum {
    V4_OFFSET = 12 /* of an IPv4 address within `ip` */
};

/* All zeros if the endpoint has no family. */
struct address address_of(const union endpoint *endpoint);
struct address address_from_bytes(int family, const void *bytes);
bool address_parse_host(struct address *address, const char *text);

/* Returns the size of the socket address. */
socklen_t address_to_endpoint(const struct address *address, union endpoint *endpoint);

int address_family(const struct address *address);
bool address_is_multicast(const struct address *address);
bool address_is_link_local(const struct address *address); /* IPv6 unicast */
bool address_is_unspecified(const struct address *address);
bool address_same_host(const struct address *a, const struct address *b);

/* With and without the port. */
struct phrase address_text(const struct address *address);
struct phrase address_host_text(const struct address *address);

#endif
