#include "daemon/store/publish/existing.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "daemon/inode.h"
#include "daemon/store/publish/tree.h"

bool existing_stays(enum existing_policy policy, const struct entry *entry,
                    const struct stat *there)
{
    if (!there->st_mode)
        return false;
    if (policy == EXISTING_NEWER && !S_ISDIR(there->st_mode))
        return entry->attributes.has_mtime && !io_is_earlier(there->st_mtim, inode_mtime(entry));
    return policy == EXISTING_KEEP;
}

struct result existing_look_up(const struct entry *entry, int parent, struct stat *there)
{
    if (fstatat(parent, tree_leaf(entry->path), there, AT_SYMLINK_NOFOLLOW) == 0)
        return RESULT_OK;
    there->st_mode = 0;
    return result_of(errno == ENOENT, entry->path, "look up its name");
}

struct result existing_check_type(const struct entry *entry, const struct stat *there)
{
    if (!there->st_mode)
        return RESULT_OK;
    if (S_ISDIR(tree_format(entry)) && !S_ISDIR(there->st_mode))
        return result_refusal(CAUSE_NAME_TAKEN, entry->path,
                              "it is a directory, but a file or link has its name");
    if (!S_ISDIR(tree_format(entry)) && S_ISDIR(there->st_mode))
        return result_refusal(CAUSE_NAME_TAKEN, entry->path, "a directory has its name");
    return RESULT_OK;
}

struct result existing_keep(const struct entry *entry)
{
    log_file(SEVERITY_WARNING, entry->path,
             "kept what is there, which differs from the sender's, as \"existing\" demands");
    return (struct result){OUTCOME_KEPT, CAUSE_EXISTING};
}

struct result existing_refuse_rollback(const struct entry *entry, uint64_t ledger_serial)
{
    return result_refusal(CAUSE_OLDER, entry->path,
                          "it is older than a version that was received before (serial %" PRIu64
                          ", not %" PRIu64 "), and may be a replay",
                          entry->serial, ledger_serial);
}
