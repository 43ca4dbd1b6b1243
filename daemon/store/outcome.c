#include "daemon/store/outcome.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

enum outcome outcome_failure(const char *path, const char *action)
{
    int error = errno;
    char text[128];
    log_file(SEVERITY_ERROR, path, "cannot %s: %s", action, strerror_r(error, text, sizeof text));
    bool lasting = error == ENAMETOOLONG || error == EFBIG || error == EINVAL || error == EILSEQ;
    return lasting ? OUTCOME_REFUSED : OUTCOME_FAILED;
}

enum outcome outcome_refusal(const char *path, const char *format, ...)
{
    char reason[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    log_file(SEVERITY_ERROR, path, "refused: %s", reason);
    return OUTCOME_REFUSED;
}
