#include "daemon/status/query.h"

#include <dirent.h>
#include <errno.h>
#include <jansson.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/log.h"
#include "daemon/phrase.h"
#include "daemon/status/json_report.h"
#include "daemon/status/server.h"

struct query {
    const char *instance; /* or NULL for all */
    json_t *reports;
    bool failed;
    bool shut_out; /* of another user's */
};

static const char *string_at(const json_t *object, const char *key)
{
    const char *string = json_string_value(json_object_get(object, key));
    return string ? string : "";
}

static bool is_true_at(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

static double number_at(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static uint64_t count_at(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static struct phrase duration_at(const json_t *object, const char *key)
{
    return phrase_duration((uint64_t)(number_at(object, key) * SECOND));
}

static void print_name(const char *indent, const char *raw)
{
    char escaped[1024];
    phrase_escape(escaped, sizeof escaped, raw);
    printf("%s%s", indent, escaped);
}

static void print_peer(const json_t *peer)
{
    print_name("  ", string_at(peer, "name"));
    if (!string_at(peer, "address")[0]) {
        printf(": never heard from\n");
        return;
    }
    const char *state = string_at(peer, "state");
    if (is_true_at(peer, "up_to_date") && strcmp(state, view_peer_state(PEER_RECEIVING)) == 0)
        state = "up to date";
    printf(" (%s): %s, %.1f%% loss, round trip %.1f ms", string_at(peer, "address"), state,
           100 * number_at(peer, "loss"), 1000 * number_at(peer, "round_trip_seconds"));
    if (json_is_string(json_object_get(peer, "cause")))
        print_name("; ", string_at(peer, "cause"));
    printf("\n");
}

static void print_file(const json_t *file)
{
    uint64_t bytes = count_at(file, "bytes");
    print_name("    ", string_at(file, "path"));
    printf(": %d%% of %s", (int)(100 * number_at(file, "bytes_done") / (double)max64(bytes, 1)),
           phrase_size(bytes).text);
    if (json_is_number(json_object_get(file, "seconds_left")))
        printf(", %s, %s left", phrase_rate(count_at(file, "bits_per_second")).text,
               duration_at(file, "seconds_left").text);
    printf("\n");
}

static void print_held(const json_t *file)
{
    print_name("  ", string_at(file, "path"));
    print_name(" is held back: ", string_at(file, "cause"));
    printf("\n");
}

static void print_each(const json_t *object, const char *key, void (*print)(const json_t *item))
{
    const json_t *list = json_object_get(object, key);
    for (size_t i = 0; i < json_array_size(list); i++)
        print(json_array_get(list, i));
}

static void print_session(const json_t *session)
{
    printf("  session %.0f from %s%s: %s, %.0f lost, last heard %s ago\n",
           number_at(session, "session"), string_at(session, "source"),
           is_true_at(session, "accepted") ? "" : " (not accepted)",
           phrase_count(count_at(session, "packets_received"), "packet").text,
           number_at(session, "packets_lost"), duration_at(session, "silent_seconds").text);
    print_each(session, "files", print_file);
}

static void print_address(const json_t *address)
{
    print_name(" ", json_is_string(address) ? json_string_value(address) : "");
}

static void print_report(const json_t *report)
{
    printf("%s: %s", string_at(report, "instance"), string_at(report, "role"));
    print_each(report, "addresses", print_address);
    printf(", process %.0f, up %s\n", number_at(report, "pid"),
           duration_at(report, "seconds").text);
    print_name("  ", string_at(report, "summary"));
    printf("\n");
    print_each(report, "receivers", print_peer);
    print_each(report, "held_back", print_held);
    if (count_at(report, "held_back_unlisted"))
        printf("  and %.0f more held back\n", number_at(report, "held_back_unlisted"));
    print_each(report, "sessions", print_session);
}

static json_t *read_report(int fd)
{
    FILE *stream = fdopen(fd, "r");
    if (!stream) {
        close(fd);
        return NULL;
    }
    json_t *report = json_loadf(stream, 0, NULL);
    fclose(stream);
    return report;
}

static void ask(struct query *query, const char *path)
{
    int fd = server_connect(path);
    query->shut_out |= fd < 0 && errno == EACCES;
    if (fd < 0 && (errno == ECONNREFUSED || errno == ENOENT || errno == EACCES))
        return;
    json_t *report = fd < 0 ? NULL : read_report(fd);
    if (report) {
        json_array_append_new(query->reports, report);
        return;
    }
    log_file(SEVERITY_ERROR, path, "the instance does not answer");
    query->failed = true;
}

static bool is_wanted(const struct query *query, const char *name)
{
    const char *suffix = strrchr(name, '.');
    if (!suffix || strcmp(suffix, SERVER_SUFFIX) != 0)
        return false;
    size_t length = suffix - name;
    return !query->instance ||
           (strlen(query->instance) == length && memcmp(query->instance, name, length) == 0);
}

static void search(struct query *query, const char *directory, int depth)
{
    struct dirent **entries;
    int count = scandir(directory, &entries, NULL, alphasort);
    query->shut_out |= count < 0 && errno == EACCES;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        char path[SERVER_PATH_SIZE];
        struct stat status;
        if (snprintf(path, sizeof path, "%s/%s", directory, name) < SERVER_PATH_SIZE &&
            lstat(path, &status) == 0) {
            if (S_ISSOCK(status.st_mode) && is_wanted(query, name))
                ask(query, path);
            else if (S_ISDIR(status.st_mode) && depth > 0 && name[0] != '.')
                search(query, path, depth - 1);
        }
        free(entries[i]);
    }
    if (count >= 0)
        free(entries);
}

/* Each service has a directory of its own below the system's. */
static void search_everywhere(struct query *query)
{
    char own[SERVER_PATH_SIZE];
    if (server_directory(own) && strcmp(own, SERVER_SYSTEM_DIRECTORY) != 0 &&
        strncmp(own, SERVER_SYSTEM_DIRECTORY "/", strlen(SERVER_SYSTEM_DIRECTORY "/")) != 0)
        search(query, own, 0);
    search(query, SERVER_SYSTEM_DIRECTORY, 1);
}

int query_main(const struct settings *settings)
{
    struct query query = {.instance = settings->instance, .reports = json_array()};
    search_everywhere(&query);
    size_t count = json_array_size(query.reports);
    if (count == 0 && !query.failed)
        log_line(SEVERITY_ERROR, "no instance %s%sis running%s",
                 query.instance ? query.instance : "", query.instance ? " " : "",
                 query.shut_out ? " as this user; root can ask those of others" : "");

    if (settings->json) {
        json_dumpf(query.reports, stdout, JSON_REPORT_STYLE);
        printf("\n");
    } else {
        for (size_t i = 0; i < count; i++)
            print_report(json_array_get(query.reports, i));
    }
    json_decref(query.reports);
    return count > 0 && !query.failed ? EXIT_SUCCESS : EXIT_FAILURE;
}
