/*
 * What released versions have left on users' disks. The samples must never change: a new format
 * gets new ones beside them.
 */
#include <fcntl.h>
#include <openssl/crypto.h>
#include <unistd.h>

#include "daemon/keys.h"
#include "tests/daemon/store/rig.h"

#define WORK "in/.freshet/2bce30692fb26318"
#define QUEUE "in/.freshet/queue-0123456789abcdef"
#define RECEIPTS "in/.freshet/receipts"
#define LEDGER "in/.freshet/ledger"

enum {
    SIZE = 66 * SYMBOL_SIZE,
    PAGE = 4096,
    VERSION_AT = 8,
};

/* Block 0 is finished, block 1 was discarded, and block 2 has three symbols. */
static const char journal_v1[] =
    "465245534845544a 00000001 00 06 0000 860e3c620872935b"
    "00000000000101d0 000003e8 00000003 00000001 00000004"
    "00000006 612f66696c65 0000000000000007"
    "01 8dd3597719ee1e67cd614375b09e09d6f7b8431cb15e82d648239af59ae2db80"
    "00000002 00000016 0000000000000000 00000000 00000000 63b5c2d34c3883e6"
    "00000001 00000016 0000000000000016 00000001 00000000 d58db9000d379e18"
    "00000003 00000000 0000000000000000 00000001 00000000 aa399bff9df37117"
    "00000001 00000003 000000000000002e 00000002 00000002 ae805521023f6721";

static const char ledger_v1[] = "465245534845544c 00000001";

/* "a/file" has the serial 0x0102030405060708. Its pages are 0 of the first level, 48 of the next.
 */
static const char ledger_v1_row[] =
    "61e715aebcba4feb9c6a16f3310daa754b0ab7774ae28682 0102030405060708";
static const off_t ledger_v1_row_offsets[] = {1 * PAGE, (1 + 16 + 48) * PAGE + 127 * 32};

/* Each file holds its name, and has version 7. "a" is done, "b" waits, "c" is void, and "d" is
 * intended, with the number 5. */
static const char queue_v1[] =
    "4652455348455451 00000001 0000000000000001 0000000000000002"
    "04 01 0001 0000000000000002 0000000000000000 0000000000000007"
    "ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb 61 7cb0b7e6f1643b04"
    "03 01 0001 0000000000000003 0000000000000000 0000000000000007"
    "3e23e8160039594a33894f6564e1b1348bbd7a0088d42c4acb73eeaed59c009d 62 ad56b2af6a2e3975"
    "02 01 0001 0000000000000004 0000000000000000 0000000000000007"
    "2e7d2c03a9507ae265ecf5b5356885a53393a2029d241394997265a1a25aefc6 63 33b8751b8f40b6a4"
    "01 01 0001 0000000000000005 0000000000000000 0000000000000007"
    "18ac3e7343f016890c510e93f935261169d9e3f565436429830faf0934f4f8e4 64 c73acaccc25834c5";

/* So has "e". */
static const char receipts_v1[] = "4652455348455452 00000001";
static const char receipts_v1_row[] =
    "3f79bb7b435b05321651daefd374cdc681dc06faa65e374e 0000000000000007"
    "3f79bb7b435b05321651daefd374cdc681dc06faa65e374e38337b88ca046dea";
static const off_t receipts_v1_row_offset = (1 + 10) * PAGE + 63 * 64;

static const char group_key_v1[] =
    "freshet-group-key-v1 000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n";

static void put_hex(const char *path, off_t offset, const char *hex)
{
    mkdir("in", 0755);
    mkdir("in/.freshet", 0700);
    uint8_t bytes[sizeof queue_v1 / 2];
    size_t size = 0;
    ck_assert(OPENSSL_hexstr2buf_ex(bytes, sizeof bytes, &size, hex, ' '));
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    ck_assert_int_eq(pwrite(fd, bytes, size, offset), size);
    close(fd);
}

static struct transfer *sample_file(void)
{
    static uint8_t bytes[SIZE];
    for (size_t i = 0; i < SIZE; i++)
        bytes[i] = (uint8_t)(i % 251);
    return file_of("a/file", bytes, SIZE, 3);
}

static struct transfer *plant_work(void)
{
    struct transfer *file = sample_file();
    put_hex(WORK ".journal", 0, journal_v1);
    plant(WORK ".data", file->bytes, 49 * SYMBOL_SIZE);
    return file;
}

