#include "daemon/net/batch.h"

#include <assert.h>
#include <errno.h>
#include <netinet/udp.h>

enum {
    /* The kernel's limits on one UDP_SEGMENT message. */
    MAX_SEGMENTS = 64,
    MAX_SEGMENTED_BYTES = 65000,

    MESSAGES_IN_A_CALL = 64,
};

/* The datagrams of one message. */
struct gso_message {
    size_t count;
    size_t bytes;
};

uint8_t *batch_room(struct batch *batch, size_t largest)
{
    /* A full batch is a whole number of full messages. */
    size_t in_message = clamp64(MAX_SEGMENTED_BYTES / largest, 1, MAX_SEGMENTS);
    size_t most = in_message * (BATCH_DATAGRAMS / MAX_SEGMENTS);
    bool full = batch->count >= most || batch->bytes + largest > BATCH_BYTES;
    return full ? NULL : batch->data + batch->bytes;
}

void batch_add(struct batch *batch, size_t size)
{
    assert(batch->count < BATCH_DATAGRAMS && batch->bytes + size <= BATCH_BYTES);
    batch->sizes[batch->count++] = size;
    batch->bytes += size;
}

/* All segments are of one size, but for the last, which may be shorter. */
static struct gso_message message_at(const struct batch *batch, size_t first)
{
    const uint16_t *sizes = batch->sizes + first;
    size_t most = batch->segmenting ? min64(batch->count - first, MAX_SEGMENTS) : 1;
    struct gso_message next = {1, sizes[0]};
    while (next.count < most && sizes[next.count - 1] == sizes[0] &&
           sizes[next.count] <= sizes[0] && next.bytes + sizes[next.count] <= MAX_SEGMENTED_BYTES)
        next.bytes += sizes[next.count++];
    return next;
}

struct span batch_next(const struct batch *batch)
{
    return (struct span){batch->data + batch->bytes_sent, batch->sizes[batch->sent]};
}

void batch_skip(struct batch *batch)
{
    struct gso_message next = message_at(batch, batch->sent);
    batch->sent += next.count;
    batch->bytes_sent += next.bytes;
    if (batch->sent == batch->count)
        batch->count = batch->bytes = batch->sent = batch->bytes_sent = 0;
}

static int send_messages(struct batch *batch, int fd, const struct udp_target *target)
{
    union endpoint name;
    struct mmsghdr messages[MESSAGES_IN_A_CALL];
    struct iovec vectors[MESSAGES_IN_A_CALL];
    struct udp_control controls[MESSAGES_IN_A_CALL];

    unsigned count = 0;
    uint8_t *data = batch->data + batch->bytes_sent;
    for (size_t at = batch->sent; at < batch->count && count < MESSAGES_IN_A_CALL; count++) {
        struct gso_message next = message_at(batch, at);
        struct msghdr *message = &messages[count].msg_hdr;
        vectors[count] = (struct iovec){data, next.bytes};
        *message = udp_message(target, &name, &controls[count]);
        message->msg_iov = &vectors[count];
        message->msg_iovlen = 1;
        if (next.count > 1)
            udp_add_control(message, SOL_UDP, UDP_SEGMENT, &batch->sizes[at], sizeof(uint16_t));
        at += next.count;
        data += next.bytes;
    }
    return sendmmsg(fd, messages, count, 0);
}

int batch_send(struct batch *batch, int fd, const struct udp_target *target)
{
    while (batch->count) {
        int sent = send_messages(batch, fd, target);
        if (sent < 0) {
            bool segmented = message_at(batch, batch->sent).count > 1;
            if (!segmented || (errno != EINVAL && errno != EIO && errno != EMSGSIZE))
                return errno;
            batch->segmenting = false;
        }
        for (int i = 0; i < sent; i++)
            batch_skip(batch);
    }
    return 0;
}
