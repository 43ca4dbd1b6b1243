/* A multipart/byteranges body. The first byte is the size of the pieces that it comes in. */
#include <stdlib.h>

#include "daemon/http/byteranges.h"
#include "proto/base.h"

enum {
    SYMBOL_SIZE = 4,
    LENGTH = 31,
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Only whole symbols that were wanted, and none twice. */
static void deliver(void *context, uint64_t offset, struct span symbols)
{
    uint64_t *reached = context;
    uint64_t end = offset + symbols.size;
    if (offset < *reached || offset % SYMBOL_SIZE || (end % SYMBOL_SIZE && end != LENGTH) ||
        end > LENGTH || (offset < 20 && end > 12))
        abort();
    *reached = end;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct byte_range ranges[] = {{0, 4}, {4, 8}, {20, 11}};
    uint64_t reached = 0;
    struct http_body body = {.length = LENGTH};
    struct wanted wanted = {.symbol_size = SYMBOL_SIZE, .deliver = deliver, .context = &reached};
    struct reader reader = reader_of((struct span){data, size});
    size_t piece = 1 + read_uint(&reader, 1);

    bool good = wanted_init(&wanted, ranges, sizeof ranges / sizeof *ranges);
    while (good && reader.left)
        good = http_body_take(&body, read_span(&reader, min64(piece, reader.left)), &wanted) ==
               HTTP_BODY_GOOD;
    wanted_free(&wanted);
    return 0;
}
