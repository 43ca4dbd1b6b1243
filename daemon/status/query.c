#include "daemon/status/query.h"

#include <jansson.h>
#include <pwd.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/phrase.h"
#include "daemon/status/discovery.h"
#include "daemon/status/json_report.h"

/* Root reads whatever any user's socket says. */
#define MAX_REPORT_SIZE (64 * MIB)
#define MAX_REPORT_TIME (10 * SECOND)

struct query {
    const char *instance; /* or NULL for all */
    json_t *reports;
    bool failed;
    pid_t unreachable; /* the last such process, or 0 */
};

struct reading {
    int fd;
    size_t size;
    uint64_t deadline;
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
    print_name(" (", string_at(peer, "address"));
    print_name("): ", state);
    printf(", %.1f%% loss, round trip %.1f ms", 100 * number_at(peer, "loss"),
           1000 * number_at(peer, "round_trip_seconds"));
    if (json_is_string(json_object_get(peer, "cause")))
        print_name("; ", string_at(peer, "cause"));
    if (json_is_string(json_object_get(peer, "limits_rate")))
        print_name("; limits the rate: ", string_at(peer, "limits_rate"));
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
    printf("  session %.0f", number_at(session, "session"));
    print_name(" from ", string_at(session, "source"));
    printf("%s: %s, %.0f lost, last heard %s ago\n",
           is_true_at(session, "accepted") ? "" : " (not accepted)",
           phrase_count(count_at(session, "packets_received"), "packet").text,
           number_at(session, "packets_lost"), duration_at(session, "silent_seconds").text);
    print_each(session, "files", print_file);
}

static void print_address(const json_t *address)
{
    print_name(" ", json_is_string(address) ? json_string_value(address) : "");
}

static void print_other_user(uid_t user)
{
    if (user == geteuid())
        return;
    const struct passwd *account = getpwuid(user);
    if (account)
        print_name(", user ", account->pw_name);
    else
        printf(", user %u", user);
}

static void print_report(const json_t *report)
{
    print_name("", string_at(report, "instance"));
    print_name(": ", string_at(report, "role"));
    print_each(report, "addresses", print_address);
    printf(", process %.0f", number_at(report, "pid"));
    print_other_user((uid_t)count_at(report, "uid"));
    printf(", up %s\n", duration_at(report, "seconds").text);
    print_name("  ", string_at(report, "summary"));
    printf("\n");
    print_each(report, "receivers", print_peer);
    print_each(report, "held_back", print_held);
    if (count_at(report, "held_back_unlisted"))
        printf("  and %.0f more held back\n", number_at(report, "held_back_unlisted"));
    if (count_at(report, "exec_waiting"))
        printf("  the exec command has yet to finish with %s\n",
               phrase_count(count_at(report, "exec_waiting"), "file").text);
    print_each(report, "sessions", print_session);
}

static size_t read_some(void *buffer, size_t room, void *context)
{
    struct reading *reading = context;
    if (reading->size > MAX_REPORT_SIZE || clock_now() > reading->deadline)
        return (size_t)-1;
    ssize_t size = read(reading->fd, buffer, room);
    reading->size += size > 0 ? (size_t)size : 0;
    return (size_t)size;
}

/* Whose it is, the kernel says and not the instance. */
static void ask(void *context, int connection, const char *path, uid_t user)
{
    struct query *query = context;
    struct reading reading = {connection, .deadline = clock_now() + MAX_REPORT_TIME};
    json_t *report = json_load_callback(read_some, &reading, 0, NULL);
    io_close(&connection);
    if (json_object_set_new(report, "uid", json_integer(user)) == 0) {
        json_array_append_new(query->reports, report);
        return;
    }
    json_decref(report);
    log_file(SEVERITY_ERROR, path, "the instance does not answer");
    query->failed = true;
}

static void log_unreachable(pid_t pid)
{
    log_line(SEVERITY_WARNING,
             "process %d is running, but has no status socket: it is starting or stopping, the "
             "socket was removed, or its log says why",
             pid);
}

/* Its name is not known, so it matters only if the one that is wanted is not found. */
static void note_unreachable(void *context, pid_t pid)
{
    struct query *query = context;
    query->unreachable = pid;
    if (!query->instance)
        log_unreachable(pid);
}

static void log_none_found(const struct query *query, bool shut_out)
{
    if (query->instance && query->unreachable)
        log_unreachable(query->unreachable);
    log_line(SEVERITY_ERROR, "no instance %s%s%s%s", query->instance ? query->instance : "",
             query->instance ? " " : "", query->unreachable ? "can be asked" : "is running",
             shut_out ? " as this user; root can ask those of others" : "");
}

int query_main(const struct settings *settings)
{
    struct query query = {.instance = settings->instance, .reports = json_array()};
    bool shut_out =
        discovery_run(query.instance, &(struct discovery_visitor){&query, ask, note_unreachable});
    size_t count = json_array_size(query.reports);
    if (count == 0 && !query.failed)
        log_none_found(&query, shut_out);
    else if (shut_out && !query.instance)
        log_line(SEVERITY_INFO, "other users have instances too; root can ask those");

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
