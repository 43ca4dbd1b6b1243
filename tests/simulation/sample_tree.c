#include "tests/simulation/sample_tree.h"

static const struct entry *member(void *context, void *handle, size_t index)
{
    (void)context;
    const struct sample_file *bundle = handle;
    return index < bundle->members ? &bundle[1 + index].entry : NULL;
}

static void retire(void *context, void *handle, const struct disposition *dispositions)
{
    (void)context;
    struct sample_file *object = handle;
    for (size_t i = 0; i < max64(object->members, 1); i++) {
        struct sample_file *file = object->members ? &object[1 + i] : object;
        file->retirements++;
        file->disposition = dispositions[i];
        for (size_t host = 0; host < SAMPLE_HOSTS; host++)
            file->holders |= (unsigned)file->copies[host].on_disk << host;
    }
}

static struct undelivered_member store(struct sample_file *file, size_t host)
{
    struct sample_copy *copy = &file->copies[host];
    struct undelivered_member result = {0, file->path, true, copy->outcome, copy->cause};
    if (copy->on_disk) {
        result.outcome = OUTCOME_IN_PLACE;
    } else if (copy->failures) {
        copy->failures--;
        result.outcome = OUTCOME_FAILED;
        result.cause = CAUSE_NO_PERMISSION;
    }
    copy->on_disk |= result.outcome == OUTCOME_PUBLISHED;
    return result;
}

static void publish(void *context, const struct disk *disk, struct transfer *transfer,
                    const struct entry *entry)
{
    struct sample_tree *tree = context;
    struct sample_file *file = &tree->files[strtoul(entry->path, NULL, 10)];
    size_t host = 0;
    while (&tree->hosts[host]->disk != disk)
        host++;
    if (!file->members) {
        struct undelivered_member result = store(file, host);
        transfer_ended(transfer, result.outcome, result.cause);
        return;
    }

    struct undelivered_member *undelivered = must(calloc(file->members, sizeof *undelivered));
    struct bundle_outcome bundle = {.undelivered = undelivered};
    for (uint32_t i = 0; i < file->members; i++) {
        struct undelivered_member result = store(&file[1 + i], host);
        result.index = i;
        bundle.published += result.outcome == OUTCOME_PUBLISHED;
        bundle.in_place += result.outcome == OUTCOME_IN_PLACE;
        if (result.outcome > OUTCOME_IN_PLACE)
            undelivered[bundle.undelivered_count++] = result;
    }
    transfer_unpacked(transfer, &bundle);
    free(undelivered);
}

struct sample_tree *sample_tree_new(struct world *world)
{
    insist(world->hollow);
    struct sample_tree *tree = must(calloc(1, sizeof *tree));
    tree->station = world_add_station(world, "raptorq");
    tree->station->retire = retire;
    tree->station->member = member;
    return tree;
}

struct audient *sample_tree_add_host(struct sample_tree *tree, double loss)
{
    static const char *const names[SAMPLE_HOSTS] = {"a", "b", "c", "d"};
    insist(tree->host_count < SAMPLE_HOSTS);
    struct audient *audient = world_add_audient(tree->station->world, loss);
    audient->config.name = names[tree->host_count];
    audient->disk.publish = publish;
    audient->disk.context = tree;
    return tree->hosts[tree->host_count++] = audient;
}

static struct sample_file *add_file(struct sample_tree *tree, enum entry_kind kind, uint64_t size)
{
    insist(tree->count < SAMPLE_FILES);
    struct sample_file *file = &tree->files[tree->count];
    snprintf(file->path, sizeof file->path, "%u", (unsigned)tree->count++);
    file->entry = (struct entry){.kind = kind, .path = file->path};
    if (entry_has_content(&file->entry)) {
        file->entry.length = file->entry.transfer_length = size;
        file->entry.digest = DIGEST_KNOWN;
    }
    return file;
}

struct sample_file *sample_tree_offer(struct sample_tree *tree, enum entry_kind kind, uint64_t size,
                                      size_t members)
{
    struct sample_file *file = add_file(tree, kind, size);
    file->members = file->entry.bundled_files = (uint32_t)members;
    for (size_t i = 0; i < members; i++)
        add_file(tree, ENTRY_FILE, 1);
    station_start(tree->station);
    file->toi = sender_add(tree->station->sender, &file->entry, file, &(const char *){NULL});
    insist(file->toi);
    return file;
}
