/* Settings that take one word out of a list. */
#include <assert.h>
#include <string.h>
#include <strings.h>

#include "codec/freshet.h"
#include "conf/suggest.h"
#include "conf/value.h"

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
           string_store(field, choice_at(setting, index), why);
}

static bool parse_code(const struct setting *setting, void *field, const char *text,
                       char why[REASON_SIZE])
{
    if (strcasecmp(text, MATRIX_CODE) == 0)
        return string_store(field, MATRIX_CODE, why);
    return parse_choice(setting, field, text, why);
}

const struct value_type value_enum = {
    .parse = parse_enum, .spell = spell_enum, .clear = clear_enum};
const struct value_type value_choice = {
    .parse = parse_choice, .spell = string_spell, .clear = string_clear};
const struct value_type value_code = {
    .parse = parse_code, .spell = string_spell, .clear = string_clear};