START_TEST(a_journal_of_version_1_is_resumed_by_its_digest_or_its_tag)
{
    struct transfer *file = plant_work();
    file->entry.digest = _i ? DIGEST_FOLLOWS : DIGEST_KNOWN;
    file->entry.tag = _i ? 7 : 0;
    ck_assert(transfer_open(file));
    ck_assert(file->restored_blocks == 1 && file->restored_count == 3);
    struct placement last = file->restored[2];
    ck_assert(last.slot == 48 && last.block == 2 && last.esi == 4);

    transfer_complete(file, 1);
    transfer_write_source(file, 2, 0, 2);
    transfer_write_source(file, 2, 5, 22);
    rig.storage.set_digest(rig.storage.context, file->handle, file->entry.sha256);
    ck_assert_int_eq(transfer_finish(file), OUTCOME_PUBLISHED);
    ck_assert(is_delivered(file));
}
END_TEST

/* The key covers the header, and with it the identity of the code. */
START_TEST(work_that_is_coded_with_a_matrix_keeps_its_key)
{
    static const char matrix[] = "0 1 2\n0 3\n";
    struct transfer *file = sample_file();
    file->entry.oti.partition.blocks = 33;
    file->entry.oti.scheme = scheme_by_name("matrix");
    freshet_code_free(file->code);
    ck_assert_int_eq(freshet_code_from_matrix(&file->code, matrix, strlen(matrix), NULL), 0);
    ck_assert(transfer_open(file));
    transfer_complete(file, 0);
    rig_stop();
    ck_assert_str_eq(rig_staged_path("journal"), "in/.freshet/243ba96091e93fc8.journal");
}
END_TEST

START_TEST(the_work_of_a_later_version_is_named_and_left_alone_however_old)
{
    plant_work();
    put_hex(WORK ".journal", VERSION_AT, "00000002");
    struct timespec old[] = {{1600000000, 0}, {1600000000, 0}};
    ck_assert_int_eq(utimensat(AT_FDCWD, WORK ".journal", old, 0), 0);

    struct transfer *file = sample_file();
    ck_assert_int_eq(deliver(file), OUTCOME_PUBLISHED);
    ck_assert(file->restored_blocks == 0 && file->restored_count == 0);
    ck_assert(rig_logged("a later version of freshet has left unfinished work"));
    ck_assert(exists(WORK ".journal") && holds(WORK ".data", file->bytes, 49 * SYMBOL_SIZE));
}
END_TEST

START_TEST(the_work_of_a_later_version_does_not_give_way_when_it_has_every_key)
{
    static const char later[] = "FRESHETJ\0\0\0\2";
    char path[] = WORK ".journal";
    char *variant = path + strlen(WORK) - 1;
    const char *digits = *variant < '8' ? "01234567" : "89abcdef";
    plant_work();
    for (const char *digit = digits; (*variant = *digit); digit++)
        plant(path, later, sizeof later);
    ck_assert_int_eq(deliver(sample_file()), OUTCOME_PUBLISHED);
    for (const char *digit = digits; (*variant = *digit); digit++)
        ck_assert(holds(path, later, sizeof later));
}
END_TEST

START_TEST(names_that_begin_with_no_key_are_left_alone)
{
    plant_work();
    plant("in/.freshet/sessions-0123abcd", "", 0);
    plant("in/.freshet/sessions-0123abcd.new", "", 0);
    ck_assert_int_eq(deliver(sample_file()), OUTCOME_PUBLISHED);
    rig_stop();
    ck_assert(exists("in/.freshet/sessions-0123abcd") &&
              exists("in/.freshet/sessions-0123abcd.new"));
}
END_TEST

START_TEST(a_ledger_of_version_1_keeps_older_files_out)
{
    put_hex(LEDGER, 0, ledger_v1);
    put_hex(LEDGER, ledger_v1_row_offsets[_i], ledger_v1_row);
    rig.settings.trust.count = 1;
    for (int fresh = 0; fresh < 2; fresh++) {
        struct transfer *file = sample_file();
        file->entry.serial = 0x0102030405060707 + fresh;
        ck_assert_int_eq(deliver(file), fresh ? OUTCOME_PUBLISHED : OUTCOME_REFUSED);
    }
}
END_TEST

