/* Unpacking tar archives. */
#include "tests/daemon/store/rig.h"

#if HAVE_BUNDLES

#include <archive.h>
#include <archive_entry.h>
#include <stdlib.h>
#include <unistd.h>

struct member {
    const char *path;
    unsigned mode;    /* with the type; a hard link has none */
    const char *text; /* the content or the target */
    int64_t hole;     /* before the content */
};

static uint8_t tar[4 * MIB];

static void write_member(struct archive *archive, const struct member *member)
{
    struct archive_entry *header = archive_entry_new();
    size_t size = strlen(member->text);
    archive_entry_copy_pathname(header, member->path);
    archive_entry_set_mode(header, member->mode ? member->mode : S_IFREG);
    archive_entry_set_mtime(header, MTIME, 5);
    if (!member->mode)
        archive_entry_copy_hardlink(header, member->text);
    if (S_ISLNK(member->mode))
        archive_entry_copy_symlink(header, member->text);
    if (S_ISREG(member->mode))
        archive_entry_set_size(header, member->hole + (int64_t)size);
    if (member->hole)
        archive_entry_sparse_add_entry(header, member->hole, (int64_t)size);
    ck_assert_int_ge(archive_write_header(archive, header), ARCHIVE_WARN);
    char *content = calloc(member->hole + size + 1, 1);
    memcpy(content + member->hole, member->text, size);
    archive_write_data(archive, content, member->hole + size);
    free(content);
    archive_entry_free(header);
}

static size_t pack(const struct member *members, int count)
{
    size_t size;
    struct archive *archive = archive_write_new();
    archive_write_set_format_pax(archive);
    archive_write_set_bytes_in_last_block(archive, 1);
    archive_write_open_memory(archive, tar, sizeof tar, &size);
    for (int i = 0; i < count; i++)
        write_member(archive, &members[i]);
    ck_assert_int_eq(archive_write_free(archive), ARCHIVE_OK);
    return size;
}

static struct transfer *as_bundle(struct transfer *transfer)
{
    transfer->entry.kind = ENTRY_BUNDLE;
    return transfer;
}

static struct transfer *bundle_of(const struct member *members, int count)
{
    return as_bundle(file_of("bundle", tar, pack(members, count), 1));
}

static const struct member tree[] = {
    {"./", S_IFDIR | 0777, "", 0},
    {"./top/", S_IFDIR | 0750, "", 0},
    {"top/tool", S_IFREG | 06755, "tool", 0},
    {"top/empty", S_IFREG | 0600, "", 0},
    {"top/\xc3\xa9 \n", S_IFREG | 0644, "UTF-8", 0},
    {"top/\xff", S_IFREG | 0644, "raw", 0},
    {"top/._tool", S_IFREG | 0644, "fork", 0},
    {"top/link", S_IFLNK | 0777, "tool", 0},
};

