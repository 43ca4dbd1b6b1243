#include "conf/suggest.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>
#include <sys/param.h>

enum {
    LONGEST_WORD = 32,
    SHORTEST_PART = 3,
};

static bool alike(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b) || (a == '_' && b == '-');
}

/* The fewest insertions, deletions, replacements and swaps of neighbours that turn a into b. */
static size_t edit_distance(const char *a, size_t a_size, const char *b, size_t b_size)
{
    size_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1];
    for (size_t i = 0; i <= a_size; i++) {
        for (size_t j = 0; j <= b_size; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            size_t least = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            least = MIN(least, cost[i - 1][j - 1] + !alike(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && alike(a[i - 1], b[j - 2]) && alike(a[i - 2], b[j - 1]))
                least = MIN(least, cost[i - 2][j - 2] + 1);
            cost[i][j] = least;
        }
    }
    return cost[a_size][b_size];
}

/* As recv is of receive, or addr of address. */
static bool abbreviates(const char *typed, const char *name)
{
    if (!alike(*typed, *name))
        return false;
    for (; *name; name++)
        typed += alike(*typed, *name);
    return !*typed;
}

void suggestion_offer(struct suggestion *suggestion, const char *name)
{
    const char *typed = suggestion->typed;
    size_t typed_size = strlen(typed);
    size_t name_size = strlen(name);
    if (typed_size > LONGEST_WORD || name_size > LONGEST_WORD)
        return;

    size_t distance = edit_distance(typed, typed_size, name, name_size);
    bool slip = distance <= (MAX(typed_size, name_size) + 1) / 3;
    bool part = MIN(typed_size, name_size) >= SHORTEST_PART &&
                (abbreviates(typed, name) || strcasestr(name, typed) || strcasestr(typed, name));
    if ((slip || part) && (!suggestion->best || distance < suggestion->distance)) {
        suggestion->best = name;
        suggestion->distance = distance;
    }
}
