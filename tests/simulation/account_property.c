/* Random trees, options, refusals, restarts and cuts; and what must hold of the account in all. */
#include "tests/simulation/sample_tree.h"
#include "tests/simulation/scenario.h"

struct trial {
    struct world *world;
    struct sample_tree *tree;
    uint64_t random;
    double losses[SAMPLE_HOSTS];

    uint64_t skipped;
    uint64_t unreadable;
    bool has_withdrawn;
    bool has_ended;
    bool disturbed; /* by a cut, a restart or a stop */
    bool restarted[SAMPLE_HOSTS];
};

static uint64_t below(struct trial *trial, uint64_t limit)
{
    return random_next(&trial->random) % limit;
}

static void choose_options(struct trial *trial)
{
    static char *const names[] = {(char *)"a", (char *)"b", (char *)"c", (char *)"d"};
    struct sender_config *config = &trial->tree->station->config;
    size_t hosts = 1 + below(trial, SAMPLE_HOSTS);
    config->timeout = 8 * SECOND;
    config->watches = below(trial, 2);
    config->removes = below(trial, 2);
    config->rounds = below(trial, 5) ? 1 : 2;
    config->linger = config->removes ? SECOND / 2 : config->watches ? config->timeout : NEVER;
    if (below(trial, 4))
        station_expect(trial->tree->station, 1 + below(trial, hosts));
    if (config->expect_count && below(trial, 2))
        config->expect_names = names;

    for (size_t i = 0; i < hosts; i++) {
        trial->losses[i] = below(trial, 2) ? 0 : 0.03;
        struct audient *host = sample_tree_add_host(trial->tree, trial->losses[i]);
        host->config.timeout = config->timeout;
        host->config.once = !config->watches && below(trial, 2);
        host->config.silent = i >= config->expect_count && !below(trial, 3);
    }
}

static void choose_trouble(struct trial *trial, struct sample_copy *copy, uint64_t rarity)
{
    static const struct sample_copy troubles[] = {
        {.outcome = OUTCOME_REFUSED, .cause = CAUSE_NAME_TAKEN},
        {.outcome = OUTCOME_KEPT, .cause = CAUSE_EXISTING},
        {.failures = 1},
        {.failures = FAILS_FOR_EVER},
        {.on_disk = true},
    };
    if (!below(trial, rarity))
        *copy = troubles[below(trial, sizeof troubles / sizeof *troubles)];
}

static void offer_some(struct trial *trial, uint64_t rarity)
{
    struct sample_tree *tree = trial->tree;
    size_t first = tree->count;
    for (uint64_t left = 1 + below(trial, 30); left > 0; left--) {
        uint64_t dice = below(trial, 100);
        if (dice < 10)
            sample_tree_offer(tree, ENTRY_BUNDLE, 20000, 2 + below(trial, 40));
        else if (dice < 20)
            sample_tree_offer(tree, ENTRY_DIRECTORY, 0, 0);
        else
            sample_tree_offer(tree, ENTRY_FILE, below(trial, dice < 95 ? 5000 : MIB), 0);
    }
    for (size_t i = first; i < tree->count; i++)
        for (size_t host = 0; host < tree->host_count && !tree->files[i].members; host++)
            choose_trouble(trial, &tree->files[i].copies[host], rarity);
}

static void disturb_files(struct trial *trial)
{
    struct sender *sender = trial->tree->station->sender;
    const struct sample_file *file = &trial->tree->files[below(trial, trial->tree->count)];
    uint64_t dice = below(trial, 24);
    if (dice == 0 && file->toi)
        sender_withdraw(sender, file->toi, CAUSE_CHANGED);
    else if (dice == 1)
        sender_skip(sender, "socket", CAUSE_UNSUPPORTED);
    else if (dice == 2)
        sender_skip(sender, "secret", CAUSE_UNREADABLE);
    trial->has_withdrawn |= dice == 0;
    trial->skipped += dice == 1 || dice == 2;
    trial->unreadable += dice == 2;
}

static void disturb_hosts(struct trial *trial)
{
    size_t index = below(trial, trial->tree->host_count);
    struct audient *host = trial->tree->hosts[index];
    uint64_t dice = below(trial, 8);
    if (dice == 0)
        host->loss = 1;
    else if (dice == 1)
        host->feedback_loss = 1;
    else if (dice <= 3)
        audient_restart(host, dice == 2);
    trial->restarted[index] |= dice == 2 || dice == 3;
    world_run(trial->world, below(trial, 3) ? below(trial, SECOND) : below(trial, 20 * SECOND));
    host->loss = trial->losses[index];
    host->feedback_loss = 0;
}

static void play(struct trial *trial)
{
    struct station *station = trial->tree->station;
    uint64_t rarity = (uint64_t[]){2, 10, 200}[below(trial, 3)];
    trial->disturbed = below(trial, 2);
    for (uint64_t batches = 1 + below(trial, 5); batches > 0; batches--) {
        offer_some(trial, rarity);
        world_run(trial->world, below(trial, 2) * below(trial, 50 * MILLISECOND));
        disturb_files(trial);
        if (trial->disturbed)
            disturb_hosts(trial);
    }
    bool stops = trial->disturbed && !below(trial, 4);
    trial->has_ended = !station->config.watches && !(stops && below(trial, 2));
    if (trial->has_ended)
        sender_end_files(station->sender);
    bool finished = world_run_senders(trial->world, stops ? below(trial, 100 * MILLISECOND)
                                                    : trial->has_ended ? 3 * MINUTE
                                                                       : 25 * SECOND);
    ck_assert(finished || stops || !trial->has_ended);

    station->stopped = true;
    sender_conclude(station->sender, trial->world->now);
    world_run(trial->world, 15 * SECOND);
}

