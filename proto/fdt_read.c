#include <expat.h>
#include <limits.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <strings.h>

#include "proto/base.h"
#include "proto/fdt.h"
#include "proto/fdt_schema.h"
#include "proto/lct.h"

/* From the attributes of one element to what they describe */

struct element {
    const char *values[FDT_ATTRIBUTES]; /* NULL where there is none */
    const char *fault;                  /* the first that was found */
};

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
    entry->version = number(element, FDT_VERSION, UINT64_MAX, 0);
    entry->ordered = flag(element, FDT_ORDERED);
    entry->priority = flag(element, FDT_PRIORITY);
    entry->after = number(element, FDT_AFTER, INT64_MAX, 0);
    entry->gap = number(element, FDT_GAP, INT64_MAX, 0);
    entry->stream_offset = number(element, FDT_OFFSET, INT64_MAX, 0);
    entry->ends_stream = flag(element, FDT_LAST);
    entry->bundled_files = number(element, FDT_FILES, UINT32_MAX, 0);
    entry->withdrawn = flag(element, FDT_WITHDRAWN);
    entry->cause = cause_from_wire(number(element, FDT_CAUSE, UINT8_MAX, 0));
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

/* Fails only for want of memory. */
static bool read_withdrawn_members(struct element *element, struct entry *entry)
{
    const char *text = element->values[FDT_WITHDRAWN_MEMBERS];
    if (!text || !(entry_traits(entry) & KIND_ARCHIVE))
        return true;
    uint8_t members[2 * MEMBER_SET_SIZE];
    size_t length = strnlen(text, sizeof members);
    int size = length < sizeof members ? decode_base64(members, text, length) : -1;
    if (!require(element, FDT_WITHDRAWN_MEMBERS, size >= 0 && size <= MEMBER_SET_SIZE))
        return true;
    memset(members + size, 0, MEMBER_SET_SIZE - (size_t)size);
    return entry_withdraw_members(entry, members);
}

