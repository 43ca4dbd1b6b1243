#include "tests/daemon/store/rig.h"

#include <fcntl.h>
#include <ftw.h>
#include <glob.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/log.h"

struct rig rig;
static struct transfer *transfers;
static int real_stderr;
static char scratch[PATH_MAX / 2]; /* holds the top of each test */

/* The store's side of storage.h */

void transfer_restore_block(struct transfer *transfer, uint32_t block)
{
    ck_assert(!transfer->opened);
    transfer->restored_blocks |= UINT64_C(1) << block;
}

void transfer_restore_symbol(struct transfer *transfer, const struct placement *placement)
{
    size_t count = transfer->restored_count++;
    if (count % 1024 == 0) {
        struct placement *more = reallocarray(transfer->restored, count + 1024, sizeof *more);
        ck_assert(more && !transfer->opened);
        transfer->restored = more;
    }
    transfer->restored[count] = *placement;
}

void transfer_opened(struct transfer *transfer)
{
    ck_assert(transfer->handle && !transfer->opened);
    transfer->opened = transfer->answered = true;
}

void transfer_decoded(struct transfer *transfer, uint32_t block, uint32_t lacking)
{
    ck_assert(transfer->handle && block < transfer->entry.oti.partition.blocks);
    transfer->lacking = lacking;
    transfer->answered = true;
}

void transfer_audited(struct transfer *transfer, uint32_t block, bool agrees)
{
    ck_assert(transfer->handle && block < transfer->entry.oti.partition.blocks);
    transfer->agrees = agrees;
    transfer->answered = true;
}

void transfer_ended(struct transfer *transfer, enum outcome outcome, enum cause cause)
{
    ck_assert_msg(transfer->handle, "an answer after close()");
    ck_assert((cause == CAUSE_NONE) == (outcome <= OUTCOME_IN_PLACE) && cause != CAUSE_UNKNOWN);
    transfer->cause = cause;
    transfer->outcome = outcome;
    transfer->ended = transfer->answered = true;
    if (outcome != OUTCOME_CORRUPT)
        transfer_close(transfer, outcome == OUTCOME_FAILED);
}

void transfer_postponed(struct transfer *transfer)
{
    ck_assert(transfer->handle && transfer->entry.ordered && !transfer->is_postponed);
    transfer->is_postponed = true;
}

void transfer_unpacked(struct transfer *transfer, const struct bundle_outcome *bundle)
{
    struct undelivered_member worst = {.outcome = bundle->published ? OUTCOME_PUBLISHED
                                                                    : OUTCOME_IN_PLACE};
    for (size_t i = 0; i < bundle->undelivered_count; i++) {
        const struct undelivered_member *member = &bundle->undelivered[i];
        size_t used = strlen(transfer->undelivered);
        snprintf(transfer->undelivered + used, sizeof transfer->undelivered - used, "%u %s;",
                 member->index, member->path);
        if (member->outcome > worst.outcome)
            worst = *member;
    }
    transfer->unpacked = true;
    transfer->bundle = *bundle;
    transfer_ended(transfer, worst.outcome, worst.cause);
}

/* The rig */

static void on_changed(void *context)
{
    ck_assert_ptr_eq(context, &rig);
}

bool rig_start(void)
{
    rig.store = store_new(rig.base, &rig.settings, on_changed, &rig);
    if (rig.store)
        rig.storage = store_storage(rig.store);
    return rig.store != NULL;
}

bool rig_stop(void)
{
    while (rig.store && store_awaits_hook(rig.store))
        usleep(1000);
    return rig_interrupt();
}

bool rig_interrupt(void)
{
    if (rig.store)
        store_stop(rig.store);
    for (struct transfer *transfer = transfers; transfer; transfer = transfer->next) {
        transfer_close(transfer, true);

        /* As in the daemon, the codes go before the store does. */
        freshet_code_free(transfer->code);
        transfer->code = NULL;
    }
    bool flawless = !rig.store || !store_failed_hooks(rig.store);
    store_free(rig.store);
    rig.store = NULL;
    return flawless;
}

void rig_await(const bool *flag)
{
    while (!*flag)
        event_base_loop(rig.base, EVLOOP_ONCE);
}

/* A closed file comes to the disk thread up to twice more. */
void rig_settle(void)
{
    for (int hop = 0; hop < 3; hop++) {
        struct transfer *last = directory_at("never-made");
        transfer_open(last);
        transfer_close(last, false);
    }
}

void rig_settle_hashing(void)
{
    struct transfer *last = file_of("never-published", "x", 1, 1);
    last->entry.sha256[0] ^= 1;
    ck_assert_int_eq(deliver(last), OUTCOME_CORRUPT);
    transfer_close(last, false);
}

