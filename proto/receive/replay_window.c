#include "proto/receive/replay_window.h"

#include "proto/base.h"

/* The words are a ring, so that none is shifted (RFC 6479). */
enum replay_result replay_window_add(struct replay_window *window, uint64_t counter)
{
    uint64_t word = counter / 64;
    uint64_t top = window->end ? (window->end - 1) / 64 : 0;
    if (counter == UINT64_MAX || word + REPLAY_WINDOW_WORDS <= top)
        return REPLAY_REPEATED;
    for (uint64_t next = top + 1; next <= min64(word, top + REPLAY_WINDOW_WORDS); next++)
        window->seen[next % REPLAY_WINDOW_WORDS] = 0;

    uint64_t *seen = &window->seen[word % REPLAY_WINDOW_WORDS];
    uint64_t bit = UINT64_C(1) << counter % 64;
    if (*seen & bit)
        return REPLAY_REPEATED;
    *seen |= bit;
    if (counter < window->end)
        return REPLAY_LATE;
    window->end = counter + 1;
    return REPLAY_NEWEST;
}
