#include "daemon/store/publish/receipts.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <unistd.h>

#include "daemon/store/publish/path_table.h"
#include "proto/location.h"

#define RECEIPTS_PATH STAGING_DIRECTORY "/" RECEIPTS_NAME

static const struct path_table_format format = {'R', .has_digest = true};

struct receipt receipt_of(const struct entry *entry)
{
    struct receipt receipt = {.version = entry->version};
    if (entry->version && entry->target &&
        EVP_Digest(entry->target, strlen(entry->target), receipt.sha256, NULL, EVP_sha256(), NULL))
        return receipt;
    if (!entry->version || !entry_has_content(entry) || entry->digest != DIGEST_KNOWN)
        return (struct receipt){0};
    memcpy(receipt.sha256, entry->sha256, SHA256_SIZE);
    return receipt;
}

static void warn(struct receipts *receipts, const char *action)
{
    int error = errno;
    char text[128];
    if (error != receipts->last_error)
        log_line(SEVERITY_WARNING,
                 "cannot %s " RECEIPTS_PATH ": %s; files that are taken away may come again",
                 action,
                 error == EPROTO ? "it is damaged, or from a later version of freshet"
                                 : strerror_r(error, text, sizeof text));
    receipts->last_error = error;
}

static int open_table(struct receipts *receipts, int flags)
{
    struct staged_file file = staged_called(receipts->staging, RECEIPTS_NAME);
    int table = path_table_open(&file, &format, flags);
    receipts->is_foreign = table < 0 && errno == EPROTO;
    if (table < 0 && (flags || errno != ENOENT))
        warn(receipts, "open");
    return table;
}

/* The descriptor keeps its number, since other threads are using it. */
static void adopt(struct receipts *receipts, int table)
{
    if (receipts->table < 0) {
        receipts->table = table;
    } else if (table >= 0) {
        dup3(table, receipts->table, O_CLOEXEC);
        io_close(&table);
    }
}

void receipts_refresh(struct receipts *receipts)
{
    if (receipts->table < 0)
        adopt(receipts, open_table(receipts, 0));
    else if (io_is_unlinked(receipts->table))
        adopt(receipts, open_table(receipts, O_CREAT));
}

void receipts_move(struct receipts *receipts, bool brings_along)
{
    bool has_any = receipts->table >= 0;
    int table = open_table(receipts, has_any ? O_CREAT : 0);
    if (table >= 0 && has_any && brings_along && !path_table_merge(table, &format, receipts->table))
        warn(receipts, "bring along all of");
    receipts->is_unsynced = table >= 0;
    adopt(receipts, table);
}

void receipts_close(struct receipts *receipts)
{
    int table = receipts->table;
    io_close(&table);
    receipts->table = -1;
}

bool receipts_include(const struct receipts *receipts, const char *path,
                      const struct receipt *receipt)
{
    int table = receipts->table;
    struct path_table_row row;
    return receipt->version && table >= 0 && path_table_find(table, &format, path, &row) &&
           row.value.number == receipt->version &&
           memcmp(row.value.sha256, receipt->sha256, SHA256_SIZE) == 0;
}

void receipts_add(struct receipts *receipts, const char *path, const struct receipt *receipt)
{
    if (!receipt->version || receipts->is_foreign)
        return;
    if (receipts->table < 0)
        adopt(receipts, open_table(receipts, O_CREAT));
    if (receipts->table < 0)
        return;
    struct path_table_value value = {.number = receipt->version};
    memcpy(value.sha256, receipt->sha256, SHA256_SIZE);
    receipts->is_unsynced = true;
    while (!path_table_put(receipts->table, &format, path, value)) {
        if (!staging_give_way(receipts->staging)) {
            warn(receipts, "write");
            return;
        }
    }
}

void receipts_sync(struct receipts *receipts)
{
    if (receipts->is_unsynced && fdatasync(receipts->table) != 0)
        warn(receipts, "sync");
    receipts->is_unsynced = false;
}
