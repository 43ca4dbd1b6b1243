#include "proto/receive/history.h"

#include <stdlib.h>

#define MAGIC UINT64_C(0x4652455348455453) /* FRESHETS */

enum {
    VERSION = 1,
    HEADER_SIZE = 12,
    SESSION_SIZE = 24,
    STORED_EXTENT_SIZE = 17,

    MAX_SESSIONS = 64, /* that are stored, and that are kept while closed */
    MAX_EXTENTS = 4096,
};

_Static_assert(HEADER_SIZE + MAX_SESSIONS * (SESSION_SIZE + MAX_EXTENTS * STORED_EXTENT_SIZE) <=
                   HISTORY_MAX_SIZE,
               "what is stored can be loaded");

struct session_history {
    struct history *history;
    struct session_key key;
    uint64_t first_toi;
    struct interval_map past;
    unsigned users;
    bool keep;
};

struct history {
    struct deque sessions; /* the latest to be opened or closed is the last */
    uint64_t changes;
};

struct history *history_new(void)
{
    return calloc(1, sizeof(struct history));
}

static void session_history_free(void *item)
{
    struct session_history *session = item;
    interval_map_clear(&session->past);
    free(session);
}

void history_free(struct history *history)
{
    if (history)
        deque_clear(&history->sessions, session_history_free);
    free(history);
}

uint64_t history_changes(const struct history *history)
{
    return history->changes;
}

/* Sessions */

struct session_history *history_open(struct history *history, struct session_key key,
                                     uint64_t first_toi)
{
    struct session_history *session = NULL;
    for (size_t i = 0; !session && i < history->sessions.count; i++) {
        const struct session_history *old = deque_at(&history->sessions, i);
        if (old->key.tsi == key.tsi && old->key.incarnation == key.incarnation &&
            old->first_toi == first_toi)
            session = deque_at(&history->sessions, i);
    }
    if (!session) {
        session = calloc(1, sizeof *session);
        if (!session || !deque_push(&history->sessions, session)) {
            free(session);
            return NULL;
        }
        *session = (struct session_history){history, key, .first_toi = first_toi};
    }
    session->users++;
    return session;
}

void history_close(struct session_history *session)
{
    if (!session || --session->users)
        return;
    struct deque *sessions = &session->history->sessions;
    size_t index = 0;
    while (deque_at(sessions, index) != session)
        index++;
    deque_remove(sessions, index);
    if (!session->keep || !deque_push(sessions, session))
        session_history_free(session);

    size_t closed = 0;
    for (size_t i = sessions->count; i-- > 0;) {
        const struct session_history *other = deque_at(sessions, i);
        if (!other->users && ++closed > MAX_SESSIONS)
            session_history_free(deque_remove(sessions, i));
    }
}

void history_keep(struct session_history *session, bool keep)
{
    if (session && session->keep != keep) {
        session->keep = keep;
        session->history->changes++;
    }
}

/* Old objects are off offer, and it no longer matters which of them were delivered. But to fill a
 * gap would hide a loss, so failing that the newest is forgotten, which risks a false alarm. */
static void shorten(struct interval_map *past)
{
    const struct extent *first = interval_map_extent(past, 0);
    const struct extent *second = interval_map_extent(past, 1);
    if (first->numbers.end != second->numbers.first ||
        !interval_map_set(past, (struct interval){first->numbers.first, second->numbers.end},
                          PAST_UNDELIVERED))
        interval_map_set(past, interval_map_extent(past, interval_map_count(past) - 1)->numbers, 0);
}

void history_set(struct session_history *session, struct interval tois, enum past past)
{
    if (!session)
        return;
    interval_map_set(&session->past, tois, past);
    while (interval_map_count(&session->past) > MAX_EXTENTS)
        shorten(&session->past);
    session->history->changes += session->keep;
}

struct extent history_at(const struct session_history *session, uint64_t toi)
{
    return interval_map_at(session ? &session->past : &(struct interval_map){0}, toi);
}

/* The stored form */

static void write_session(struct writer *writer, const struct session_history *session)
{
    write_uint(writer, session->key.tsi, 8);
    write_uint(writer, session->key.incarnation, 4);
    write_uint(writer, session->first_toi, 8);
    write_uint(writer, interval_map_count(&session->past), 4);
    for (size_t i = 0; i < interval_map_count(&session->past); i++) {
        const struct extent *extent = interval_map_extent(&session->past, i);
        write_uint(writer, extent->numbers.first, 8);
        write_uint(writer, extent->numbers.end, 8);
        write_uint(writer, extent->value, 1);
    }
}

uint8_t *history_store(const struct history *history, size_t *size)
{
    const struct session_history *chosen[MAX_SESSIONS];
    size_t count = 0;
    size_t room = HEADER_SIZE;
    for (unsigned open = 2; open-- > 0;) {
        for (size_t i = history->sessions.count; i-- > 0 && count < MAX_SESSIONS;) {
            const struct session_history *session = deque_at(&history->sessions, i);
            if (session->keep && (session->users > 0) == open) {
                chosen[count++] = session;
                room += SESSION_SIZE + interval_map_count(&session->past) * STORED_EXTENT_SIZE;
            }
        }
    }
    *size = count ? room : 0;
    struct writer writer = writer_of(malloc(room), room);
    if (!writer.start)
        return NULL;
    write_uint(&writer, MAGIC, 8);
    write_uint(&writer, VERSION, 4);
    while (count)
        write_session(&writer, chosen[--count]);
    return writer.start;
}

static bool read_session(struct history *history, struct reader *reader)
{
    struct session_key key = {.tsi = read_uint(reader, 8)};
    key.incarnation = (uint32_t)read_uint(reader, 4);
    uint64_t first_toi = read_uint(reader, 8);
    uint64_t count = read_uint(reader, 4);
    if (reader->overrun || count > MAX_EXTENTS)
        return false;

    struct session_history *session = history_open(history, key, first_toi);
    bool sound = true;
    while (sound && count--) {
        struct interval tois = {.first = read_uint(reader, 8)};
        tois.end = read_uint(reader, 8);
        uint64_t past = read_uint(reader, 1);
        sound = !reader->overrun && tois.first < tois.end && past <= PAST_UNNAMED_MEMBERS;
        if (sound)
            history_set(session, tois, (enum past)past);
    }
    history_keep(session, sound);
    history_close(session);
    return sound;
}

enum history_result history_load(struct history *history, struct span stored)
{
    struct reader reader = reader_of(stored);
    bool sound = read_uint(&reader, 8) == MAGIC;
    uint64_t version = read_uint(&reader, 4);
    if (sound && version > VERSION)
        return HISTORY_TOO_NEW;
    sound &= version == VERSION && stored.size <= HISTORY_MAX_SIZE;
    while (sound && reader.left)
        sound = read_session(history, &reader);
    return sound ? HISTORY_LOADED : HISTORY_DAMAGED;
}
