#include "daemon/net/address.h"

#include <arpa/inet.h>
#include <string.h>

static const uint8_t v4_prefix[V4_OFFSET] = {[10] = 0xff, [11] = 0xff};

struct address address_from_bytes(int family, const void *bytes)
{
    struct address address = {0};
    size_t offset = family == AF_INET ? V4_OFFSET : 0;
    memcpy(address.ip, v4_prefix, offset);
    memcpy(address.ip + offset, bytes, sizeof address.ip - offset);
    return address;
}

struct address address_of(const union endpoint *endpoint)
{
    struct address address = {0};
    if (endpoint->any.sa_family == AF_INET) {
        address = address_from_bytes(AF_INET, &endpoint->v4.sin_addr);
        address.port = ntohs(endpoint->v4.sin_port);
    } else if (endpoint->any.sa_family == AF_INET6) {
        address = address_from_bytes(AF_INET6, &endpoint->v6.sin6_addr);
        address.port = ntohs(endpoint->v6.sin6_port);
        address.scope = endpoint->v6.sin6_scope_id;
    }
    return address;
}

bool address_parse_host(struct address *address, const char *text)
{
    struct in6_addr bytes;
    int family = strchr(text, ':') ? AF_INET6 : AF_INET;
    if (inet_pton(family, text, &bytes) != 1)
        return false;
    *address = address_from_bytes(family, &bytes);
    return true;
}

socklen_t address_to_endpoint(const struct address *address, union endpoint *endpoint)
{
    memset(endpoint, 0, sizeof *endpoint);
    endpoint->any.sa_family = address_family(address);
    if (endpoint->any.sa_family == AF_INET) {
        endpoint->v4.sin_port = htons(address->port);
        memcpy(&endpoint->v4.sin_addr, address->ip + V4_OFFSET, sizeof endpoint->v4.sin_addr);
        return sizeof endpoint->v4;
    }
    endpoint->v6.sin6_port = htons(address->port);
    endpoint->v6.sin6_scope_id = address->scope;
    memcpy(&endpoint->v6.sin6_addr, address->ip, sizeof address->ip);
    return sizeof endpoint->v6;
}

int address_family(const struct address *address)
{
    return memcmp(address->ip, v4_prefix, V4_OFFSET) == 0 ? AF_INET : AF_INET6;
}

bool address_is_multicast(const struct address *address)
{
    return address_family(address) == AF_INET ? address->ip[V4_OFFSET] >> 4 == 0xe
                                              : address->ip[0] == 0xff;
}

bool address_is_link_local(const struct address *address)
{
    return address->ip[0] == 0xfe && address->ip[1] >> 6 == 2;
}

bool address_is_unspecified(const struct address *address)
{
    static const uint8_t zeros[sizeof address->ip];
    size_t offset = address_family(address) == AF_INET ? V4_OFFSET : 0;
    return memcmp(address->ip + offset, zeros, sizeof zeros - offset) == 0;
}

bool address_same_host(const struct address *a, const struct address *b)
{
    return memcmp(a->ip, b->ip, sizeof a->ip) == 0;
}

struct phrase address_host_text(const struct address *address)
{
    struct phrase phrase = {""};
    int family = address_family(address);
    inet_ntop(family, address->ip + (family == AF_INET ? V4_OFFSET : 0), phrase.text,
              sizeof phrase.text);
    return phrase;
}

struct phrase address_text(const struct address *address)
{
    struct phrase phrase;
    snprintf(phrase.text, sizeof phrase.text,
             address_family(address) == AF_INET ? "%.*s:%u" : "[%.*s]:%u", INET6_ADDRSTRLEN,
             address_host_text(address).text, address->port);
    return phrase;
}
