/*
 * Key files. Signing keys are Ed25519 in PEM, as openssl reads and makes them. A group key is one
 * line: GROUP_KEY_LABEL, a space, and 64 hexadecimal digits.
 *
 * Every function logs why it fails. A secret key with a relative name is looked for in
 * $CREDENTIALS_DIRECTORY first.
 */
#ifndef DAEMON_KEYS_H
#define DAEMON_KEYS_H

#include "conf/settings.h"
#include "proto/seal.h"
#include "proto/signature.h"

#define GROUP_KEY_FAMILY "freshet-group-key-"
#define GROUP_KEY_LABEL GROUP_KEY_FAMILY "v1"

struct keys {
    EVP_PKEY *signing;
    struct trust trust;
    struct seal *seal;
};

/* Loads those that the settings name. Whatever the result, keys_free() follows. */
bool keys_load(struct keys *keys, const struct settings *settings);
void keys_free(struct keys *keys);

/* Replaces the trusted keys by all that are in these files. On failure they stay as they were. */
bool keys_trust(struct keys *keys, const struct string_list *files);

/* freshet keygen. It never overwrites a file. Returns the exit status. */
int keygen_main(const struct settings *settings);

#endif
