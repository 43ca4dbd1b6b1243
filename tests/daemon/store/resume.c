/* Going on from what an earlier process has left, and clearing away what nobody comes back for. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "daemon/store/staging/staging.h"
#include "tests/daemon/store/rig.h"

enum {
    K = 200,
    SIZE = 4 * K * SYMBOL_SIZE - 1,
    HOUR = 3600,
};

/* Block 0 is complete, block 1 decoded, and block 2 has 100 source and 5 repair symbols. */
static void send_part(struct transfer *file)
{
    ck_assert(transfer_open(file));
    transfer_complete(file, 0);
    struct placement placements[K + 2];
    for (uint32_t i = 0; i < K + 2; i++) {
        placements[i] = placement_of(file, 1, i);
        placements[i].esi += i % 50 == 0 || i >= K ? 1000 : 0;
        placements[i].slot += i >= K ? 2 * K : 0;
    }
    transfer_write(file, placements, K + 2);
    ck_assert_uint_eq(transfer_decode(file, placements, K + 2), 0);
    transfer_write_source(file, 2, 0, 100);
    for (uint32_t i = 0; i < 5; i++)
        placements[i] = (struct placement){placement_of(file, 2, 150 + 2 * i).slot, 2, K + i};
    transfer_write(file, placements, 5);
}

static struct transfer *leave_part(const char *path)
{
    struct transfer *file = random_file(path, SIZE, 4);
    file->entry.tag = 7;
    send_part(file);
    rig_stop();
    return file;
}

/* Believes what was restored, and sends only the rest. */
static void send_rest(struct transfer *file)
{
    for (uint32_t block = 0; block < 4; block++) {
        if (file->restored_blocks >> block & 1)
            continue;
        struct placement placements[2 * K];
        uint32_t count = 0;
        for (size_t i = 0; i < file->restored_count; i++)
            if (file->restored[i].block == block)
                placements[count++] = file->restored[i];
        uint32_t had = count;
        for (; count < K + 10; count++)
            placements[count] = (struct placement){5 * K + count, block, 5000 + count};
        transfer_write(file, placements + had, count - had);
        ck_assert_uint_eq(transfer_decode(file, placements, count), 0);
    }
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}

static struct transfer *reopen(const struct transfer *before)
{
    struct transfer *file = again(before);
    ck_assert(transfer_open(file));
    return file;
}

static bool was_resumed(struct transfer *file)
{
    ck_assert(transfer_open(file));
    transfer_close(file, true);
    return file->restored_blocks != 0;
}

