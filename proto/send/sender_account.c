#include "proto/send/sender_account.h"

#include <stdlib.h>

enum {
    MAX_WARNINGS = 64 /* for one report */
};

struct sender_account {
    const struct catalog *catalog;
    const struct sender_host *host;
    struct peer_table *peers;
    struct account totals;
    struct entry open_stream; /* the latest chunk, if it was not the last; else without a path */
    struct disposition dispositions[MAX_BUNDLE_MEMBERS]; /* of the object that is being settled */
};

struct sender_account *sender_account_new(const struct catalog *catalog,
                                          const struct sender_host *host, struct peer_table *peers,
                                          uint64_t *counters)
{
    struct sender_account *account = calloc(1, sizeof *account);
    if (!account)
        return NULL;
    account->catalog = catalog;
    account->host = host;
    account->peers = peers;
    account->totals.side = SIDE_SENDER;
    account->totals.counters = counters;
    return account;
}

void sender_account_free(struct sender_account *account)
{
    if (!account)
        return;
    account_clear(&account->totals);
    entry_clear(&account->open_stream);
    free(account);
}

const struct account *sender_account_totals(const struct sender_account *account)
{
    return &account->totals;
}

/* A bundle's members, or else the object's own entry; NULL past the last. */
static const struct entry *entry_at(const struct sender_account *account,
                                    const struct object *object, size_t index)
{
    const struct entry *member = object_member(object, account->host, index);
    return member || index ? member : &object->entry;
}

void sender_account_skip(struct sender_account *account, const char *path, enum cause cause)
{
    account_enter(&account->totals, &(struct entry){.path = (char *)path},
                  (struct disposition){FATE_SKIPPED, cause});
}

void sender_account_withdraw(struct sender_account *account, const struct object *object)
{
    account_enter(&account->totals, &object->entry,
                  (struct disposition){FATE_WITHDRAWN, object->entry.cause});
}

/* Warnings */

/* Returns what is left of the budget. */
static unsigned warn_of(const struct sender_account *account, struct notice notice,
                        struct interval numbers, unsigned budget)
{
    for (uint64_t number = numbers.first; number < numbers.end && budget; budget--) {
        const struct object *object = catalog_from(account->catalog, entry_number_toi(number));
        if (!object)
            break;
        number = max64(number, entry_number(object->tois.first, 0));
        size_t member = number & MAX_MEMBER;
        const struct entry *entry = entry_at(account, object, member);
        if (number < numbers.end && entry && !object->entry.withdrawn) {
            notice.name = entry->path;
            account->host->notice(account->host->context, &notice);
        }
        bool has_more = entry && entry_at(account, object, member + 1);
        number = has_more ? number + 1 : entry_number(object->tois.end, 0);
    }
    return budget;
}

void sender_account_warn(const struct sender_account *account, const struct peer_status *peer,
                         const struct statement *statement)
{
    struct notice notice = {NOTICE_FILE_UNDELIVERED, peer->address, .receiver = peer->name};
    unsigned budget = MAX_WARNINGS;
    for (size_t i = 0; i + 1 < statement->count; i++) {
        const struct mark *mark = &statement->marks[i];
        notice.disposition = mark->disposition;
        if (mark->disposition.cause && mark->disposition.fate != FATE_WITHDRAWN)
            budget =
                warn_of(account, notice,
                        (struct interval){max64(mark->number, peer->news), mark[1].number}, budget);
    }
}

/* Settling */

bool sender_account_is_pending(struct sender_account *account, const struct object *object)
{
    return peer_table_ask(account->peers, entry_number(object->tois.first, 0))->pending;
}

bool sender_account_is_stated(struct sender_account *account, const struct object *object)
{
    const struct peer_verdict *verdict =
        peer_table_ask(account->peers, entry_number(object->tois.first, 0));
    for (size_t i = 0; i < verdict->count; i++)
        if (verdict->lacking[i].disposition.fate == FATE_MISSED)
            return false;
    return true;
}

