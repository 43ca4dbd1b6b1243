/* Trees and files, sent once. */
#include <fcntl.h>
#include <openssl/sha.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/supply/scan/listing.h"
#include "tests/daemon/supply/rig.h"

static void put_numbered(const char *directory, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        char path[64];
        snprintf(path, sizeof path, "%s/%04u", directory, i * 7 % count);
        put_text(path, "x");
    }
}

START_TEST(a_tree_goes_in_order_with_each_directory_before_its_contents)
{
    put_text("top/tree/b/inner", "1");
    put_text("top/tree/c", "2");
    put_text("top/tree/a", "");
    put_text("other/deep/file", "3");
    mkdir("top/tree/b.empty", 0700);
    rig_list("top/tree// other/deep/file");
    ck_assert_str_eq(rig_names(), "tree tree/a tree/b tree/b/inner tree/b.empty tree/c file ");
    ck_assert_int_eq(rig_find("tree/b.empty")->entry.kind, ENTRY_DIRECTORY);
    ck_assert_uint_eq(rig_find("tree/b.empty")->entry.length, 0);
    ck_assert(rig_finish());
}
END_TEST

START_TEST(dots_arrive_under_the_real_name)
{
    put_text("tree/sub/a", "1");
    ck_assert_int_eq(chdir("tree/sub"), 0);
    rig_list(". ../");
    ck_assert_str_eq(rig_names(), "sub sub/a tree tree/sub tree/sub/a ");
}
END_TEST

START_TEST(paths_that_cannot_work_are_refused_by_name)
{
    static const char *const cases[][2] = {
        {"a/same b/same", "a/same and b/same would both arrive as \"same\""},
        {"a missing", "missing: cannot be sent: No such file"},
        {"/dev/null", "/dev/null: cannot be sent"},
        {"/", "no name to arrive under"},
        {"--move-sent a/done/later a", "move-sent is inside"},
        {"--move-sent a a/same", "onto what is being sent"},
        {"--move-sent . a", "onto what is being sent"},
        {"--watch a a/same", "inside another path"},
    };
    put_text("a/same", "1");
    put_text("b/same", "2");
    ck_assert(!rig_start(cases[_i][0]));
    ck_assert(rig_logged(cases[_i][1]));
}
END_TEST

START_TEST(a_small_file_is_announced_with_mode_time_and_digest)
{
    uint8_t digest[SHA256_SIZE];
    const uint8_t *bytes = put_random("file", 300001);
    chmod("file", 04751);
    utimensat(AT_FDCWD, "file", (struct timespec[]){{0, 0}, {1234567890, 42}}, 0);
    rig_list("file");

    const struct entry *entry = &rig.added[0].entry;
    ck_assert(entry->attributes.has_mode && entry->attributes.mode == 0751);
    ck_assert(entry->attributes.has_mtime && entry->attributes.mtime == 1234567890 &&
              entry->attributes.mtime_nanoseconds == 42);
    ck_assert(entry->length == 300001 && entry->transfer_length == 300001);
    ck_assert(entry->digest == DIGEST_KNOWN && entry->tag == 0 && entry->serial == 0);
    ck_assert_mem_eq(entry->sha256, SHA256(bytes, 300001, digest), SHA256_SIZE);
    ck_assert_mem_eq(rig_content(&rig.added[0]), bytes, 300001);
}
END_TEST

START_TEST(a_large_file_goes_at_once_under_a_tag_that_names_its_version)
{
    uint8_t digest[SHA256_SIZE];
    SHA256(put_random("file", 5 * MIB), 5 * MIB, digest);
    rig_list("file");
    uint64_t tag = rig.added[0].entry.tag;
    ck_assert_uint_ne(tag, 0);
    RIG_AWAIT(rig.added[0].entry.digest == DIGEST_KNOWN);
    ck_assert_mem_eq(rig.added[0].entry.sha256, digest, SHA256_SIZE);

    rig_list("file");
    ck_assert_uint_eq(rig.added[0].entry.tag, tag);
    await_later_timestamp("file", 0);
    put_random("file", 5 * MIB);
    rig_list("file");
    ck_assert_uint_ne(rig.added[0].entry.tag, tag);
}
END_TEST

