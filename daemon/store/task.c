#include "daemon/store/task.h"

#include <errno.h>
#include <stdlib.h>

void task_done(struct request *request)
{
    struct task *task = task_of(request);
    struct file *file = task->file;
    if (!file->unheard)
        task->answer(task);
    free(task->symbols);
    free(task);
    file_drop(file);
}

enum outcome task_with_code(struct task *task, enum outcome (*work)(struct task *task))
{
    struct workshop *workshop = task->file->workshop;
    pthread_mutex_lock(&workshop->code_lock);
    workshop->code_user = task->file;
    enum outcome outcome = task->file->unheard ? OUTCOME_OK : work(task);
    workshop->code_user = NULL;
    pthread_mutex_unlock(&workshop->code_lock);
    return outcome;
}

static enum outcome run_starving(struct request *request)
{
    errno = ENOMEM;
    return io_failure(request->lane->body.entry->path, "go on");
}

static void starving_done(struct request *request)
{
    file_drop((struct file *)request->lane);
}

struct task *task_submit(struct file *file, enum outcome (*run)(struct request *),
                         void (*answer)(struct task *), size_t bytes)
{
    struct task *task = calloc(1, sizeof *task + bytes);
    if (!task && file->starving.lane)
        return NULL;
    if (task) {
        task->request = (struct request){.lane = &file->lane, .run = run, .done = task_done};
        task->answer = answer;
        task->file = file;
    } else {
        file->starving =
            (struct request){.lane = &file->lane, .run = run_starving, .done = starving_done};
    }
    file->pending++;
    queue_request(file->workshop->queue, task ? &task->request : &file->starving);
    return task;
}
