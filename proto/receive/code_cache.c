#include "proto/receive/code_cache.h"

#include <assert.h>
#include <stdlib.h>

#include "codec/codes/matrix.h"

enum {
    MAX_MATRICES = 16
};

struct cached_code {
    const struct scheme *scheme;
    struct freshet_code *code;
    bool is_lent; /* to the preparer */
    int status;   /* of its preparation; one that has failed stays, so as not to be tried again */
    TAILQ_HEAD(, code_waiter) waiters;
    char matrix[];
};

static void free_cached(void *item)
{
    struct cached_code *cached = item;
    if (cached)
        freshet_code_free(cached->code);
    free(cached);
}

static void prepare(const struct code_cache *cache, struct cached_code *cached)
{
    const struct code_preparer *preparer = &cache->preparer;
    if (!preparer->prepare)
        cached->status = matrix_prepare(cached->code, NULL);
    else if (preparer->prepare(preparer->context, cached, cached->code))
        cached->is_lent = true;
    else
        cached->status = FRESHET_ERROR_MEMORY;
}

void code_cache_prepared(struct cached_code *cached, int status)
{
    cached->is_lent = false;
    cached->status = status;
    for (struct code_waiter *waiter; (waiter = TAILQ_FIRST(&cached->waiters));) {
        code_waiter_cancel(waiter);
        waiter->wake(waiter->context);
    }
}

static struct cached_code *add(struct code_cache *cache, const struct scheme *scheme,
                               const char *matrix, const char **why)
{
    size_t size = strlen(matrix);
    if (size && cache->matrices == MAX_MATRICES) {
        *why = "this receiver has met too many different matrices";
        return NULL;
    }
    struct cached_code *cached = calloc(1, sizeof *cached + size + 1);
    int status = FRESHET_ERROR_MEMORY;
    if (cached)
        status = size ? matrix_read(&cached->code, matrix, size, NULL)
                      : freshet_code_new(&cached->code, scheme->name);
    if (status != FRESHET_OK || !deque_push(&cache->codes, cached)) {
        *why = freshet_strerror(status ? status : FRESHET_ERROR_MEMORY);
        free_cached(cached);
        return NULL;
    }
    cached->scheme = scheme;
    TAILQ_INIT(&cached->waiters);
    memcpy(cached->matrix, matrix, size + 1);
    cache->matrices += size > 0;
    if (size)
        prepare(cache, cached);
    return cached;
}

static const struct freshet_code *look_up(struct code_cache *cache, const struct scheme *scheme,
                                          const char *matrix, const char **why)
{
    struct cached_code *cached;
    for (size_t i = 0; (cached = deque_at(&cache->codes, i)); i++)
        if (cached->scheme == scheme && strcmp(cached->matrix, matrix) == 0)
            return cached->code;
    cached = add(cache, scheme, matrix, why);
    return cached ? cached->code : NULL;
}

static const struct freshet_code *code_of(struct code_cache *cache, const struct scheme *scheme,
                                          struct announced_matrix *matrix, const char **why)
{
    if (!matrix || !matrix->text || strcmp(scheme->name, "matrix") != 0)
        return look_up(cache, scheme, "", why);
    if (!matrix->code && !matrix->fault)
        matrix->code = look_up(cache, scheme, matrix->text, &matrix->fault);
    if (!matrix->code)
        *why = matrix->fault;
    return matrix->code;
}

static struct cached_code *holder_of(const struct code_cache *cache,
                                     const struct freshet_code *code)
{
    struct cached_code *cached;
    for (size_t i = 0; (cached = deque_at(&cache->codes, i)) && cached->code != code; i++)
        continue;
    assert(cached);
    return cached;
}

const char *code_cache_fault(const struct code_cache *cache, const struct freshet_code *code,
                             const struct oti *oti)
{
    const struct cached_code *cached = holder_of(cache, code);
    if (cached->status != FRESHET_OK)
        return freshet_strerror(cached->status);
    if (!cached->is_lent && oti->partition.blocks &&
        freshet_partition_k(&oti->partition, 0) > freshet_code_max_k(code))
        return "its blocks are too long for their code";
    return NULL;
}

const struct freshet_code *code_cache_find(struct code_cache *cache, const struct oti *oti,
                                           struct announced_matrix *matrix, const char **why)
{
    const struct freshet_code *code = code_of(cache, oti->scheme, matrix, why);
    const char *fault = code ? code_cache_fault(cache, code, oti) : NULL;
    if (fault)
        *why = fault;
    return fault ? NULL : code;
}

bool code_cache_await(struct code_cache *cache, const struct freshet_code *code,
                      struct code_waiter *waiter)
{
    struct cached_code *cached = holder_of(cache, code);
    if (!cached->is_lent)
        return false;
    waiter->awaited = cached;
    TAILQ_INSERT_TAIL(&cached->waiters, waiter, link);
    return true;
}

void code_waiter_cancel(struct code_waiter *waiter)
{
    if (waiter->awaited)
        TAILQ_REMOVE(&waiter->awaited->waiters, waiter, link);
    waiter->awaited = NULL;
}

void code_cache_clear(struct code_cache *cache)
{
    deque_clear(&cache->codes, free_cached);
}
