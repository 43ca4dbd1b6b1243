#include "proto/fdt.h"

#include <stdio.h>
#include <stdlib.h>

#include "proto/lct.h"
#include "tests/proto/same_entry.h"
#include "tests/proto/samples.h"
#include "tests/support/unit.h"

#define ROOT "<FDT-Instance xmlns:x='urn:freshet:fdt:1'"
#define NAMED "TOI='1' Content-Location='a' "
#define NO_CODE "FEC-OTI-FEC-Encoding-ID='0' FEC-OTI-Maximum-Source-Block-Length='4' "

static const struct fdt_limits limits = {4, 500, {64, 3}};
static struct fdt fdt;

static const char *read_span_of(struct span xml)
{
    fdt_clear(&fdt);
    return fdt_read(&fdt, xml, &limits);
}

static const char *read_text(const char *xml)
{
    return read_span_of((struct span){(const uint8_t *)xml, strlen(xml)});
}

static const struct entry *read_one(const char *instance_attributes, const char *element)
{
    char xml[1024];
    snprintf(xml, sizeof xml, ROOT " %s><%s/></FDT-Instance>", instance_attributes, element);
    ck_assert_pstr_eq(read_text(xml), NULL);
    ck_assert_uint_eq(fdt.count, 1);
    return fdt.entries;
}

static void assert_names(const char *text, const char *cause)
{
    ck_assert_msg(text && strstr(text, cause), "\"%s\" lacks \"%s\"", text ? text : "", cause);
}

/* Returns the text, which the caller frees. */
static uint8_t *round_trip(const struct fdt *sent, size_t *size)
{
    uint8_t *xml = fdt_write(sent, size);
    ck_assert_pstr_eq(read_span_of((struct span){xml, *size}), NULL);
    ck_assert_uint_eq(fdt.count, sent->count);
    for (size_t i = 0; i < fdt.count; i++)
        ck_assert_msg(same_entry(&fdt.entries[i], &sent->entries[i]), "%s", sent->entries[i].path);
    ck_assert(fdt.expires == sent->expires && fdt.complete == sent->complete);
    ck_assert(fdt.first_toi == sent->first_toi && fdt.end_toi == sent->end_toi);
    ck_assert_pstr_eq(fdt.matrix, sent->matrix);
    ck_assert(fdt.run == sent->run && fdt.outage == sent->outage && fdt.skipped == sent->skipped);
    ck_assert_uint_eq(fdt.sent_count, sent->sent_count);
    for (size_t i = 0; i < fdt.sent_count; i++) {
        const struct sent_object *a = &fdt.sent[i];
        const struct sent_object *b = &sent->sent[i];
        ck_assert_str_eq(a->path, b->path);
        ck_assert(a->tois.first == b->tois.first && a->tois.end == b->tois.end);
        ck_assert(a->files == b->files && a->withdrawn == b->withdrawn && a->cause == b->cause);
    }
    return xml;
}

START_TEST(every_kind_of_entry_arrives_in_any_company)
{
    struct entry entries[SAMPLE_COUNT];
    struct fdt sent = sample_fdt(entries);
    for (size_t first = 0; first < SAMPLE_COUNT; first++) {
        sent.entries = entries + first;
        size_t size;
        for (sent.count = 0; first + sent.count <= SAMPLE_COUNT; sent.count++)
            free(round_trip(&sent, &size));
    }
}
END_TEST

START_TEST(a_plain_receiver_sees_only_the_files_it_can_use)
{
    struct entry entries[SAMPLE_COUNT];
    struct fdt sent = sample_fdt(entries);
    size_t size;
    uint8_t *xml = fdt_write(&sent, &size);
    *(char *)memmem(xml, size, "freshet", 7) = 'x';
    ck_assert_pstr_eq(read_span_of((struct span){xml, size}), NULL);

    static const size_t plain[] = {2, 3, 7, 10, 11};
    ck_assert_uint_eq(fdt.count, sizeof plain / sizeof *plain);
    for (size_t i = 0; i < fdt.count; i++) {
        ck_assert_str_eq(fdt.entries[i].path, entries[plain[i]].path);
        ck_assert(oti_equal(&fdt.entries[i].oti, &entries[plain[i]].oti));
        ck_assert(!fdt.entries[i].attributes.has_mode && fdt.entries[i].digest == DIGEST_NONE);
    }
    free(xml);
}
END_TEST