START_TEST(only_links_that_stay_inside_are_sent_and_arguments_are_followed)
{
    put_text("real/file", "1");
    put_text("real/.freshet/work", "2");
    ck_assert(symlink("file", "real/good") == 0 && symlink("/etc/passwd", "real/absolute") == 0 &&
              symlink("../../out", "real/climbs") == 0 && symlink("real", "tree") == 0 &&
              mkfifo("real/fifo", 0600) == 0);
    rig_list("tree");
    ck_assert_str_eq(rig_names(), "tree tree/file tree/good ");
    ck_assert_str_eq(rig_find("tree/good")->entry.target, "file");
    ck_assert(rig_logged("tree/absolute: skipped") && rig_logged("tree/climbs: skipped") &&
              rig_logged("tree/fifo: skipped") && rig_logged("tree/.freshet: skipped"));
    ck_assert_str_eq(rig.skipped, "tree/.freshet:unsupported tree/absolute:unsupported "
                                  "tree/climbs:unsupported tree/fifo:unsupported ");
    ck_assert(rig_finish());
}
END_TEST

START_TEST(what_is_unreadable_is_named_and_the_rest_goes_on)
{
    put_text("tree/a", "1");
    put_random("tree/b", 5 * MIB);
    put_text("tree/c/inner", "2");
    put_text("tree/d", "3");
    ck_assert(chmod("tree/a", 0) == 0 && chmod("tree/b", 0) == 0 && chmod("tree/c", 0) == 0);
    bool is_root = geteuid() == 0;
    ck_assert(!is_root || (chmod(".", 0755) == 0 && seteuid(65534) == 0));
    rig_list("tree");
    ck_assert((!is_root || seteuid(0) == 0) && chmod("tree/c", 0700) == 0);

    ck_assert_str_eq(rig_names(), "tree tree/c tree/d ");
    ck_assert(rig_logged("tree/a: cannot be read: Permission denied") &&
              rig_logged("tree/b: cannot be read") && rig_logged("tree/c: cannot be read"));
    ck_assert_str_eq(rig.skipped, "tree/a:unreadable tree/b:unreadable tree/c:unreadable ");
    ck_assert(!rig_finish());
}
END_TEST

START_TEST(a_file_that_the_sender_refuses_is_a_failure)
{
    put_text("file", "1");
    rig.refuses_files = true;
    rig_list("file");
    ck_assert(rig_logged("file: cannot be sent: the stand-in refuses"));
    ck_assert_str_eq(rig.skipped, "file:unsendable ");
    ck_assert(!rig_finish());
}
END_TEST

static void spoil(const char *path, int way)
{
    struct stat status;
    stat(path, &status);
    await_later_timestamp(path, 0);
    if (way == 0) {
        put_random(path, 9000);
        utimensat(AT_FDCWD, path, (struct timespec[]){status.st_atim, status.st_mtim}, 0);
    } else if (way == 1) {
        ck_assert_int_eq(truncate(path, 100), 0);
    } else {
        unlink(path);
        ck_assert(way == 2 || mkfifo(path, 0600) == 0);
    }
}

START_TEST(a_file_that_changes_while_it_is_sent_is_withdrawn)
{
    put_random("tree/a", 9000);
    put_text("tree/b", "sound");
    rig_list("tree");
    if (_i / 4)
        ck_assert(rig_content(rig_find("tree/a")));
    spoil("tree/a", _i % 4);
    ck_assert_ptr_null(rig_content(rig_find("tree/a")));
    ck_assert(rig_find("tree/a")->withdrawn_for == CAUSE_CHANGED && !*rig.skipped &&
              rig_logged("tree/a: "));
    ck_assert_mem_eq(rig_content(rig_find("tree/b")), "sound", 5);
    ck_assert(!rig_finish());
}
END_TEST

static int leased;

static void give_up_lease(int number)
{
    (void)number;
    close(leased);
}

START_TEST(a_file_that_a_file_server_has_leased_is_sent_once_the_server_lets_go)
{
    put_text("file", "1");
    leased = open("file", O_RDONLY);
    signal(SIGIO, give_up_lease);
    ck_assert_int_eq(fcntl(leased, F_SETLEASE, F_WRLCK), 0);
    rig_list("file");
    ck_assert(rig.count == 1 && rig_finish());
}
END_TEST

