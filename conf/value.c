#include "conf/value.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "codec/freshet.h"
#include "conf/pattern.h"
#include "conf/text.h"

bool value_parse(const struct setting *setting, struct settings *settings, const char *text,
                 char why[REASON_SIZE])
{
    void *field = (char *)settings + setting->offset;
    if (!setting->type->list)
        setting->type->clear(setting, field);
    if (setting->type->verbatim)
        return setting->type->parse(setting, field, text, why);

    text = text_skip_blanks(text);
    char *trimmed = strndup(text, text_trimmed_size(text, strlen(text)));
    bool parsed = trimmed ? setting->type->parse(setting, field, trimmed, why)
                          : text_refuse(why, "out of memory");
    free(trimmed);
    return parsed;
}

const char *value_spell(const struct setting *setting, const struct settings *settings,
                        size_t index, char buffer[SPELLING_SIZE])
{
    if (index > 0 && !setting->type->list)
        return NULL;
    return setting->type->spell(setting, (const char *)settings + setting->offset, index, buffer);
}

void value_clear(const struct setting *setting, struct settings *settings)
{
    setting->type->clear(setting, (char *)settings + setting->offset);
}

/* Switches, strings and lists of strings */

static bool parse_switch(const struct setting *setting, void *field, const char *text,
                         char why[REASON_SIZE])
{
    (void)setting;
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *(bool *)field = i % 2;
            return true;
        }
    }
    return text_refuse(why, "must be true or false");
}

static const char *spell_switch(const struct setting *setting, const void *field, size_t index,
                                char buffer[SPELLING_SIZE])
{
    (void)setting, (void)index;
    snprintf(buffer, SPELLING_SIZE, "%s", *(const bool *)field ? "true" : "false");
    return buffer;
}

static void clear_switch(const struct setting *setting, void *field)
{
    (void)setting;
    *(bool *)field = false;
}

static bool store_string(void *field, const char *text, char why[REASON_SIZE])
{
    char **string = field;
    *string = strdup(text);
    return *string || text_refuse(why, "out of memory");
}

static const char *
spell_string(const struct setting *setting, const void *field, size_t index,
             char buffer[SPELLING_SIZE]) // NOLINT(readability-non-const-parameter)
{
    (void)setting, (void)index, (void)buffer;
    return *(char *const *)field;
}

static void clear_string(const struct setting *setting, void *field)
{
    (void)setting;
    char **string = field;
    free(*string);
    *string = NULL;
}

static bool parse_string(const struct setting *setting, void *field, const char *text,
                         char why[REASON_SIZE])
{
    if (!*text)
        return text_refuse(why, "is empty");
    if (setting->max > 0 && strlen(text) > setting->max)
        return text_refuse(why, "is longer than %d bytes", (int)setting->max);
    return store_string(field, text, why);
}

static bool parse_instance(const struct setting *setting, void *field, const char *text,
                           char why[REASON_SIZE])
{
    if (text[strspn(text, INSTANCE_CHARACTERS)])
        return text_refuse(why, "may hold only letters, digits, and the characters - _ and .");
    return parse_string(setting, field, text, why);
}

static bool parse_url(const struct setting *setting, void *field, const char *text,
                      char why[REASON_SIZE])
{
    if (strncasecmp(text, "http://", 7) != 0 && strncasecmp(text, "https://", 8) != 0)
        return text_refuse(why, "must start with http:// or https://");
    if (strcspn(strchr(text, '/') + 2, "/?#") == 0)
        return text_refuse(why, "names no server");
    return parse_string(setting, field, text, why);
}

static bool add_string(struct string_list *list, const char *text, size_t size,
                       char why[REASON_SIZE])
{
    char **items = reallocarray(list->items, list->count + 1, sizeof *items);
    if (!items)
        return text_refuse(why, "out of memory");
    list->items = items;
    items[list->count] = strndup(text, size);
    if (!items[list->count])
        return text_refuse(why, "out of memory");
    list->count++;
    return true;
}

static bool parse_strings(const struct setting *setting, void *field, const char *text,
                          char why[REASON_SIZE])
{
    (void)setting;
    return *text ? add_string(field, text, strlen(text), why) : text_refuse(why, "is empty");
}

static bool parse_patterns(const struct setting *setting, void *field, const char *text,
                           char why[REASON_SIZE])
{
    const char *fault = pattern_fault(text);
    return fault ? text_refuse(why, "%s", fault) : parse_strings(setting, field, text, why);
}

/* A program's arguments may be empty, but not its name. */
static bool parse_command(const struct setting *setting, void *field, const char *text,
                          char why[REASON_SIZE])
{
    struct string_list *words = field;
    return words->count > 0 ? add_string(words, text, strlen(text), why)
                            : parse_strings(setting, words, text, why);
}

static const char *spell_strings(const struct setting *setting, const void *field, size_t index,
                                 char buffer[SPELLING_SIZE])
{
    const struct string_list *list = field;
    return index < list->count ? spell_string(setting, &list->items[index], 0, buffer) : NULL;
}

static void clear_strings(const struct setting *setting, void *field)
{
    (void)setting;
    struct string_list *list = field;
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (struct string_list){0};
}

