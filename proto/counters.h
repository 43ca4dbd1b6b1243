/* Everything that is counted. The names are those of the JSON reports and the metrics. */
#ifndef PROTO_COUNTERS_H
#define PROTO_COUNTERS_H

#include <stdbool.h>

enum counter {
    COUNT_PACKETS_SENT,
    COUNT_BYTES_SENT,
    COUNT_FILES_SENT,
    COUNT_FILES_WITHDRAWN,
    COUNT_SYMBOLS_REQUESTED,
    COUNT_REPORTS_RECEIVED,
    COUNT_REPORTS_DROPPED,

    COUNT_PACKETS_RECEIVED,
    COUNT_BYTES_RECEIVED,
    COUNT_PACKETS_LOST,
    COUNT_PACKETS_OVERFLOWED,
    COUNT_PACKETS_MALFORMED,
    COUNT_PACKETS_UNAUTHENTIC,
    COUNT_PACKETS_OVER_LIMIT,
    COUNT_PACKETS_MENDED,
    COUNT_SYMBOLS_RECEIVED,
    COUNT_BYTES_FETCHED,
    COUNT_BLOCKS_DECODED,
    COUNT_SESSIONS,
    COUNT_FDTS_REFUSED,
    COUNT_FILES_RECEIVED,
    COUNT_FILES_SKIPPED,
    COUNT_FILES_FAILED,
    COUNT_DIGESTS_WRONG,
    COUNT_REPORTS_SENT,

    COUNTERS
};

struct counter_info {
    const char *name;
    const char *help;
    bool of_sender;
};

extern const struct counter_info counter_info[COUNTERS];

#endif
