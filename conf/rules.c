/* What the table cannot say in one row: defaults that follow other settings, and conflicts. */
#include <string.h>
#include <sys/param.h>

#include "conf/load.h"

static int origin_of(const struct load *load, const char *name)
{
    const struct setting *setting = table_find(load->settings->command, name);
    return setting ? load->origins[table_index(setting)] : FROM_NOWHERE;
}

/* Blames the later of two settings in the file, if either is there. */
static bool conflict(struct load *load, const char *a, const char *b, const char *message)
{
    return load_fail(load, MAX(origin_of(load, a), origin_of(load, b)), "%s", message);
}

static bool missing(struct load *load, const char *what, const char *example)
{
    const struct command_row *command = &table_commands[load->settings->command];
    if (load->settings->config)
        return load_fail(load, FROM_FILE, "%s; add a line like %s", what, example);
    return load_fail(load, FROM_FLAG, "%s: freshet %s %s", what, command->name, command->arguments);
}

static bool set_default(struct load *load, const char *name, const char *text)
{
    const struct setting *setting = table_find(load->settings->command, name);
    return origin_of(load, name) != FROM_NOWHERE ||
           load_item(load, load->settings, setting, text, FROM_NOWHERE);
}

/* Any file will do as a configuration, so its name is made to fit. */
static bool name_instance(struct load *load)
{
    const char *base = basename(load->settings->config);
    const char *extension = strrchr(base, '.');
    size_t size = extension && extension > base ? (size_t)(extension - base) : strlen(base);
    char name[NAME_LENGTH + 1];
    snprintf(name, sizeof name, "%.*s", (int)size, base);
    for (char *at = name; *(at += strspn(at, INSTANCE_CHARACTERS));)
        *at = '_';
    return set_default(load, "instance", name);
}

/* Receivers that are expected ask for what they lack, and need no repair unasked. */
bool load_default_loss(struct load *load)
{
    struct settings *settings = load->settings;
    const struct setting *loss = table_find(settings->command, "loss");
    return !loss || settings->loss_given ||
           load_item(load, settings, loss, settings->expect.count ? "0%" : loss->initial,
                     FROM_NOWHERE);
}

bool load_defaults(struct load *load)
{
    struct settings *settings = load->settings;
    for (const struct setting *row = NULL; (row = table_next(settings->command, row));) {
        if (row->given_offset)
            *((bool *)settings + row->given_offset) = origin_of(load, row->name) != FROM_NOWHERE;
        if (row->initial && !set_default(load, row->name, row->initial))
            return false;
    }
    if (origin_of(load, "min-rate") == FROM_NOWHERE)
        settings->min_rate = MIN(settings->min_rate, settings->max_rate);
    settings->loss_given = origin_of(load, "loss") != FROM_NOWHERE;
    return load_default_loss(load) &&
           (!settings->matrix || set_default(load, "code", MATRIX_CODE)) &&
           (!settings->config || name_instance(load));
}

static bool check_code(struct load *load)
{
    const struct settings *settings = load->settings;
    bool named = strcmp(settings->code, MATRIX_CODE) == 0;
    if (named && !settings->matrix)
        return conflict(load, "code", "matrix", "the code \"matrix\" needs a file: set matrix");
    if (!named && settings->matrix)
        return conflict(load, "code", "matrix", "matrix is a code of its own; leave code out");
    return true;
}

static bool check_stream(struct load *load)
{
    const struct settings *settings = load->settings;
    const struct {
        const char *name;
        bool set;
    } needs_files[] = {
        {"watch", settings->watch},
        {"exclude", settings->exclude.count > 0},
        {"priority", settings->priority.count > 0},
        {"rounds", settings->rounds != 1},
        {"bundle", settings->bundle},
        {"gzip", settings->gzip},
        {"remove-sent", settings->remove_sent},
        {"move-sent", settings->move_sent != NULL},
    };
    if (settings->paths.count > 1)
        return conflict(load, "paths", "paths", "standard input (-) must be the only path");
    for (size_t i = 0; i < COUNT_OF(needs_files); i++)
        if (needs_files[i].set)
            return load_fail(load, origin_of(load, needs_files[i].name),
                             "%s works on files, not on standard input (-)", needs_files[i].name);
    return true;
}

static bool check_sender(struct load *load)
{
    const struct settings *settings = load->settings;
    if (settings->addresses.count == 0)
        return missing(load, "no address to send to", "address = \"239.255.1.1:3400\";");
    if (endpoint_is_wildcard(&settings->addresses.items[0]))
        return conflict(load, "address", "address", "address must name a group or a host");
    if (settings->paths.count == 0)
        return missing(load, "nothing to send", "paths = [\"/srv/files\"];");
    if (settings->min_rate > settings->max_rate)
        return conflict(load, "min-rate", "max-rate", "min-rate is above max-rate");
    if (settings->remove_sent && settings->move_sent)
        return conflict(load, "remove-sent", "move-sent", "set remove-sent or move-sent, not both");
    if (settings_removes_sent(settings) && settings->rounds == ROUNDS_FOREVER)
        return conflict(load, "rounds", settings->move_sent ? "move-sent" : "remove-sent",
                        "with rounds forever no file is ever done, so remove-sent and move-sent "
                        "cannot act");
    for (size_t i = 0; i < settings->paths.count; i++)
        if (strcmp(settings->paths.items[i], "-") == 0 && !check_stream(load))
            return false;
    return check_code(load);
}

static bool check_receiver(struct load *load)
{
    const struct settings *settings = load->settings;
    if (settings->addresses.count == 0 && !settings->pcap)
        return missing(load, "no address to listen on", "address = \"239.255.1.1:3400\";");
    if (!settings->directory)
        return missing(load, "no directory to receive into", "directory = \"/srv/files\";");
    sa_family_t family = settings->source.any.sa_family;
    for (size_t i = 0; i < settings->addresses.count; i++)
        if (family != AF_UNSPEC && family != settings->addresses.items[i].any.sa_family)
            return conflict(load, "source", "address",
                            "source and address must both be IPv4 or both be IPv6");
    bool stream = strcmp(settings->directory, "-") == 0;
    if (stream && settings->exec.count > 0)
        return conflict(load, "exec", "directory",
                        "exec works on files, not on standard output (-)");
    return true;
}

bool load_check(struct load *load)
{
    switch (load->settings->command) {
    case COMMAND_SEND:
        return check_sender(load);
    case COMMAND_RECEIVE:
        return check_receiver(load);
    case COMMAND_KEYGEN:
        return load->settings->key_file || missing(load, "needs the kind of key and a file", "");
    case COMMAND_SIMULATE:
        return check_code(load);
    case COMMAND_STATUS:
        break;
    }
    return true;
}