START_TEST(a_lease_that_is_not_given_up_is_logged_and_does_not_delay_a_stop)
{
    static const char *const words[] = {"small", "large", "--bundle small"};
    put_text("small", "1");
    put_random("large", 5 * MIB);
    int fd = open(_i == 1 ? "large" : "small", O_RDONLY);
    ck_assert(fcntl(fd, F_SETSIG, SIGURG) == 0 && fcntl(fd, F_SETLEASE, F_WRLCK) == 0);
    ck_assert(rig_start(words[_i]));
    RIG_AWAIT(rig_logged("has a lease on it"));
    rig_finish();

    /* The kernel has not had to take the lease away. */
    ck_assert_int_eq(open(_i == 1 ? "large" : "small", O_RDONLY | O_NONBLOCK), -1);
    close(fd);
}
END_TEST

START_TEST(a_new_hard_link_is_no_change)
{
    put_text("file", "sound");
    rig_list("file");
    await_later_timestamp("file", 0);
    ck_assert_int_eq(link("file", "backup"), 0);
    ck_assert(rig_content(&rig.added[0]));
}
END_TEST

START_TEST(a_carousel_that_is_still_listing_sends_the_new_version)
{
    put_numbered("tree", 1200);
    rig.wants_at_most = 1;
    ck_assert(rig_start("--rounds 3 tree"));
    RIG_AWAIT(rig.count);
    put_text("tree/0001", "later");
    ck_assert_ptr_null(rig_content(rig_find("tree/0001")));
    ck_assert_int_eq(rig_find("tree/0001")->withdrawn_for, CAUSE_SUPERSEDED);
    rig.wants_at_most = 0;
    RIG_AWAIT(rig.ended);
    ck_assert_mem_eq(rig_content(rig_find("tree/0001")), "later", 5);
    ck_assert(rig_finish());
}
END_TEST

START_TEST(a_file_that_vanishes_before_its_turn_is_skipped)
{
    put_numbered("tree", 1200);
    rig.wants_at_most = 1;
    ck_assert(rig_start("tree"));
    RIG_AWAIT(rig.count);
    ck_assert_int_eq(unlink("tree/1199"), 0);
    rig.wants_at_most = 0;
    RIG_AWAIT(rig.ended);
    ck_assert_str_eq(rig.skipped, "tree/1199:changed ");
    ck_assert(!rig_finish());
}
END_TEST

START_TEST(many_files_are_listed_on_demand_and_hold_few_descriptors)
{
    put_numbered("tree", 999);
    rig.wants_at_most = 1;
    ck_assert(rig_start("tree"));
    RIG_AWAIT(rig.count);
    rig_drain();
    ck_assert(rig.count == 500 && !rig.ended);

    rig.wants_at_most = 0;
    RIG_AWAIT(rig.ended);
    ck_assert(rig.count == 1000 && rig.changes_at_end == rig.added[999].changes);
    size_t before = rig_descriptors();
    for (size_t i = 1; i < 100; i++)
        ck_assert(rig_content(&rig.added[i]));
    ck_assert_uint_le(rig_descriptors(), before + 16);
}
END_TEST

START_TEST(a_directory_larger_than_the_window_is_listed_whole_and_in_order)
{
    put_numbered("tree", 60);
    struct listing listing = {.directory = "tree", .window = (size_t)_i * 3 + 1};
    unsigned count = 0;
    for (const char *name; (name = listing_next(&listing)); count++) {
        ck_assert_uint_eq(strtoul(name, NULL, 10), count);
        ck_assert_uint_le(listing.names.capacity, 4 * listing.window);
    }
    ck_assert_uint_eq(count, 60);
    listing_clear(&listing);
}
END_TEST

START_TEST(only_what_was_delivered_and_is_unchanged_is_removed_or_moved)
{
    static const char *const ways[] = {"--remove-sent tree", "--move-sent done/here tree"};
    put_text("tree/sub/delivered", "1");
    put_text("tree/changed", "2");
    put_text("tree/lost", "3");
    rig_list(ways[_i]);
    put_text("tree/changed", "later");
    for (size_t i = 0; i < rig.count; i++)
        rig_retire(&rig.added[i], &rig.added[i] != rig_find("tree/lost"));
    ck_assert(rig_finish());
    ck_assert_uint_eq(rig.left_behind, 1);
    ck_assert(!exists("tree/sub/delivered") && exists("tree/changed") && exists("tree/lost"));
    ck_assert(exists("done/here/tree/sub/delivered") == (_i == 1));
}
END_TEST

