/* One thing that a sender delivers, as the FDT describes it. */
#ifndef PROTO_ENTRY_H
#define PROTO_ENTRY_H

#include "proto/attributes.h"
#include "proto/compress.h"
#include "proto/fate.h"
#include "proto/fec.h"

enum {
    SHA256_SIZE = 32,
    MD5_SIZE = 16,
    MAX_BUNDLE_MEMBERS = 4096,
    MEMBER_SET_SIZE = MAX_BUNDLE_MEMBERS / 8,
};

#define LENGTH_UNKNOWN UINT64_MAX

/* Decide on a kind with a switch that has no default, so that the compiler finds it for a new one.
 */
enum entry_kind {
    ENTRY_FILE,
    ENTRY_DIRECTORY,
    ENTRY_LINK,
    ENTRY_BUNDLE, /* a tar archive to unpack; the path only names it in messages */
    ENTRY_CHUNK,  /* a part of a stream */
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
    bool withdrawn;   /* the sender has given it up */
    enum cause cause; /* of that */

    /* The length and the digests are those of the content, before any encoding. */
    uint64_t length;
    uint64_t transfer_length;
    enum encoding encoding;
    struct oti oti; /* without a scheme if it is left to EXT_FTI */

    enum digest_state digest;
    uint8_t sha256[SHA256_SIZE];
    bool has_md5;
    uint8_t md5[MD5_SIZE];

    struct attributes attributes;

    /* If not 0, this stands for the digest until that is known: the sender gives the same tag only
     * to the same content. The chunks of one stream share theirs. */
    uint64_t tag;

    /* If not 0, it is greater in every later version from a signing sender. */
    uint64_t serial;

    /* If not 0, a receiver that has had this path with this content in this version does not take
     * it again once it has been taken away. A file that is sent again on purpose has another. It is
     * only compared for equality. A bundle's stands for those of its members that have none. */
    uint64_t version;

    /* An ordered entry is published only after those with lower TOIs that can still come. */
    bool ordered;

    /* It is sent ahead of the entries without priority, and does not wait for them. */
    bool priority;

    /* These two are the protocol's to set. */
    uint64_t after; /* with priority: the TOI of the entry with priority before it, or 0 */
    uint64_t gap;   /* so many TOIs before its own were withdrawn, and are no longer announced */

    uint64_t stream_offset;
    bool ends_stream;
    uint32_t bundled_files;
    uint8_t *withdrawn_members; /* MEMBER_SET_SIZE bytes, with a bit for each; or NULL */
};

/* What all of the protocol needs to know of a kind. */
enum {
    KIND_INODE = 1 << 0,      /* its path is its own name in the tree, not a label or a stream's */
    KIND_CONTENT = 1 << 1,    /* it has an object to transfer, even an empty one */
    KIND_SEQUENTIAL = 1 << 2, /* it is a part of something that is put together in order */
    KIND_ARCHIVE = 1 << 3,    /* its content is other entries */
};

static inline unsigned entry_traits(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
        return KIND_INODE | KIND_CONTENT;
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
        return KIND_INODE;
    case ENTRY_BUNDLE:
        return KIND_CONTENT | KIND_ARCHIVE;
    case ENTRY_CHUNK:
        return KIND_CONTENT | KIND_SEQUENTIAL;
    }
    return 0;
}

static inline bool entry_is_inode(const struct entry *entry)
{
    return entry_traits(entry) & KIND_INODE;
}

static inline bool entry_has_content(const struct entry *entry)
{
    return entry_traits(entry) & KIND_CONTENT;
}

static inline bool entry_is_sequential(const struct entry *entry)
{
    return entry_traits(entry) & KIND_SEQUENTIAL;
}

static inline bool entry_is_regular_file(const struct entry *entry)
{
    return entry_is_inode(entry) && entry_has_content(entry);
}

/* The files that users would count. A stream is one, with its last chunk. */
static inline uint64_t entry_file_count(const struct entry *entry)
{
    if (entry_traits(entry) & KIND_ARCHIVE)
        return entry->bundled_files;
    return entry_is_regular_file(entry) || entry->ends_stream;
}

/* What to count if it fails, which is never nothing. */
static inline uint64_t entry_failure_count(const struct entry *entry)
{
    uint64_t files = entry_file_count(entry);
    return files ? files : 1;
}

static inline bool entry_withdraws_member(const struct entry *entry, size_t index)
{
    return entry->withdrawn_members && index < MAX_BUNDLE_MEMBERS &&
           entry->withdrawn_members[index / 8] >> index % 8 & 1;
}

/* Adds these MEMBER_SET_SIZE bytes of members to those that are withdrawn. Fails for want of
 * memory. */
bool entry_withdraw_members(struct entry *entry, const uint8_t *members);

/* An entry owns what it points to, but for its fault. Copying fails for want of memory. */
bool entry_copy(struct entry *copy, const struct entry *entry);
void entry_clear(struct entry *entry);

/* One content may be announced anew with other attributes. The serial goes with them; without
 * serials, what is heard later counts as newer. */
bool entry_has_newer_attributes(const struct entry *later, const struct entry *earlier);
void entry_take_attributes(struct entry *entry, const struct entry *from);

#endif
