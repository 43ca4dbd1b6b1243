/* Time, addresses and small arithmetic, as all of the protocol sees them. */
#ifndef PROTO_BASE_H
#define PROTO_BASE_H

#include <stdint.h>

/* Time is in microseconds on any clock that never steps back. */
#define MILLISECOND UINT64_C(1000)
#define SECOND UINT64_C(1000000)
#define NEVER UINT64_MAX

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)

/* An IPv4 address is mapped into IPv6. */
struct address {
    uint8_t ip[16];
    uint32_t scope;
    uint16_t port;
};

static inline uint64_t min64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t clamp64(uint64_t value, uint64_t low, uint64_t high)
{
    return min64(max64(value, low), high);
}

static inline uint64_t divide_up(uint64_t a, uint64_t b)
{
    return a / b + (a % b != 0);
}

/* What a rate in bits a second carries in this time. */
static inline uint64_t bytes_in(uint64_t time, uint64_t rate)
{
    return (uint64_t)((double)rate / 8 * (double)time / SECOND);
}

/* The finalizer of SplitMix64: a bijection that spreads every bit over all. */
static inline uint64_t mix64(uint64_t z)
{
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

/* Reproducible from its seed, and so never for keys. */
static inline uint64_t random_next(uint64_t *state)
{
    return mix64(*state += 0x9e3779b97f4a7c15);
}

#endif