START_TEST(all_that_was_stored_is_restored_after_a_restart_or_at_once)
{
    struct transfer *before = random_file("file", SIZE, 4);
    before->entry.oti.partition.sub_blocks = 1 + _i / 2;
    send_part(before);
    transfer_close(before, true);
    if (_i % 2)
        rig_stop();
    struct transfer *file = reopen(before);
    ck_assert_uint_eq(file->restored_blocks, 3);
    ck_assert_uint_eq(file->restored_count, 105);
    ck_assert(rig_logged("file: resuming with 63%"));
    send_rest(file);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

/* Each symbol has a record of its own, and the journal is read 2,048 records at a time. */
START_TEST(a_long_journal_is_restored_whole_and_in_order)
{
    static const uint32_t counts[] = {2048, 2049, 5000};
    static struct placement placements[5000];
    for (uint32_t i = 0; i < counts[_i]; i++)
        placements[i] = (struct placement){i, 0, 2 * i};
    struct transfer *before = random_file("file", 2 * LARGE, 1);
    ck_assert(transfer_open(before));
    transfer_write(before, placements, counts[_i]);
    rig_stop();
    struct transfer *file = reopen(before);
    ck_assert_uint_eq(file->restored_count, counts[_i]);
    ck_assert_mem_eq(file->restored, placements, counts[_i] * sizeof *placements);
}
END_TEST

START_TEST(work_that_is_not_to_be_kept_is_removed)
{
    struct transfer *file = random_file("file", SIZE, 4);
    send_part(file);
    transfer_close(file, false);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_killed_receiver_goes_on_from_its_disk)
{
    struct transfer *file = random_file("file", SIZE, 4);
    pid_t child = fork();
    if (child == 0) {
        rig.base = event_base_new();
        send_part(file);
        rig_settle();
        raise(SIGKILL);
    }
    int status;
    ck_assert(waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGKILL);
    ck_assert(transfer_open(file));
    ck_assert(file->restored_blocks == 3 && file->restored_count == 105);
    send_rest(file);
}
END_TEST

static void lose_power(const char *path)
{
    static const uint8_t zeros[4096];
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    uint64_t size = (uint64_t)status_of(path).st_size;
    size_t sector = min64(sizeof zeros, size / 16);
    for (uint64_t left = unit_random(&rig.random) % 3; left > 0; left--)
        ck_assert(pwrite(fd, zeros, sector, (off_t)(unit_random(&rig.random) % size)) > 0);
    if (unit_random(&rig.random) % 4 == 0)
        ck_assert_int_eq(ftruncate(fd, (off_t)(unit_random(&rig.random) % size)), 0);
    close(fd);
}

START_TEST(whichever_writes_a_power_cut_loses_nothing_false_is_restored)
{
    rig.random += _i;
    struct transfer *before = leave_part("file");
    lose_power(rig_staged_path("data"));
    lose_power(rig_staged_path("journal"));
    send_rest(reopen(before));
}
END_TEST

START_TEST(a_crash_in_mid_decode_costs_only_that_blocks_repair)
{
    struct transfer *before = leave_part("file");
    int fd = open(rig_staged_path("data"), O_WRONLY | O_CLOEXEC);
    size_t hole = placement_of(before, 2, 150).slot * SYMBOL_SIZE;
    ck_assert(pwrite(fd, before->bytes + hole, 3 * SYMBOL_SIZE, (off_t)hole) > 0);
    close(fd);
    struct transfer *file = reopen(before);
    ck_assert(file->restored_blocks == 3 && file->restored_count == 103);
    send_rest(file);
}
END_TEST

START_TEST(a_discarded_block_does_not_come_back)
{
    struct transfer *before = random_file("file", SIZE, 4);
    send_part(before);
    rig.storage.discard(rig.storage.context, before->handle, 0);
    transfer_write_source(before, 0, 0, 10);
    rig_stop();
    struct transfer *file = reopen(before);
    ck_assert(file->restored_blocks == 2 && file->restored_count == 115);
}
END_TEST

static const struct {
    enum digest_state digest;
    uint8_t digest_change;
    uint64_t tag;
    bool resumes;
} identities[] = {
    {DIGEST_KNOWN, 0, 8, true},    {DIGEST_KNOWN, 1, 7, false},   {DIGEST_FOLLOWS, 0, 7, true},
    {DIGEST_FOLLOWS, 0, 8, false}, {DIGEST_FOLLOWS, 0, 0, false},
};

START_TEST(only_the_same_content_is_resumed)
{
    struct transfer *file = again(leave_part("file"));
    file->entry.digest = identities[_i].digest;
    file->entry.sha256[0] ^= identities[_i].digest_change;
    file->entry.tag = identities[_i].tag;
    ck_assert(was_resumed(file) == identities[_i].resumes);
}
END_TEST

START_TEST(another_path_layout_or_code_starts_afresh)
{
    struct transfer *file = again(leave_part("file"));
    if (_i == 0)
        file->entry.path[0] = 'm';
    else if (_i == 1)
        file->entry.oti.partition.blocks++;
    else
        use_code(file, "raptor");
    ck_assert(!was_resumed(file));
}
END_TEST

static struct transfer *matrix_file(const char *matrix)
{
    static const uint8_t zeros[80 * SYMBOL_SIZE];
    struct transfer *file = file_of("file", zeros, sizeof zeros, 40);
    freshet_code_free(file->code);
    ck_assert_int_eq(freshet_code_from_matrix(&file->code, matrix, strlen(matrix), NULL), 0);
    file->entry.oti.scheme = scheme_by_name("matrix");
    return file;
}

START_TEST(another_matrix_starts_afresh)
{
    struct transfer *file = matrix_file("0 1 2\n0 3\n");
    ck_assert(transfer_open(file));
    transfer_complete(file, 0);
    rig_stop();
    ck_assert(!was_resumed(matrix_file("0 1 2\n1 3\n")));
    ck_assert(was_resumed(matrix_file("0 1 2\n0 3\n")));
}
END_TEST

START_TEST(a_digest_that_came_late_identifies_the_work_and_no_tag_does_not)
{
    struct transfer *before = random_file("file", SIZE, 4);
    before->entry.digest = DIGEST_FOLLOWS;
    send_part(before);
    rig.storage.set_digest(rig.storage.context, before->handle, before->entry.sha256);
    rig_stop();
    ck_assert(!was_resumed(again(before)));
    before->entry.digest = DIGEST_KNOWN;
    ck_assert(was_resumed(again(before)));
}
END_TEST

static void ignore_change(void *context)
{
    (void)context;
}

START_TEST(receivers_that_share_a_directory_leave_each_others_work_alone)
{
    struct transfer *ours = random_file("file", SIZE, 4);
    send_part(ours);
    rig_settle();
    struct store *first = rig.store;
    struct settings stingy = rig.settings;
    stingy.max_staging = 1;
    store_free(store_new(rig.base, &stingy, ignore_change, NULL));

    ck_assert(rig_start());
    struct transfer *theirs = reopen(ours);
    ck_assert_uint_eq(theirs->restored_blocks + theirs->restored_count, 0);
    send_rest(theirs);
    ck_assert_int_eq(unlink("in/file"), 0);
    store_free(rig.store);

    rig.store = first;
    rig.storage = store_storage(first);
    ours->restored_blocks = 3;
    send_rest(ours);
}
END_TEST

START_TEST(more_versions_at_once_than_can_be_resumed_still_arrive)
{
    enum {
        VERSIONS = 10
    };
    struct transfer *versions[VERSIONS];
    for (int i = 0; i < VERSIONS; i++) {
        versions[i] = random_file("file", 70000, 1);
        ck_assert(transfer_open(versions[i]));
        transfer_send(versions[i]);
    }
    for (int i = 0; i < VERSIONS; i++)
        ck_assert(transfer_finish(versions[i]) == OUTCOME_PUBLISHED && is_delivered(versions[i]));
}
END_TEST

static void stamp_journal(time_t stamp)
{
    struct timespec times[] = {{stamp, 0}, {stamp, 0}};
    ck_assert_int_eq(utimensat(AT_FDCWD, rig_staged_path("journal"), times, 0), 0);
}

START_TEST(old_work_and_the_temporaries_of_dead_receivers_are_removed_at_the_start)
{
    leave_part("file");
    stamp_journal(time(NULL) - (_i ? 2 * HOUR : HOUR / 2));
    plant("in/.freshet/00000000000000ab.17", "x", 1);
    plant("in/.freshet/00000000000000cd.journal", "x", 1);
    ck_assert(rig_start());
    ck_assert_uint_eq(rig_staged(""), _i ? 0 : 2);
    ck_assert(rig_logged("keep-unfinished") == _i);
}
END_TEST

static bool survives(time_t now, time_t uptime)
{
    int parent = open("in", O_DIRECTORY | O_CLOEXEC);
    struct staging *staging = staging_open(parent, UINT64_MAX, HOUR * SECOND);
    ck_assert_ptr_nonnull(staging);
    staging_reclaim_at(staging, now, uptime);
    staging_close(staging);
    close(parent);
    return rig_staged("") == 2;
}

START_TEST(a_wrong_clock_neither_removes_fresh_work_nor_keeps_it_for_ever)
{
    const time_t now = 1800000000;
    leave_part("file");
    stamp_journal(_i == 0 ? 100 : now + 1000 * HOUR);
    time_t clock = _i == 2 ? 100 : now;
    ck_assert(survives(clock, 0));
    ck_assert(!survives(clock + 2 * HOUR, 2 * HOUR));
}
END_TEST

START_TEST(data_pushes_out_the_oldest_work_and_announcements_nothing)
{
    rig.settings.max_staging = 2 * SIZE + SIZE / 4;
    struct transfer *older = leave_part("older");
    stamp_journal(time(NULL) - 100);
    struct transfer *newer = leave_part("newer");
    for (int i = 0; i < 20; i++)
        ck_assert(transfer_open(random_file("announced", SIZE, 4)));
    ck_assert_uint_eq(rig_staged(""), 4);

    ck_assert_int_eq(deliver(random_file("live", SIZE, 4)), OUTCOME_PUBLISHED);
    ck_assert(!was_resumed(again(older)) && was_resumed(again(newer)));
    ck_assert(rig_logged("as max-staging demands"));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, all_that_was_stored_is_restored_after_a_restart_or_at_once, 0, 4);
    tcase_add_loop_test(tests, a_long_journal_is_restored_whole_and_in_order, 0, 3);
    tcase_add_test(tests, work_that_is_not_to_be_kept_is_removed);
    tcase_add_test(tests, a_killed_receiver_goes_on_from_its_disk);
    tcase_add_loop_test(tests, whichever_writes_a_power_cut_loses_nothing_false_is_restored, 0, 20);
    tcase_add_test(tests, a_crash_in_mid_decode_costs_only_that_blocks_repair);
    tcase_add_test(tests, a_discarded_block_does_not_come_back);
    tcase_add_loop_test(tests, only_the_same_content_is_resumed, 0, COUNT(identities));
    tcase_add_loop_test(tests, another_path_layout_or_code_starts_afresh, 0, 3);
    tcase_add_test(tests, another_matrix_starts_afresh);
    tcase_add_test(tests, a_digest_that_came_late_identifies_the_work_and_no_tag_does_not);
    tcase_add_test(tests, receivers_that_share_a_directory_leave_each_others_work_alone);
    tcase_add_test(tests, more_versions_at_once_than_can_be_resumed_still_arrive);
    tcase_add_loop_test(
        tests, old_work_and_the_temporaries_of_dead_receivers_are_removed_at_the_start, 0, 2);
    tcase_add_loop_test(tests, a_wrong_clock_neither_removes_fresh_work_nor_keeps_it_for_ever, 0,
                        3);
    tcase_add_test(tests, data_pushes_out_the_oldest_work_and_announcements_nothing);
}
