#include "proto/receive/session_account.h"

#include <stdlib.h>

enum {
    MAX_EXCEPTIONS = 65536,
    EXCEPTIONS_A_STATEMENT = STATEMENT_MAX_MARKS / 2 - 4,
};

struct session_account {
    const struct receiver_env *env;
    const struct session_id *session;
    struct session_totals totals;

    /* The rest is only for a freshet sender. */
    struct session_history *history;
    struct miss_list *misses;
    bool sender_lists;
    struct entry stream; /* a stand-in for its chunks; or without a path */

    struct interval_map exceptions; /* the entries that were not delivered, from `untold` on */
    uint64_t untold;
};

struct session_account *session_account_new(const struct receiver_env *env,
                                            const struct session_id *session)
{
    struct session_account *account = malloc(sizeof *account);
    if (account)
        *account = (struct session_account){.env = env, .session = session};
    return account;
}

static bool set_exception(struct session_account *account, struct interval numbers, unsigned value)
{
    return memory_set_extent(account->env->memory, &account->exceptions, numbers, value);
}

void session_account_free(struct session_account *account)
{
    if (!account)
        return;
    memory_clear_extents(account->env->memory, &account->exceptions);
    miss_list_free(account->misses);
    history_close(account->history);
    free(account);
}

const struct session_totals *session_account_totals(const struct session_account *account)
{
    return &account->totals;
}

bool session_account_begin(struct session_account *account, const struct fdt *fdt,
                           uint32_t incarnation)
{
    const struct receiver_env *env = account->env;
    struct session_key key = {account->session->tsi, incarnation};
    if (!account->history)
        account->history = history_open(env->history, key, fdt->first_toi);
    account->misses = miss_list_new(env, account->session, account->history);
    account->sender_lists = fdt->run != RUN_UNSTATED;
    account->untold = entry_number(fdt->first_toi, 0);
    return account->misses;
}

/* What went to standard output is of no use after a gap, or to the next process. */
void session_account_keep_history(struct session_account *account, bool keep)
{
    history_keep(account->history, keep && !account->env->config.in_order);
}

struct miss_list *session_account_misses(const struct session_account *account)
{
    return account->misses;
}

/* Objects that end */

/* The sender takes what a statement passes over for unconfirmed, so forgetting is safe. */
static void add_exception(struct session_account *account, struct interval numbers,
                          struct disposition disposition)
{
    struct session_totals *totals = &account->totals;
    uint64_t last_toi = entry_number_toi(numbers.end - 1);
    if (disposition_is_failure(disposition)) {
        totals->first_cause = totals->failures++ ? totals->first_cause : disposition.cause;
        if (disposition.fate == FATE_WITHDRAWN)
            totals->withdrawal = disposition.cause;
    }
    if (disposition.fate != FATE_WITHDRAWN)
        totals->failed_toi = max64(totals->failed_toi, last_toi);
    totals->changes++;
    if (!account->misses || account->env->config.silent)
        return;

    bool has_room = interval_map_count(&account->exceptions) < MAX_EXCEPTIONS &&
                    !memory_is_over_limit(account->env->memory);
    if (!has_room || !set_exception(account, numbers, disposition_pack(disposition))) {
        totals->failed_toi = max64(totals->failed_toi, last_toi);
        session_account_forget(account, numbers.end);
        account->untold = max64(account->untold, numbers.end);
    }
}

void session_account_end(struct session_account *account, struct interval tois,
                         struct disposition disposition)
{
    bool delivered = fate_is_delivered(disposition.fate);
    if (!delivered)
        add_exception(account, entry_numbers(tois), disposition);
    bool is_moot = disposition.fate == FATE_WITHDRAWN && !disposition_is_failure(disposition);
    history_set(account->history, tois, delivered || is_moot ? PAST_DELIVERED : PAST_UNDELIVERED);
}

