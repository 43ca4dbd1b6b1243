#include "proto/fdt.h"

#include <expat.h>
#include <limits.h>
#include <stdlib.h>

#include "proto/base.h"
#include "proto/fdt_element.h"

enum {
    NAMESPACE_END = '\n', /* Expat puts it between a name's namespace and its local part */
    MAX_NAMESPACE_LENGTH = 256,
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

static const char *read_child(struct parse *parse, struct name name, const char **pairs)
{
    struct element element = {0};
    gather(&element, pairs);
    if (!name.ours)
        return strcmp(name.local, "File") == 0 ? add_entry(parse, &element, ENTRY_FILE) : NULL;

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
    free(fdt->matrix);
    *fdt = (struct fdt){0};
}
