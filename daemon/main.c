#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "daemon/code_choice.h"
#include "daemon/keys.h"
#include "daemon/log.h"
#include "daemon/receive.h"
#include "daemon/send.h"
#include "daemon/simulate.h"
#include "daemon/status/query.h"
#include "daemon/supply/supply.h"

static bool has_features(const struct settings *settings)
{
    const struct {
        bool wanted;
        bool built;
        const char *what;
        const char *feature;
    } needs[] = {
        {settings->pcap != NULL, HAVE_PCAP, "--pcap", "pcap"},
        {settings->repair_url != NULL, HAVE_HTTP, "--repair-url", "http"},
        {settings->bundle, HAVE_BUNDLES, "--bundle", "bundles"},
        {settings->command == COMMAND_STATUS, HAVE_JSON, "status", "json"},
        {settings->json, HAVE_JSON, "--json", "json"},
    };
    for (size_t i = 0; i < sizeof needs / sizeof *needs; i++) {
        if (needs[i].wanted && !needs[i].built) {
            log_line(SEVERITY_ERROR, "%s was left out of this build; it needs -D%s=enabled",
                     needs[i].what, needs[i].feature);
            return false;
        }
    }
    return true;
}

static void do_nothing(int signal)
{
    (void)signal;
}

static void prepare_process(void)
{
    /* A file that took the place of a closed standard stream would get the log. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0)
            open("/dev/null", O_RDONLY);

    /* These become errors of write(). Unlike SIG_IGN, a handler is not passed on to hooks. */
    struct sigaction action = {.sa_handler = do_nothing, .sa_flags = SA_RESTART};
    sigaction(SIGPIPE, &action, NULL);
    sigaction(SIGXFSZ, &action, NULL);

    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

/* --check goes as far as reading the files that the settings name. */
static int send_or_receive(const struct invocation *invocation)
{
    const struct settings *settings = invocation->settings;
    bool sends = settings->command == COMMAND_SEND;
    struct keys keys;
    struct code_choice choice = {0};
    int status = EXIT_SUCCESS;
    if (!keys_load(&keys, settings) ||
        (sends && (!code_choice_open(&choice, settings) || !supply_check(settings))))
        status = EXIT_USAGE;
    else if (settings->check)
        settings_print(settings, stdout);
    else if (sends ? !send_run(invocation, &keys, &choice) : !receive_run(invocation, &keys))
        status = EXIT_FAILURE;
    code_choice_close(&choice);
    keys_free(&keys);
    return status;
}

static int run_command(const struct invocation *invocation)
{
    const struct settings *settings = invocation->settings;
    if (!has_features(settings))
        return EXIT_USAGE;
    switch (settings->command) {
    case COMMAND_STATUS:
        return HAVE_JSON ? query_main(settings) : EXIT_USAGE;
    case COMMAND_KEYGEN:
        return keygen_main(settings);
    case COMMAND_SIMULATE:
        return simulate_main(settings);
    default:
        prepare_process();
        return send_or_receive(invocation);
    }
}

int main(int argc, char *argv[])
{
    log_configure(false, 0);

    struct settings settings;
    char error[SETTINGS_ERROR_SIZE];
    int status = EXIT_SUCCESS;
    enum settings_result result = settings_load(&settings, argc, argv, stdout, error);
    if (result == SETTINGS_READY) {
        status = run_command(&(struct invocation){argc, argv, &settings});
    } else if (result == SETTINGS_INVALID) {
        log_line(SEVERITY_ERROR, "%s", error);
        status = EXIT_USAGE;
    }
    settings_free(&settings);

    if (fflush(stdout) != 0 || ferror(stdout)) {
        log_line(SEVERITY_ERROR, "cannot write to standard output: %s", strerror(errno));
        status = status == EXIT_SUCCESS ? EXIT_FAILURE : status;
    }
    log_close();
    return status;
}
