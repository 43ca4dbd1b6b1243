#include "daemon/store/task.h"

#include <errno.h>
#include <stdlib.h>

void task_done(struct disk_request *request)
{
    struct task *task = task_of(request);
    struct file *file = task->file;
    if (!file->unheard)
        task->answer(task);
    free(task->symbols);
    free(task);
    file_drop(file);
}

static enum outcome run_starving(struct disk_request *request)
{
    errno = ENOMEM;
    return outcome_failure(request->queued->body.entry->path, "go on");
}

static void starving_done(struct disk_request *request)
{
    file_drop((struct file *)request->queued);
}

struct task *task_submit(struct file *file, enum outcome (*run)(struct disk_request *),
                         void (*answer)(struct task *), size_t bytes)
{
    struct task *task = calloc(1, sizeof *task + bytes);
    if (!task && file->starving.queued)
        return NULL;
    if (task) {
        task->request =
            (struct disk_request){.queued = &file->queued, .run = run, .done = task_done};
        task->answer = answer;
        task->file = file;
    } else {
        file->starving = (struct disk_request){
            .queued = &file->queued, .run = run_starving, .done = starving_done};
    }
    file->pending++;
    queue_request(file->workshop->queue, task ? &task->request : &file->starving);
    return task;
}
