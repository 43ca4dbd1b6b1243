#include "proto/fdt_element.h"

#include <openssl/evp.h>
#include <stdlib.h>
#include <strings.h>

#include "proto/lct.h"

enum {
    MAX_DIGITS = 40, /* so that a long value on FDT-Instance does not cost time for every entry */
    TOI_BITS = 112,
    NANOSECOND_DIGITS = 9,
};

struct wide {
    uint64_t high, low;
};

static void find_fault(struct element *element, const char *fault)
{
    if (!element->fault)
        element->fault = fault;
}

static bool require(struct element *element, enum fdt_attribute attribute, bool valid)
{
    if (!valid)
        find_fault(element, fdt_attributes[attribute].fault);
    return valid;
}

/* Returns what follows the digits, or NULL if there are none or they are more than a TOI holds. */
static const char *scan_digits(const char *text, unsigned base, struct wide *value)
{
    *value = (struct wide){0, 0};
    size_t count = 0;
    for (; (unsigned)(text[count] - '0') < base; count++) {
        uint64_t bottom = (value->low & UINT32_MAX) * base + (text[count] - '0');
        uint64_t top = (value->low >> 32) * base + (bottom >> 32);
        value->low = top << 32 | (bottom & UINT32_MAX);
        value->high = value->high * base + (top >> 32);
        if (count == MAX_DIGITS || value->high >> (TOI_BITS - 64))
            return NULL;
    }
    return count ? text + count : NULL;
}

/* XML Schema allows spaces around a number. */
static const char *skip_spaces(const char *text)
{
    for (size_t i = 0; i < MAX_DIGITS && *text == ' '; i++)
        text++;
    return text;
}

static bool scan_number(const char *text, unsigned base, struct wide *value)
{
    const char *end = scan_digits(skip_spaces(text), base, value);
    return end && !*skip_spaces(end);
}

static uint64_t number(struct element *element, enum fdt_attribute attribute, uint64_t max,
                       uint64_t otherwise)
{
    const char *text = element->values[attribute];
    if (!text)
        return otherwise;
    struct wide value;
    bool valid = scan_number(text, attribute == FDT_MODE ? 8 : 10, &value) && !value.high &&
                 value.low <= max;
    return require(element, attribute, valid) ? value.low : otherwise;
}

static bool flag(const struct element *element, enum fdt_attribute attribute)
{
    const char *text = element->values[attribute];
    return text && (strcmp(text, "true") == 0 || strcmp(text, "1") == 0);
}

/* `out` has room for `length` bytes. Returns how many the text holds, or -1. */
static int decode_base64(uint8_t *out, const char *text, size_t length)
{
    int size = EVP_DecodeBlock(out, (const uint8_t *)text, (int)length);
    for (size_t i = 1; i <= 2 && size > 0 && text[length - i] == '='; i++)
        size--;
    return size;
}

/* Whether the attribute is there, and is `size` bytes in base64: a digest at most. */
static bool bytes(struct element *element, enum fdt_attribute attribute, uint8_t *out, size_t size)
{
    const char *text = element->values[attribute];
    if (!text)
        return false;
    uint8_t decoded[2 * SHA256_SIZE];
    size_t length = strnlen(text, sizeof decoded);
    bool valid = length < sizeof decoded && decode_base64(decoded, text, length) == (int)size;
    if (valid)
        memcpy(out, decoded, size);
    return require(element, attribute, valid);
}

static uint64_t read_toi(struct element *element)
{
    const char *text = element->values[FDT_TOI];
    struct wide toi;
    if (!require(element, FDT_TOI, text && scan_number(text, 10, &toi)))
        return 0;
    if (!toi.high && !toi.low)
        find_fault(element, "its TOI is 0, which belongs to the FDT");
    return lct_fold_toi(toi.high, toi.low);
}