START_TEST(a_ledger_of_a_later_version_stops_the_start_and_stays_as_it_is)
{
    put_hex(LEDGER, 0, ledger_v1);
    put_hex(LEDGER, VERSION_AT, "00000002");
    rig.settings.trust.count = 1;
    ck_assert(!rig_start() && rig_logged("ledger is damaged, or from a later version"));
    ck_assert(holds(LEDGER, "FRESHETL\0\0\0\2", 12));
}
END_TEST

static enum outcome deliver_version_7(const char *path)
{
    struct transfer *file = file_of(path, path, 1, 1);
    file->entry.version = 7;
    return deliver(file);
}

START_TEST(a_queue_and_receipts_of_version_1_say_what_was_delivered)
{
    put_hex(QUEUE, 0, queue_v1);
    put_hex(QUEUE, status_of(QUEUE).st_size, "01 01 00");
    plant(QUEUE ".0000000000000005", "d", 1);
    put_hex(RECEIPTS, 0, receipts_v1);
    put_hex(RECEIPTS, receipts_v1_row_offset, receipts_v1_row);
    ck_assert(rig_start() && rig_logged("1 file in .freshet/queue-0123456789abcdef"));
    ck_assert(rig_logged("dropped 3 bytes") && !exists(QUEUE ".0000000000000005"));
    for (char path[] = "a"; *path <= 'e'; ++*path)
        ck_assert_int_eq(deliver_version_7(path),
                         strchr("cd", *path) ? OUTCOME_PUBLISHED : OUTCOME_IN_PLACE);
}
END_TEST

START_TEST(a_queue_and_receipts_of_a_later_version_are_named_and_left_alone)
{
    put_hex(QUEUE, 0, "4652455348455451 00000002");
    put_hex(RECEIPTS, 0, "4652455348455452 00000002");
    plant(QUEUE ".0000000000000005", "d", 1);
    ck_assert_int_eq(deliver_version_7("a"), OUTCOME_PUBLISHED);
    rig_stop();
    ck_assert(rig_logged("abcdef is damaged, or from a later") &&
              rig_logged("receipts: it is damaged, or from a later"));
    ck_assert(holds(QUEUE, "FRESHETQ\0\0\0\2", 12) && holds(RECEIPTS, "FRESHETR\0\0\0\2", 12));
    ck_assert(exists(QUEUE ".0000000000000005"));
}
END_TEST

START_TEST(a_group_key_of_version_1_stands_for_the_same_bytes)
{
    uint8_t key[GROUP_KEY_SIZE];
    for (size_t i = 0; i < sizeof key; i++)
        key[i] = (uint8_t)i;
    uint8_t datagram[SEAL_OVERHEAD + 1] = {0};
    struct seal *peer = seal_new(key, (uint8_t[SEAL_SALT_SIZE]){0});
    size_t size = seal_close(peer, datagram, 1);
    seal_free(peer);

    char name[] = "key";
    plant(name, group_key_v1, strlen(group_key_v1));
    struct keys keys;
    ck_assert(keys_load(&keys, &(struct settings){.key = name}));
    ck_assert_int_eq(seal_open(keys.seal, datagram, size, &(struct span){0}), SEAL_OPENED);
    keys_free(&keys);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_loop_test(tests, a_journal_of_version_1_is_resumed_by_its_digest_or_its_tag, 0, 2);
    tcase_add_test(tests, work_that_is_coded_with_a_matrix_keeps_its_key);
    tcase_add_test(tests, the_work_of_a_later_version_is_named_and_left_alone_however_old);
    tcase_add_test(tests, the_work_of_a_later_version_does_not_give_way_when_it_has_every_key);
    tcase_add_test(tests, names_that_begin_with_no_key_are_left_alone);
    tcase_add_loop_test(tests, a_ledger_of_version_1_keeps_older_files_out, 0,
                        COUNT(ledger_v1_row_offsets));
    tcase_add_test(tests, a_ledger_of_a_later_version_stops_the_start_and_stays_as_it_is);
    tcase_add_test(tests, a_queue_and_receipts_of_version_1_say_what_was_delivered);
    tcase_add_test(tests, a_queue_and_receipts_of_a_later_version_are_named_and_left_alone);
    tcase_add_test(tests, a_group_key_of_version_1_stands_for_the_same_bytes);
}
