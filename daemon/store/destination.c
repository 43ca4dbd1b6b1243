#include "daemon/store/destination.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/store/ledger.h"
#include "proto/location.h"

#define LEDGER_PATH STAGING_DIRECTORY "/" LEDGER_NAME

/* The staging directory may be as new as the ledger, and must last as well. */
static int open_lasting_ledger(const struct destination *destination)
{
    int ledger = ledger_open(&destination->staging);
    if (ledger >= 0 && fsync(destination->tree.root) != 0)
        io_close(&ledger);
    return ledger;
}

/* The descriptor keeps its number, since other threads are using it. */
bool destination_revive_ledger(struct destination *destination)
{
    if (!io_is_unlinked(destination->ledger))
        return true;
    int fresh = open_lasting_ledger(destination);
    bool revived = fresh >= 0 && dup3(fresh, destination->ledger, O_CLOEXEC) >= 0;
    if (revived)
        log_line(SEVERITY_WARNING,
                 LEDGER_PATH " was removed, so older versions of earlier files can come back");
    io_close(&fresh);
    return revived;
}

static bool open_ledger(struct destination *destination, const char *directory)
{
    destination->ledger = open_lasting_ledger(destination);
    if (destination->ledger >= 0)
        return true;
    if (errno == EPROTO)
        log_file(SEVERITY_ERROR, directory,
                 LEDGER_PATH " is damaged, or from a later version of freshet; "
                             "removing it lets older versions of files come back");
    else
        outcome_failure(directory, "open " LEDGER_PATH);
    return false;
}

static bool open_directory(struct destination *destination, const char *directory,
                           uint64_t max_staging)
{
    if (!tree_open(&destination->tree, directory)) {
        outcome_failure(directory, "use it as the receive directory");
        return false;
    }
    if (!staging_open(&destination->staging, destination->tree.root, max_staging)) {
        outcome_failure(directory, "keep unfinished work in its " STAGING_DIRECTORY);
        return false;
    }
    destination->tree.staging = destination->staging.fd;
    return true;
}

static bool open_private_folder(struct destination *destination, uint64_t max_staging)
{
    const char *parent = io_temporary_directory();
    char *folder;
    if (asprintf(&folder, "%s/freshet-XXXXXX", parent) < 0)
        folder = NULL;
    bool made = folder && mkdtemp(folder);
    if (!made)
        outcome_failure(parent, "make a folder for unfinished work (set TMPDIR)");
    bool opened = made && open_directory(destination, folder, max_staging);
    free(folder);
    return opened;
}

static void remove_private_folder(const struct destination *destination)
{
    unlinkat(destination->staging.fd, LOCK_NAME, 0);
    unlinkat(destination->tree.root, STAGING_DIRECTORY, AT_REMOVEDIR);
    rmdir(destination->tree.path);
}

static bool make_hook(struct destination *destination, const struct settings *settings)
{
    destination->hook = hook_new(destination->tree.path);
    if (destination->hook && hook_set_command(destination->hook, &settings->exec))
        return true;
    log_line(SEVERITY_ERROR, "out of memory");
    return false;
}

bool destination_open(struct destination *destination, const struct settings *settings)
{
    const char *directory = settings->directory;
    *destination = (struct destination){
        .is_output = strcmp(directory, "-") == 0,
        .tree.root = -1,
        .staging = {.fd = -1, .claims = -1, .probe = -1},
        .ledger = -1,
        .existing = settings->existing,
    };
    bool opened = destination->is_output
                      ? open_private_folder(destination, settings->max_staging)
                      : open_directory(destination, directory, settings->max_staging) &&
                            (settings->trust.count == 0 || open_ledger(destination, directory));
    return opened && make_hook(destination, settings);
}

bool destination_close(struct destination *destination)
{
    bool all_started = hook_free(destination->hook);
    if (destination->is_output && destination->tree.path)
        remove_private_folder(destination);
    io_close(&destination->ledger);
    staging_close(&destination->staging);
    tree_close(&destination->tree);
    return all_started;
}
