/* Packets that cannot be used yet: their announcement has not come, or storage is not ready. */
#ifndef PROTO_RECEIVE_HOLDING_H
#define PROTO_RECEIVE_HOLDING_H

#include "proto/lct.h"

/* All zeros is an empty one. */
struct holding {
    struct held_packet *first;
    struct held_packet *last;
    size_t size;
};

enum use {
    USE_DONE,  /* with the packet, whether or not it helped */
    USE_LATER, /* this packet */
    USE_FULL,  /* storage takes no packet at all just now */
};

bool holding_add(struct holding *holding, const struct packet *packet);
void holding_drop_oldest(struct holding *holding);
void holding_clear(struct holding *holding);

/* Offers the packets in their order. Returns false if it was stopped by USE_FULL. */
bool holding_replay(struct holding *holding,
                    enum use (*use)(void *context, const struct packet *packet), void *context);

#endif
