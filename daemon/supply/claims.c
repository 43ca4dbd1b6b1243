#include "daemon/supply/claims.h"

#include <assert.h>
#include <stdlib.h>

#include "daemon/supply/util/memory.h"

static int compare(const void *a, const void *b)
{
    return strcmp(((const struct claim *)a)->file->at.name,
                  ((const struct claim *)b)->file->at.name);
}

void claims_init(struct claims *claims)
{
    claims->by_name = (struct set){.compare = compare};
    TAILQ_INIT(&claims->unoffered);
}

struct claim *claims_find(const struct claims *claims, const struct local_file *file)
{
    return set_find(&claims->by_name, &(struct claim){.file = (struct local_file *)file});
}

void claims_add(struct claims *claims, struct local_file *file)
{
    assert(!claims_find(claims, file));
    struct claim *claim = must_allocate(sizeof *claim);
    claim->file = file;
    set_add(&claims->by_name, claim);
    TAILQ_INSERT_TAIL(&claims->unoffered, claim, link);
}

void claims_offer(struct claims *claims, struct claim *claim, void *handle)
{
    assert(!claim->handle && handle);
    TAILQ_REMOVE(&claims->unoffered, claim, link);
    claim->handle = handle;
}

void claims_doubt(struct claim *claim)
{
    if (claim && claim->handle)
        claim->is_in_doubt = true;
}

struct claim *claims_first_unoffered(const struct claims *claims)
{
    return TAILQ_FIRST(&claims->unoffered);
}

void claims_drop(struct claims *claims, struct claim *claim)
{
    if (!claim->handle)
        TAILQ_REMOVE(&claims->unoffered, claim, link);
    set_remove(&claims->by_name, claim);
    claim->file->is_dropped = true;
    free(claim);
}