void session_account_end_bundle(struct session_account *account, struct interval tois,
                                const struct bundle_outcome *bundle)
{
    for (size_t i = 0; i < bundle->undelivered_count; i++) {
        const struct undelivered_member *member = &bundle->undelivered[i];
        uint64_t number = entry_number(tois.first, member->index);
        add_exception(account, (struct interval){number, number + 1},
                      outcome_disposition(member->outcome, member->cause));
    }
    history_set(account->history, tois,
                bundle->undelivered_count ? PAST_UNDELIVERED : PAST_DELIVERED);
}

void session_account_set_stream(struct session_account *account, uint64_t tag)
{
    account->stream = (struct entry){.kind = ENTRY_CHUNK, .path = (char *)"the stream", .tag = tag};
}

void session_account_abandon_stream(const struct session_account *account)
{
    const struct storage *storage = &account->env->host.storage;
    if (account->stream.path && storage->abandon_stream)
        storage->abandon_stream(storage->context, account->stream.tag);
}

static void miss_chunks(struct session_account *account)
{
    struct disposition missed = {FATE_MISSED, CAUSE_UNANNOUNCED};
    if (!account_count_entry(account->env->account, &account->stream, missed))
        return;
    account_name(account->env->account,
                 &(struct undelivered){account->stream.path, .disposition = missed});
    env_notify(account->env, account->session,
               (struct notice){NOTICE_FILE_INCOMPLETE, .name = account->stream.path,
                               .why = "a part of it was missed"});
}

void session_account_miss(struct session_account *account, struct interval tois)
{
    while (tois.first < tois.end) {
        struct extent past = history_at(account->history, tois.first);
        struct interval part = {tois.first, min64(past.numbers.end, tois.end)};
        if (past.value != PAST_DELIVERED)
            add_exception(account, entry_numbers(part),
                          (struct disposition){FATE_MISSED, CAUSE_UNANNOUNCED});
        if (past.value == PAST_UNKNOWN && account->stream.path)
            miss_chunks(account);
        else if (past.value == PAST_UNKNOWN)
            miss_list_add(account->misses, part, account->sender_lists);
        tois.first = part.end;
    }
}

uint64_t session_account_first_undelivered(const struct session_account *account, uint64_t toi)
{
    struct extent past = history_at(account->history, toi);
    return past.value == PAST_DELIVERED ? past.numbers.end : toi;
}

/* Telling the sender */

uint64_t session_account_first_untold(const struct session_account *account)
{
    return account->untold;
}

bool session_account_has_exceptions(const struct session_account *account)
{
    return interval_map_count(&account->exceptions) > 0;
}

uint64_t session_account_reach(const struct session_account *account, uint64_t end)
{
    const struct extent *beyond = interval_map_extent(&account->exceptions, EXCEPTIONS_A_STATEMENT);
    return beyond ? min64(beyond->numbers.first, end) : end;
}

bool session_account_state(const struct session_account *account, struct statement *statement,
                           struct interval numbers)
{
    for (uint64_t number = numbers.first; number < numbers.end;) {
        struct extent extent = interval_map_at(&account->exceptions, number);
        struct disposition disposition = disposition_unpack(extent.value);
        if (number < account->untold) {
            extent.numbers.end = account->untold;
            disposition = (struct disposition){FATE_MISSED, CAUSE_UNCONFIRMED};
        }
        if (!statement_add(statement, number, disposition))
            return false;
        number = extent.numbers.end;
    }
    return statement_add(statement, numbers.end, (struct disposition){FATE_PENDING, CAUSE_NONE});
}

void session_account_forget(struct session_account *account, uint64_t number)
{
    for (const struct extent *first;
         (first = interval_map_extent(&account->exceptions, 0)) && first->numbers.end <= number;) {
        account->untold = max64(account->untold, first->numbers.end);
        set_exception(account, first->numbers, 0);
        account->totals.changes++;
    }
}