static bool scan_modified(const char *text, struct attributes *attributes)
{
    bool negative = *text == '-';
    struct wide seconds;
    const char *point = scan_digits(text + negative, 10, &seconds);
    if (!point || seconds.high || seconds.low > (uint64_t)INT64_MAX + negative)
        return false;
    attributes->mtime = (int64_t)(negative ? -seconds.low : seconds.low);
    if (*point != '.')
        return !*point;

    struct wide nanoseconds;
    const char *end = scan_digits(point + 1, 10, &nanoseconds);
    if (!end || *end || end - point != 1 + NANOSECOND_DIGITS)
        return false;
    attributes->mtime_nanoseconds = nanoseconds.low;
    return true;
}

static void read_attributes(struct element *element, struct attributes *attributes)
{
    const char *modified = element->values[FDT_MODIFIED];
    attributes->has_mtime =
        modified && require(element, FDT_MODIFIED, scan_modified(modified, attributes));
    attributes->has_mode = element->values[FDT_MODE] != NULL;
    attributes->mode = number(element, FDT_MODE, UINT32_MAX, 0) & 0777;
}

static void read_extensions(struct element *element, struct entry *entry)
{
    entry->tag = number(element, FDT_TAG, UINT64_MAX, 0);
    entry->serial = number(element, FDT_SERIAL, UINT64_MAX, 0);
    entry->stream_offset = number(element, FDT_OFFSET, INT64_MAX, 0);
    entry->ends_stream = flag(element, FDT_LAST);
    entry->bundled_files = number(element, FDT_FILES, UINT32_MAX, 0);
    entry->withdrawn = flag(element, FDT_WITHDRAWN);
}

static void read_digests(struct element *element, struct entry *entry)
{
    const char *sha256 = element->values[FDT_SHA256];
    if (sha256 && strcmp(sha256, FDT_DIGEST_FOLLOWS) == 0)
        entry->digest = DIGEST_FOLLOWS;
    else if (bytes(element, FDT_SHA256, entry->sha256, SHA256_SIZE))
        entry->digest = DIGEST_KNOWN;
    entry->has_md5 = bytes(element, FDT_MD5, entry->md5, MD5_SIZE);
}

static enum encoding read_encoding(struct element *element)
{
    const char *name = element->values[FDT_ENCODING];
    if (!name || !*name)
        return ENCODING_NONE;
    for (enum encoding encoding = ENCODING_NONE; encoding <= ENCODING_GZIP; encoding++)
        if (strcasecmp(name, fdt_encodings[encoding]) == 0)
            return encoding;
    find_fault(element, "its Content-Encoding is unknown");
    return ENCODING_NONE;
}

static void read_lengths(struct element *element, struct entry *entry)
{
    entry->encoding = read_encoding(element);
    entry->length = number(element, FDT_LENGTH, INT64_MAX, LENGTH_UNKNOWN);
    bool plain = entry->encoding == ENCODING_NONE;
    entry->transfer_length =
        number(element, FDT_TRANSFER_LENGTH, INT64_MAX, plain ? entry->length : LENGTH_UNKNOWN);
    if (plain && entry->length == LENGTH_UNKNOWN)
        entry->length = entry->transfer_length;
    if (plain && entry->length != entry->transfer_length)
        find_fault(element, "its Content-Length and Transfer-Length differ");
}

/* Whether the attributes give all that the scheme needs. One sender states Z = 0, and has the true
 * value in EXT_FTI alone. */
static bool read_partition(struct element *element, struct oti_fields *fields)
{
    const char *const *values = element->values;
    fields->symbol_size = number(element, FDT_SYMBOL_SIZE, UINT64_MAX, 0);
    fields->segmented_blocks = number(element, FDT_BLOCKS, UINT64_MAX, 0);
    if (!scheme_has_info(fields->scheme)) {
        fields->max_block_length = number(element, FDT_MAX_BLOCK_LENGTH, UINT64_MAX, 0);
        return values[FDT_SYMBOL_SIZE] && values[FDT_MAX_BLOCK_LENGTH];
    }
    if (!bytes(element, FDT_SCHEME_INFO, fields->info, SCHEME_INFO_SIZE))
        return false;
    struct reader info = reader_of((struct span){fields->info, SCHEME_INFO_SIZE});
    return values[FDT_SYMBOL_SIZE] && read_uint(&info, fields->scheme->sbn_bytes) > 0;
}

