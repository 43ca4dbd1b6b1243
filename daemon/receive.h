/* freshet receive: joins the sockets or a capture, the protocol's receiver and the store. */
#ifndef DAEMON_RECEIVE_H
#define DAEMON_RECEIVE_H

#include "daemon/keys.h"
#include "daemon/service.h"

/* Returns whether all was done, and has logged why not. A reload changes the trusted keys. */
bool receive_run(const struct invocation *invocation, struct keys *keys);

#endif
