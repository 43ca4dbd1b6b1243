/* Streams, gzip, bundles and serials. */
#include <fcntl.h>
#include <openssl/sha.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/supply/pack/serial.h"
#include "tests/daemon/supply/rig.h"

static void read_from(int fd)
{
    ck_assert(dup2(fd, STDIN_FILENO) == STDIN_FILENO && close(fd) == 0);
}

START_TEST(a_stream_goes_in_chunks_that_join_up)
{
    static const size_t sizes[] = {0, 1, 4 * MIB, 9 * MIB + 1};
    const uint8_t *bytes = put_random("input", sizes[_i]);
    read_from(open("input", O_RDONLY));
    rig_list("-");
    uint64_t offset = 0;
    for (const struct added_entry *added = rig.added; added < rig.added + rig.count; added++) {
        const struct entry *chunk = &added->entry;
        uint8_t digest[SHA256_SIZE];
        ck_assert(chunk->kind == ENTRY_CHUNK && chunk->tag && chunk->tag == rig.added->entry.tag);
        ck_assert(chunk->stream_offset == offset && chunk->length <= 4 * MIB);
        ck_assert(chunk->ends_stream == (added == rig.added + rig.count - 1));
        ck_assert_mem_eq(chunk->sha256, SHA256(bytes + offset, chunk->length, digest), SHA256_SIZE);
        ck_assert(!chunk->length || !memcmp(rig_content(added), bytes + offset, chunk->length));
        offset += chunk->length;
    }
    ck_assert(rig.count > 0 && offset == sizes[_i] && rig_finish());
}
END_TEST

START_TEST(a_slow_stream_does_not_wait_for_more_and_can_be_stopped)
{
    int ends[2];
    ck_assert_int_eq(pipe(ends), 0);
    read_from(ends[0]);
    ck_assert(rig_start("-") && write(ends[1], "tick", 4) == 4);
    RIG_AWAIT(rig.count == 1);
    ck_assert_mem_eq(rig_content(rig_find("stdin")), "tick", 4);
    ck_assert(!rig.ended && rig_finish());
}
END_TEST

START_TEST(an_endless_stream_waits_for_its_chunks_to_retire)
{
    read_from(open("/dev/zero", O_RDONLY));
    ck_assert(rig_start("-"));
    RIG_AWAIT(rig.count >= 24);
    rig_drain();
    ck_assert_uint_eq(rig.count, 24);
    rig_retire(&rig.added[0], true);
    RIG_AWAIT(rig.count == 25);
}
END_TEST

START_TEST(a_read_error_does_not_end_the_stream_as_if_it_were_whole)
{
    /* A socket that is closed with unread data resets its peer. */
    int ends[2];
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    ck_assert(write(ends[0], "?", 1) == 1 && write(ends[1], "part", 4) == 4 && close(ends[1]) == 0);
    read_from(ends[0]);
    rig_list("-");
    ck_assert(rig.count == 1 && rig.added[0].entry.length == 4 && !rig.added[0].entry.ends_stream);
    ck_assert_str_eq(rig.skipped, "stdin:unreadable ");
    ck_assert(rig_logged("stdin: cannot be read: Connection reset") && !rig_finish());
}
END_TEST

START_TEST(gzip_is_used_only_where_it_shrinks_the_file)
{
    static uint8_t plain[5 * MIB];
    memcpy(plain, put_random("tree/random", MIB), MIB);
    put_file("tree/plain", plain, sizeof plain);
    put_text("tree/tiny", "a");
    rig_list("--gzip tree");
    ck_assert(rig_find("tree/random")->entry.encoding == ENCODING_NONE &&
              rig_find("tree/tiny")->entry.encoding == ENCODING_NONE);
    ck_assert_mem_eq(rig_content(rig_find("tree/random")), plain, MIB);

    const struct added_entry *added = rig_find("tree/plain");
    uint8_t digest[SHA256_SIZE];
    ck_assert(added->entry.encoding == ENCODING_GZIP && added->entry.length == sizeof plain);
    ck_assert_mem_eq(added->entry.sha256, SHA256(plain, sizeof plain, digest), SHA256_SIZE);
    uint8_t *inflated;
    size_t size;
    struct span packed = {rig_content(added), added->entry.transfer_length};
    ck_assert_int_eq(inflate_whole(ENCODING_GZIP, packed, 6 * MIB, &inflated, &size), INFLATE_DONE);
    ck_assert(size == sizeof plain && memcmp(inflated, plain, size) == 0 && packed.size < 2 * MIB);
    free(inflated);
}
END_TEST