/* What must hold */

static bool is_held_as_expected(const struct sender_config *config, unsigned holders)
{
    unsigned named = (1U << config->expect_count) - 1;
    if (config->expect_names)
        return (holders & named) == named;
    return (uint64_t)__builtin_popcount(holders) >= config->expect_count;
}

static void check_sender(const struct trial *trial)
{
    const struct sample_tree *tree = trial->tree;
    uint64_t by_fate[FATE_PENDING + 1] = {0};
    for (const struct sample_file *file = tree->files; file < tree->files + tree->count; file++) {
        if (file->members)
            continue;
        bool delivered = fate_is_delivered(file->disposition.fate);
        ck_assert_uint_eq(file->retirements, 1);
        ck_assert(!delivered || is_held_as_expected(&tree->station->config, file->holders));
        by_fate[file->disposition.fate] += !delivered || file->entry.kind == ENTRY_FILE;
    }
    const struct station *station = tree->station;
    ck_assert_uint_eq(by_fate[FATE_IN_PLACE] + by_fate[FATE_SKIPPED] + by_fate[FATE_PENDING], 0);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), by_fate[FATE_RECEIVED]);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_KEPT), by_fate[FATE_KEPT]);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_FAILED),
                      by_fate[FATE_REFUSED] + by_fate[FATE_FAILED]);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_MISSED), by_fate[FATE_MISSED]);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_WITHDRAWN), by_fate[FATE_WITHDRAWN]);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_SKIPPED), trial->skipped);
}

/* A bundle is tried again as a whole. */
static bool has_stalled_bundle(const struct sample_tree *tree)
{
    for (size_t i = 0; i < tree->count; i++)
        for (size_t host = 0; host < tree->host_count; host++)
            if (!tree->hosts[host]->config.once && !tree->files[i].toi &&
                tree->files[i].copies[host].failures)
                return true;
    return false;
}

static void check_nothing_is_stranded(const struct trial *trial)
{
    const struct sample_tree *tree = trial->tree;
    if (trial->disturbed || !tree->station->config.expect_count || has_stalled_bundle(tree))
        return;
    for (const struct sample_file *file = tree->files; file < tree->files + tree->count; file++)
        if (!file->members && file->disposition.fate != FATE_WITHDRAWN &&
            file->holders == (1U << tree->host_count) - 1)
            ck_assert_msg(fate_is_delivered(file->disposition.fate), "%s is stranded: %s, %s",
                          file->path, fate_name(file->disposition.fate),
                          cause_text(file->disposition.cause));
}

static void check_success_is_true(const struct trial *trial, size_t host)
{
    const struct sample_tree *tree = trial->tree;
    ck_assert(trial->has_ended);
    ck_assert_uint_eq(trial->unreadable, 0);
    for (const struct sample_file *file = tree->files; file < tree->files + tree->count; file++)
        ck_assert(file->members || file->copies[host].on_disk ||
                  file->copies[host].outcome == OUTCOME_KEPT);
}

/* A directory counts only if it is not delivered. */
static void check_receiver_adds_up(const struct trial *trial, size_t host)
{
    const struct sample_tree *tree = trial->tree;
    uint64_t files = trial->unreadable;
    uint64_t on_disk = 0;
    uint64_t directories = 0;
    for (const struct sample_file *file = tree->files; file < tree->files + tree->count; file++) {
        files += file->entry.kind == ENTRY_FILE;
        on_disk += file->entry.kind == ENTRY_FILE && file->copies[host].on_disk;
        directories += file->entry.kind == ENTRY_DIRECTORY;
    }
    const struct audient *audient = tree->hosts[host];
    uint64_t delivered =
        audient_count(audient, COUNT_FILES_RECEIVED) + audient_count(audient, COUNT_FILES_IN_PLACE);
    uint64_t all = delivered;
    for (enum counter counter = COUNT_FILES_KEPT; counter <= COUNT_FILES_WITHDRAWN; counter++)
        all += audient_count(audient, counter);
    ck_assert_uint_le(delivered, on_disk);
    ck_assert_uint_ge(all, files);
    ck_assert_uint_le(all, files + directories);
}

START_TEST(the_account_is_whole_and_true)
{
    struct trial trial = {.world = scenario_world(_i, true)};
    trial.random = random_next(&trial.world->random);
    trial.tree = sample_tree_new(trial.world);
    choose_options(&trial);
    play(&trial);

    check_sender(&trial);
    check_nothing_is_stranded(&trial);
    for (size_t host = 0; host < trial.tree->host_count; host++) {
        const struct audient *audient = trial.tree->hosts[host];
        if (audient->verdict == VERDICT_COMPLETE)
            check_success_is_true(&trial, host);
        if (!trial.disturbed && !audient->config.silent)
            check_receiver_adds_up(&trial, host);
    }
    world_free(trial.world);
    free(trial.tree);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, the_account_is_whole_and_true, 0, UNIT_SCALE(400, 60));
}
