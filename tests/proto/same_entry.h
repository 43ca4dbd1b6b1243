/* Whether two entries say the same, for the tests and the fuzzer of the FDT. */
#ifndef TESTS_PROTO_SAME_ENTRY_H
#define TESTS_PROTO_SAME_ENTRY_H

#include "proto/entry.h"

static inline bool same_text(const char *a, const char *b)
{
    return a && b ? strcmp(a, b) == 0 : a == b;
}

static inline bool same_members(const uint8_t *a, const uint8_t *b)
{
    return a && b ? memcmp(a, b, MEMBER_SET_SIZE) == 0 : a == b;
}

static inline bool same_entry(const struct entry *a, const struct entry *b)
{
    return a->toi == b->toi && a->kind == b->kind && same_text(a->path, b->path) &&
           same_text(a->target, b->target) && same_text(a->fault, b->fault) &&
           a->withdrawn == b->withdrawn && a->cause == b->cause && a->length == b->length &&
           a->transfer_length == b->transfer_length && a->encoding == b->encoding &&
           oti_equal(&a->oti, &b->oti) && a->digest == b->digest &&
           memcmp(a->sha256, b->sha256, SHA256_SIZE) == 0 && a->has_md5 == b->has_md5 &&
           memcmp(a->md5, b->md5, MD5_SIZE) == 0 &&
           a->attributes.has_mode == b->attributes.has_mode &&
           a->attributes.mode == b->attributes.mode &&
           a->attributes.has_mtime == b->attributes.has_mtime &&
           a->attributes.mtime == b->attributes.mtime &&
           a->attributes.mtime_nanoseconds == b->attributes.mtime_nanoseconds && a->tag == b->tag &&
           a->serial == b->serial && a->version == b->version && a->ordered == b->ordered &&
           a->priority == b->priority && a->after == b->after && a->gap == b->gap &&
           a->stream_offset == b->stream_offset && a->ends_stream == b->ends_stream &&
           a->bundled_files == b->bundled_files &&
           same_members(a->withdrawn_members, b->withdrawn_members);
}

#endif