/* /dev/shm is a file system of its own, so the move is a copy. */
START_TEST(a_move_to_another_file_system_keeps_content_mode_time_and_links)
{
    char done[] = "/dev/shm/freshet-test-XXXXXX";
    put_text("tree/file", "content");
    ck_assert(mkdtemp(done) && symlink(done, "done") == 0 && symlink("file", "tree/link") == 0);
    chmod("tree/file", 0751);
    utimensat(AT_FDCWD, "tree/file", (struct timespec[]){{0, 0}, {1234567890, 42}}, 0);
    rig_list("--move-sent done tree");
    for (size_t i = 0; i < rig.count; i++)
        rig_retire(&rig.added[i], true);
    ck_assert(rig_finish() && !exists("tree/file") && !exists("tree/link"));

    rig_list("done/tree");
    const struct entry *moved = &rig_find("tree/file")->entry;
    ck_assert(moved->attributes.mode == 0751 && moved->attributes.mtime == 1234567890 &&
              moved->attributes.mtime_nanoseconds == 42);
    ck_assert_mem_eq(rig_content(rig_find("tree/file")), "content", 7);
    ck_assert_str_eq(rig_find("tree/link")->entry.target, "file");
    ck_assert(unlink("done/tree/file") == 0 && unlink("done/tree/link") == 0 &&
              rmdir("done/tree") == 0 && rmdir(done) == 0);
}
END_TEST

START_TEST(a_file_that_cannot_be_moved_stays_and_is_a_failure)
{
    put_text("file", "1");
    put_text("done", "not a directory");
    rig_list("--move-sent done file");
    rig_retire(&rig.added[0], true);
    ck_assert(!rig_finish() && exists("file") && rig_logged("file: cannot be moved to done"));
    ck_assert_uint_eq(rig.left_behind, 1);
}
END_TEST

START_TEST(without_watch_a_reload_says_that_it_cannot_change_the_paths)
{
    put_text("file", "1");
    rig_list("file");
    rig_reload("file");
    ck_assert(!rig_logged("only a restart"));
    rig_reload("file other");
    ck_assert(rig_logged("only a restart can change paths"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, a_tree_goes_in_order_with_each_directory_before_its_contents);
    tcase_add_test(tests, dots_arrive_under_the_real_name);
    tcase_add_loop_test(tests, paths_that_cannot_work_are_refused_by_name, 0, 8);
    tcase_add_test(tests, a_small_file_is_announced_with_mode_time_and_digest);
    tcase_add_test(tests, a_large_file_goes_at_once_under_a_tag_that_names_its_version);
    tcase_add_test(tests, only_links_that_stay_inside_are_sent_and_arguments_are_followed);
    tcase_add_test(tests, what_is_unreadable_is_named_and_the_rest_goes_on);
    tcase_add_test(tests, a_file_that_the_sender_refuses_is_a_failure);
    tcase_add_loop_test(tests, a_file_that_changes_while_it_is_sent_is_withdrawn, 0, 8);
    tcase_add_test(tests, a_file_that_a_file_server_has_leased_is_sent_once_the_server_lets_go);
    tcase_add_loop_test(tests, a_lease_that_is_not_given_up_is_logged_and_does_not_delay_a_stop, 0,
                        2 + HAVE_BUNDLES);
    tcase_add_test(tests, a_new_hard_link_is_no_change);
    tcase_add_test(tests, a_carousel_that_is_still_listing_sends_the_new_version);
    tcase_add_test(tests, a_file_that_vanishes_before_its_turn_is_skipped);
    tcase_add_test(tests, many_files_are_listed_on_demand_and_hold_few_descriptors);
    tcase_add_loop_test(tests, a_directory_larger_than_the_window_is_listed_whole_and_in_order, 0,
                        4);
    tcase_add_loop_test(tests, only_what_was_delivered_and_is_unchanged_is_removed_or_moved, 0, 2);
    tcase_add_test(tests, a_move_to_another_file_system_keeps_content_mode_time_and_links);
    tcase_add_test(tests, a_file_that_cannot_be_moved_stays_and_is_a_failure);
    tcase_add_test(tests, without_watch_a_reload_says_that_it_cannot_change_the_paths);
}