START_TEST(gzip_warns_of_a_file_that_receivers_would_refuse_to_unpack)
{
    put_text("tree/huge", "");
    put_text("tree/modest", "");
    ck_assert(truncate("tree/huge", 257 * MIB) == 0 && truncate("tree/modest", MIB) == 0);
    rig_list("--gzip tree");
    ck_assert(rig_logged("tree/huge: receivers refuse it unless their max-decompressed is 257M"));
    ck_assert(!rig_logged("modest") && rig_find("tree/huge")->entry.encoding == ENCODING_GZIP);
}
END_TEST

#if HAVE_BUNDLES
static bool libraries_are_missing;

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): the linker's names */
bool __real_library_load(const char *soname, const char *newest);
bool __wrap_library_load(const char *soname, const char *newest);

bool __wrap_library_load(const char *soname, const char *newest)
{
    return __real_library_load(libraries_are_missing ? "libmissing.so" : soname, newest);
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static int shell(const char *command)
{
    return system(command); /* NOLINT(cert-env33-c) */
}

START_TEST(tar_unpacks_a_bundle_to_the_same_tree)
{
    char long_name[300] = "tree/sub/";
    memset(long_name + strlen(long_name), 'n', 250);
    put_random(long_name, 1000);
    put_text("tree/caf\xe9 \n<&>", "odd");
    put_text("tree/empty", "");
    ck_assert(symlink(long_name + 5, "tree/link") == 0 && chmod("tree/empty", 0751) == 0);
    put_random("tree/large", 256 * KIB);
    rig_list("--bundle tree");
    ck_assert(rig.count == 2 && rig.added[0].entry.kind == ENTRY_BUNDLE && rig_find("tree/large"));

    put_file("out/bundle.tar", rig_content(&rig.added[0]), rig.added[0].entry.length);
    ck_assert_int_eq(shell("tar -C out -xpf out/bundle.tar && test -x out/tree/empty && "
                           "diff -r --no-dereference -x large tree out/tree"),
                     0);
}
END_TEST

START_TEST(small_files_cost_little_in_bundles_and_the_same_every_time)
{
    for (int i = 0; i < 2000; i++) {
        char path[32];
        snprintf(path, sizeof path, "tree/%d/%d", i / 100, i);
        put_random(path, 4 * KIB);
    }
    rig_list("--bundle tree");
    char *names = strdup(rig_names());
    uint64_t bytes = 0;
    for (size_t i = 0; i < rig.count; i++)
        bytes += rig.added[i].entry.transfer_length;
    ck_assert(rig.count == 3 && bytes <= 1.13 * 2000 * 4 * KIB);

    rig_list("--bundle --remove-sent tree");
    ck_assert_str_eq(rig_names(), names);
    free(names);
    rig_retire(&rig.added[0], true);
    ck_assert(rig_finish() && !exists("tree/0/0") && exists("tree/9/999"));
}
END_TEST

START_TEST(a_bundle_lists_its_members_in_order_and_has_only_so_many)
{
    for (int i = 0; i < MAX_BUNDLE_MEMBERS + 1; i++) {
        char path[32];
        snprintf(path, sizeof path, "tree/%04d", i);
        put_text(path, "");
    }
    rig_list("--bundle tree");
    ck_assert_uint_eq(rig.count, 2);
    ck_assert_str_eq(supply_member(rig.added[0].handle, 0)->path, "tree");
    ck_assert_str_eq(supply_member(rig.added[0].handle, MAX_BUNDLE_MEMBERS - 1)->path, "tree/4094");
    ck_assert_ptr_null(supply_member(rig.added[0].handle, MAX_BUNDLE_MEMBERS));
}
END_TEST

START_TEST(only_the_delivered_members_of_a_bundle_are_removed)
{
    put_text("tree/a", "1");
    put_text("tree/b", "2");
    put_text("tree/c", "3");
    rig_list("--bundle --remove-sent tree");
    rig_retire_as(&rig.added[0], "tree/b", (struct disposition){FATE_KEPT, CAUSE_EXISTING});
    ck_assert(rig_finish() && !exists("tree/a") && exists("tree/b") && !exists("tree/c"));
    ck_assert_uint_eq(rig.left_behind, 0);
}
END_TEST

START_TEST(without_libarchive_a_sender_of_bundles_does_not_start)
{
    libraries_are_missing = true;
    put_text("tree/a", "1");
    ck_assert(!rig_start("--bundle tree") && rig_logged("cannot load a library"));
}
END_TEST

START_TEST(without_a_spool_files_go_plain_and_alone)
{
    setenv("TMPDIR", "missing", 1);
    put_text("tree/a", "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa");
    rig_list("--bundle --gzip tree");
    ck_assert_str_eq(rig_names(), "tree tree/a ");
    ck_assert_mem_eq(rig_content(rig_find("tree/a")), "aaaa", 4);
    ck_assert(rig_logged("missing: cannot keep a temporary file") && rig_finish());
}
END_TEST
#endif

START_TEST(a_signing_sender_numbers_every_entry)
{
    put_text("tree/a", "1");
    uint64_t before = (uint64_t)time(NULL) * SECOND;
    rig_list("--sign key tree");
    ck_assert_uint_ge(rig.added[0].entry.serial, before);
    ck_assert_uint_gt(rig.added[1].entry.serial, rig.added[0].entry.serial);
}
END_TEST

START_TEST(serials_rise_across_a_restart_with_the_clock_set_back)
{
    struct serials before = {0};
    struct serials after = {0};
    uint64_t last = 0;
    for (uint64_t now = 1000 * SECOND; now < 1003 * SECOND; now += 300 * MILLISECOND) {
        last = serial_next(&before, now);
        ck_assert_uint_ge(last, now);
    }
    ck_assert_uint_gt(serial_next(&before, 5), last);
    ck_assert_uint_gt(serial_next(&after, 5), last + 1);
    ck_assert(exists("state/serial") && !rig_logged("cannot"));
}
END_TEST

/* Released: later versions must go on reading this. */
START_TEST(a_serial_file_of_version_1_is_read_and_written_to_the_byte)
{
    put_text("state/serial", "freshet-serial 1\n1797847200000000\n");
    ck_assert_uint_eq(serial_next(&(struct serials){0}, 5), 1797847200000001);

    char text[64] = "";
    int fd = open("state/serial", O_RDONLY);
    ck_assert(read(fd, text, sizeof text - 1) > 0 && close(fd) == 0);
    ck_assert_str_eq(text, "freshet-serial 1\n1797847201000001\n");
}
END_TEST

START_TEST(a_mark_that_cannot_be_kept_draws_a_warning)
{
    struct serials serials = {0};
    put_text(_i ? "state/serial" : "state", "freshet-serial 2\n99\n");
    ck_assert_uint_eq(serial_next(&serials, 7), 7);
    ck_assert(rig_logged(_i ? "state/serial: it is damaged" : "state/serial: Not a directory"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, a_stream_goes_in_chunks_that_join_up, 0, 4);
    tcase_add_test(tests, a_slow_stream_does_not_wait_for_more_and_can_be_stopped);
    tcase_add_test(tests, an_endless_stream_waits_for_its_chunks_to_retire);
    tcase_add_test(tests, a_read_error_does_not_end_the_stream_as_if_it_were_whole);
    tcase_add_test(tests, gzip_is_used_only_where_it_shrinks_the_file);
    tcase_add_test(tests, gzip_warns_of_a_file_that_receivers_would_refuse_to_unpack);
#if HAVE_BUNDLES
    tcase_add_test(tests, tar_unpacks_a_bundle_to_the_same_tree);
    tcase_add_test(tests, small_files_cost_little_in_bundles_and_the_same_every_time);
    tcase_add_test(tests, a_bundle_lists_its_members_in_order_and_has_only_so_many);
    tcase_add_test(tests, only_the_delivered_members_of_a_bundle_are_removed);
    tcase_add_test(tests, without_libarchive_a_sender_of_bundles_does_not_start);
    tcase_add_test(tests, without_a_spool_files_go_plain_and_alone);
#endif
    tcase_add_test(tests, a_signing_sender_numbers_every_entry);
    tcase_add_test(tests, serials_rise_across_a_restart_with_the_clock_set_back);
    tcase_add_test(tests, a_serial_file_of_version_1_is_read_and_written_to_the_byte);
    tcase_add_loop_test(tests, a_mark_that_cannot_be_kept_draws_a_warning, 0, 2);
}
