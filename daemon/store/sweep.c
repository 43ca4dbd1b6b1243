#include "daemon/store/sweep.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/store/journal.h"
#include "proto/location.h"

enum {
    KEY_DIGITS = 16,
    YEAR_2020 = 1577836800, /* a clock before this has not been set */
    CLOCK_SLACK = 60,
};

struct leftover {
    uint64_t key;
    uint64_t usage;
    int64_t age;
};

struct survey {
    struct staging *staging;
    struct sweep_clock clock;
    struct leftover *kept;
    size_t count;
    size_t room;
};

static void remove_work(struct staging *staging, struct leftover work, const char *setting)
{
    unlinkat(staging->fd, staged_named(work.key, DATA_SUFFIX).name, 0);
    unlinkat(staging->fd, staged_named(work.key, JOURNAL_SUFFIX).name, 0);
    log_line(SEVERITY_INFO, "removed %" PRIu64 " bytes of abandoned work, as %s demands",
             work.usage, setting);
}

/* A stamp from a clock that was wrong says nothing, so that work begins to age now. */
static int64_t age_of(const struct survey *survey, const char *name, int64_t stamp)
{
    int64_t now = survey->clock.now;
    bool in_future = stamp > now + CLOCK_SLACK;
    if (now < YEAR_2020)
        return in_future || stamp < 0 ? survey->clock.uptime : now - stamp;
    if (!in_future && stamp >= YEAR_2020)
        return now - stamp;
    struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, {.tv_sec = now}};
    utimensat(survey->staging->fd, name, times, AT_SYMLINK_NOFOLLOW);
    return 0;
}

static void remember(struct survey *survey, struct leftover work)
{
    if (survey->count == survey->room) {
        size_t room = 2 * survey->room + 16;
        struct leftover *kept = reallocarray(survey->kept, room, sizeof *kept);
        if (!kept)
            return;
        survey->kept = kept;
        survey->room = room;
    }
    survey->kept[survey->count++] = work;
    survey->staging->abandoned += work.usage;
}

static bool look_up(const struct staging *staging, uint64_t key, const char *suffix,
                    struct stat *status)
{
    return fstatat(staging->fd, staged_named(key, suffix).name, status, AT_SYMLINK_NOFOLLOW) == 0;
}

static void examine(struct survey *survey, uint64_t key, const char *name)
{
    struct stat data;
    struct stat journal;
    if (!look_up(survey->staging, key, DATA_SUFFIX, &data) ||
        !look_up(survey->staging, key, JOURNAL_SUFFIX, &journal)) {
        unlinkat(survey->staging->fd, name, 0);
    } else if (strcmp(name + KEY_DIGITS + 1, JOURNAL_SUFFIX) == 0) {
        struct leftover work = {key, (uint64_t)data.st_blocks * S_BLKSIZE + journal.st_size,
                                age_of(survey, name, journal.st_mtime)};
        if (work.age > survey->clock.keep)
            remove_work(survey->staging, work, "keep-unfinished");
        else
            remember(survey, work);
    }
}

static void tell_of_later_work(struct staging *staging, uint64_t key)
{
    if (!staging->told_of_later_work)
        log_line(SEVERITY_WARNING,
                 "a later version of freshet has left unfinished work, such as " STAGING_DIRECTORY
                 "/%s; this version neither resumes nor removes it",
                 staged_named(key, "*").name);
    staging->told_of_later_work = true;
}

static void visit(struct survey *survey, const char *name)
{
    if (strspn(name, "0123456789abcdef") != KEY_DIGITS || name[KEY_DIGITS] != '.')
        return;
    uint64_t key = strtoull(name, NULL, 16);
    if (key > STAGING_KEY_MASK || !staging_claim(survey->staging, key))
        return;
    if (journal_is_of_later_version(survey->staging, key))
        tell_of_later_work(survey->staging, key);
    else
        examine(survey, key, name);
    staging_unclaim(survey->staging, key);
}

static int oldest_first(const void *one, const void *other)
{
    const struct leftover *a = one;
    const struct leftover *b = other;
    return (a->age < b->age) - (a->age > b->age);
}

static void make_room(struct survey *survey)
{
    struct staging *staging = survey->staging;
    if (survey->count > 1)
        qsort(survey->kept, survey->count, sizeof *survey->kept, oldest_first);
    for (size_t i = 0; i < survey->count && staging->live + staging->abandoned > staging->limit;
         i++) {
        staging->abandoned -= survey->kept[i].usage;
        if (staging_claim(staging, survey->kept[i].key)) {
            remove_work(staging, survey->kept[i], "max-staging");
            staging_unclaim(staging, survey->kept[i].key);
        }
    }
}

void sweep(struct staging *staging, struct sweep_clock clock)
{
    int fd = openat(staging->fd, ".", O_DIRECTORY | O_CLOEXEC);
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    if (!directory) {
        io_close(&fd);
        return;
    }
    struct survey survey = {.staging = staging, .clock = clock};
    staging->abandoned = 0;
    for (const struct dirent *item; (item = readdir(directory));)
        visit(&survey, item->d_name);
    closedir(directory);
    make_room(&survey);
    free(survey.kept);
}
