/* An ordered set of borrowed items, on the C library's trees. <search.h> has a `struct entry` of
 * its own, so it cannot be included beside the protocol's. */
#ifndef DAEMON_SUPPLY_UTIL_SET_H
#define DAEMON_SUPPLY_UTIL_SET_H

/* Start it with the function alone. It holds no memory while it is empty. */
struct set {
    int (*compare)(const void *a, const void *b);
    void *root;
};

/* The item that equals the key, or NULL. */
void *set_find(const struct set *set, const void *key);

/* Does nothing if an equal item is there. */
void set_add(struct set *set, void *item);
void set_remove(struct set *set, const void *key);

void set_clear(struct set *set, void (*free_item)(void *item));

#endif
