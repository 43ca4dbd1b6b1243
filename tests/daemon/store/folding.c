/* A file system that folds letter case and drops a trailing dot, as FAT does. The linker wraps the
 * calls that look names up. */
#include <dirent.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdatomic.h>
#include <strings.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

DIR *real_fdopendir(int fd) __asm__("__real_fdopendir");
int real_fstatat(int at, const char *name, struct stat *status,
                 int flags) __asm__("__real_fstatat64");
int real_mkdirat(int at, const char *name, mode_t mode) __asm__("__real_mkdirat");
int real_openat(int at, const char *name, int flags, ...) __asm__("__real_openat64");
int real_unlinkat(int at, const char *name, int flags) __asm__("__real_unlinkat");

DIR *spy_fdopendir(int fd) __asm__("__wrap_fdopendir");
int spy_fstatat(int at, const char *name, struct stat *status,
                int flags) __asm__("__wrap_fstatat64");
int spy_fstatfs(int fd, struct statfs *status) __asm__("__wrap_fstatfs64");
int spy_mkdirat(int at, const char *name, mode_t mode) __asm__("__wrap_mkdirat");
int spy_openat(int at, const char *name, int flags, ...) __asm__("__wrap_openat64");
int spy_unlinkat(int at, const char *name, int flags) __asm__("__wrap_unlinkat");

static atomic_long type = MSDOS_SUPER_MAGIC;
static atomic_size_t listings;
static const char *_Atomic rival; /* is planted just after its name has been found free */

struct name {
    char text[NAME_MAX + 1];
};

static struct name fold(int at, const char *name)
{
    struct name folded;
    size_t length = (size_t)snprintf(folded.text, sizeof folded.text, "%s", name);
    if (name[0] != '.' && name[length - 1] == '.')
        folded.text[length - 1] = '\0';
    DIR *stream = real_fdopendir(real_openat(at, ".", O_DIRECTORY | O_CLOEXEC));
    for (const struct dirent *item; (item = readdir(stream));)
        if (strcasecmp(item->d_name, folded.text) == 0)
            snprintf(folded.text, sizeof folded.text, "%s", item->d_name);
    closedir(stream);
    return folded;
}

DIR *spy_fdopendir(int fd)
{
    listings++;
    return real_fdopendir(fd);
}

