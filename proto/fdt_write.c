/* No value needs XML's escapes: whatever a user chose is percent-encoded or in base64. */
#include "proto/fdt.h"

#include <openssl/evp.h>
#include <stdlib.h>

#include "proto/base.h"
#include "proto/fdt_schema.h"

/* It grows as it is written. A failure sticks. */
struct text {
    uint8_t *bytes;
    size_t size, room;
    bool failed;
};

/* What FDT-Instance states for all its entries. */
struct common {
    struct oti_fields oti; /* without a scheme if there is none */
    struct attributes attributes;
    uint64_t serial;
};

static bool reserve(struct text *text, size_t more)
{
    if (!text->failed && more > text->room - text->size) {
        size_t room = max64(2 * (text->size + more), 1024);
        uint8_t *grown = realloc(text->bytes, room);
        text->failed = !grown;
        if (grown) {
            text->bytes = grown;
            text->room = room;
        }
    }
    return !text->failed;
}

static void put(struct text *text, const char *string)
{
    size_t size = strlen(string);
    if (size && reserve(text, size)) {
        struct writer writer = writer_of(text->bytes + text->size, size);
        write_bytes(&writer, string, size);
        text->size += size;
    }
}

static void put_digits(struct text *text, uint64_t value, unsigned base, int least_digits)
{
    char digits[24] = "";
    char *first = digits + sizeof digits - 1;
    for (; value || least_digits > 0; value /= base, least_digits--)
        *--first = (char)('0' + value % base);
    put(text, first);
}

static void open_attribute(struct text *text, enum fdt_attribute attribute)
{
    put(text, fdt_attributes[attribute].ours ? " f:" : " ");
    put(text, fdt_attributes[attribute].name);
    put(text, "=\"");
}

static void put_word(struct text *text, enum fdt_attribute attribute, const char *word)
{
    open_attribute(text, attribute);
    put(text, word);
    put(text, "\"");
}

static void put_number(struct text *text, enum fdt_attribute attribute, uint64_t value)
{
    open_attribute(text, attribute);
    put_digits(text, value, attribute == FDT_MODE ? 8 : 10, 1);
    put(text, "\"");
}

static void put_unless_zero(struct text *text, enum fdt_attribute attribute, uint64_t value)
{
    if (value)
        put_number(text, attribute, value);
}

static void put_flag(struct text *text, enum fdt_attribute attribute, bool set)
{
    if (set)
        put_word(text, attribute, "true");
}

static void put_base64(struct text *text, enum fdt_attribute attribute, const void *bytes,
                       size_t size)
{
    open_attribute(text, attribute);
    if (reserve(text, 4 * divide_up(size, 3) + 1))
        text->size += EVP_EncodeBlock(text->bytes + text->size, bytes, (int)size);
    put(text, "\"");
}

static void put_path(struct text *text, enum fdt_attribute attribute, const char *prefix,
                     const char *path)
{
    if (!path)
        return;
    char *escaped = location_escape(path);
    text->failed |= !escaped;
    open_attribute(text, attribute);
    put(text, prefix);
    put(text, escaped ? escaped : "");
    put(text, "\"");
    free(escaped);
}

static void put_modified(struct text *text, int64_t seconds, uint32_t nanoseconds)
{
    open_attribute(text, FDT_MODIFIED);
    put(text, seconds < 0 ? "-" : "");
    put_digits(text, seconds < 0 ? -(uint64_t)seconds : (uint64_t)seconds, 10, 1);
    if (nanoseconds) {
        put(text, ".");
        put_digits(text, nanoseconds, 10, 9);
    }
    put(text, "\"");
}

/* Those that FDT-Instance has `stated` are left out. */
static void put_attributes(struct text *text, const struct attributes *attributes,
                           const struct attributes *stated)
{
    if (attributes->has_mode && !stated->has_mode)
        put_number(text, FDT_MODE, attributes->mode);
    if (attributes->has_mtime)
        put_modified(text, attributes->mtime, attributes->mtime_nanoseconds);
}

/* Some receivers take the OTI from one element as a whole, and want a block length in any scheme.
 */
