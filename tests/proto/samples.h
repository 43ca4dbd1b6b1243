/* An FDT instance with every kind of entry, for tests and as a seed for fuzzing. */
#ifndef TESTS_PROTO_SAMPLES_H
#define TESTS_PROTO_SAMPLES_H

#include "proto/fdt.h"

enum {
    SAMPLE_COUNT = 12
};

static inline struct entry sample_file(uint64_t toi, const char *path, const char *code,
                                       uint64_t length, uint32_t blocks)
{
    const struct scheme *scheme = scheme_by_name(code);
    return (struct entry){
        .toi = toi,
        .path = (char *)path,
        .length = length,
        .transfer_length = length,
        .oti = {scheme, {length, 1368, blocks, 1, scheme_has_info(scheme) ? 4 : 1}},
        .attributes.has_mode = true,
        .attributes.mode = 0644,
    };
}

/* The instance borrows the entries, and they own nothing. */
static inline struct fdt sample_fdt(struct entry entries[SAMPLE_COUNT])
{
    struct entry *e = entries;
    *e++ = (struct entry){.toi = 1,
                          .kind = ENTRY_DIRECTORY,
                          .path = (char *)"d",
                          .attributes.has_mtime = true,
                          .attributes.mtime = INT64_MIN,
                          .attributes.mtime_nanoseconds = 5};
    *e++ = (struct entry){
        .toi = 2, .kind = ENTRY_LINK, .path = (char *)"d/l", .target = (char *)"../a:b?#\"%"};
    *e = sample_file(3, "d/<a&b> \"%41\"\n\xff--", "raptorq", 4096, 1);
    e->digest = DIGEST_KNOWN;
    e->sha256[31] = 0xfe;
    e->has_md5 = true;
    e++->md5[15] = 7;
    *e++ = sample_file(4, "empty", "raptorq", 0, 0);
    *e = sample_file(5, "withdrawn", "none", 100000, 4);
    e++->withdrawn = true;
    *e = sample_file(6, "12 files", "reed-solomon", 1000000, 5);
    static const uint8_t withdrawn_members[MEMBER_SET_SIZE] = {[1] = 5};
    e->withdrawn_members = (uint8_t *)withdrawn_members;
    e->bundled_files = 12;
    e++->kind = ENTRY_BUNDLE;
    *e = sample_file(7, "stream", "matrix", 10, 1);
    e->kind = ENTRY_CHUNK;
    e->tag = UINT64_MAX;
    e->stream_offset = UINT64_C(1) << 40;
    e++->ends_stream = true;
    *e = sample_file(8, "gzipped", "raptor", 5000, 2);
    e->encoding = ENCODING_GZIP;
    e++->length = 90000;
    *e++ = sample_file(9, "segments", "raptorq", UINT64_C(1) << 33, 767);
    *e++ = sample_file(13, "more segments", "none", UINT64_C(1) << 33, 70000);
    *e = sample_file(15, "later", "raptorq", 4096, 1);
    e->digest = DIGEST_FOLLOWS;
    e->attributes.has_mtime = true;
    e->attributes.mtime = 1700000000;
    e->version = UINT64_MAX - 1;
    e->ordered = e->priority = true;
    e->after = 3;
    e->gap = 1;
    e++->serial = 99;
    *e = sample_file(16, "last", "raptorq", 4096, 1);
    static struct sent_object sent[] = {
        {{3, 4}, (char *)"in a <bundle>", 1, false, CAUSE_NONE},
        {{3, 4}, (char *)"the rest of it", 70, false, CAUSE_NONE},
        {{4, 9}, (char *)"segments", 1, false, CAUSE_NONE},
        {{9, 10}, (char *)"gone", 1, true, CAUSE_DELETED},
    };
    return (struct fdt){entries,
                        SAMPLE_COUNT,
                        4260211200,
                        true,
                        1,
                        17,
                        RUN_FINITE,
                        1500 * MILLISECOND,
                        2,
                        sent,
                        sizeof sent / sizeof *sent,
                        (char *)"0 1 3\n1 2 4 -1\n"};
}

#endif
