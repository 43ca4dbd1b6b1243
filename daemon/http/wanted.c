#include "daemon/http/wanted.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "proto/base.h"

bool wanted_init(struct wanted *wanted, const struct byte_range *ranges, size_t count)
{
    wanted->ranges = calloc(count + 1, sizeof *ranges);
    wanted->carry = malloc(wanted->symbol_size);
    if (!wanted->ranges || !wanted->carry)
        return false;
    for (size_t i = 0; i < count; i++)
        if (ranges[i].size)
            wanted->ranges[wanted->count++] = ranges[i];
    return true;
}

void wanted_free(struct wanted *wanted)
{
    free(wanted->ranges);
    free(wanted->carry);
}

bool wanted_is_done(const struct wanted *wanted)
{
    return wanted->next == wanted->count;
}

uint64_t wanted_offset(const struct wanted *wanted)
{
    return wanted_is_done(wanted) ? UINT64_MAX
                                  : wanted->ranges[wanted->next].offset + wanted->carried;
}

size_t wanted_ask(const struct wanted *wanted, size_t most, char header[WANTED_HEADER_SIZE])
{
    static const size_t longest = sizeof ",18446744073709551615-18446744073709551615";
    size_t used = 0;
    size_t asked = 0;
    for (;
         asked < min64(most, wanted->count - wanted->next) && used + longest <= WANTED_HEADER_SIZE;
         asked++) {
        const struct byte_range *range = &wanted->ranges[wanted->next + asked];
        used += snprintf(header + used, longest, "%s%" PRIu64 "-%" PRIu64, asked ? "," : "",
                         asked ? range->offset : wanted_offset(wanted),
                         range->offset + range->size - 1);
    }
    return asked;
}

static void deliver(struct wanted *wanted, struct span symbols)
{
    struct byte_range *range = &wanted->ranges[wanted->next];
    uint64_t offset = range->offset;
    range->offset += symbols.size;
    range->size -= symbols.size;
    wanted->next += range->size == 0;
    wanted->carried = 0;
    wanted->deliver(wanted->context, offset, symbols);
}

/* The bytes begin at wanted_offset(). Whole symbols are passed on from where they lie. */
static void take_some(struct wanted *wanted, struct span bytes)
{
    uint64_t left = wanted->ranges[wanted->next].size;
    size_t whole = bytes.size >= left ? left : bytes.size - bytes.size % wanted->symbol_size;
    if (!wanted->carried && whole) {
        deliver(wanted, (struct span){bytes.data, whole});
        return;
    }
    size_t symbol = min64(left, wanted->symbol_size);
    size_t size = min64(bytes.size, symbol - wanted->carried);
    memcpy(wanted->carry + wanted->carried, bytes.data, size);
    wanted->carried += size;
    if (wanted->carried == symbol)
        deliver(wanted, (struct span){wanted->carry, symbol});
}

void wanted_take(struct wanted *wanted, uint64_t offset, struct span bytes)
{
    for (uint64_t at; (at = wanted_offset(wanted)) >= offset && at - offset < bytes.size;)
        take_some(wanted, (struct span){bytes.data + (at - offset), bytes.size - (at - offset)});
}