START_TEST(a_small_file_costs_45_bytes_to_announce)
{
    enum {
        COUNT = 500
    };
    static struct entry entries[COUNT];
    static char paths[COUNT][32];
    uint64_t random = unit_seed();
    for (size_t i = 0; i < COUNT; i++) {
        snprintf(paths[i], sizeof paths[i], "tree/file-%04zu.bin", i);
        entries[i] = sample_file(i + 1, paths[i], "raptorq", 4096, 1);
        entries[i].digest = DIGEST_KNOWN;
        unit_fill(&random, entries[i].sha256, SHA256_SIZE);
        entries[i].attributes.has_mtime = true;
        entries[i].attributes.mtime = 1800000000;
        entries[i].attributes.mtime_nanoseconds =
            1234567 + i / 20 * 4000013; /* the kernel's clock ticks */
    }
    size_t size;
    uint8_t *xml = round_trip(&(struct fdt){.entries = entries, .count = COUNT}, &size);
    free(gzip_whole((struct span){xml, size}, &size));
    printf("%.1f bytes a file\n", (double)size / COUNT);
    ck_assert_uint_le(size, 45 * COUNT);
    free(xml);
}
END_TEST

START_TEST(a_file_overrides_the_instance_one_attribute_at_a_time)
{
    const struct entry *entry =
        read_one(NO_CODE "FEC-OTI-Encoding-Symbol-Length='99' Content-Encoding='GZIP'",
                 "File " NAMED "Transfer-Length=' 100 ' FEC-OTI-Encoding-Symbol-Length='10'");
    ck_assert(oti_equal(&entry->oti, &(struct oti){scheme_by_name("none"), {100, 10, 3, 1, 1}}));
    ck_assert(entry->encoding == ENCODING_GZIP && entry->length == LENGTH_UNKNOWN);
}
END_TEST

START_TEST(an_oti_that_is_not_whole_is_left_to_ext_fti)
{
    static const char *const cases[] = {
        "File " NAMED "Content-Length='9'",
        "File " NAMED NO_CODE "Content-Length='9'",
        "File " NAMED NO_CODE "FEC-OTI-Encoding-Symbol-Length='4'",
        "File " NAMED "Content-Length='0' FEC-OTI-FEC-Encoding-ID='77'",
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const struct entry *entry = read_one("", cases[i]);
        ck_assert_msg(!entry->oti.scheme && !entry->fault, "%s", cases[i]);
    }
}
END_TEST

START_TEST(a_toi_of_112_bits_matches_its_packets)
{
    const char *file = "File Content-Location='a' TOI='5192296858534827628530496329220095'";
    ck_assert_uint_eq(read_one("", file)->toi, lct_fold_toi(0xffffffffffff, UINT64_MAX));
}
END_TEST

START_TEST(no_sender_is_waited_for_more_than_an_hour_longer)
{
    read_one("x:Outage='18446744073709551615'", "File " NAMED);
    ck_assert_uint_eq(fdt.outage, 3600 * SECOND);
}
END_TEST

START_TEST(set_uid_bits_never_arrive)
{
    ck_assert_uint_eq(read_one("", "File " NAMED "x:Mode='106755'")->attributes.mode, 0755);
}
END_TEST