/* A receiver that nobody asked for cannot fail the run, unless a file would be lost by it. */
static struct disposition decide(const struct object *object, const struct peer_verdict *verdict,
                                 bool has_left)
{
    const struct sender_config *config = object->catalog->config;
    struct disposition said = verdict->disposition;
    if (!config->expect_count && !config->removes)
        said = (struct disposition){FATE_RECEIVED, CAUSE_NONE};
    bool for_want_of_word = said.cause == CAUSE_UNCONFIRMED;
    if (verdict->confirmed || (!fate_is_delivered(said.fate) && !for_want_of_word))
        return said;
    if (object->bounced)
        return (struct disposition){FATE_FAILED, object->bounced};
    if (for_want_of_word || (has_left && object->entry.digest != DIGEST_FOLLOWS))
        return said;
    return (struct disposition){FATE_MISSED, CAUSE_SENDER_STOPPED};
}

static void name(struct sender_account *account, const struct entry *entry,
                 struct disposition disposition, const struct peer_verdict *verdict)
{
    for (size_t i = 0; i < verdict->count; i++) {
        struct undelivered undelivered = verdict->lacking[i];
        undelivered.path = entry->path;
        if (undelivered.disposition.cause == CAUSE_UNCONFIRMED && disposition.fate == FATE_FAILED &&
            verdict->disposition.cause == CAUSE_UNCONFIRMED)
            undelivered.disposition = disposition;
        account_name(&account->totals, &undelivered);
    }
    if (!verdict->count)
        account_name(&account->totals,
                     &(struct undelivered){entry->path, .disposition = disposition});
}

static struct disposition enter(struct sender_account *account, const struct object *object,
                                const struct entry *entry, size_t member, bool has_left)
{
    const struct peer_verdict *verdict =
        peer_table_ask(account->peers, entry_number(object->tois.first, member));
    struct disposition disposition = decide(object, verdict, has_left);
    if (!account_count_entry(&account->totals, entry, disposition) ||
        (fate_is_delivered(disposition.fate) && !verdict->count))
        return disposition;
    name(account, entry, disposition, verdict);
    if (object->bounced && disposition.cause == object->bounced)
        account->host->notice(account->host->context,
                              &(struct notice){NOTICE_FILE_UNDELIVERED, .name = entry->path,
                                               .disposition = disposition});
    return disposition;
}

static struct disposition enter_withdrawn_member(struct sender_account *account,
                                                 const struct object *object,
                                                 const struct entry *member)
{
    struct disposition superseded = {FATE_WITHDRAWN, CAUSE_SUPERSEDED};
    if (!object->entry.withdrawn)
        account_enter(&account->totals, member, superseded);
    return object->may_undo ? (struct disposition){FATE_WITHDRAWN, CAUSE_CHANGED} : superseded;
}

void sender_account_settle(struct sender_account *account, const struct object *object,
                           bool has_left)
{
    struct disposition withdrawn = {FATE_WITHDRAWN, object->entry.cause};
    const struct entry *entry;
    for (size_t i = 0; (entry = entry_at(account, object, i)); i++) {
        if (entry_withdraws_member(&object->entry, i))
            account->dispositions[i] = enter_withdrawn_member(account, object, entry);
        else if (object->entry.withdrawn)
            account->dispositions[i] = withdrawn;
        else
            account->dispositions[i] = enter(account, object, entry, i, has_left);
    }
    account->host->retire(account->host->context, object->handle, account->dispositions);

    entry_clear(&account->open_stream);
    if (entry_is_sequential(&object->entry) && !object->entry.ends_stream)
        entry_copy(&account->open_stream, &object->entry);
}

void sender_account_close(struct sender_account *account)
{
    if (account->open_stream.path && !account->totals.failures)
        account_enter(&account->totals, &account->open_stream,
                      (struct disposition){FATE_MISSED, CAUSE_SENDER_STOPPED});
    entry_clear(&account->open_stream);
}
