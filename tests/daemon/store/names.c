/* What a name may lead to, and what happens to the file that has it already. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/daemon/store/rig.h"

static struct transfer *with_mode(struct transfer *transfer, uint16_t mode)
{
    transfer->entry.attributes.has_mode = true;
    transfer->entry.attributes.mode = mode;
    return transfer;
}

static mode_t mode_of(const char *path)
{
    return status_of(path).st_mode & 07777;
}

static void set_mtime(const char *path, time_t mtime)
{
    ck_assert_int_eq(utimensat(AT_FDCWD, path, (struct timespec[]){{mtime, 0}, {mtime, 0}}, 0), 0);
}

START_TEST(a_tree_ends_with_the_senders_modes_and_times)
{
    umask(077);
    struct transfer *tool = with_mode(random_file("top/sub/tool", 10, 1), 06755);
    tool->entry.attributes.mtime_nanoseconds = 123456789;
    struct transfer *tree[] = {
        with_mode(directory_at("top"), 0555),
        directory_at("top/sub"),
        random_file("top/plain", 10, 1),
        tool,
        link_at("top/sub/link", "../plain"),
        random_file("top/sub/unannounced/file", 1, 1),
        NULL,
    };
    for (struct transfer **at = tree; *at; at++)
        ck_assert_int_eq(deliver(*at), OUTCOME_PUBLISHED);

    ck_assert_uint_eq(mode_of("in/.freshet"), 0700);
    ck_assert_uint_eq(mode_of("in/top"), 0755);
    ck_assert_uint_eq(mode_of("in/top/plain"), 0644);
    ck_assert_uint_eq(mode_of("in/top/sub/tool"), 0755);
    ck_assert_int_eq(status_of("in/top/sub/tool").st_mtim.tv_nsec, 123456789);
    const char *dated[] = {"in/top", "in/top/sub", "in/top/plain", "in/top/sub/link"};
    for (int i = 0; i < COUNT(dated); i++)
        ck_assert_int_eq(status_of(dated[i]).st_mtime, MTIME);
    ck_assert_int_gt(status_of("in").st_mtime, MTIME);
}
END_TEST

START_TEST(odd_names_arrive_as_they_are)
{
    struct transfer *file = random_file("a b%20#&<'\"\n\xff/-\xc3\xa9%s", 10, 1);
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}
END_TEST

static const char *const escapes[] = {
    "../outside/x", "planted/x", "planted/deeper/x", ".freshet/x", "delivered/x", "file/x",
};

START_TEST(no_name_leads_through_a_link_or_out_of_the_directory)
{
    plant("in/file", "", 0);
    ck_assert(mkdir("outside", 0755) == 0 && symlink("../outside", "in/planted") == 0);
    ck_assert_int_eq(deliver(directory_at("real")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(link_at("delivered", "real")), OUTCOME_PUBLISHED);

    ck_assert_int_eq(deliver(random_file(escapes[_i], 10, 1)), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(directory_at(escapes[_i])), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(link_at(escapes[_i], "y")), OUTCOME_REFUSED);
    ck_assert(rig_logged("x: refused: "));
    ck_assert(rmdir("outside") == 0 && rmdir("in/real") == 0 && !exists("in/.freshet/x"));
}
END_TEST

START_TEST(a_link_that_is_planted_during_the_transfer_is_not_followed)
{
    struct transfer *file = random_file("later/x", 10, 1);
    ck_assert(transfer_open(file));
    ck_assert(mkdir("outside", 0755) == 0 && symlink("../outside", "in/later") == 0);
    transfer_send(file);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_REFUSED);
    ck_assert_int_eq(rmdir("outside"), 0);
}
END_TEST

START_TEST(a_file_replaces_a_link_and_leaves_its_target_alone)
{
    plant("outside", "same", 4);
    mode_t mode = mode_of("outside");
    ck_assert_int_eq(symlink("../outside", "in/x"), 0);
    ck_assert_int_eq(deliver(with_mode(file_of("x", "same", 4, 1), 0700)), OUTCOME_PUBLISHED);
    ck_assert(S_ISREG(status_of("in/x").st_mode) && mode_of("outside") == mode);
}
END_TEST

START_TEST(links_are_replaced_but_never_point_outside)
{
    ck_assert_int_eq(deliver(link_at("x", "../outside")), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(link_at("x", "one")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(link_at("x", "one")), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(link_at("x", "two")), OUTCOME_PUBLISHED);
    char target[8] = {0};
    ck_assert_int_eq(readlink("in/x", target, sizeof target), 3);
    ck_assert_str_eq(target, "two");
}
END_TEST

START_TEST(files_and_directories_do_not_replace_each_other)
{
    plant("in/file", "", 0);
    ck_assert_int_eq(mkdir("in/directory", 0755), 0);
    ck_assert_int_eq(deliver(directory_at("file")), OUTCOME_REFUSED);
    ck_assert(rig_logged("file: refused: it is a directory, but a file or link has its name"));
    ck_assert(!transfer_open(random_file("directory", 10, 1)));
    ck_assert(rig_logged("directory: refused: a directory has its name"));
}
END_TEST

START_TEST(a_name_too_long_for_the_file_system_is_refused)
{
    char path[310] = {0};
    memset(path, 'n', 300);
    memcpy(path + 300, _i ? "/x" : "xx", 3);
    ck_assert_int_eq(deliver(random_file(path, 10, 1)), OUTCOME_REFUSED);
}
END_TEST

START_TEST(a_staging_directory_that_is_a_link_stops_the_start)
{
    ck_assert(mkdir("in", 0755) == 0 && mkdir("outside", 0755) == 0);
    ck_assert_int_eq(symlink("../outside", "in/.freshet"), 0);
    ck_assert(!rig_start() && rig_logged("cannot keep unfinished work in its .freshet"));
    ck_assert_int_eq(rmdir("outside"), 0);
}
END_TEST

START_TEST(a_missing_directory_is_made_with_its_parents)
{
    static char deep[] = "in/a/b/";
    rig.settings.directory = deep;
    ck_assert_int_eq(deliver(file_of("x", "x", 1, 1)), OUTCOME_PUBLISHED);
    ck_assert(holds("in/a/b/x", "x", 1));
}
END_TEST

static const struct {
    enum existing_policy policy;
    time_t mtime;
    bool replaces;
} policies[] = {
    {EXISTING_REPLACE, MTIME + 1, true},
    {EXISTING_KEEP, MTIME - 1, false},
    {EXISTING_NEWER, MTIME - 1, true},
    {EXISTING_NEWER, MTIME, false},
};

START_TEST(the_policy_decides_about_a_file_that_exists_or_appears_meanwhile)
{
    rig.settings.existing = policies[_i].policy;
    struct transfer *late = file_of("late", "new", 3, 1);
    ck_assert(transfer_open(late));
    const char *paths[] = {"in/early", "in/late"};
    for (int i = 0; i < COUNT(paths); i++) {
        plant(paths[i], "old", 3);
        set_mtime(paths[i], policies[_i].mtime);
    }
    bool replaces = policies[_i].replaces;
    enum outcome outcome = replaces ? OUTCOME_PUBLISHED : OUTCOME_KEPT;
    transfer_send(late);
    ck_assert_int_eq(transfer_finish(late), outcome);
    ck_assert_int_eq(deliver(file_of("early", "new", 3, 1)), outcome);
    for (int i = 0; i < COUNT(paths); i++)
        ck_assert(holds(paths[i], replaces ? "new" : "old", 3));
}
END_TEST

START_TEST(a_reload_changes_the_policy)
{
    ck_assert_int_eq(deliver(file_of("x", "old", 3, 1)), OUTCOME_PUBLISHED);
    rig.settings.existing = EXISTING_KEEP;
    store_reload(rig.store, &rig.settings);
    ck_assert_int_eq(deliver(file_of("x", "new", 3, 1)), OUTCOME_KEPT);
}
END_TEST

START_TEST(what_stays_is_in_place_only_if_it_is_the_same)
{
    rig.settings.existing = _i % 2 ? EXISTING_KEEP : EXISTING_NEWER;
    struct transfer *same = random_file("same", LARGE, 1);
    struct transfer *other = random_file("other", LARGE, 1);
    struct transfer *longer = random_file("longer", LARGE, 1);
    same->entry.digest = other->entry.digest = _i / 2 ? DIGEST_NONE : DIGEST_KNOWN;
    plant("in/same", same->bytes, LARGE);
    plant("in/other", same->bytes, LARGE);
    plant("in/longer", longer->bytes, LARGE - 1);
    ck_assert(symlink("same", "in/link") == 0 && mkdir("in/directory", 0700) == 0);

    ck_assert(deliver(same) == OUTCOME_IN_PLACE && status_of("in/same").st_mtime != MTIME);
    ck_assert(deliver(other) == OUTCOME_KEPT && other->cause == CAUSE_EXISTING);
    ck_assert(other->opened == _i / 2 && rig_logged("other: kept what is there"));
    ck_assert(deliver(longer) == OUTCOME_KEPT && !longer->opened);
    ck_assert_int_eq(deliver(link_at("link", "same")), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(link_at("link", "other")), OUTCOME_KEPT);
    ck_assert_int_eq(deliver(directory_at("directory")), OUTCOME_IN_PLACE);
}
END_TEST

START_TEST(a_file_in_place_ends_without_any_data_and_gets_its_mode_and_time)
{
    struct transfer *file = with_mode(random_file("file", _i % 2 ? 3 * LARGE : 10, 1), 0750);
    plant("in/file", file->bytes, file->entry.length);
    ino_t inode = status_of("in/file").st_ino;
    file->entry.digest = _i / 2 ? DIGEST_FOLLOWS : DIGEST_KNOWN;
    transfer_request_open(file);
    if (_i / 2)
        rig.storage.set_digest(rig.storage.context, file->handle, file->entry.sha256);
    rig_await(&file->ended);
    ck_assert_int_eq(file->outcome, OUTCOME_IN_PLACE);
    ck_assert(status_of("in/file").st_ino == inode && status_of("in/file").st_mtime == MTIME);
    ck_assert_uint_eq(mode_of("in/file"), 0750);
}
END_TEST

START_TEST(a_large_file_with_the_same_time_is_compared_before_it_is_received)
{
    struct transfer *file = random_file("file", LARGE, 1);
    file->bytes[LARGE - 1] ^= _i;
    plant("in/file", file->bytes, LARGE);
    file->bytes[LARGE - 1] ^= _i;
    set_mtime("in/file", MTIME);
    ck_assert_int_eq(deliver(file), _i ? OUTCOME_PUBLISHED : OUTCOME_IN_PLACE);
    ck_assert(file->opened == _i && is_delivered(file));
}
END_TEST

START_TEST(the_same_content_without_a_digest_is_not_rewritten)
{
    struct transfer *file = random_file("file", 100000, 1);
    file->entry.digest = DIGEST_NONE;
    plant("in/file", file->bytes, 100000);
    ck_assert_int_eq(deliver(file), OUTCOME_IN_PLACE);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_change_that_is_taken_back_at_once_is_not_mistaken_for_in_place)
{
    plant("in/file", "one", 3);
    struct transfer *change = random_file("file", LARGE, 1);
    ck_assert(transfer_open(change));
    transfer_send(change);
    transfer_request_finish(change);
    ck_assert_int_eq(deliver(file_of("file", "one", 3, 1)), OUTCOME_PUBLISHED);
    ck_assert(change->ended && holds("in/file", "one", 3));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_tree_ends_with_the_senders_modes_and_times);
    tcase_add_test(tests, odd_names_arrive_as_they_are);
    tcase_add_loop_test(tests, no_name_leads_through_a_link_or_out_of_the_directory, 0,
                        COUNT(escapes));
    tcase_add_test(tests, a_link_that_is_planted_during_the_transfer_is_not_followed);
    tcase_add_test(tests, a_file_replaces_a_link_and_leaves_its_target_alone);
    tcase_add_test(tests, links_are_replaced_but_never_point_outside);
    tcase_add_test(tests, files_and_directories_do_not_replace_each_other);
    tcase_add_loop_test(tests, a_name_too_long_for_the_file_system_is_refused, 0, 2);
    tcase_add_test(tests, a_staging_directory_that_is_a_link_stops_the_start);
    tcase_add_test(tests, a_missing_directory_is_made_with_its_parents);
    tcase_add_loop_test(tests, the_policy_decides_about_a_file_that_exists_or_appears_meanwhile, 0,
                        COUNT(policies));
    tcase_add_test(tests, a_reload_changes_the_policy);
    tcase_add_loop_test(tests, what_stays_is_in_place_only_if_it_is_the_same, 0, 4);
    tcase_add_loop_test(tests, a_file_in_place_ends_without_any_data_and_gets_its_mode_and_time, 0,
                        4);
    tcase_add_loop_test(tests, a_large_file_with_the_same_time_is_compared_before_it_is_received, 0,
                        2);
    tcase_add_test(tests, the_same_content_without_a_digest_is_not_rewritten);
    tcase_add_test(tests, a_change_that_is_taken_back_at_once_is_not_mistaken_for_in_place);
}
