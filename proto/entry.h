/* One thing that a sender delivers, as the FDT describes it. */
#ifndef PROTO_ENTRY_H
#define PROTO_ENTRY_H

#include "proto/compress.h"
#include "proto/fec.h"

enum {
    SHA256_SIZE = 32,
    MD5_SIZE = 16,
};

#define LENGTH_UNKNOWN UINT64_MAX

enum entry_kind {
    ENTRY_FILE,
    ENTRY_DIRECTORY,
    ENTRY_LINK,
    ENTRY_BUNDLE, /* a tar archive to unpack; the path only names it in messages */
    ENTRY_CHUNK,  /* a piece of a stream */
};

enum digest_state {
    DIGEST_NONE,
    DIGEST_FOLLOWS, /* in a later FDT instance */
    DIGEST_KNOWN,
};

struct entry {
    uint64_t toi;
    enum entry_kind kind;
    char *path;   /* relative, as raw bytes */
    char *target; /* of a link */

    /* Why the description cannot be used, or NULL. The path is then for messages only. */
    const char *fault;
    bool withdrawn; /* the sender has given it up */

    /* The length and the digests are those of the content, before any encoding. */
    uint64_t length;
    uint64_t transfer_length;
    enum encoding encoding;
    struct oti oti; /* without a scheme if it is left to EXT_FTI */

    enum digest_state digest;
    uint8_t sha256[SHA256_SIZE];
    bool has_md5;
    uint8_t md5[MD5_SIZE];

    bool has_mode;
    uint16_t mode; /* 0777 at most */
    bool has_mtime;
    int64_t mtime;
    uint32_t mtime_nanoseconds;

    /* If not 0, this stands for the digest until that is known: the sender gives the same tag only
     * to the same content. The chunks of one stream share theirs. */
    uint64_t tag;

    /* If not 0, it is greater in every later version from a signing sender. */
    uint64_t serial;

    uint64_t stream_offset;
    bool ends_stream;
    uint32_t bundled_files;
};

static inline bool entry_has_content(const struct entry *entry)
{
    return entry->kind != ENTRY_DIRECTORY && entry->kind != ENTRY_LINK;
}

/* The files that users would count. A stream is one, with its last chunk. */
static inline uint64_t entry_file_count(const struct entry *entry)
{
    if (entry->kind == ENTRY_BUNDLE)
        return entry->bundled_files;
    return entry->kind == ENTRY_FILE || entry->ends_stream;
}

/* What to count if it fails, which is never nothing. */
static inline uint64_t entry_failure_count(const struct entry *entry)
{
    uint64_t files = entry_file_count(entry);
    return files ? files : 1;
}

/* An entry owns its strings. Copying fails for want of memory. */
bool entry_copy(struct entry *copy, const struct entry *entry);
void entry_clear(struct entry *entry);

/* The details are the mode, the time and the serial, in which one content may be announced anew.
 * Without serials, what is heard later counts as newer. */
bool entry_has_newer_details(const struct entry *later, const struct entry *earlier);
void entry_take_details(struct entry *entry, const struct entry *from);

#endif
