#include "daemon/net/snmp.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static bool is_among(const char *name, const char *const *wanted)
{
    while (*wanted && strcmp(name, *wanted) != 0)
        wanted++;
    return *wanted;
}

/* Returns whether it found any. */
static bool add_values(char *names, char *values, const char *const *wanted, uint64_t *sum)
{
    bool found = false;
    for (const char *name, *value;
         (name = strsep(&names, " \n")) && (value = strsep(&values, " "));) {
        if (is_among(name, wanted)) {
            *sum += strtoull(value, NULL, 10);
            found = true;
        }
    }
    return found;
}

/* Each line of names is followed by a line of their values, and both begin with the group. IPv6
 * has no groups, and a line for each name and its value. */
static bool read_sum(const char *path, const char *group, const char *const *wanted, uint64_t *sum)
{
    *sum = 0;
    FILE *file = fopen(path, "re");
    if (!file)
        return false;
    char *names = NULL;
    char *values = NULL;
    size_t names_room = 0;
    size_t values_room = 0;
    bool found = false;
    while (getline(&names, &names_room, file) > 0) {
        if (!group)
            found |= add_values(names, strchr(names, '\t'), wanted, sum);
        else if (getline(&values, &values_room, file) > 0 &&
                 strncmp(names, group, strlen(group)) == 0)
            found |= add_values(names, values, wanted, sum);
    }
    free(names);
    free(values);
    fclose(file);
    return found;
}

uint64_t snmp_count(const char *path, const char *group, const char *name)
{
    uint64_t count;
    read_sum(path, group, (const char *[]){name, NULL}, &count);
    return count;
}

bool snmp_udp_overflows(int family, uint64_t *count)
{
    static const char *const v4[] = {"RcvbufErrors", "MemErrors", NULL};
    static const char *const v6[] = {"Udp6RcvbufErrors", "Udp6MemErrors", NULL};
    return family == AF_INET ? read_sum("/proc/net/snmp", "Udp:", v4, count)
                             : read_sum("/proc/net/snmp6", NULL, v6, count);
}
