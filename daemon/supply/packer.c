#include "daemon/supply/packer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/supply/bundle.h"
#include "daemon/supply/digest.h"
#include "daemon/supply/gzip.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/tar.h"
#include "proto/base.h"

/* A larger file is announced at once, and its digest follows. */
#define MAX_HASHED_FIRST (4 * MIB)

struct packer {
    struct spool *spool;
    struct digester *digester;
    struct gzipper *gzipper; /* or NULL */
    struct bundler *bundler; /* or NULL */
    bool keeps_members;
};

struct packer *packer_new(const struct settings *settings, struct spool *spool,
                          const atomic_bool *stopping)
{
    if (settings->bundle && !tar_load())
        return NULL;
    struct packer *packer = must_allocate(sizeof *packer);
    packer->spool = spool;
    packer->digester = digester_new(stopping);
    packer->gzipper = settings->gzip ? gzipper_new(spool, stopping) : NULL;
    packer->bundler = settings->bundle ? bundler_new() : NULL;
    packer->keeps_members = settings->watch || settings->remove_sent || settings->move_sent;
    return packer;
}

void packer_free(struct packer *packer)
{
    if (!packer)
        return;
    digester_free(packer->digester);
    gzipper_free(packer->gzipper);
    bundler_free(packer->bundler);
    free(packer);
}

/* Content */

static bool digest_follows(const struct packer *packer, const struct source *source)
{
    return source->file && source->entry.length > MAX_HASHED_FIRST && !packer->gzipper;
}

static int promise_digest(struct source *source)
{
    source->entry.digest = DIGEST_FOLLOWS;
    source->entry.tag = digest_tag(&source->stamp);
    int fd;
    int error = source_open(source, &fd);
    if (fd >= 0)
        close(fd);
    return error;
}

static int prepare_content(struct packer *packer, struct source *source)
{
    if (digest_follows(packer, source))
        return promise_digest(source);
    source->entry.digest = DIGEST_KNOWN;
    int error = digester_run(packer->digester, source, source->entry.sha256);
    return error || !packer->gzipper ? error : gzipper_run(packer->gzipper, source);
}

static void add_alone(struct packer *packer, struct source *source, struct source_list *ready)
{
    if (!source->error && entry_has_content(&source->entry))
        source->error = prepare_content(packer, source);
    STAILQ_INSERT_TAIL(ready, source, link);
}

/* Bundles */

static bool move_to_spool(struct spool *spool, struct source *bundle)
{
    if (bundle->spool)
        return true;
    if (!spool_take(spool, bundle->entry.length, &bundle->spooled))
        return false;
    bundle->spool = spool;
    return spool_write(spool, bundle->memory, bundle->entry.length, bundle->spooled.offset);
}

static void name_after_digest(struct entry *entry)
{
    struct reader digest = reader_of((struct span){entry->sha256, SHA256_SIZE});
    char name[32];
    snprintf(name, sizeof name, "bundle-%016" PRIx64 ".tar", read_uint(&digest, 8));
    free(entry->path);
    entry->path = must_have(strdup(name));
}

static bool prepare_bundle(struct packer *packer, struct source *bundle)
{
    bool has_several = STAILQ_NEXT(STAILQ_FIRST(&bundle->members), link) != NULL;
    if (!has_several || bundle->error || prepare_content(packer, bundle) != 0 ||
        !move_to_spool(packer->spool, bundle))
        return false;
    bundle->memory = NULL;
    name_after_digest(&bundle->entry);
    if (!packer->keeps_members)
        source_list_free(&bundle->members);
    return true;
}

/* It goes first, since it has the directories of the files that go alone. */
static void add_bundle(struct packer *packer, struct source *bundle, struct source_list *ready)
{
    struct source_list alone = STAILQ_HEAD_INITIALIZER(alone);
    STAILQ_CONCAT(&alone, ready);
    if (prepare_bundle(packer, bundle)) {
        STAILQ_INSERT_TAIL(ready, bundle, link);
    } else {
        for (struct source *member; (member = source_list_take(&bundle->members));) {
            member->bundle = NULL;
            add_alone(packer, member, ready);
        }
        source_free(bundle);
    }
    STAILQ_CONCAT(ready, &alone);
}

/* The rest of the interface */

bool packer_would_bundle(const struct packer *packer, const struct source *source)
{
    return packer->bundler && !source->error && bundler_suits(source);
}

bool packer_is_full(const struct packer *packer)
{
    return bundler_is_full(packer->bundler);
}

uint64_t packer_cost(const struct packer *packer, const struct source *source)
{
    return digest_follows(packer, source) ? 0 : source->entry.length;
}

void packer_add(struct packer *packer, struct source *source, struct source_list *ready)
{
    if (packer_would_bundle(packer, source)) {
        source->error = bundler_add(packer->bundler, source);
        if (!source->error)
            return;
    }
    add_alone(packer, source, ready);
}

void packer_finish(struct packer *packer, struct source_list *ready)
{
    struct source *bundle = packer->bundler ? bundler_finish(packer->bundler) : NULL;
    if (bundle)
        add_bundle(packer, bundle, ready);
}
