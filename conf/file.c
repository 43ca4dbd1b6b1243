/* The configuration file: its bytes become text, then tidy libconfig, then settings. */
#include <errno.h>
#include <libconfig.h>
#include <stdlib.h>
#include <string.h>

#include "conf/load.h"
#include "conf/tidy.h"

enum {
    LARGEST_FILE = 1 << 20
};

static bool read_items(struct load *load, struct settings *settings, const struct setting *setting,
                       const config_setting_t *entry, int line)
{
    if (!config_setting_is_aggregate(entry))
        return load_item(load, settings, setting, config_setting_get_string(entry), line);

    int count = config_setting_length(entry);
    if (count != 1 && !setting->type->list)
        return load_fail(load, line, "%s takes one value, not a list", setting->name);
    for (int i = 0; i < count; i++)
        if (!load_item(load, settings, setting, config_setting_get_string_elem(entry, i), line))
            return false;
    return true;
}

static bool read_entry(struct load *load, const config_setting_t *entry)
{
    int line = (int)config_setting_source_line(entry);
    const struct setting *setting = load_find(load, config_setting_name(entry), line);
    if (!setting)
        return false;
    if (setting->offset == offsetof(struct settings, config))
        return load_fail(load, line, "one file cannot name another; keep the settings in one");

    int *origin = &load->origins[table_index(setting)];
    if (*origin != FROM_FLAG) {
        *origin = line;
        return read_items(load, load->settings, setting, entry, line);
    }
    /* The flag wins, but a fault in the file must not lie in wait for the day it is left out. */
    struct settings overridden = {0};
    bool valid = read_items(load, &overridden, setting, entry, line);
    value_clear(setting, &overridden);
    return valid;
}

static bool read_tidy_text(struct load *load, const char *text)
{
    config_t config;
    config_init(&config);
    bool valid = config_read_string(&config, text) ||
                 load_fail(load, config_error_line(&config), "%s", config_error_text(&config));
    const config_setting_t *root = config_root_setting(&config);
    for (int i = 0; valid && i < config_setting_length(root); i++)
        valid = read_entry(load, config_setting_get_elem(root, i));
    config_destroy(&config);
    return valid;
}

static bool read_text(struct load *load, const char *text)
{
    char *tidy = NULL;
    size_t size;
    FILE *out = open_memstream(&tidy, &size);
    if (!out)
        return load_fail(load, FROM_FILE, "out of memory");

    int line;
    char why[REASON_SIZE];
    bool valid = tidy_config(text, out, &line, why) || load_fail(load, line, "%s", why);
    bool lost = ferror(out);
    if (fclose(out) != 0 || lost)
        valid = load_fail(load, FROM_FILE, "out of memory");
    valid = valid && read_tidy_text(load, tidy);
    free(tidy);
    return valid;
}

bool load_file_bytes(struct load *load, const char *bytes, size_t size)
{
    if (size > LARGEST_FILE)
        return load_fail(load, FROM_FILE, "is over 1 MiB, too large for a configuration file");
    char why[REASON_SIZE];
    char *text = text_decode(bytes, size, why);
    bool valid = text ? read_text(load, text) : load_fail(load, FROM_FILE, "%s", why);
    free(text);
    return valid;
}

bool load_file(struct load *load)
{
    FILE *file = fopen(load->settings->config, "re");
    if (!file)
        return load_fail(load, FROM_FILE, "%s", strerror(errno));
    char *bytes = malloc(LARGEST_FILE + 1);
    size_t size = bytes ? fread(bytes, 1, LARGEST_FILE + 1, file) : 0;
    bool valid = bytes && !ferror(file) ? load_file_bytes(load, bytes, size)
                                        : load_fail(load, FROM_FILE, "%s", strerror(errno));
    free(bytes);
    fclose(file);
    return valid;
}