static void read_oti(struct element *element, struct entry *entry)
{
    if (!element->values[FDT_ENCODING_ID])
        return;
    uint8_t encoding_id = number(element, FDT_ENCODING_ID, UINT8_MAX, 0);
    uint16_t instance_id = number(element, FDT_INSTANCE_ID, UINT16_MAX, 0);
    struct oti_fields fields = {.scheme = scheme_by_id(encoding_id, instance_id),
                                .length = entry->transfer_length};
    if (!fields.scheme) {
        if (fields.length)
            find_fault(element, "its code (FEC Encoding ID or Instance ID) is unknown");
        return;
    }
    bool whole = read_partition(element, &fields) || !fields.length;
    if (!whole || fields.length == LENGTH_UNKNOWN)
        return;
    if (!oti_from_fields(&entry->oti, &fields))
        find_fault(element, "its FEC-OTI is no valid partition for its code");
    else if (entry->toi > UINT64_MAX - (oti_segments(&entry->oti) - 1))
        find_fault(element, "its segments run past the last TOI");
}

static bool read_names(struct element *element, struct entry *entry,
                       const struct path_limits *limits)
{
    const char *location = element->values[FDT_LOCATION];
    const char *target = element->values[FDT_TARGET];
    const char *fault = NULL;
    entry->path = location_to_path(location ? location : "", &fault);
    if (!entry->path)
        return false;

    const char *bad_path = path_fault(entry->path, limits);
    const char *bad_target = NULL;
    switch (entry->kind) {
    case ENTRY_LINK:
        entry->target = location_unescape(target ? target : "", &fault);
        if (!entry->target)
            return false;
        bad_target = link_fault(entry->path, entry->target);
        break;
    case ENTRY_BUNDLE:
        /* Its path is only a label, but a receiver keeps it in memory like any other. */
        if (strlen(entry->path) <= limits->max_length)
            bad_path = NULL;
        break;
    case ENTRY_FILE:
    case ENTRY_DIRECTORY:
    case ENTRY_CHUNK:
        break;
    }
    find_fault(element, fault);
    find_fault(element, bad_path);
    find_fault(element, bad_target);
    return true;
}

bool element_to_entry(struct element *element, struct entry *entry,
                      const struct path_limits *limits)
{
    entry->toi = read_toi(element);
    if (!read_names(element, entry, limits))
        return false;
    read_attributes(element, &entry->attributes);
    read_extensions(element, entry);
    read_digests(element, entry);
    if (entry_has_content(entry)) {
        read_lengths(element, entry);
        read_oti(element, entry);
    }
    entry->fault = element->fault;
    return true;
}

static bool read_matrix(struct element *element, struct fdt *fdt)
{
    const char *text = element->values[FDT_MATRIX];
    if (!text)
        return true;
    size_t length = strlen(text);
    fdt->matrix = calloc(length + 1, 1);
    if (!fdt->matrix)
        return false;
    int size = decode_base64((uint8_t *)fdt->matrix, text, length);
    require(element, FDT_MATRIX, size == (int)strlen(fdt->matrix));
    return true;
}

bool element_to_instance(struct element *element, struct fdt *fdt)
{
    /* Nothing depends on it, so no value of it is a reason to refuse the files. */
    fdt->expires = (uint32_t)number(element, FDT_EXPIRES, UINT64_MAX, 0);
    element->fault = NULL;

    fdt->complete = flag(element, FDT_COMPLETE);
    fdt->first_toi = number(element, FDT_FIRST_TOI, UINT64_MAX, 0);
    fdt->end_toi = number(element, FDT_END_TOI, UINT64_MAX, 0);
    require(element, FDT_END_TOI, !fdt->end_toi || fdt->end_toi >= fdt->first_toi);
    return read_matrix(element, fdt);
}