static void set_up(void)
{
    rig = (struct rig){.base = event_base_new(), .random = unit_seed()};
    snprintf(rig.top, sizeof rig.top, "%s/XXXXXX", scratch);
    ck_assert(mkdtemp(rig.top) && chdir(rig.top) == 0 && getcwd(rig.top, sizeof rig.top));
    static char directory[] = "in";
    rig.settings = (struct settings){
        .directory = directory,
        .keep_unfinished = 3600 * SECOND,
        .max_file_size = 1024 * MIB,
        .max_path_length = 4095,
        .max_path_depth = 64,
        .max_decompressed = 16 * MIB,
        .max_staging = 1024 * MIB,
        .max_memory = 192 * MIB,
    };
    real_stderr = dup(STDERR_FILENO);
    int log = open("log", O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    dup2(log, STDERR_FILENO);
    close(log);
    log_configure(false, 0);
}

static int remove_one(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    return remove(path);
}

void remove_tree(const char *path)
{
    ck_assert_int_eq(nftw(path, remove_one, 16, FTW_DEPTH | FTW_PHYS), 0);
}

static void tear_down(void)
{
    rig_stop();
    for (struct transfer *transfer; (transfer = transfers); free(transfer)) {
        transfers = transfer->next;
        entry_clear(&transfer->entry);
        free(transfer->bytes);
        free(transfer->restored);
    }
    event_base_free(rig.base);
    dup2(real_stderr, STDERR_FILENO);
    remove_tree(rig.top);
}

static void make_scratch(void)
{
    const char *parent = getenv("TMPDIR");
    snprintf(scratch, sizeof scratch, "%s/store-XXXXXX", parent ? parent : "/tmp");
    ck_assert(mkdtemp(scratch));
}

static void remove_scratch(void)
{
    remove_tree(scratch);
}

/* A test that fails skips its own tear-down, but not that of the runner. */
void rig_add_fixture(TCase *tests)
{
    tcase_add_unchecked_fixture(tests, make_scratch, remove_scratch);
    tcase_add_checked_fixture(tests, set_up, tear_down);
}

struct transfer *transfer_new(const char *path, enum entry_kind kind)
{
    struct transfer *transfer = calloc(1, sizeof *transfer);
    if (!transfer)
        abort();
    transfer->entry = (struct entry){
        .kind = kind, .path = strdup(path), .attributes = {.has_mtime = true, .mtime = MTIME}};
    transfer->next = transfers;
    transfers = transfer;
    return transfer;
}

/* Files */

static char *read_whole(const char *path, size_t *size)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return NULL;
    size_t room = (size_t)status_of(path).st_size + 1;
    char *bytes = calloc(room + 1, 1);
    *size = fread(bytes, 1, room, file);
    fclose(file);
    return bytes;
}

bool rig_logged(const char *text)
{
    size_t size;
    char *log = read_whole("log", &size);
    bool found = log && strstr(log, text);
    free(log);
    return found;
}

static size_t find_staged(const char *suffix, char first[PATH_MAX])
{
    char pattern[64];
    snprintf(pattern, sizeof pattern, "in/.freshet/*.*%s", suffix);
    glob_t found;
    size_t count = glob(pattern, 0, NULL, &found) == 0 ? found.gl_pathc : 0;
    snprintf(first, PATH_MAX, "%s", count ? found.gl_pathv[0] : "");
    globfree(&found);
    return count;
}

size_t rig_staged(const char *suffix)
{
    char path[PATH_MAX];
    if (rig.store)
        rig_settle();
    return find_staged(suffix, path);
}

const char *rig_staged_path(const char *suffix)
{
    static char path[PATH_MAX];
    ck_assert_uint_eq(find_staged(suffix, path), 1);
    return path;
}

void plant(const char *path, const void *bytes, size_t size)
{
    mkdir("in", 0755);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    ck_assert_int_eq(write(fd, bytes, size), size);
    close(fd);
}

struct stat status_of(const char *path)
{
    struct stat status;
    ck_assert_msg(lstat(path, &status) == 0, "%s is missing", path);
    return status;
}

bool exists(const char *path)
{
    return faccessat(AT_FDCWD, path, F_OK, AT_SYMLINK_NOFOLLOW) == 0;
}

bool holds(const char *path, const void *bytes, size_t size)
{
    size_t found_size;
    char *found = read_whole(path, &found_size);
    bool same = found && found_size == size && memcmp(found, bytes, size) == 0;
    free(found);
    return same;
}

bool is_delivered(const struct transfer *transfer)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "in/%s", transfer->entry.path);
    return holds(path, transfer->bytes, transfer->entry.transfer_length);
}
