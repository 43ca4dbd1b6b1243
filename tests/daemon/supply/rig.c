#include "tests/daemon/supply/rig.h"

#include <dirent.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/worker.h"

struct sender rig;

static char scratch[] = "/tmp/freshet-test-XXXXXX";
static struct event_base *base;
static int real_stderr;
static FILE *log_copy;
static uint8_t *content;
static uint8_t *random_bytes;
static _Atomic uint64_t time_skipped;
static struct worker *workers[8]; /* that the supply has given a job */

/* The stand-in */

bool sender_wants_files(const struct sender *sender)
{
    return !sender->wants_at_most || sender->count < sender->wants_at_most;
}

bool sender_wants_priority_files(const struct sender *sender)
{
    (void)sender;
    return true;
}

uint64_t sender_add(struct sender *sender, const struct entry *entry, void *handle,
                    const char **why)
{
    *why = "the stand-in refuses";
    if (sender->refuses_files)
        return 0;
    ck_assert(!sender->ended && sender->count < RIG_MAX_ADDED);
    struct added_entry *added = &sender->added[sender->count++];
    *added = (struct added_entry){.handle = handle, .changes = sender->changes};
    ck_assert(entry_copy(&added->entry, entry));
    return sender->count;
}

void sender_set_digest(struct sender *sender, uint64_t toi, const uint8_t sha256[SHA256_SIZE])
{
    sender->added[toi - 1].entry.digest = DIGEST_KNOWN;
    memcpy(sender->added[toi - 1].entry.sha256, sha256, SHA256_SIZE);
}

void sender_withdraw_member(struct sender *sender, uint64_t toi, size_t index)
{
    uint8_t members[MEMBER_SET_SIZE] = {0};
    members[index / 8] = (uint8_t)(1 << index % 8);
    ck_assert(entry_withdraw_members(&sender->added[toi - 1].entry, members));
}

void sender_withdraw(struct sender *sender, uint64_t toi, enum cause cause)
{
    sender->has_failed |= disposition_is_failure((struct disposition){FATE_WITHDRAWN, cause});
    sender->added[toi - 1].withdrawn_for = cause;
    sender->added[toi - 1].entry.withdrawn = true;
}

void sender_skip(struct sender *sender, const char *path, enum cause cause)
{
    static const char *const words[CAUSE_UNKNOWN] = {
        [CAUSE_UNSUPPORTED] = "unsupported",
        [CAUSE_UNREADABLE] = "unreadable",
        [CAUSE_CHANGED] = "changed",
        [CAUSE_UNSENDABLE] = "unsendable",
    };
    ck_assert(!sender->ended && words[cause]);
    sender->has_failed |= disposition_is_failure((struct disposition){FATE_SKIPPED, cause});
    size_t length = strlen(sender->skipped);
    snprintf(sender->skipped + length, sizeof sender->skipped - length, "%s:%s ", path,
             words[cause]);
}

void sender_end_files(struct sender *sender)
{
    sender->ended = true;
    sender->changes_at_end = sender->changes;
}

void sender_filled(struct sender *sender, struct stripe *stripe)
{
    (void)stripe;
    sender->stripes_filled++;
}

static void on_change(void *context)
{
    (void)context;
    rig.changes++;
}

/* The rig */

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): the linker's names */
void __real_worker_submit(struct worker *worker, struct job *job);
void __wrap_worker_submit(struct worker *worker, struct job *job);

void __wrap_worker_submit(struct worker *worker, struct job *job)
{
    size_t i = 0;
    while (workers[i] && workers[i] != worker)
        i++;
    workers[i] = worker;
    __real_worker_submit(worker, job);
}

int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time);

