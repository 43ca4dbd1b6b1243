#include "conf/value.h"

#include <stdlib.h>
#include <string.h>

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