static void put_oti(struct text *text, const struct oti_fields *oti)
{
    const struct scheme *scheme = oti->scheme;
    put_number(text, FDT_ENCODING_ID, scheme->encoding_id);
    put_unless_zero(text, FDT_INSTANCE_ID, scheme->instance_id);
    put_number(text, FDT_SYMBOL_SIZE, oti->symbol_size);
    put_number(text, FDT_MAX_BLOCK_LENGTH, oti->max_block_length);
    if (scheme->encoding_id == FEC_REED_SOLOMON)
        put_number(text, FDT_MAX_SYMBOLS, scheme->max_k);
    if (scheme_has_info(scheme))
        put_base64(text, FDT_SCHEME_INFO, oti->info, SCHEME_INFO_SIZE);
}

static bool same_oti(const struct oti_fields *a, const struct oti_fields *b)
{
    return a->scheme == b->scheme && a->symbol_size == b->symbol_size &&
           a->max_block_length == b->max_block_length &&
           memcmp(a->info, b->info, SCHEME_INFO_SIZE) == 0;
}

/* The OTI of most entries, if most have the same (Boyer and Moore's vote); else that of some. */
static struct oti_fields common_oti(const struct fdt *fdt)
{
    struct oti_fields leader = {0};
    size_t lead = 0;
    for (const struct entry *entry = fdt->entries; entry < fdt->entries + fdt->count; entry++) {
        if (!entry_has_content(entry))
            continue;
        if (!entry->oti.scheme) /* it would inherit what is not its own */
            return (struct oti_fields){0};
        struct oti_fields oti = oti_to_fields(&entry->oti);
        if (lead == 0)
            leader = oti;
        lead = same_oti(&oti, &leader) ? lead + 1 : lead - 1;
    }
    return leader;
}

static struct common common_of(const struct fdt *fdt)
{
    if (!fdt->count)
        return (struct common){0};
    const struct entry *first = fdt->entries;
    struct common common = {
        common_oti(fdt), {.has_mode = true, .mode = first->attributes.mode}, first->serial};
    for (const struct entry *entry = first; entry < first + fdt->count; entry++) {
        if (!entry->attributes.has_mode || entry->attributes.mode != common.attributes.mode)
            common.attributes.has_mode = false;
        if (entry->serial != common.serial)
            common.serial = 0;
    }
    return common;
}

static void put_content(struct text *text, const struct entry *entry, const struct common *common)
{
    if (entry->length != LENGTH_UNKNOWN)
        put_number(text, FDT_LENGTH, entry->length);
    if (entry->encoding != ENCODING_NONE) {
        put_word(text, FDT_ENCODING, fdt_encodings[entry->encoding]);
        if (entry->transfer_length != LENGTH_UNKNOWN)
            put_number(text, FDT_TRANSFER_LENGTH, entry->transfer_length);
    }
    if (entry->oti.scheme) {
        struct oti_fields oti = oti_to_fields(&entry->oti);
        if (!same_oti(&oti, &common->oti))
            put_oti(text, &oti);
        put_unless_zero(text, FDT_BLOCKS, oti.segmented_blocks);
    }
}

static void put_digests(struct text *text, const struct entry *entry)
{
    if (entry->has_md5)
        put_base64(text, FDT_MD5, entry->md5, MD5_SIZE);
    if (entry->digest == DIGEST_KNOWN)
        put_base64(text, FDT_SHA256, entry->sha256, SHA256_SIZE);
    else if (entry->digest == DIGEST_FOLLOWS)
        put_word(text, FDT_SHA256, FDT_DIGEST_FOLLOWS);
}

static bool is_plain_file(const struct entry *entry)
{
    return entry_is_regular_file(entry) && !entry->withdrawn &&
           (!entry->oti.scheme || oti_segments(&entry->oti) == 1);
}

static void put_withdrawal(struct text *text, bool withdrawn, enum cause cause)
{
    put_flag(text, FDT_WITHDRAWN, withdrawn);
    put_unless_zero(text, FDT_CAUSE, cause_to_wire(cause));
}

static void put_withdrawn_members(struct text *text, const uint8_t *members)
{
    size_t size = MEMBER_SET_SIZE;
    while (size > 1 && !members[size - 1])
        size--;
    put_base64(text, FDT_WITHDRAWN_MEMBERS, members, size);
}

