#include "proto/receive/codebook.h"

#include <stdlib.h>

enum {
    MAX_MATRICES = 16
};

struct page {
    const struct scheme *scheme;
    struct freshet_code *code;
    char matrix[];
};

static void page_free(void *item)
{
    struct page *page = item;
    if (page)
        freshet_code_free(page->code);
    free(page);
}

static struct page *add_page(struct codebook *codebook, const struct scheme *scheme,
                             const char *matrix, const char **why)
{
    size_t size = strlen(matrix);
    if (size && codebook->matrices == MAX_MATRICES) {
        *why = "this receiver has met too many different matrices";
        return NULL;
    }
    struct page *page = calloc(1, sizeof *page + size + 1);
    int status = FRESHET_ERROR_MEMORY;
    if (page)
        status = size ? freshet_code_from_matrix(&page->code, matrix, size, NULL)
                      : freshet_code_new(&page->code, scheme->name);
    if (status != FRESHET_OK || !deque_push(&codebook->pages, page)) {
        *why = freshet_strerror(status ? status : FRESHET_ERROR_MEMORY);
        page_free(page);
        return NULL;
    }
    page->scheme = scheme;
    memcpy(page->matrix, matrix, size + 1);
    codebook->matrices += size > 0;
    return page;
}

static const struct freshet_code *look_up(struct codebook *codebook, const struct scheme *scheme,
                                          const char *matrix, const char **why)
{
    struct page *page;
    for (size_t i = 0; (page = deque_at(&codebook->pages, i)); i++)
        if (page->scheme == scheme && strcmp(page->matrix, matrix) == 0)
            return page->code;
    page = add_page(codebook, scheme, matrix, why);
    return page ? page->code : NULL;
}

static const struct freshet_code *code_of(struct codebook *codebook, const struct scheme *scheme,
                                          struct announced_matrix *matrix, const char **why)
{
    if (!matrix || !matrix->text || strcmp(scheme->name, "matrix") != 0)
        return look_up(codebook, scheme, "", why);
    if (!matrix->code && !matrix->fault)
        matrix->code = look_up(codebook, scheme, matrix->text, &matrix->fault);
    if (!matrix->code)
        *why = matrix->fault;
    return matrix->code;
}

const struct freshet_code *codebook_find(struct codebook *codebook, const struct oti *oti,
                                         struct announced_matrix *matrix, const char **why)
{
    const struct freshet_code *code = code_of(codebook, oti->scheme, matrix, why);
    if (code && oti->partition.blocks &&
        freshet_partition_k(&oti->partition, 0) > freshet_code_max_k(code)) {
        *why = "its blocks are too long for their code";
        return NULL;
    }
    return code;
}

void codebook_clear(struct codebook *codebook)
{
    deque_clear(&codebook->pages, page_free);
}
