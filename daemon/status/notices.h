/* Puts the protocol's notices into words. */
#ifndef DAEMON_STATUS_NOTICES_H
#define DAEMON_STATUS_NOTICES_H

#include "proto/notice.h"

/* For the hosts of sender and receiver. It makes no use of their context. */
void notices_log(void *context, const struct notice *notice);

#endif