static void put_entry(struct text *text, const struct entry *entry, const struct common *common)
{
    put(text, is_plain_file(entry) ? "<" : "<f:");
    put(text, is_plain_file(entry) ? "File" : fdt_element_name(entry->kind));
    put_number(text, FDT_TOI, entry->toi);
    put_path(text, FDT_LOCATION, "file:///", entry->path);
    put_path(text, FDT_TARGET, "", entry->target);
    if (entry_has_content(entry))
        put_content(text, entry, common);
    put_attributes(text, &entry->attributes, &common->attributes);
    if (entry->serial != common->serial)
        put_number(text, FDT_SERIAL, entry->serial);
    put_unless_zero(text, FDT_VERSION, entry->version);
    put_flag(text, FDT_ORDERED, entry->ordered);
    put_flag(text, FDT_PRIORITY, entry->priority);
    put_unless_zero(text, FDT_AFTER, entry->after);
    put_unless_zero(text, FDT_GAP, entry->gap);
    put_unless_zero(text, FDT_TAG, entry->tag);
    put_unless_zero(text, FDT_OFFSET, entry->stream_offset);
    put_flag(text, FDT_LAST, entry->ends_stream);
    put_unless_zero(text, FDT_FILES, entry->bundled_files);
    put_withdrawal(text, entry->withdrawn, entry->cause);
    if (entry->withdrawn_members)
        put_withdrawn_members(text, entry->withdrawn_members);
    put_digests(text, entry);
    put(text, "/>");
}

/* It has no attribute TOI, for which release 1.0 would take it for an object. Its number is left
 * out where it follows from the row before, since such rows compress to little but their names. */
static void put_sent(struct text *text, const struct sent_object *row, uint64_t next_toi)
{
    uint64_t segments = row->tois.end - row->tois.first;
    put(text, "<f:" FDT_SENT_ELEMENT);
    put_unless_zero(text, FDT_OBJECT, row->tois.first == next_toi ? 0 : row->tois.first);
    put_unless_zero(text, FDT_SEGMENTS, segments == 1 ? 0 : segments);
    put_unless_zero(text, FDT_FILES, row->files == 1 ? 0 : row->files);
    put_withdrawal(text, row->withdrawn, row->cause);
    put_path(text, FDT_LOCATION, "file:///", row->path);
    put(text, "/>");
}

static void open_instance(struct text *text, const struct fdt *fdt, const struct common *common)
{
    put(text, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>"
              "<FDT-Instance xmlns=\"" FDT_NAMESPACE "\" xmlns:f=\"" FDT_OUR_NAMESPACE "\"");
    put_number(text, FDT_EXPIRES, fdt->expires);
    put_flag(text, FDT_COMPLETE, fdt->complete);
    if (common->oti.scheme)
        put_oti(text, &common->oti);
    put_attributes(text, &common->attributes, &(struct attributes){0});
    put_unless_zero(text, FDT_SERIAL, common->serial);
    put_unless_zero(text, FDT_FIRST_TOI, fdt->first_toi);
    put_unless_zero(text, FDT_END_TOI, fdt->end_toi);
    if (fdt->run)
        put_word(text, FDT_RUN, fdt_runs[fdt->run]);
    put_unless_zero(text, FDT_OUTAGE, divide_up(fdt->outage, MILLISECOND));
    put_unless_zero(text, FDT_SKIPPED, fdt->skipped);
    if (fdt->matrix)
        put_base64(text, FDT_MATRIX, fdt->matrix, strlen(fdt->matrix));
    put(text, ">");
}

uint8_t *fdt_write(const struct fdt *fdt, size_t *size)
{
    struct text text = {0};
    struct common common = common_of(fdt);
    open_instance(&text, fdt, &common);

    /* The standard's schema allows other elements only after the last File (RFC 6726,
     * section 3.4.2). */
    for (size_t i = 0; i < fdt->count; i++)
        if (is_plain_file(&fdt->entries[i]))
            put_entry(&text, &fdt->entries[i], &common);
    for (size_t i = 0; i < fdt->count; i++)
        if (!is_plain_file(&fdt->entries[i]))
            put_entry(&text, &fdt->entries[i], &common);
    for (size_t i = 0; i < fdt->sent_count; i++)
        put_sent(&text, &fdt->sent[i], i ? fdt->sent[i - 1].tois.end : 0);
    put(&text, "</FDT-Instance>");

    if (text.failed) {
        free(text.bytes);
        return NULL;
    }
    *size = text.size;
    return text.bytes;
}