static bool element_to_entry(struct element *element, struct entry *entry,
                             const struct path_limits *limits)
{
    entry->toi = read_toi(element);
    if (!read_names(element, entry, limits) || !read_withdrawn_members(element, entry))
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

/* Fails only for want of memory. `next_toi` is the end of the row before. */
static bool element_to_sent(struct element *element, struct sent_object *row, uint64_t next_toi,
                            const struct path_limits *limits)
{
    const char *location = element->values[FDT_LOCATION];
    uint64_t toi = number(element, FDT_OBJECT, INT64_MAX, next_toi);
    uint64_t segments = number(element, FDT_SEGMENTS, UINT32_MAX, 1);
    require(element, FDT_OBJECT, toi > 0 && toi <= INT64_MAX && segments > 0);
    *row = (struct sent_object){
        .tois = {toi, toi + segments},
        .path = location_to_path(location ? location : "", &(const char *){NULL}),
        .files = max64(number(element, FDT_FILES, UINT32_MAX, 1), 1),
        .withdrawn = flag(element, FDT_WITHDRAWN),
        .cause = cause_from_wire(number(element, FDT_CAUSE, UINT8_MAX, 0)),
    };

    /* The path is for messages only, so any will do that is not too long. */
    if (row->path && strlen(row->path) > limits->max_length)
        row->path[limits->max_length] = '\0';
    return row->path != NULL;
}

static enum run_kind read_run(const struct element *element)
{
    for (enum run_kind run = RUN_FINITE; element->values[FDT_RUN] && run <= RUN_ENDLESS; run++)
        if (strcmp(element->values[FDT_RUN], fdt_runs[run]) == 0)
            return run;
    return RUN_UNSTATED;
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

/* Both fail only for want of memory. The entry comes with its kind, and is otherwise zero. */
static bool element_to_instance(struct element *element, struct fdt *fdt)
{
    /* Nothing depends on it, so no value of it is a reason to refuse the files. */
    fdt->expires = (uint32_t)number(element, FDT_EXPIRES, UINT64_MAX, 0);
    element->fault = NULL;

    fdt->complete = flag(element, FDT_COMPLETE);
    fdt->first_toi = number(element, FDT_FIRST_TOI, UINT64_MAX, 0);
    fdt->end_toi = number(element, FDT_END_TOI, UINT64_MAX, 0);
    require(element, FDT_END_TOI, !fdt->end_toi || fdt->end_toi >= fdt->first_toi);
    fdt->run = read_run(element);
    uint64_t milliseconds = number(element, FDT_OUTAGE, UINT64_MAX, 0);
    fdt->outage = min64(milliseconds, MAX_OUTAGE / MILLISECOND) * MILLISECOND;
    fdt->skipped = number(element, FDT_SKIPPED, UINT64_MAX, 0);
    return read_matrix(element, fdt);
}

/* From XML to elements */

enum {
    NAMESPACE_END = '\n', /* Expat puts it between a name's namespace and its local part */
    MAX_NAMESPACE_LENGTH = 256,
    MAX_SENT_ROWS = 8192,
};

#define PARSER_SPARE_MEMORY (16 * MIB)

static const char no_memory[] = "there is no memory to read it";

struct parse {
    XML_Parser parser;
    struct fdt *fdt;
    const struct fdt_limits *limits;
    const char *refusal;
    size_t depth;
    size_t room; /* for entries */
    size_t sent_room;
    bool has_our_elements;
    char *inherited[FDT_ATTRIBUTES];
};

/*
 * Expat keeps every distinct name, and copies a namespace for each attribute in it, so a short text
 * can ask for gigabytes before any handler runs. Its allocator takes no context, hence this
 * variable, which has a meaning only during fdt_read().
 */
static _Thread_local uint64_t parser_allowance;

static void *parser_realloc(void *old, size_t size)
{
    if (size > parser_allowance)
        return NULL;
    parser_allowance -= size;
    return realloc(old, size);
}

static void *parser_malloc(size_t size)
{
    return parser_realloc(NULL, size);
}

static void refuse(struct parse *parse, const char *why)
{
    if (!parse->refusal)
        parse->refusal = why;
    XML_StopParser(parse->parser, XML_FALSE);
}

struct name {
    const char *local;
    bool qualified, ours;
};

static struct name name_of(const char *expanded)
{
    const char *end = strrchr(expanded, NAMESPACE_END);
    if (!end)
        return (struct name){.local = expanded};
    size_t length = end - expanded;
    bool ours = length == strlen(FDT_OUR_NAMESPACE) && !memcmp(expanded, FDT_OUR_NAMESPACE, length);
    return (struct name){end + 1, true, ours};
}

/* A standard attribute is known by its local name, but yields to one without a namespace. */
static void gather(struct element *element, const char **pairs)
{
    for (; *pairs; pairs += 2) {
        struct name name = name_of(pairs[0]);
        for (size_t i = 0; i < FDT_ATTRIBUTES; i++) {
            const struct fdt_attribute_type *type = &fdt_attributes[i];
            if (type->ours != name.ours || strcmp(type->name, name.local) != 0)
                continue;
            if (!element->values[i] || !name.qualified)
                element->values[i] = pairs[1];
            break;
        }
    }
}

static const char *read_instance(struct parse *parse, struct name name, const char **pairs)
{
    if (strcmp(name.local, "FDT-Instance") != 0)
        return "its root element is not FDT-Instance";
    struct element element = {0};
    gather(&element, pairs);
    for (size_t i = 0; i < FDT_ATTRIBUTES; i++) {
        if (!fdt_attributes[i].inherited || !element.values[i])
            continue;
        parse->inherited[i] = strdup(element.values[i]);
        if (!parse->inherited[i])
            return no_memory;
    }
    return element_to_instance(&element, parse->fdt) ? element.fault : no_memory;
}

static const char *add_entry(struct parse *parse, struct element *element, enum entry_kind kind)
{
    struct fdt *fdt = parse->fdt;
    if (fdt->count == parse->limits->max_entries)
        return "it has more entries than max-objects";
    if (fdt->count == parse->room) {
        parse->room = min64(2 * parse->room + 4, parse->limits->max_entries);
        struct entry *grown = reallocarray(fdt->entries, parse->room, sizeof *grown);
        if (!grown)
            return no_memory;
        fdt->entries = grown;
    }
    for (size_t i = 0; i < FDT_ATTRIBUTES; i++)
        if (!element->values[i])
            element->values[i] = parse->inherited[i];

    struct entry *entry = &fdt->entries[fdt->count++];
    *entry = (struct entry){.kind = kind};
    return element_to_entry(element, entry, &parse->limits->path) ? NULL : no_memory;
}

static const char *add_sent(struct parse *parse, struct element *element)
{
    struct fdt *fdt = parse->fdt;
    if (fdt->sent_count == MAX_SENT_ROWS)
        return "its list of what was sent is too long";
    if (fdt->sent_count == parse->sent_room) {
        parse->sent_room = 2 * parse->sent_room + 4;
        struct sent_object *grown = reallocarray(fdt->sent, parse->sent_room, sizeof *grown);
        if (!grown)
            return no_memory;
        fdt->sent = grown;
    }
    uint64_t next_toi = fdt->sent_count ? fdt->sent[fdt->sent_count - 1].tois.end : 0;
    struct sent_object *row = &fdt->sent[fdt->sent_count++];
    return element_to_sent(element, row, next_toi, &parse->limits->path) ? element->fault
                                                                         : no_memory;
}

static const char *read_child(struct parse *parse, struct name name, const char **pairs)
{
    struct element element = {0};
    gather(&element, pairs);
    if (!name.ours)
        return strcmp(name.local, "File") == 0 ? add_entry(parse, &element, ENTRY_FILE) : NULL;

    if (strcmp(name.local, FDT_SENT_ELEMENT) == 0)
        return add_sent(parse, &element);
    parse->has_our_elements = true;
    for (enum entry_kind kind = ENTRY_FILE; fdt_element_name(kind); kind++)
        if (strcmp(name.local, fdt_element_name(kind)) == 0)
            return add_entry(parse, &element, kind);
    element.fault = "it is of a kind that needs a newer freshet";
    return element.values[FDT_TOI] ? add_entry(parse, &element, ENTRY_FILE) : NULL;
}

static void on_start(void *context, const char *name, const char **pairs)
{
    struct parse *parse = context;
    const char *refusal = NULL;
    if (++parse->depth > parse->limits->max_depth)
        refusal = "its XML is nested deeper than max-fdt-depth";
    else if (parse->depth == 1)
        refusal = read_instance(parse, name_of(name), pairs);
    else if (parse->depth == 2)
        refusal = read_child(parse, name_of(name), pairs);
    if (refusal)
        refuse(parse, refusal);
}

static void on_end(void *context, const char *name)
{
    (void)name;
    ((struct parse *)context)->depth--;
}

/* Without a DOCTYPE there are no entities to expand. */
static void on_doctype(void *context, const char *name, const char *system, const char *public,
                       int has_subset)
{
    (void)name, (void)system, (void)public, (void)has_subset;
    refuse(context, "its XML has a DOCTYPE");
}

static void on_namespace(void *context, const char *prefix, const char *uri)
{
    (void)prefix;
    if (uri && strlen(uri) > MAX_NAMESPACE_LENGTH)
        refuse(context, "its XML has a namespace longer than 256 bytes");
}

static void run_parser(struct parse *parse, struct span xml)
{
    XML_SetUserData(parse->parser, parse);
    XML_SetElementHandler(parse->parser, on_start, on_end);
    XML_SetStartDoctypeDeclHandler(parse->parser, on_doctype);
    XML_SetStartNamespaceDeclHandler(parse->parser, on_namespace);
    if (XML_Parse(parse->parser, (const char *)xml.data, (int)xml.size, XML_TRUE) == XML_STATUS_OK)
        return;
    refuse(parse, XML_GetErrorCode(parse->parser) == XML_ERROR_NO_MEMORY
                      ? "its XML takes too much memory to read"
                      : "its XML is not well-formed");
}

static int compare_tois(const void *a, const void *b)
{
    uint64_t first = ((const struct entry *)a)->toi;
    uint64_t second = ((const struct entry *)b)->toi;
    return (first > second) - (first < second);
}

const char *fdt_read(struct fdt *fdt, struct span xml, const struct fdt_limits *limits)
{
    static const XML_Memory_Handling_Suite memory = {parser_malloc, parser_realloc, free};
    *fdt = (struct fdt){0};
    if (xml.size > INT_MAX)
        return "its XML is longer than 2 GiB";

    parser_allowance = 2 * (uint64_t)xml.size + PARSER_SPARE_MEMORY;
    struct parse parse = {.fdt = fdt, .limits = limits};
    parse.parser = XML_ParserCreate_MM(NULL, &memory, (const char[]){NAMESPACE_END, '\0'});
    if (!parse.parser)
        return no_memory;
    run_parser(&parse, xml);
    XML_ParserFree(parse.parser);
    for (size_t i = 0; i < FDT_ATTRIBUTES; i++)
        free(parse.inherited[i]);

    /* Our elements had to come after every File. */
    if (parse.has_our_elements && fdt->count)
        qsort(fdt->entries, fdt->count, sizeof *fdt->entries, compare_tois);
    return parse.refusal;
}

void fdt_clear(struct fdt *fdt)
{
    for (size_t i = 0; i < fdt->count; i++)
        entry_clear(&fdt->entries[i]);
    free(fdt->entries);
    for (size_t i = 0; i < fdt->sent_count; i++)
        free(fdt->sent[i].path);
    free(fdt->sent);
    free(fdt->matrix);
    *fdt = (struct fdt){0};
}
