/* The JSON report, both of a running instance and at its close. docs/status.md lists the fields. */
#ifndef DAEMON_STATUS_JSON_REPORT_H
#define DAEMON_STATUS_JSON_REPORT_H

#include "daemon/status/view.h"

/* Times are to the microsecond, and no double shows its rounding. */
#define JSON_REPORT_STYLE JSON_REAL_PRECISION(15)

struct json_t;

/* NULL for want of memory. */
struct json_t *json_report_new(const struct view *view);

/* Adds the result, and frees the report. Returns it as one line that the caller frees, or NULL. */
char *json_report_close(struct json_t *report, bool done);

#endif
