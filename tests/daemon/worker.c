#include "daemon/worker.h"

#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>

#include "tests/support/unit.h"

enum {
    JOBS = 10000
};

struct task {
    struct job job;
    int number;
    bool ran_without_signals;
};

static struct event_base *base;
static struct worker *worker;
static struct task tasks[JOBS];
static int answers[JOBS];
static int answered;
static sem_t entered;
static sem_t released;

static void run(struct job *job)
{
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    ((struct task *)job)->ran_without_signals = sigismember(&mask, SIGTERM) == 1;
}

static void block(struct job *job)
{
    run(job);
    sem_post(&entered);
    sem_wait(&released);
}

static void note(struct job *job)
{
    struct task *task = (struct task *)job;
    answers[answered++] = task->ran_without_signals ? task->number : -1;
}

static struct job *make_job(int number, void (*work)(struct job *), void (*done)(struct job *))
{
    tasks[number] = (struct task){{.run = work, .done = done}, number, false};
    return &tasks[number].job;
}

static void note_and_follow(struct job *job)
{
    note(job);
    if (answered < 100)
        worker_submit(worker, make_job(answered, run, note_and_follow));
}

static void set_up(void)
{
    base = event_base_new();
    worker = worker_new(base, "a name that is too long for a thread");
    ck_assert_ptr_nonnull(worker);
    sem_init(&entered, 0, 0);
    sem_init(&released, 0, 0);
}

static void tear_down(void)
{
    worker_free(worker);
    event_base_free(base);
}

START_TEST(every_job_is_answered_on_the_loop_in_order)
{
    for (int i = 0; i < JOBS; i++)
        worker_submit(worker, make_job(i, run, note));
    ck_assert_int_eq(answered, 0);
    while (answered < JOBS)
        event_base_loop(base, EVLOOP_ONCE);
    for (int i = 0; i < JOBS; i++)
        ck_assert_int_eq(answers[i], i);
}
END_TEST

START_TEST(urgent_jobs_overtake_the_others_but_not_each_other)
{
    worker_submit(worker, make_job(0, block, note));
    sem_wait(&entered);
    worker_submit(worker, make_job(3, run, note));
    worker_submit_urgent(worker, make_job(1, run, note));
    worker_submit_urgent(worker, make_job(2, run, note));
    sem_post(&released);
    worker_drain(worker);
    ck_assert_int_eq(answered, 4);
    ck_assert_mem_eq(answers, ((int[]){0, 1, 2, 3}), 4 * sizeof(int));
}
END_TEST

START_TEST(draining_includes_the_jobs_that_answers_submit)
{
    worker_submit(worker, make_job(0, run, note_and_follow));
    worker_drain(worker);
    ck_assert_int_eq(answered, 100);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, every_job_is_answered_on_the_loop_in_order);
    tcase_add_test(tests, urgent_jobs_overtake_the_others_but_not_each_other);
    tcase_add_test(tests, draining_includes_the_jobs_that_answers_submit);
}
