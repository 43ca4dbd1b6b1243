/*
 * Tails without masked loads: the last vector steps back to end where the strip ends. It overlaps
 * its neighbour, which is harmless since both are loaded before either is stored.
 */
enum {
    MIN_WIDTH = sizeof(struct vector)
};

struct tail {
    size_t back;
};

static inline struct tail tail_of(size_t size)
{
    return (struct tail){sizeof(struct vector) - size};
}

static inline TARGET struct vector tail_load(const uint8_t *at, struct tail tail)
{
    return vector_load(at - tail.back);
}

static inline TARGET void tail_store(uint8_t *at, struct tail tail, struct vector v)
{
    vector_store(at - tail.back, v);
}
