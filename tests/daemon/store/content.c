/* From symbols to verified bytes. The linker wraps the calls that are watched. */
#include <openssl/evp.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "daemon/worker.h"
#include "tests/daemon/store/rig.h"

int real_plan(struct freshet_decoder *decoder) __asm__("__real_freshet_decoder_plan");
void real_drain(struct worker *worker) __asm__("__real_worker_drain");

int spy_plan(struct freshet_decoder *decoder) __asm__("__wrap_freshet_decoder_plan");
void spy_drain(struct worker *worker) __asm__("__wrap_worker_drain");

/* With this, a decode that has begun goes on only when the store waits for it in order to stop. */
static atomic_bool decode_awaits_stop;
static sem_t decode_began;
static sem_t stop_began;

int spy_plan(struct freshet_decoder *decoder)
{
    if (decode_awaits_stop) {
        sem_post(&decode_began);
        sem_wait(&stop_began);
    }
    return real_plan(decoder);
}

void spy_drain(struct worker *worker)
{
    if (decode_awaits_stop)
        sem_post(&stop_began);
    real_drain(worker);
}

static const size_t sizes[] = {0, 1, 999, 1000, 1001, 64 * KIB, 64 * KIB + 1, MIB, LARGE};

START_TEST(files_of_every_size_arrive_and_leave_nothing_behind)
{
    struct transfer *file = random_file("a/b/file", sizes[_i], 1 + sizes[_i] / 40000);
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
    ck_assert(rig_logged("a/b/file: received"));
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

/* One symbol in ten is lost, with a repair symbol in its slot; more wait in spare slots. */
static void send_with_loss(struct transfer *file, uint32_t block, uint64_t *next_spare)
{
    uint32_t k = k_of(file, block);
    uint32_t count = freshet_code_is_systematic(file->code) ? k + 4 : 2 * k + 40;
    uint32_t repair = k;
    struct placement *placements = calloc(count, sizeof *placements);
    for (uint32_t i = 0; i < count; i++) {
        struct placement *placement = &placements[count - 1 - i];
        *placement = placement_of(file, block, i);
        if (i >= k || i % 10 == 3)
            placement->esi = repair++;
        if (i >= k)
            placement->slot = (*next_spare)++;
    }
    transfer_write(file, placements, count);
    ck_assert_uint_ge(transfer_decode(file, placements + count - k + 2, k - 2), 2);
    ck_assert_uint_eq(transfer_decode(file, placements, count), 0);
    free(placements);
}

static const struct {
    const char *code;
    size_t size;
    uint32_t sub_blocks;
} lossy[] = {
    {"raptorq", 20001, 1}, {"raptorq", LARGE, 1},     {"raptorq", 20001, 3},
    {"raptorq", LARGE, 7}, {"lt-hamming", 300000, 1}, {"lt-hamming", 60000, 1},
};

START_TEST(lost_symbols_are_rebuilt_from_holes_and_spare_slots)
{
    struct transfer *file = random_file("file", lossy[_i].size, 3);
    use_code(file, lossy[_i].code);
    file->entry.oti.partition.sub_blocks = lossy[_i].sub_blocks;
    ck_assert(transfer_open(file));
    uint64_t next_spare = oti_symbols(&file->entry.oti);
    for (uint32_t block = 3; block-- > 0;)
        send_with_loss(file, block, &next_spare);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}
END_TEST

START_TEST(sub_blocks_without_loss_end_in_the_files_order)
{
    struct transfer *file = random_file("file", LARGE, 4);
    file->entry.oti.partition.sub_blocks = 3;
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}
END_TEST

START_TEST(a_short_symbol_is_padded_and_a_later_one_replaces_an_earlier)
{
    struct transfer *file = file_of("file", "ab\0\0\0", 5, 1);
    ck_assert(transfer_open(file));
    struct placement placement = placement_of(file, 0, 0);
    const uint8_t *text = (const uint8_t *)"abcdef";
    rig.storage.write(rig.storage.context, file->handle, &placement, (struct span){text + 1, 5});
    rig.storage.write(rig.storage.context, file->handle, &placement, (struct span){text, 2});
    rig.storage.complete(rig.storage.context, file->handle, 0);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
}
END_TEST

static bool audit(struct transfer *file, uint32_t block, const uint8_t *symbol)
{
    file->answered = false;
    ck_assert(rig.storage.audit(rig.storage.context, file->handle, block, 5000,
                                (struct span){symbol, SYMBOL_SIZE}));
    rig_await(&file->answered);
    return file->agrees;
}

START_TEST(a_poisoned_block_publishes_nothing_and_is_found_and_replaced)
{
    struct transfer *file = random_file("file", _i % 2 ? LARGE : 9000, 3);
    file->entry.oti.partition.sub_blocks = 1 + _i / 2;
    uint8_t *poisoned = &file->bytes[placement_of(file, 1, 1).slot * SYMBOL_SIZE];
    uint8_t repair[2][SYMBOL_SIZE];
    make_symbol(file, 0, 5000, repair[0]);
    make_symbol(file, 1, 5000, repair[1]);
    *poisoned ^= 1;
    ck_assert_int_eq(deliver(file), OUTCOME_CORRUPT);
    ck_assert(!exists("in/file") && rig_logged("file: not published: its SHA-256 digest is wrong"));
    ck_assert(audit(file, 0, repair[0]));
    ck_assert(!audit(file, 1, repair[1]));

    *poisoned ^= 1;
    rig.storage.discard(rig.storage.context, file->handle, 1);
    transfer_complete(file, 1);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}
END_TEST

START_TEST(a_block_that_is_replaced_after_it_was_hashed_is_hashed_again)
{
    struct transfer *file = random_file("file", LARGE, 2);
    ck_assert(transfer_open(file));
    file->bytes[0] ^= 1;
    transfer_complete(file, 0);
    rig_settle_hashing();
    file->bytes[0] ^= 1;
    rig.storage.discard(rig.storage.context, file->handle, 0);
    transfer_send(file);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_digest_that_follows_is_checked)
{
    struct transfer *file = random_file("file", LARGE, 3);
    file->entry.digest = DIGEST_FOLLOWS;
    ck_assert(transfer_open(file));
    transfer_send(file);
    file->entry.sha256[31] ^= _i;
    rig.storage.set_digest(rig.storage.context, file->handle, file->entry.sha256);
    ck_assert_int_eq(transfer_finish(file), _i ? OUTCOME_CORRUPT : OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(content_md5_is_checked_when_there_is_nothing_better)
{
    struct transfer *file = random_file("file", 5000, 1);
    file->entry.digest = DIGEST_NONE;
    file->entry.has_md5 = _i > 0;
    EVP_Digest(file->bytes, 5000, file->entry.md5, NULL, EVP_md5(), NULL);
    file->entry.md5[15] ^= _i != 1;
    ck_assert_int_eq(deliver(file), _i == 2 ? OUTCOME_CORRUPT : OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(compressed_files_arrive_decompressed)
{
    size_t size = _i % 2 ? 2 * LARGE : 50000;
    struct transfer *plain = random_file("file", size, 1);
    memset(plain->bytes, 'x', size / 2);
    struct transfer *packed = gzip_file("file", plain->bytes, size);
    if (_i / 2)
        packed->entry.length = LENGTH_UNKNOWN;
    ck_assert_int_eq(deliver(packed), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(plain));
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

static const struct {
    uint64_t announced;
    enum outcome outcome;
    const char *reason;
} bombs[] = {
    {2 * MIB, OUTCOME_REFUSED, "max-decompressed"},
    {LENGTH_UNKNOWN, OUTCOME_REFUSED, "max-decompressed"},
    {1000, OUTCOME_CORRUPT, "more than its announced length"},
};

START_TEST(a_gzip_bomb_is_stopped)
{
    rig.settings.max_decompressed = MIB;
    uint8_t *zeros = calloc(2 * MIB, 1);
    struct transfer *bomb = gzip_file("bomb", zeros, 2 * MIB);
    free(zeros);
    bomb->entry.length = bombs[_i].announced;
    ck_assert_int_eq(deliver(bomb), bombs[_i].outcome);
    ck_assert(rig_logged(bombs[_i].reason) && !exists("in/bomb"));
    transfer_close(bomb, true);
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(compressed_data_that_is_cut_short_or_mislabelled_publishes_nothing)
{
    struct transfer *file = gzip_file("file", "some text", 9);
    file->entry.digest = DIGEST_NONE;
    if (_i)
        file->entry.length++;
    else
        file->entry.oti.partition.length = --file->entry.transfer_length;
    ck_assert_int_eq(deliver(file), OUTCOME_CORRUPT);
    ck_assert(rig_logged(_i ? "shorter than its announced length" : "compressed data is damaged"));
}
END_TEST

START_TEST(versions_of_one_path_are_published_in_the_order_they_were_finished)
{
    struct transfer *first = random_file("file", LARGE, 1);
    struct transfer *second = random_file("file", 10, 1);
    ck_assert(transfer_open(first) && transfer_open(second));
    transfer_send(second);
    transfer_send(first);
    transfer_request_finish(first);
    ck_assert_int_eq(transfer_finish(second), OUTCOME_PUBLISHED);
    ck_assert(first->ended && is_delivered(second));
}
END_TEST

START_TEST(closing_at_any_moment_leaves_a_whole_file_or_none)
{
    struct transfer *file = random_file("file", LARGE, 3);
    ck_assert(transfer_open(file));
    transfer_send(file);
    transfer_request_finish(file);
    for (int turn = 0; turn < _i && !file->ended; turn++)
        event_base_loop(rig.base, EVLOOP_ONCE);
    transfer_close(file, false);
    rig_stop();
    ck_assert(!exists("in/file") || is_delivered(file));
    ck_assert_uint_eq(rig_staged(""), 0);
}
END_TEST

START_TEST(a_stop_before_or_in_mid_decode_keeps_the_symbols_and_lets_go_of_the_code)
{
    struct transfer *file = random_file("file", LARGE, 1);
    uint32_t k = k_of(file, 0);
    struct placement *placements = calloc(k, sizeof *placements);
    for (uint32_t i = 0; i < k; i++)
        placements[i] = (struct placement){i, 0, k + i};
    ck_assert(transfer_open(file));
    transfer_write(file, placements, k);
    rig_settle();
    while (store_backlog(rig.store) > 0)
        event_base_loop(rig.base, EVLOOP_ONCE);
    ck_assert(sem_init(&decode_began, 0, 0) == 0 && sem_init(&stop_began, 0, 0) == 0);
    decode_awaits_stop = true;
    rig.storage.decode(rig.storage.context, file->handle, placements, k);
    if (_i) {
        while (store_backlog(rig.store) == 0)
            event_base_loop(rig.base, EVLOOP_ONCE);
        sem_wait(&decode_began);
    }
    rig_interrupt();

    file = again(file);
    ck_assert(transfer_open(file));
    ck_assert(_i ? file->restored_blocks == 1 : file->restored_count == k);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, files_of_every_size_arrive_and_leave_nothing_behind, 0,
                        COUNT(sizes));
    tcase_add_loop_test(tests, lost_symbols_are_rebuilt_from_holes_and_spare_slots, 0,
                        COUNT(lossy));
    tcase_add_test(tests, sub_blocks_without_loss_end_in_the_files_order);
    tcase_add_test(tests, a_short_symbol_is_padded_and_a_later_one_replaces_an_earlier);
    tcase_add_loop_test(tests, a_poisoned_block_publishes_nothing_and_is_found_and_replaced, 0, 4);
    tcase_add_test(tests, a_block_that_is_replaced_after_it_was_hashed_is_hashed_again);
    tcase_add_loop_test(tests, a_digest_that_follows_is_checked, 0, 2);
    tcase_add_loop_test(tests, content_md5_is_checked_when_there_is_nothing_better, 0, 3);
    tcase_add_loop_test(tests, compressed_files_arrive_decompressed, 0, 4);
    tcase_add_loop_test(tests, a_gzip_bomb_is_stopped, 0, COUNT(bombs));
    tcase_add_loop_test(tests, compressed_data_that_is_cut_short_or_mislabelled_publishes_nothing,
                        0, 2);
    tcase_add_test(tests, versions_of_one_path_are_published_in_the_order_they_were_finished);
    tcase_add_loop_test(tests, closing_at_any_moment_leaves_a_whole_file_or_none, 0, 10);
    tcase_add_loop_test(
        tests, a_stop_before_or_in_mid_decode_keeps_the_symbols_and_lets_go_of_the_code, 0, 2);
}
