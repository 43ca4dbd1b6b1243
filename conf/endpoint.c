/* Addresses are numeric, so that reading the settings never waits for a name server. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "conf/value.h"

#define EXAMPLES "239.255.1.1:3400 or [ff15::1]:3400"

static bool endpoint_is_multicast(const union endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? IN_MULTICAST(ntohl(endpoint->v4.sin_addr.s_addr))
                                              : IN6_IS_ADDR_MULTICAST(&endpoint->v6.sin6_addr);
}

bool endpoint_is_wildcard(const union endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? endpoint->v4.sin_addr.s_addr == INADDR_ANY
                                              : IN6_IS_ADDR_UNSPECIFIED(&endpoint->v6.sin6_addr);
}

static bool scan_host(union endpoint *endpoint, const char *text, size_t size)
{
    if (size >= 2 && text[0] == '[' && text[size - 1] == ']') {
        text++;
        size -= 2;
    }
    char host[INET6_ADDRSTRLEN];
    if (size >= sizeof host)
        return false;
    snprintf(host, sizeof host, "%.*s", (int)size, text);

    memset(endpoint, 0, sizeof *endpoint);
    if (inet_pton(AF_INET, host, &endpoint->v4.sin_addr) == 1)
        endpoint->any.sa_family = AF_INET;
    else if (inet_pton(AF_INET6, host, &endpoint->v6.sin6_addr) == 1)
        endpoint->any.sa_family = AF_INET6;
    return endpoint->any.sa_family != AF_UNSPEC;
}

static bool scan_port(union endpoint *endpoint, const char *text)
{
    unsigned long port = text[strspn(text, "0123456789")] ? 0 : strtoul(text, NULL, 10);
    if (endpoint->any.sa_family == AF_INET)
        endpoint->v4.sin_port = htons(port);
    else
        endpoint->v6.sin6_port = htons(port);
    return port >= 1 && port <= UINT16_MAX;
}

static bool scan_endpoint(union endpoint *endpoint, const char *text, const char *examples,
                          char why[REASON_SIZE])
{
    const char *colon = strrchr(text, ':');
    if (strchr(text, '%'))
        return text_refuse(why, "has a zone, which is not supported; see the setting interface");
    if (colon != strchr(text, ':') && text[0] != '[')
        return text_refuse(why, "is unclear; IPv6 needs brackets, like %s", examples);
    if (scan_host(endpoint, text, strlen(text)))
        return text_refuse(why, "lacks a port; write it like %s", examples);
    if (!colon || !scan_host(endpoint, text, colon - text))
        return text_refuse(why, "is not a numeric address and port; write it like %s", examples);
    return scan_port(endpoint, colon + 1) || text_refuse(why, "needs a port from 1 to 65535");
}

static const char *spell_endpoint(const struct setting *setting, const void *field, size_t index,
                                  char buffer[SPELLING_SIZE])
{
    (void)setting, (void)index;
    const union endpoint *endpoint = field;
    if (endpoint->any.sa_family == AF_UNSPEC)
        return NULL;

    bool v6 = endpoint->any.sa_family == AF_INET6;
    unsigned port = ntohs(v6 ? endpoint->v6.sin6_port : endpoint->v4.sin_port);
    char host[INET6_ADDRSTRLEN];
    inet_ntop(endpoint->any.sa_family,
              v6 ? (const void *)&endpoint->v6.sin6_addr : &endpoint->v4.sin_addr, host,
              sizeof host);
    if (port == 0)
        snprintf(buffer, SPELLING_SIZE, "%s", host);
    else
        snprintf(buffer, SPELLING_SIZE, v6 ? "[%s]:%u" : "%s:%u", host, port);
    return buffer;
}

static void clear_endpoint(const struct setting *setting, void *field)
{
    (void)setting;
    memset(field, 0, sizeof(union endpoint));
}

static bool parse_host(const struct setting *setting, void *field, const char *text,
                       char why[REASON_SIZE])
{
    (void)setting;
    if (!scan_host(field, text, strlen(text)))
        return text_refuse(why, "is not a numeric address without a port, like 192.0.2.1");
    if (endpoint_is_multicast(field) || endpoint_is_wildcard(field))
        return text_refuse(why, "must be the address of one host");
    return true;
}

static bool parse_listener(const struct setting *setting, void *field, const char *text,
                           char why[REASON_SIZE])
{
    (void)setting;
    return scan_endpoint(field, text, "127.0.0.1:9340 or [::1]:9340", why) &&
           (!endpoint_is_multicast(field) || text_refuse(why, "must be an address of this host"));
}

static bool same_endpoint(const union endpoint *a, const union endpoint *b)
{
    char a_text[SPELLING_SIZE] = "";
    char b_text[SPELLING_SIZE] = "";
    spell_endpoint(NULL, a, 0, a_text);
    spell_endpoint(NULL, b, 0, b_text);
    return strcmp(a_text, b_text) == 0;
}

static bool parse_endpoints(const struct setting *setting, void *field, const char *text,
                            char why[REASON_SIZE])
{
    struct endpoint_list *list = field;
    union endpoint endpoint = {0};
    if (list->count == setting->max)
        return text_refuse(why, "is one too many; %zu may be given", list->count);
    if (!scan_endpoint(&endpoint, text, EXAMPLES, why))
        return false;
    for (size_t i = 0; i < list->count; i++)
        if (same_endpoint(&list->items[i], &endpoint))
            return text_refuse(why, "is given twice");

    union endpoint *items = reallocarray(list->items, list->count + 1, sizeof *items);
    if (!items)
        return text_refuse(why, "out of memory");
    items[list->count++] = endpoint;
    list->items = items;
    return true;
}

static const char *spell_endpoints(const struct setting *setting, const void *field, size_t index,
                                   char buffer[SPELLING_SIZE])
{
    const struct endpoint_list *list = field;
    return index < list->count ? spell_endpoint(setting, &list->items[index], 0, buffer) : NULL;
}

static void clear_endpoints(const struct setting *setting, void *field)
{
    (void)setting;
    struct endpoint_list *list = field;
    free(list->items);
    *list = (struct endpoint_list){0};
}

const struct value_type value_endpoints = {
    .parse = parse_endpoints, .spell = spell_endpoints, .clear = clear_endpoints, .list = true};
const struct value_type value_listener = {
    .parse = parse_listener, .spell = spell_endpoint, .clear = clear_endpoint};
const struct value_type value_host = {
    .parse = parse_host, .spell = spell_endpoint, .clear = clear_endpoint};
