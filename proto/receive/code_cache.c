#include "proto/receive/code_cache.h"

#include <stdlib.h>

enum {
    MAX_MATRICES = 16
};

struct cached_code {
    const struct scheme *scheme;
    struct freshet_code *code;
    char matrix[];
};

static void free_cached(void *item)
{
    struct cached_code *cached = item;
    if (cached)
        freshet_code_free(cached->code);
    free(cached);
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
        status = size ? freshet_code_from_matrix(&cached->code, matrix, size, NULL)
                      : freshet_code_new(&cached->code, scheme->name);
    if (status != FRESHET_OK || !deque_push(&cache->codes, cached)) {
        *why = freshet_strerror(status ? status : FRESHET_ERROR_MEMORY);
        free_cached(cached);
        return NULL;
    }
    cached->scheme = scheme;
    memcpy(cached->matrix, matrix, size + 1);
    cache->matrices += size > 0;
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

const struct freshet_code *code_cache_find(struct code_cache *cache, const struct oti *oti,
                                           struct announced_matrix *matrix, const char **why)
{
    const struct freshet_code *code = code_of(cache, oti->scheme, matrix, why);
    if (code && oti->partition.blocks &&
        freshet_partition_k(&oti->partition, 0) > freshet_code_max_k(code)) {
        *why = "its blocks are too long for their code";
        return NULL;
    }
    return code;
}

void code_cache_clear(struct code_cache *cache)
{
    deque_clear(&cache->codes, free_cached);
}
