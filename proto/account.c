#include "proto/account.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/map.h"

enum {
    MAX_NAMED = 1000,
    MAX_NAMED_BYTES = 512 * 1024,
};

struct named {
    struct undelivered undelivered;
    struct address address;
    size_t size;
    uint64_t key; /* of its path */
    char strings[];
};

void account_clear(struct account *account)
{
    deque_clear(&account->named, free);
}

static enum counter counter_of(const struct account *account, enum fate fate)
{
    switch (fate) {
    case FATE_RECEIVED:
        return account->side == SIDE_SENDER ? COUNT_FILES_DELIVERED : COUNT_FILES_RECEIVED;
    case FATE_IN_PLACE:
        return COUNT_FILES_IN_PLACE;
    case FATE_KEPT:
        return COUNT_FILES_KEPT;
    case FATE_MISSED:
        return COUNT_FILES_MISSED;
    case FATE_WITHDRAWN:
        return COUNT_FILES_WITHDRAWN;
    case FATE_SKIPPED:
        return COUNT_FILES_SKIPPED;
    case FATE_REFUSED:
    case FATE_FAILED:
    case FATE_PENDING:
        break;
    }
    return COUNT_FILES_FAILED;
}

void account_count(struct account *account, struct disposition disposition, uint64_t files)
{
    enum counter counter = counter_of(account, disposition.fate);
    assert(disposition.fate != FATE_PENDING && counter_info[counter].sides & account->side);
    account->counters[counter] += files;
    account->failures += disposition_is_failure(disposition) ? files : 0;
}

static void drop_named(struct account *account, size_t index)
{
    struct named *named = deque_remove(&account->named, index);
    account->named_bytes -= named->size;
    free(named);
}

/* A failure that a later try has made good stays counted, but must not be listed as lacking. */
static void drop_failures_of(struct account *account, const char *path)
{
    uint64_t key = account->named.count ? hash_bytes(0, path, strlen(path) + 1) : 0;
    for (size_t i = account->named.count; i-- > 0;) {
        const struct named *named = deque_at(&account->named, i);
        if (named->key == key && named->undelivered.disposition.fate == FATE_FAILED)
            drop_named(account, i);
    }
}

bool account_count_entry(struct account *account, const struct entry *entry,
                         struct disposition disposition)
{
    bool delivered = fate_is_delivered(disposition.fate);
    if (entry_is_sequential(entry)) {
        if (account->stream_has_failed && account->failed_stream == entry->tag)
            return false;
        if (!delivered) {
            account->stream_has_failed = true;
            account->failed_stream = entry->tag;
        }
    }
    uint64_t files = delivered ? entry_file_count(entry) : entry_failure_count(entry);
    account_count(account, disposition, files);
    if (delivered && entry_is_inode(entry))
        drop_failures_of(account, entry->path);
    return files > 0;
}

static bool is_full(const struct account *account)
{
    return account->named.count >= MAX_NAMED || account->named_bytes >= MAX_NAMED_BYTES;
}

/* These come by the thousand for one reason, and must not push out a file that has its own. */
static bool is_commonplace(struct disposition disposition)
{
    return !disposition_is_failure(disposition) || disposition.cause == CAUSE_UNCONFIRMED ||
           disposition.cause == CAUSE_SENDER_STOPPED || disposition.cause == CAUSE_RECEIVER_STOPPED;
}

static struct named *named_new(const struct undelivered *undelivered)
{
    size_t path_size = strlen(undelivered->path) + 1;
    size_t name_size = undelivered->receiver ? strlen(undelivered->receiver) + 1 : 0;
    size_t size = sizeof(struct named) + path_size + name_size;
    struct named *named = malloc(size);
    if (!named)
        return NULL;
    *named = (struct named){*undelivered, .size = size,
                            .key = hash_bytes(0, undelivered->path, path_size)};
    named->undelivered.path = memcpy(named->strings, undelivered->path, path_size);
    if (undelivered->receiver)
        named->undelivered.receiver =
            memcpy(named->strings + path_size, undelivered->receiver, name_size);
    if (undelivered->address) {
        named->address = *undelivered->address;
        named->undelivered.address = &named->address;
    }
    return named;
}

void account_name(struct account *account, const struct undelivered *undelivered)
{
    struct disposition disposition = undelivered->disposition;
    if (disposition.cause == CAUSE_SUPERSEDED || disposition.cause == CAUSE_DELETED)
        return;
    while (is_full(account) && !is_commonplace(disposition)) {
        drop_named(account, 0);
        account->unnamed++;
    }
    struct named *named = is_full(account) ? NULL : named_new(undelivered);
    if (named && deque_push(&account->named, named)) {
        account->named_bytes += named->size;
    } else {
        account->unnamed++;
        free(named);
    }
}

void account_enter(struct account *account, const struct entry *entry,
                   struct disposition disposition)
{
    if (account_count_entry(account, entry, disposition) && !fate_is_delivered(disposition.fate))
        account_name(account, &(struct undelivered){entry->path, .disposition = disposition});
}
