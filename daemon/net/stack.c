#include "daemon/net/stack.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "proto/base.h"

static uint64_t value_in_row(char *names, char *values, const char *wanted)
{
    for (const char *name, *value;
         (name = strsep(&names, " \n")) && (value = strsep(&values, " "));)
        if (strcmp(name, wanted) == 0)
            return strtoull(value, NULL, 10);
    return 0;
}

/* Each line of names is followed by a line of their values, and both begin with the group. */
static uint64_t read_count(const char *path, const char *group, const char *name)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    char *names = NULL;
    char *values = NULL;
    size_t names_room = 0;
    size_t values_room = 0;
    uint64_t count = 0;
    while (getline(&names, &names_room, file) > 0 && getline(&values, &values_room, file) > 0)
        if (strncmp(names, group, strlen(group)) == 0)
            count = value_in_row(names, values, name);
    free(names);
    free(values);
    fclose(file);
    return count;
}

struct stack_counts stack_read_counts(void)
{
    return (struct stack_counts){
        .filtered = read_count("/proc/net/netstat", "TcpExt:", "IPReversePathFilter"),
        .multicast = read_count("/proc/net/netstat", "IpExt:", "InMcastPkts"),
        .unclaimed = read_count("/proc/net/snmp", "Udp:", "IgnoredMulti"),
    };
}

static uint64_t read_rp_filter(const char *interface)
{
    char path[128];
    snprintf(path, sizeof path, "/proc/sys/net/ipv4/conf/%s/rp_filter", interface);
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    int digit = fgetc(file);
    fclose(file);
    return digit == '1' || digit == '2' ? digit - '0' : 0;
}

int stack_rp_filter(const char *interface)
{
    return (int)max64(read_rp_filter("all"), read_rp_filter(interface));
}
