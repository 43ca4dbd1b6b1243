#include "daemon/worker.h"

#include <assert.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/thread.h"

STAILQ_HEAD(job_queue, job);

struct worker {
    pthread_t thread;
    bool started;
    int bell; /* an eventfd, rung when `finished` stops being empty */
    struct event *bell_event;

    /* The event loop's own. */
    struct job_queue answering;
    size_t unanswered;

    pthread_mutex_t lock;
    pthread_cond_t submitted;
    struct job_queue urgent;
    struct job_queue ordinary;
    struct job_queue finished;
    bool stopping;
};

static struct job *jobs_pop(struct job_queue *queue)
{
    struct job *job = STAILQ_FIRST(queue);
    if (job)
        STAILQ_REMOVE_HEAD(queue, link);
    return job;
}

/* NULL when it is time to stop. */
static struct job *await_job(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    while (STAILQ_EMPTY(&worker->urgent) && STAILQ_EMPTY(&worker->ordinary) && !worker->stopping)
        pthread_cond_wait(&worker->submitted, &worker->lock);
    struct job *job = jobs_pop(STAILQ_EMPTY(&worker->urgent) ? &worker->ordinary : &worker->urgent);
    pthread_mutex_unlock(&worker->lock);
    return job;
}

static void hand_back(struct worker *worker, struct job *job)
{
    pthread_mutex_lock(&worker->lock);
    bool is_first = STAILQ_EMPTY(&worker->finished);
    STAILQ_INSERT_TAIL(&worker->finished, job, link);
    pthread_mutex_unlock(&worker->lock);
    if (is_first)
        eventfd_write(worker->bell, 1);
}

static void *work(void *context)
{
    struct worker *worker = context;
    for (struct job *job; (job = await_job(worker));) {
        job->run(job);
        hand_back(worker, job);
    }
    return NULL;
}

/* The bell is silenced before the queue is taken, so that no ring is lost. */
static void answer_finished(struct worker *worker)
{
    eventfd_t rings;
    eventfd_read(worker->bell, &rings);

    pthread_mutex_lock(&worker->lock);
    STAILQ_CONCAT(&worker->answering, &worker->finished);
    pthread_mutex_unlock(&worker->lock);

    for (struct job *job; (job = jobs_pop(&worker->answering));) {
        assert(worker->unanswered > 0);
        worker->unanswered--;
        job->done(job);
    }
}

static void on_bell(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    answer_finished(context);
}

struct worker *worker_new(struct event_base *base, const char *name)
{
    struct worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        return NULL;
    STAILQ_INIT(&worker->answering);
    STAILQ_INIT(&worker->urgent);
    STAILQ_INIT(&worker->ordinary);
    STAILQ_INIT(&worker->finished);
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->submitted, NULL);
    worker->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (worker->bell >= 0)
        worker->bell_event = event_new(base, worker->bell, EV_READ | EV_PERSIST, on_bell, worker);
    worker->started = worker->bell_event && event_add(worker->bell_event, NULL) == 0 &&
                      thread_start(&worker->thread, name, work, worker);
    if (worker->started)
        return worker;
    worker_free(worker);
    return NULL;
}

void worker_drain(struct worker *worker)
{
    for (answer_finished(worker); worker->unanswered; answer_finished(worker))
        poll(&(struct pollfd){.fd = worker->bell, .events = POLLIN}, 1, -1);
}

static void tell_to_stop(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->stopping = true;
    STAILQ_INIT(&worker->urgent);
    STAILQ_INIT(&worker->ordinary);
    pthread_mutex_unlock(&worker->lock);
    pthread_cond_signal(&worker->submitted);
}

static void release(struct worker *worker)
{
    event_free_if_any(worker->bell_event);
    io_close(&worker->bell);
    pthread_cond_destroy(&worker->submitted);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    if (worker->started) {
        worker_drain(worker);
        tell_to_stop(worker);
        pthread_join(worker->thread, NULL);
    }
    release(worker);
}

bool worker_abandon(struct worker *worker)
{
    if (!worker)
        return true;
    tell_to_stop(worker);
    if (!thread_join_or_abandon(worker->thread)) {
        event_free(worker->bell_event);
        return false;
    }
    release(worker);
    return true;
}

static void submit(struct worker *worker, struct job_queue *queue, struct job *job)
{
    worker->unanswered++;
    pthread_mutex_lock(&worker->lock);
    STAILQ_INSERT_TAIL(queue, job, link);
    pthread_mutex_unlock(&worker->lock);
    pthread_cond_signal(&worker->submitted);
}

void worker_submit(struct worker *worker, struct job *job)
{
    submit(worker, &worker->ordinary, job);
}

void worker_submit_urgent(struct worker *worker, struct job *job)
{
    submit(worker, &worker->urgent, job);
}