int spy_fstatat(int at, const char *name, struct stat *status, int flags)
{
    int result = real_fstatat(at, fold(at, name).text, status, flags);
    const char *planted = result != 0 ? atomic_exchange(&rival, NULL) : NULL;
    if (planted)
        close(real_openat(at, planted, O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
    return result;
}

int spy_fstatfs(int fd, struct statfs *status)
{
    *status = (struct statfs){.f_type = type};
    return fd < 0 ? -1 : 0;
}

int spy_mkdirat(int at, const char *name, mode_t mode)
{
    return real_mkdirat(at, fold(at, name).text, mode);
}

int spy_openat(int at, const char *name, int flags, ...)
{
    return real_openat(at, fold(at, name).text, flags, 0600);
}

int spy_unlinkat(int at, const char *name, int flags)
{
    return real_unlinkat(at, fold(at, name).text, flags);
}

static void assert_folded(struct transfer *transfer)
{
    ck_assert_int_eq(deliver(transfer), OUTCOME_REFUSED);
    ck_assert_int_eq(transfer->cause, CAUSE_NAME_FOLDED);
}

START_TEST(no_entry_replaces_or_passes_for_one_of_another_name)
{
    rig.settings.existing = _i % 2 ? EXISTING_KEEP : EXISTING_REPLACE;
    type = _i / 2 ? XFS_SUPER_MAGIC : MSDOS_SUPER_MAGIC;
    ck_assert_int_eq(deliver(file_of("Top/Makefile", "upper", 5, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(link_at("Top/Link", "x")), OUTCOME_PUBLISHED);
    rig_stop();
    assert_folded(file_of("Top/makefile", "upper", 5, 1));
    assert_folded(file_of("Top/makefile", "lower", 5, 1));
    assert_folded(file_of("Top/makefile", "longer", 6, 1));
    assert_folded(file_of("top/Makefile", "upper", 5, 1));
    assert_folded(file_of("top/new", "new", 3, 1));
    assert_folded(link_at("Top/link", "x"));
    assert_folded(directory_at("top"));
    ck_assert(holds("in/Top/Makefile", "upper", 5) && !exists("in/Top/new"));
    ck_assert_int_eq(deliver(file_of("Top/Makefile", "upper", 5, 1)), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(file_of("Top/Makefile", "newer", 5, 1)),
                     _i % 2 ? OUTCOME_KEPT : OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_name_that_would_be_stored_as_another_is_refused)
{
    assert_folded(file_of("notes.", "x", 1, 1));
    assert_folded(file_of("notes./x", "x", 1, 1));
    ck_assert_int_eq(deliver(file_of("\xc3\xa9", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert(!exists("in/notes") && !exists("in/.freshet/.freshet-probe"));
}
END_TEST

START_TEST(a_rename_by_another_program_is_noticed)
{
    ck_assert_int_eq(deliver(file_of("name", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(file_of("name", "y", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(rename("in/name", "in/NAME"), 0);
    ck_assert_int_eq(utimensat(AT_FDCWD, "in", (struct timespec[]){{MTIME, 0}, {MTIME, 0}}, 0), 0);
    assert_folded(file_of("name", "z", 1, 1));
    ck_assert_int_eq(deliver(file_of("NAME", "z", 1, 1)), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_name_that_is_taken_at_the_last_moment_is_looked_at_again)
{
    rig.settings.existing = _i ? EXISTING_KEEP : EXISTING_REPLACE;
    struct transfer *file = file_of("file", "x", 1, 1);
    ck_assert(transfer_open(file));
    transfer_send(file);
    rival = "file";
    ck_assert_int_eq(transfer_finish(file), _i ? OUTCOME_KEPT : OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(one_commit_lists_a_directory_twice_at_most)
{
    enum {
        FILES = 300
    };
    static char names[FILES][16];
    const char *paths[FILES + 1] = {0};
    for (int i = 0; i < FILES; i++) {
        snprintf(names[i], sizeof names[i], "%c%d", "aaA"[i % 3], i / 3);
        paths[i] = names[i];
    }
    struct transfer *bundle = bundle_of_files(paths);
    ck_assert(transfer_open(bundle));
    listings = 0;
    transfer_send(bundle);
    ck_assert(transfer_finish(bundle) == OUTCOME_REFUSED && bundle->cause == CAUSE_NAME_FOLDED);
    ck_assert(bundle->bundle.published == FILES / 3 && bundle->bundle.in_place == FILES / 3);
    ck_assert_uint_le(listings, 2);
}
END_TEST

START_TEST(a_file_system_that_folds_nothing_is_never_listed)
{
    type = EXT4_SUPER_MAGIC;
    ck_assert_int_eq(deliver(file_of("top/file", "x", 1, 1)), OUTCOME_PUBLISHED);
    listings = 0;
    ck_assert_int_eq(deliver(file_of("top/file", "y", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(file_of("top/\xc3\x89", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert_uint_eq(listings, 0);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, no_entry_replaces_or_passes_for_one_of_another_name, 0, 4);
    tcase_add_test(tests, a_name_that_would_be_stored_as_another_is_refused);
    tcase_add_test(tests, a_rename_by_another_program_is_noticed);
    tcase_add_loop_test(tests, a_name_that_is_taken_at_the_last_moment_is_looked_at_again, 0, 2);
    tcase_add_test(tests, a_file_system_that_folds_nothing_is_never_listed);
    if (HAVE_BUNDLES)
        tcase_add_test(tests, one_commit_lists_a_directory_twice_at_most);
}