int __wrap_clock_gettime(clockid_t clock, struct timespec *time)
{
    int result = __real_clock_gettime(clock, time);
    if (clock == CLOCK_MONOTONIC || clock == CLOCK_REALTIME_COARSE)
        time->tv_sec += (time_t)(time_skipped / SECOND);
    return result;
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

void rig_skip_time(uint64_t microseconds)
{
    time_skipped += microseconds;
}

static void set_up(void)
{
    ck_assert(mkdtemp(scratch) && chdir(scratch) == 0);
    setenv("TMPDIR", scratch, 1);
    setenv("STATE_DIRECTORY", "state", 1);
    base = event_base_new();
    log_copy = tmpfile();
    real_stderr = dup(STDERR_FILENO);
    dup2(fileno(log_copy), STDERR_FILENO);
    log_configure(false, 1000000);
}

static int remove_one(const char *path, const struct stat *status, int kind, struct FTW *at)
{
    (void)status;
    (void)kind;
    (void)at;
    return remove(path);
}

static void tear_down(void)
{
    rig_finish();
    dup2(real_stderr, STDERR_FILENO);
    event_base_free(base);
    nftw(scratch, remove_one, 16, FTW_DEPTH | FTW_PHYS);
}

void rig_add_fixture(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
}

static void load(const char *words)
{
    char line[512];
    char *argv[32];
    int argc = 0;
    snprintf(line, sizeof line, "freshet send -a 192.0.2.1:3400 %s", words);
    for (char *rest = line; rest;)
        argv[argc++] = strsep(&rest, " ");
    char error[SETTINGS_ERROR_SIZE];
    settings_free(&rig.settings);
    ck_assert_msg(settings_load(&rig.settings, argc, argv, stdout, error) == SETTINGS_READY, "%s",
                  error);
}

bool rig_start(const char *words)
{
    rig_finish();
    rig.skipped[0] = '\0';
    load(words);
    ck_assert_int_eq(freshet_code_new(&rig.code, rig.settings.code), FRESHET_OK);
    rig.supply = supply_new(base, &rig.settings, rig.code, on_change, NULL);
    if (rig.supply)
        supply_start(rig.supply, &rig);
    return rig.supply != NULL;
}

void rig_reload(const char *words)
{
    load(words);
    supply_reload(rig.supply, &rig.settings);
}

void rig_list(const char *words)
{
    ck_assert(rig_start(words));
    RIG_AWAIT(rig.ended);
}

bool rig_finish(void)
{
    if (rig.supply)
        supply_stop(rig.supply);
    for (size_t i = 0; i < rig.count; i++) {
        rig_retire(&rig.added[i], false);
        entry_clear(&rig.added[i].entry);
    }
    if (rig.supply) {
        supply_stop(rig.supply);
        rig.left_behind = supply_left_behind(rig.supply);
    }
    bool sound = !rig.has_failed && !(rig.supply && rig.left_behind && rig_logged(": cannot be "));
    supply_free(rig.supply);
    freshet_code_free(rig.code);
    memset(workers, 0, sizeof workers);
    rig.supply = NULL;
    rig.code = NULL;
    rig.count = 0;
    rig.ended = rig.has_failed = false;
    return sound;
}

static void on_limit(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    (void)context;
}

void rig_turn(void)
{
    supply_pump(rig.supply);
    struct event *limit = evtimer_new(base, on_limit, NULL);
    clock_wake_at(limit, clock_now() + 10 * MILLISECOND);
    event_base_loop(base, EVLOOP_ONCE);
    event_free(limit);
}

void rig_drain(void)
{
    for (int times = 0; times < 4; times++) {
        supply_pump(rig.supply);
        event_base_loop(base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
        for (size_t i = 0; workers[i]; i++)
            worker_drain(workers[i]);
    }
}

bool rig_is_patient(uint64_t *since)
{
    *since = *since ? *since : clock_now();
    ck_assert_msg(clock_now() - *since < 90 * SECOND, "waited in vain; entries: %.500s",
                  rig_names());
    return true;
}

struct added_entry *rig_find(const char *name)
{
    for (size_t i = rig.count; i-- > 0;)
        if (strcmp(rig.added[i].entry.path, name) == 0)
            return &rig.added[i];
    return NULL;
}

size_t rig_count(const char *name)
{
    size_t count = 0;
    for (size_t i = 0; i < rig.count; i++)
        count += strcmp(rig.added[i].entry.path, name) == 0;
    return count;
}

const char *rig_names(void)
{
    static char names[4096];
    size_t length = 0;
    names[0] = '\0';
    for (size_t i = 0; i < rig.count && length < sizeof names; i++)
        length += snprintf(names + length, sizeof names - length, "%s ", rig.added[i].entry.path);
    return names;
}

/* NULL past the last. */
static const struct entry *offered_file(const struct added_entry *added, size_t index)
{
    return added->retired || added->entry.withdrawn ? NULL : supply_member(added->handle, index);
}

const char *rig_files(size_t first)
{
    static char names[16384];
    size_t length = 0;
    names[0] = '\0';
    const struct entry *file;
    for (size_t i = first; i < rig.count; i++)
        for (size_t n = 0; length < sizeof names && (file = offered_file(&rig.added[i], n)); n++)
            length += snprintf(names + length, sizeof names - length, "%s ", file->path);
    return names;
}

const struct entry *rig_file(const char *name)
{
    const struct entry *file;
    for (size_t i = rig.count; i-- > 0;)
        for (size_t n = 0; (file = offered_file(&rig.added[i], n)); n++)
            if (strcmp(file->path, name) == 0)
                return file;
    return NULL;
}

const char *rig_held(const char *path)
{
    const struct held_files *held = supply_held_files(rig.supply);
    for (size_t i = 0; i < held->listed; i++)
        if (strcmp(held->files[i].path, path) == 0)
            return held->files[i].reason;
    return "";
}

void rig_await_markers(const char *directory)
{
    static unsigned markers;
    for (int i = 0; i < 2; i++) {
        char path[64];
        snprintf(path, sizeof path, "%s/marker%u", directory, markers++);
        put_text(path, "");
        RIG_AWAIT(rig_file(strrchr(path, '/') + 1));
    }
}

void rig_wake(const char *directory)
{
    ck_assert_int_eq(utimensat(AT_FDCWD, directory, NULL, 0), 0);
    rig_turn();
    rig_turn();
    rig_drain();
}

const uint8_t *rig_content(const struct added_entry *added)
{
    uint64_t length = added->entry.transfer_length;
    struct run run = {
        .handle = added->handle,
        .partition = {length, RIG_SYMBOL_SIZE, 1, 1, 1},
        .count = (uint32_t)divide_up(length, RIG_SYMBOL_SIZE),
    };
    free(content);
    run.symbols = content = malloc((size_t)run.count * RIG_SYMBOL_SIZE);
    struct stripe stripe = {.runs = &run, .count = 1};
    size_t before = rig.stripes_filled;
    supply_fill(rig.supply, &stripe);
    RIG_AWAIT(rig.stripes_filled > before);
    return run.failed ? NULL : content;
}

void rig_retire_as(struct added_entry *added, const char *name, struct disposition disposition)
{
    if (added->retired)
        return;
    static struct disposition dispositions[MAX_BUNDLE_MEMBERS];
    dispositions[0] = disposition;
    const struct entry *member;
    for (size_t i = 0; (member = supply_member(added->handle, i)); i++) {
        bool is_meant = !name || strcmp(member->path, name) == 0;
        dispositions[i] = is_meant ? disposition : (struct disposition){FATE_RECEIVED, CAUSE_NONE};
    }
    supply_retire(rig.supply, added->handle, dispositions);
    added->retired = true;
}

void rig_retire(struct added_entry *added, bool delivered)
{
    rig_retire_as(added, NULL,
                  (struct disposition){delivered ? FATE_RECEIVED : FATE_MISSED, CAUSE_NONE});
}

bool rig_logged(const char *text)
{
    static char lines[65536];
    ssize_t size = pread(fileno(log_copy), lines, sizeof lines, 0);
    return size > 0 && memmem(lines, (size_t)size, text, strlen(text));
}

size_t rig_descriptors(void)
{
    DIR *directory = opendir("/proc/self/fd");
    size_t count = 0;
    while (directory && readdir(directory))
        count++;
    ck_assert(directory && closedir(directory) == 0);
    return count;
}

uint64_t rig_bytes_read(void)
{
    char text[64] = "";
    int fd = open("/proc/self/io", O_RDONLY);
    bool known = fd >= 0 && read(fd, text, sizeof text - 1) > 0 && close(fd) == 0;
    return known ? strtoull(text + strlen("rchar:"), NULL, 10) : 0;
}

void put_file(const char *path, const void *bytes, size_t size)
{
    io_make_parents(path, 0755);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0644);
    ck_assert(fd >= 0 && io_write(fd, bytes, size, 0) && close(fd) == 0);
}

void put_text(const char *path, const char *text)
{
    put_file(path, text, strlen(text));
}

const uint8_t *put_random(const char *path, size_t size)
{
    static uint64_t calls;
    uint64_t state = mix64(unit_seed() + calls++);
    free(random_bytes);
    random_bytes = malloc(size);
    unit_fill(&state, random_bytes, size);
    put_file(path, random_bytes, size);
    return random_bytes;
}

bool exists(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0;
}

static uint64_t change_time(const char *path)
{
    struct stat status;
    ck_assert_int_eq(lstat(path, &status), 0);
    return clock_microseconds(status.st_ctim);
}

void await_later_timestamp(const char *path, uint64_t gap)
{
    uint64_t since = 0;
    do {
        usleep(MILLISECOND);
        put_text("timestamp", "now");
    } while (change_time("timestamp") <= change_time(path) + gap && rig_is_patient(&since));
}