START_TEST(a_bad_entry_names_its_cause)
{
    static const char *const cases[][2] = {
        {"File Content-Location='a'", "TOI"},
        {"File Content-Location='a' TOI='0'", "TOI is 0"},
        {"File Content-Location='a' TOI='5192296858534827628530496329220096'", "TOI"},
        {"File TOI='1'", "path is empty"},
        {"File TOI='1' Content-Location='a/%2e%2E/b'", "\"..\""},
        {"File TOI='1' Content-Location='a%00'", "NUL"},
        {"File TOI='1' Content-Location='a/b/c/d'", "max-path-depth"},
        {"x:Chunk TOI='1' Content-Location='.Freshet'", ".freshet"},
        {"x:Link " NAMED "x:Target='%2e./b'", "outside"},
        {"x:Link " NAMED, "no target"},
        {"x:Device " NAMED, "needs a newer freshet"},
        {"File " NAMED "Content-Length='-1'", "Content-Length"},
        {"File " NAMED "Content-Length='1x'", "Content-Length"},
        {"File " NAMED "Content-Length='18446744073709551617'", "Content-Length"},
        {"File " NAMED "Content-Length='1' Transfer-Length='2'", "differ"},
        {"File " NAMED "Content-Encoding='br'", "Content-Encoding"},
        {"File " NAMED "Content-MD5='AAAA'", "Content-MD5"},
        {"File " NAMED "x:SHA256=''", "SHA256"},
        {"File " NAMED "x:Mode='8'", "Mode"},
        {"File " NAMED "x:Modified='1.1000000000'", "Modified"},
        {"File " NAMED "x:Modified='9223372036854775808'", "Modified"},
        {"File " NAMED "FEC-OTI-FEC-Encoding-ID='128'", "is unknown"},
        {"File " NAMED "FEC-OTI-FEC-Encoding-ID='256'", "FEC-Encoding-ID"},
        {"File " NAMED NO_CODE "Content-Length='9' FEC-OTI-Encoding-Symbol-Length='0'",
         "partition"},
        {"x:Object TOI='18446744073709551615' Content-Location='a' " NO_CODE
         "Content-Length='99999' FEC-OTI-Encoding-Symbol-Length='1' x:Blocks='99999'",
         "last TOI"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        assert_names(read_one("", cases[i][0])->fault, cases[i][1]);
}
END_TEST

START_TEST(what_is_foreign_or_newer_is_passed_over)
{
    ck_assert_pstr_eq(read_text(ROOT " Expires='soon' xmlns:f='urn:other'><x:Note/><f:Link " NAMED
                                     "/><f:File " NAMED "f:Mode='x' x:New='1'>"
                                     "<File " NAMED "/>text</f:File></FDT-Instance><!-- end -->"),
                      NULL);
    ck_assert(fdt.count == 1 && !fdt.entries->fault && !fdt.entries->attributes.has_mode);
}
END_TEST

/* Each repeat has its number in place of the pattern's "#". */
static const char *read_repeated(const char *head, const char *pattern, size_t times,
                                 const char *tail)
{
    char *xml;
    size_t size;
    FILE *out = open_memstream(&xml, &size);
    const char *mark = strchr(pattern, '#');
    fputs(head, out);
    for (size_t i = 0; i < times; i++)
        fprintf(out, "%.*s%zu%s", (int)(mark - pattern), pattern, i, mark + 1);
    fputs(tail, out);
    fclose(out);
    const char *refusal = read_text(xml);
    free(xml);
    return refusal;
}

START_TEST(a_bad_instance_names_its_cause)
{
    assert_names(read_text(""), "well-formed");
    assert_names(read_text(ROOT "><File " NAMED "/>"), "well-formed");
    assert_names(read_text("<html/>"), "FDT-Instance");
    assert_names(read_text(ROOT " x:First-TOI='5' x:End-TOI='4'/>"), "End-TOI");
    assert_names(read_text(ROOT " x:Matrix='*'/>"), "Matrix");
    ck_assert_pstr_eq(read_text(ROOT "><a><a><a/></a></a></FDT-Instance>"), NULL);
    assert_names(read_text(ROOT "><a><a><a><a/></a></a></a></FDT-Instance>"), "max-fdt-depth");
    assert_names(read_repeated(ROOT ">", "<File TOI='#'/>", 501, "</FDT-Instance>"), "max-objects");
}
END_TEST

START_TEST(an_entity_bomb_is_refused)
{
    assert_names(read_text("<!DOCTYPE a [<!ENTITY a 'aaaaaaaa'><!ENTITY b '&a;&a;&a;&a;'>]>" ROOT
                           " a='&b;'/>"),
                 "DOCTYPE");
    assert_names(read_text("<!DOCTYPE a SYSTEM 'absent.dtd'>" ROOT "/>"), "DOCTYPE");
}
END_TEST

START_TEST(a_flood_of_names_cannot_exhaust_memory)
{
    assert_names(read_repeated(ROOT ">", "<a#/>", 500000, "</FDT-Instance>"), "too much memory");

    /* Every attribute would get a copy of the namespace: 1 GB in all. */
    static char head[100100];
    snprintf(head, sizeof head, ROOT " xmlns:n='%0100000d'", 0);
    assert_names(read_repeated(head, " n:a#=''", 10000, "/>"), "namespace");
}
END_TEST

START_TEST(a_copy_owns_its_strings)
{
    struct entry entries[SAMPLE_COUNT];
    const struct entry *link = &sample_fdt(entries).entries[1];
    struct entry copy;
    ck_assert(entry_copy(&copy, link) && same_entry(&copy, link));
    ck_assert(copy.path != link->path && copy.target != link->target);
    entry_clear(&copy);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, every_kind_of_entry_arrives_in_any_company);
    tcase_add_test(tests, a_plain_receiver_sees_only_the_files_it_can_use);
    tcase_add_test(tests, a_small_file_costs_45_bytes_to_announce);
    tcase_add_test(tests, a_file_overrides_the_instance_one_attribute_at_a_time);
    tcase_add_test(tests, an_oti_that_is_not_whole_is_left_to_ext_fti);
    tcase_add_test(tests, a_toi_of_112_bits_matches_its_packets);
    tcase_add_test(tests, no_sender_is_waited_for_more_than_an_hour_longer);
    tcase_add_test(tests, set_uid_bits_never_arrive);
    tcase_add_test(tests, a_bad_entry_names_its_cause);
    tcase_add_test(tests, what_is_foreign_or_newer_is_passed_over);
    tcase_add_test(tests, a_bad_instance_names_its_cause);
    tcase_add_test(tests, an_entity_bomb_is_refused);
    tcase_add_test(tests, a_flood_of_names_cannot_exhaust_memory);
    tcase_add_test(tests, a_copy_owns_its_strings);
}
