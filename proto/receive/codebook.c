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

const struct freshet_code *codebook_find(struct codebook *codebook, const struct oti *oti,
                                         const char *matrix, const char **why)
{
    if (!matrix || strcmp(oti->scheme->name, "matrix") != 0)
        matrix = "";

    struct page *page;
    for (size_t i = 0; (page = deque_at(&codebook->pages, i)); i++)
        if (page->scheme == oti->scheme && strcmp(page->matrix, matrix) == 0)
            break;
    if (!page && !(page = add_page(codebook, oti->scheme, matrix, why)))
        return NULL;

    if (oti->partition.blocks &&
        freshet_partition_k(&oti->partition, 0) > freshet_code_max_k(page->code)) {
        *why = "its blocks are too long for their code";
        return NULL;
    }
    return page->code;
}

void codebook_clear(struct codebook *codebook)
{
    deque_clear(&codebook->pages, page_free);
}