START_TEST(members_arrive_with_their_names_modes_and_times_and_only_once)
{
    struct transfer *bundle = as_bundle(_i ? gzip_file("bundle", tar, pack(tree, COUNT(tree)))
                                           : bundle_of(tree, COUNT(tree)));
    ck_assert_int_eq(deliver(bundle), OUTCOME_PUBLISHED);
    for (int i = 2; i < COUNT(tree) - 1; i++) {
        char path[64];
        snprintf(path, sizeof path, "in/%s", tree[i].path);
        ck_assert_msg(holds(path, tree[i].text, strlen(tree[i].text)), "member %d", i);
    }
    ck_assert_uint_eq(status_of("in/top/tool").st_mode, S_IFREG | 0755);
    ck_assert_uint_eq(status_of("in/top").st_mode, S_IFDIR | 0750);
    ck_assert(S_ISLNK(status_of("in/top/link").st_mode) && !exists("in/bundle"));
    ck_assert(status_of("in/top").st_mtime == MTIME && status_of("in/top").st_mtim.tv_nsec == 5);
    ck_assert_int_eq(deliver(again(bundle)), OUTCOME_IN_PLACE);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(thousands_of_members_arrive)
{
    static char names[1500][12];
    static struct member members[COUNT(names)];
    for (int i = 0; i < COUNT(names); i++) {
        snprintf(names[i], sizeof names[i], "%d", i);
        members[i] = (struct member){names[i], S_IFREG | 0644, names[i], 0};
    }
    ck_assert_int_eq(deliver(bundle_of(members, COUNT(members))), OUTCOME_PUBLISHED);
    ck_assert(holds("in/0", "0", 1) && holds("in/1024", "1024", 4) && holds("in/1499", "1499", 4));
}
END_TEST

static const struct {
    struct member member;
    const char *reason;
} hostile[] = {
    {{"../outside/bad", S_IFREG | 0644, "x", 0}, "../outside/bad: refused"},
    {{".freshet/bad", S_IFREG | 0644, "x", 0}, ".freshet/bad: refused"},
    {{"planted/bad", S_IFREG | 0644, "x", 0}, "symbolic link stands where"},
    {{"self/bad", S_IFREG | 0644, "x", 0}, "symbolic link stands where"},
    {{"bad", S_IFLNK | 0777, "../outside", 0}, "outside the receive directory"},
    {{"bad", 0, "good", 0}, "hard link"},
    {{"bad", S_IFCHR | 0666, "", 0}, "not a regular file"},
    {{"bad", S_IFIFO | 0666, "", 0}, "not a regular file"},
    {{"bad", S_IFREG | 0644, "x", 2 * MIB}, "max-decompressed"},
    {{"bad", S_IFREG | 0644, "x", 4 * MIB}, "max-file-size"},
};

START_TEST(a_hostile_member_is_refused_and_the_others_arrive)
{
    rig.settings.max_decompressed = MIB;
    rig.settings.max_file_size = 3 * MIB;
    ck_assert(mkdir("in", 0755) == 0 && mkdir("outside", 0755) == 0);
    ck_assert_int_eq(symlink("../outside", "in/planted"), 0);
    struct member members[] = {
        {"self", S_IFLNK | 0777, ".", 0},
        hostile[_i].member,
        {"good", S_IFREG | 0644, "good", 0},
    };
    ck_assert_int_eq(deliver(bundle_of(members, COUNT(members))), OUTCOME_REFUSED);
    ck_assert(rig_logged(hostile[_i].reason) && holds("in/good", "good", 4));
    ck_assert(!exists("in/bad") && !exists("in/.freshet/bad") && rmdir("outside") == 0);
}
END_TEST

START_TEST(every_member_is_tried_and_accounted_for)
{
    static char large[MIB];
    memset(large, 'x', sizeof large - 1);
    rig.settings.existing = EXISTING_KEEP;
    rig.settings.max_staging = 3 * MIB / 2;
    plant("in/kept", "mine", 4);
    plant("in/same", "same", 4);
    struct member members[] = {
        {"./", S_IFDIR | 0755, "", 0},          {"kept", S_IFREG | 0644, "ours", 0},
        {"../refused", S_IFREG | 0644, "x", 0}, {"failed", S_IFREG | 0644, large, 0},
        {"same", S_IFREG | 0644, "same", 0},    {"link", S_IFLNK | 0777, "same", 0},
        {"fresh", S_IFREG | 0644, "fresh", 0},
    };
    struct transfer *bundle = bundle_of(members, COUNT(members));
    ck_assert(deliver(bundle) == OUTCOME_FAILED && bundle->cause == CAUSE_LIMIT);
    ck_assert_str_eq(bundle->undelivered, "1 kept;2 ../refused;3 failed;");
    ck_assert(bundle->bundle.published == 1 && bundle->bundle.bytes_published == 5);
    ck_assert(bundle->bundle.in_place == 1 && holds("in/fresh", "fresh", 5));
}
END_TEST

START_TEST(a_sparse_member_within_the_limit_arrives)
{
    static const char expected[10003] = {[10000] = 'e', 'n', 'd'};
    ck_assert_int_eq(
        deliver(bundle_of(&(struct member){"sparse", S_IFREG | 0644, "end", 10000}, 1)),
        OUTCOME_PUBLISHED);
    ck_assert(holds("in/sparse", expected, sizeof expected));
}
END_TEST

START_TEST(nothing_is_unpacked_from_a_forged_cut_or_foreign_bundle)
{
    size_t size = pack(&(struct member){"file", S_IFREG | 0644, "content", 0}, 1);
    struct transfer *bundle = as_bundle(_i == 2 ? random_file("bundle", size, 1)
                                                : file_of("bundle", tar, size - _i * 1533, 1));
    bundle->entry.sha256[0] ^= _i == 0;
    ck_assert_int_eq(deliver(bundle), _i ? OUTCOME_REFUSED : OUTCOME_CORRUPT);
    ck_assert(!exists("in/file") && rig_logged(_i ? "not a sound tar archive" : "digest is wrong"));
}
END_TEST

START_TEST(members_obey_the_ledger_the_policy_and_the_hook)
{
    static const char *words[] = {"sh", "-c", "cat \"$0\" >> calls"};
    rig.settings.exec = (struct string_list){(char **)words, COUNT(words)};
    rig.settings.trust.count = 1;
    rig.settings.existing = EXISTING_NEWER;
    struct transfer *newer = file_of("replayed", "new", 3, 1);
    newer->entry.serial = 5;
    newer->entry.attributes.mtime--;
    ck_assert_int_eq(deliver(newer), OUTCOME_PUBLISHED);
    plant("in/kept", "mine", 4);

    struct member members[] = {
        {"replayed", S_IFREG | 0644, "old", 0},
        {"kept", S_IFREG | 0644, "theirs", 0},
        {"fresh", S_IFREG | 0644, "fresh", 0},
    };
    struct transfer *bundle = bundle_of(members, COUNT(members));
    bundle->entry.serial = 4;
    ck_assert_int_eq(deliver(bundle), OUTCOME_REFUSED);
    rig_stop();
    ck_assert(holds("in/replayed", "new", 3) && holds("in/kept", "mine", 4));
    ck_assert(holds("calls", "newfresh", 8));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, members_arrive_with_their_names_modes_and_times_and_only_once, 0, 2);
    tcase_add_test(tests, thousands_of_members_arrive);
    tcase_add_loop_test(tests, a_hostile_member_is_refused_and_the_others_arrive, 0,
                        COUNT(hostile));
    tcase_add_test(tests, every_member_is_tried_and_accounted_for);
    tcase_add_test(tests, a_sparse_member_within_the_limit_arrives);
    tcase_add_loop_test(tests, nothing_is_unpacked_from_a_forged_cut_or_foreign_bundle, 0, 3);
    tcase_add_test(tests, members_obey_the_ledger_the_policy_and_the_hook);
}

#else

START_TEST(a_build_without_bundles_says_so)
{
    struct transfer *bundle = random_file("bundle", 1024, 1);
    bundle->entry.kind = ENTRY_BUNDLE;
    ck_assert_int_eq(deliver(bundle), OUTCOME_REFUSED);
    ck_assert(rig_logged("built without bundles"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_build_without_bundles_says_so);
}

#endif
