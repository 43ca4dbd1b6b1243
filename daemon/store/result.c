#include "daemon/store/result.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

struct result result_failure(const char *path, const char *action)
{
    int error = errno;
    char text[128];
    log_file(SEVERITY_ERROR, path, "cannot %s: %s", action, strerror_r(error, text, sizeof text));
    bool lasting = error == ENAMETOOLONG || error == EFBIG || error == EINVAL || error == EILSEQ;
    return (struct result){lasting ? OUTCOME_REFUSED : OUTCOME_FAILED, cause_from_errno(error)};
}

struct result result_refusal(enum cause cause, const char *path, const char *format, ...)
{
    char reason[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    log_file(SEVERITY_ERROR, path, "refused: %s", reason);
    return (struct result){OUTCOME_REFUSED, cause};
}
