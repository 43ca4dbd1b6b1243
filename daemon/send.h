/* freshet send: joins the supply of files, the protocol's sender and the socket. */
#ifndef DAEMON_SEND_H
#define DAEMON_SEND_H

#include "daemon/code_choice.h"
#include "daemon/keys.h"
#include "daemon/service.h"

/* Returns whether all was done, and has logged why not. */
bool send_run(const struct invocation *invocation, const struct keys *keys,
              const struct code_choice *choice);

#endif
