#include "daemon/store/publish/ledger.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "daemon/store/publish/path_table.h"

static const struct path_table_format format = {'L', .keeps_greatest = true};

bool ledger_lock(int ledger)
{
    return flock(ledger, LOCK_EX) == 0;
}

void ledger_unlock(int ledger)
{
    flock(ledger, LOCK_UN);
}

/* The staging directory may be as new as the ledger, and must last as well. */
int ledger_open(struct staging *staging, int root)
{
    struct staged_file file = staged_called(staging, LEDGER_NAME);
    int ledger = path_table_open(&file, &format, O_CREAT);
    if (ledger >= 0 && fsync(root) != 0)
        io_close(&ledger);
    return ledger;
}

bool ledger_raise(int ledger, const char *path, uint64_t serial, uint64_t *before)
{
    struct path_table_row row;
    if (!path_table_find(ledger, &format, path, &row))
        return false;
    *before = row.value.number;
    row.value.number = serial;
    return serial <= *before || path_table_write(ledger, &format, &row);
}

bool ledger_sync(int ledger)
{
    return fdatasync(ledger) == 0;
}

bool ledger_lower(int ledger, const char *path, uint64_t serial)
{
    struct path_table_row row;
    if (!path_table_find(ledger, &format, path, &row))
        return false;
    if (row.value.number <= serial)
        return true;
    row.value.number = serial;
    return path_table_write(ledger, &format, &row);
}

/* No serial is below 0, so nothing is written. */
bool ledger_get(int ledger, const char *path, uint64_t *serial)
{
    return ledger_raise(ledger, path, 0, serial);
}

bool ledger_merge(int ledger, int from)
{
    if (!ledger_lock(ledger))
        return false;
    int error = io_error(path_table_merge(ledger, &format, from));
    if (!ledger_sync(ledger))
        error = errno;
    ledger_unlock(ledger);
    errno = error;
    return error == 0;
}