/* Takes in bad numbers too, so that nobody waits for a receiver named "-1" or "2.5". */
static bool looks_like_number(const char *text, size_t size)
{
    return strspn(text, "0123456789+-.L") >= size && strcspn(text, "0123456789") < size &&
           memchr(text, '.', size) == memrchr(text, '.', size);
}

static bool expect_name(struct expectation *expect, const char *name, size_t size,
                        char why[REASON_SIZE])
{
    if (size == 0 || size > NAME_LENGTH)
        return text_refuse(why, "needs names of 1 to %d bytes", NAME_LENGTH);
    if (looks_like_number(name, size) || expect->count > expect->names.count)
        return text_refuse(why, "must be either one number or names");
    expect->count++;
    return add_string(&expect->names, name, size, why);
}

static bool parse_expectation(const struct setting *setting, void *field, const char *text,
                              char why[REASON_SIZE])
{
    struct expectation *expect = field;
    if (expect->count == 0 && looks_like_number(text, strlen(text)))
        return value_count.parse(setting, &expect->count, text, why);
    do {
        text = text_skip_blanks(text);
        size_t size = strcspn(text, ",");
        if (!expect_name(expect, text, text_trimmed_size(text, size), why))
            return false;
        text += size;
    } while (*text++);
    return true;
}

static const char *spell_expectation(const struct setting *setting, const void *field, size_t index,
                                     char buffer[SPELLING_SIZE])
{
    const struct expectation *expect = field;
    if (expect->names.count == 0 && index == 0)
        return value_count.spell(setting, &expect->count, 0, buffer);
    return spell_strings(setting, &expect->names, index, buffer);
}

static void clear_expectation(const struct setting *setting, void *field)
{
    struct expectation *expect = field;
    clear_strings(setting, &expect->names);
    expect->count = 0;
}

#define STRING .spell = spell_string, .clear = clear_string
#define STRINGS .spell = spell_strings, .clear = clear_strings, .list = true, .verbatim = true

const struct value_type value_switch = {
    .parse = parse_switch, .spell = spell_switch, .clear = clear_switch, .unquoted = true};
const struct value_type value_string = {.parse = parse_string, STRING, .verbatim = true};
const struct value_type value_instance = {.parse = parse_instance, STRING};
const struct value_type value_url = {.parse = parse_url, STRING};
const struct value_type value_strings = {.parse = parse_strings, STRINGS};
const struct value_type value_patterns = {.parse = parse_patterns, STRINGS};
const struct value_type value_command = {.parse = parse_command, STRINGS};
const struct value_type value_expectation = {.parse = parse_expectation,
                                             .spell = spell_expectation,
                                             .clear = clear_expectation,
                                             .list = true};

/* One word out of a list */

static_assert(sizeof(enum existing_policy) == sizeof(unsigned), "enums are stored as unsigned");

static const char *choice_at(const struct setting *setting, size_t index)
{
    if (setting->type == &value_code)
        return freshet_code_name_at(index);
    return setting->choices ? setting->choices[index] : NULL;
}

void value_list_choices(const struct setting *setting, char *buffer, size_t size)
{
    for (size_t i = 0; choice_at(setting, i); i++)
        text_append(buffer, size, "%s%s", i > 0 ? ", " : "", choice_at(setting, i));
}

static bool parse_enum(const struct setting *setting, void *field, const char *text,
                       char why[REASON_SIZE])
{
    struct suggestion suggestion = {.typed = text};
    for (unsigned i = 0; choice_at(setting, i); i++) {
        if (strcasecmp(text, choice_at(setting, i)) == 0) {
            *(unsigned *)field = i;
            return true;
        }
        suggestion_offer(&suggestion, choice_at(setting, i));
    }
    if (suggestion.best)
        return text_refuse(why, "is unknown; did you mean \"%s\"?", suggestion.best);
    text_refuse(why, "must be one of ");
    value_list_choices(setting, why, REASON_SIZE);
    return false;
}

static const char *spell_enum(const struct setting *setting, const void *field, size_t index,
                              char buffer[SPELLING_SIZE])
{
    (void)index;
    snprintf(buffer, SPELLING_SIZE, "%s", choice_at(setting, *(const unsigned *)field));
    return buffer;
}

static void clear_enum(const struct setting *setting, void *field)
{
    (void)setting;
    *(unsigned *)field = 0;
}

static bool parse_choice(const struct setting *setting, void *field, const char *text,
                         char why[REASON_SIZE])
{
    unsigned index = 0;
    return parse_enum(setting, &index, text, why) &&
           store_string(field, choice_at(setting, index), why);
}

static bool parse_code(const struct setting *setting, void *field, const char *text,
                       char why[REASON_SIZE])
{
    if (strcasecmp(text, MATRIX_CODE) == 0)
        return store_string(field, MATRIX_CODE, why);
    return parse_choice(setting, field, text, why);
}

const struct value_type value_enum = {
    .parse = parse_enum, .spell = spell_enum, .clear = clear_enum};
const struct value_type value_choice = {
    .parse = parse_choice, .spell = spell_string, .clear = clear_string};
const struct value_type value_code = {
    .parse = parse_code, .spell = spell_string, .clear = clear_string};
