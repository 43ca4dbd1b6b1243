/* Encryption and authentication of whole datagrams under a group key. */
#ifndef PROTO_SEAL_H
#define PROTO_SEAL_H

#include "proto/bytes.h"

enum {
    GROUP_KEY_SIZE = 32,
    SEAL_SALT_SIZE = 16,
    SEAL_HEADER_SIZE = 28,
    SEAL_TAG_SIZE = 16,
    SEAL_OVERHEAD = SEAL_HEADER_SIZE + SEAL_TAG_SIZE,
};

/* Each process seals under a key of its own, derived from the group key and a random salt that
 * travels in the header. So a counter serves as the nonce, whoever else has the group key. */
struct seal;

struct seal *seal_new(const uint8_t key[GROUP_KEY_SIZE], const uint8_t salt[SEAL_SALT_SIZE]);
void seal_free(struct seal *seal);

/* Seals in place the `size` bytes at datagram + SEAL_HEADER_SIZE. Returns the datagram's size, or 0
 * on failure. */
size_t seal_close(struct seal *seal, uint8_t *datagram, size_t size);

enum seal_result {
    SEAL_OPENED,
    SEAL_NOT_SEALED,
    SEAL_OTHER_KEY,
    SEAL_FORGED,
};

/* Opens in place. */
enum seal_result seal_open(struct seal *seal, uint8_t *datagram, size_t size, struct span *plain);

/* Lets a receiver without a key say why it understands nothing. */
bool seal_is_sealed(struct span datagram);

/* Of a datagram that is sealed: what tells the process that has sealed it from any other. */
const uint8_t *seal_salt(struct span datagram);

/* The number of datagrams that its sender had sealed before it. False if there is none to read. */
bool seal_read_counter(struct span datagram, uint64_t *counter);

#endif
