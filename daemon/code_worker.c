#include "daemon/code_worker.h"

#include <stdlib.h>

#include "codec/codes/matrix.h"
#include "daemon/worker.h"

struct code_worker {
    struct event_base *base;
    struct worker *worker; /* from the first matrix on */
    atomic_bool cancel;
    void (*changed)(void *context);
    void *context;
};

struct preparation {
    struct job job;
    struct code_worker *codes;
    struct cached_code *cached;
    struct freshet_code *code;
    int status;
};

static void run(struct job *job)
{
    struct preparation *preparation = (struct preparation *)job;
    if (!preparation->codes->cancel)
        preparation->status = matrix_prepare(preparation->code, &preparation->codes->cancel);
}

static void answer(struct job *job)
{
    struct preparation *preparation = (struct preparation *)job;
    const struct code_worker *codes = preparation->codes;
    if (!codes->cancel) {
        code_cache_prepared(preparation->cached, preparation->status);
        codes->changed(codes->context);
    }
    free(preparation);
}

static bool prepare(void *context, struct cached_code *cached, struct freshet_code *code)
{
    struct code_worker *codes = context;
    if (!codes->worker)
        codes->worker = worker_new(codes->base, "matrix");
    struct preparation *preparation = codes->worker ? malloc(sizeof *preparation) : NULL;
    if (!preparation)
        return false;
    *preparation = (struct preparation){{.run = run, .done = answer}, codes, cached, .code = code};
    worker_submit(codes->worker, &preparation->job);
    return true;
}

struct code_preparer code_worker_preparer(struct code_worker *codes)
{
    return (struct code_preparer){codes, prepare};
}

struct code_worker *code_worker_new(struct event_base *base, void (*changed)(void *context),
                                    void *context)
{
    struct code_worker *codes = malloc(sizeof *codes);
    if (codes)
        *codes = (struct code_worker){.base = base, .changed = changed, .context = context};
    return codes;
}

void code_worker_free(struct code_worker *codes)
{
    if (!codes)
        return;
    codes->cancel = true;
    worker_free(codes->worker);
    free(codes);
}
