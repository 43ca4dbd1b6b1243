/* The first byte chooses the framing, and the rest is a captured frame. */
#include "daemon/net/frame.h"

#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct frame frame;
    if (size == 0 || frame_parse(&frame, data[0] % (FRAMING_RAW + 1),
                                 (struct span){data + 1, size - 1}) != FRAME_UDP)
        return 0;
    if (frame.payload.data < data || frame.payload.data + frame.payload.size > data + size)
        abort();
    return 0;
}
