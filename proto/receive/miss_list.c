#include "proto/receive/miss_list.h"

#include <stdlib.h>

/* The alarm must not wait for a list that is long, or that has dropped the names. */
#define MAX_WAIT (15 * SECOND)

enum {
    MAX_WAITING = 1024 /* intervals */
};

static const struct disposition missed = {FATE_MISSED, CAUSE_UNANNOUNCED};

/* The rows of an object that is still on offer. The paths follow them. */
struct early_name {
    struct interval tois;
    size_t size;
    size_t count;
    struct sent_object rows[];
};

struct miss_list {
    const struct receiver_env *env;
    const struct session_id *session;
    struct session_history *history;

    struct deque early_names;    /* by TOI */
    struct interval_map waiting; /* missed, and not yet counted */
    uint64_t waiting_since;
};

struct miss_list *miss_list_new(const struct receiver_env *env, const struct session_id *session,
                                struct session_history *history)
{
    struct miss_list *list = malloc(sizeof *list);
    if (list)
        *list = (struct miss_list){env, session, .history = history};
    return list;
}

static void drop_early_name(struct miss_list *list, size_t index)
{
    struct early_name *name = deque_remove(&list->early_names, index);
    memory_uncharge(list->env->memory, MEMORY_TABLES, name->size);
    free(name);
}

void miss_list_free(struct miss_list *list)
{
    if (!list)
        return;
    while (list->early_names.count)
        drop_early_name(list, 0);
    deque_clear(&list->early_names, NULL);
    interval_map_clear(&list->waiting);
    free(list);
}

/* Counting */

static void count_unnamed(struct miss_list *list, struct interval tois)
{
    uint64_t count = tois.end - tois.first;
    account_count(list->env->account, missed, count);
    history_set(list->history, tois, PAST_UNNAMED);
    env_notify(list->env, list->session, (struct notice){NOTICE_FILES_MISSED, .count = count});
}

/* `counted` of its files are in the account already, as missed. */
static void count_named(struct miss_list *list, const struct sent_object *rows, size_t count,
                        uint64_t counted)
{
    for (const struct sent_object *row = rows; row < rows + count; row++) {
        struct notice notice = {NOTICE_FILE_MISSED, .name = row->path, .disposition = missed};
        if (row->withdrawn && !counted) {
            notice.kind = NOTICE_FILE_WITHDRAWN;
            notice.disposition = (struct disposition){FATE_WITHDRAWN, row->cause};
        }
        account_count(list->env->account, notice.disposition,
                      row->files - min64(row->files, row == rows ? counted : 0));
        account_name(list->env->account,
                     &(struct undelivered){row->path, .disposition = notice.disposition});
        env_notify(list->env, list->session, notice);
    }
    history_set(list->history, rows->tois, PAST_UNDELIVERED);
}

uint64_t miss_list_deadline(const struct miss_list *list)
{
    return interval_map_count(&list->waiting) ? list->waiting_since + MAX_WAIT : NEVER;
}

void miss_list_flush(struct miss_list *list)
{
    for (size_t i = 0; i < interval_map_count(&list->waiting); i++)
        count_unnamed(list, interval_map_extent(&list->waiting, i)->numbers);
    interval_map_clear(&list->waiting);
}

static void add_unnamed(struct miss_list *list, struct interval tois, bool may_wait)
{
    if (tois.first >= tois.end)
        return;
    if (interval_map_count(&list->waiting) >= MAX_WAITING)
        miss_list_flush(list);
    if (!interval_map_count(&list->waiting))
        list->waiting_since = list->env->now;
    if (!may_wait || !interval_map_set(&list->waiting, tois, true))
        count_unnamed(list, tois);
}

void miss_list_add(struct miss_list *list, struct interval tois, bool names_may_follow)
{
    size_t index = deque_search(&list->early_names, tois.first);
    for (const struct early_name *name;
         (name = deque_at(&list->early_names, index)) && name->tois.first < tois.end;) {
        add_unnamed(list, (struct interval){tois.first, name->tois.first}, names_may_follow);
        count_named(list, name->rows, name->count, 0);
        tois.first = name->tois.end;
        drop_early_name(list, index);
    }
    add_unnamed(list, tois, names_may_follow);
}

/* Naming */

/* Names are a courtesy, so they leave the memory to files when that is short. */
static void keep_early_name(struct miss_list *list, const struct sent_object *rows, size_t count)
{
    size_t index = deque_search(&list->early_names, rows->tois.first);
    const struct early_name *next = deque_at(&list->early_names, index);
    size_t size = sizeof *next + count * sizeof *rows;
    for (size_t i = 0; i < count; i++)
        size += strlen(rows[i].path) + 1;
    if ((next && next->tois.first < rows->tois.end) || !memory_has_plenty(list->env->memory, size))
        return;
    struct early_name *name = malloc(size);
    if (!name || !deque_insert(&list->early_names, index, name)) {
        free(name);
        return;
    }
    memory_charge(list->env->memory, MEMORY_TABLES, size);
    *name = (struct early_name){rows->tois, size, count};
    char *path = (char *)(name->rows + count);
    for (size_t i = 0; i < count; i++) {
        name->rows[i] = rows[i];
        name->rows[i].path = path;
        path = stpcpy(path, rows[i].path) + 1;
    }
}

static void name_members(struct miss_list *list, const struct sent_object *rows, size_t count)
{
    struct disposition failed = {FATE_FAILED, CAUSE_INCOMPLETE};
    for (const struct sent_object *row = rows; row < rows + count; row++) {
        account_name(list->env->account, &(struct undelivered){row->path, .disposition = failed});
        env_notify(list->env, list->session,
                   (struct notice){NOTICE_FILE_MISSED, .name = row->path, .disposition = failed});
    }
    history_set(list->history, rows->tois, PAST_UNDELIVERED);
}

void miss_list_add_bundle(struct miss_list *list, struct interval tois)
{
    const struct early_name *name = deque_find(&list->early_names, tois.first);
    if (name)
        name_members(list, name->rows, name->count);
    else
        history_set(list->history, tois, PAST_UNNAMED_MEMBERS);
}

void miss_list_name(struct miss_list *list, const struct sent_object *rows, size_t count,
                    bool in_doubt)
{
    struct interval tois = rows->tois;
    enum past past = history_at(list->history, tois.first).value;
    if (interval_map_at(&list->waiting, tois.first).value) {
        if (interval_map_set(&list->waiting, tois, 0))
            count_named(list, rows, count, 0);
        if (interval_map_count(&list->waiting) > MAX_WAITING)
            miss_list_flush(list);
    } else if (past == PAST_UNNAMED) {
        count_named(list, rows, count, 1);
    } else if (past == PAST_UNNAMED_MEMBERS) {
        name_members(list, rows, count);
    } else if (past == PAST_UNKNOWN && in_doubt) {
        keep_early_name(list, rows, count);
    }
}

void miss_list_forget(struct miss_list *list, struct interval tois)
{
    size_t index = list ? deque_search(&list->early_names, tois.first) : 0;
    for (const struct early_name *name;
         list && (name = deque_at(&list->early_names, index)) && name->tois.first < tois.end;)
        drop_early_name(list, index);
}
