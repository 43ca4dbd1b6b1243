#include "daemon/supply/pack/packer.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/pack/bundler.h"
#include "daemon/supply/pack/gzip.h"
#include "daemon/supply/pack/hasher.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/scan/writers.h"
#include "daemon/supply/util/memory.h"
#include "proto/send/sender.h"

/* A larger file is announced at once, and its digest follows. */
#define MAX_HASHED_FIRST (4 * MIB)

/* The bytes that are read for one list. Nothing is sent until the first is ready. */
#define FIRST_READ_LIMIT (4 * MIB)
#define LATER_READ_LIMIT (32 * MIB)

enum {
    MAX_UNBUNDLED = 500 /* files in one list */
};

struct packer {
    const atomic_bool *stopping;
    struct spool *spool;
    struct hasher *hasher;
    struct gzipper *gzipper; /* or NULL */
    struct bundler *bundler; /* or NULL */
    bool removes_sent;       /* or moves it */
    struct serials *serials; /* or NULL */
    uint64_t read_limit;
};

struct packer *packer_new(const struct settings *settings, struct spool *spool,
                          struct serials *serials, const atomic_bool *stopping)
{
    struct bundler *bundler = settings->bundle ? bundler_new(stopping) : NULL;
    if (settings->bundle && !bundler)
        return NULL;
    struct packer *packer = must_allocate(sizeof *packer);
    *packer = (struct packer){
        .stopping = stopping,
        .spool = spool,
        .hasher = hasher_new(stopping),
        .gzipper = settings->gzip ? gzipper_new(spool, stopping) : NULL,
        .bundler = bundler,
        .removes_sent = settings_removes_sent(settings),
        .serials = settings->sign ? serials : NULL,
        .read_limit = FIRST_READ_LIMIT,
    };
    return packer;
}

void packer_free(struct packer *packer)
{
    if (!packer)
        return;
    hasher_free(packer->hasher);
    gzipper_free(packer->gzipper);
    bundler_free(packer->bundler);
    free(packer);
}

/* An entry without a path goes under the item's name. */
static struct packed_entry *packed_new(struct entry entry, int error, size_t room_for_files)
{
    struct packed_item *item =
        must_allocate(sizeof *item + room_for_files * sizeof(struct local_file *));
    item->label = item->name;
    entry.path = entry.path ? entry.path : item->name;
    struct packed_entry *packed = must_allocate(sizeof *packed);
    *packed = (struct packed_entry){entry, error, item};
    return packed;
}

void packed_item_set_digest(struct packed_item *item, const uint8_t sha256[SHA256_SIZE])
{
    assert(item->file_count == 1);
    item->files[0]->evidence.has_digest = true;
    memcpy(item->files[0]->evidence.sha256, sha256, SHA256_SIZE);
}

void packed_item_free(struct packed_item *item)
{
    if (item->content.spool)
        spool_give_back(item->content.spool, item->content.extent);
    for (size_t i = 0; i < item->file_count; i++)
        local_file_free(item->files[i]);
    free(item);
}

/* Contents */

static bool digest_follows(const struct packer *packer, const struct local_file *file)
{
    return file && file->entry.length > MAX_HASHED_FIRST && !packer->gzipper;
}

/* By another host's clock, the tick may have begun as late as when the file was seen. */
static void await_end_of_tick(const struct file_version *version, int fd, uint64_t seen)
{
    timestamps_wait(timestamps_delay(version, 0));
    uint64_t now = clock_now();
    if (timestamps_delay(version, TIMESTAMPS_MAX_SKEW) && !timestamps_are_local(fd))
        timestamps_wait(max64(seen + timestamps_tick(version), now) - now);
}

/* The tag is made of the times, so nothing is read under it until they can tell this version from
 * the next. A file that cannot even be opened is not announced. */
static int make_tag(struct packed_entry *packed, uint64_t seen)
{
    struct local_file *file = packed->item->files[0];
    int fd;
    int error = content_open(&packed->item->content, &fd);
    if (error)
        return error;
    await_end_of_tick(&file->version, fd, seen);
    enum lease lease = lease_take(fd);
    file->evidence.times_suffice = lease == LEASE_HELD && timestamps_show_all_writes(fd);
    file->evidence.had_writer = lease == LEASE_REFUSED;
    error = content_check(&packed->item->content, fd);
    io_close(&fd);

    /* Through a mapping, a writer changes the content and leaves the times. */
    uint64_t rewrite = lease == LEASE_REFUSED ? clock_read(CLOCK_REALTIME) : file->rewrite;
    packed->entry.tag = file_version_tag(&file->version, rewrite);
    return error;
}

static int compress_content(struct packer *packer, struct entry *entry, struct packed_item *item)
{
    int error = gzipper_compress(packer->gzipper, item->content, &item->content);
    if (!item->content.spool)
        return error;
    entry->encoding = ENCODING_GZIP;
    entry->transfer_length = item->content.size;

    uint64_t growth = divide_up(entry->length - entry->transfer_length, MIB);
    if (growth > DEFAULT_MAX_DECOMPRESSED_MIB)
        log_file(SEVERITY_WARNING, item->label,
                 "receivers refuse it unless their max-decompressed is %" PRIu64
                 "M or more; raise that from its default of %dM, or send without gzip",
                 growth, DEFAULT_MAX_DECOMPRESSED_MIB);
    return 0;
}

static void pack_content(struct packer *packer, struct packed_entry *packed, struct content content)
{
    struct entry *entry = &packed->entry;
    packed->item->content = content;
    entry->length = entry->transfer_length = content.size;
    if (packed->error || !entry_has_content(entry))
        return;
    if (digest_follows(packer, content.file)) {
        entry->digest = DIGEST_FOLLOWS;
        return;
    }
    entry->digest = DIGEST_KNOWN;
    packed->error = hasher_digest(packer->hasher, &content, NULL, entry->sha256);
    if (!packed->error && packer->gzipper)
        packed->error = compress_content(packer, entry, packed->item);
}

static struct packed_entry *pack_file(struct packer *packer, struct local_file *file, int error)
{
    struct packed_entry *packed = packed_new(file->entry, error, 1);
    packed->item->label = file->path;
    packed->item->files[packed->item->file_count++] = file;
    pack_content(packer, packed,
                 (struct content){file->entry.length, .file = file, .stopping = packer->stopping});
    if (!packed->error && packed->entry.digest == DIGEST_KNOWN)
        packed_item_set_digest(packed->item, packed->entry.sha256);
    return packed;
}

/* Bundles */

static bool move_to_spool(struct spool *spool, struct content *content)
{
    const uint8_t *bytes = content->memory;
    if (!spool_take(spool, content->size, &content->extent))
        return false;
    content->memory = NULL;
    content->spool = spool;
    return spool_write(spool, bytes, content->size, content->extent.offset);
}

/* The bundle's own digest cannot show whether one member is still the same. */
static struct local_file *with_digest(struct packer *packer, struct local_file *member)
{
    struct content content = {member->entry.length,
                              .memory = bundler_last_content(packer->bundler)};
    if (packer->removes_sent && entry_has_content(&member->entry))
        member->evidence.has_digest =
            !hasher_digest(packer->hasher, &content, NULL, member->evidence.sha256);
    return member;
}

/* Takes over the members, unless it returns NULL. */
static struct packed_entry *pack_bundle(struct packer *packer, const struct deque *members)
{
    struct span archive = bundler_finish(packer->bundler);
    if (members->count < 2 || !archive.size)
        return NULL;
    struct packed_entry *packed =
        packed_new((struct entry){.kind = ENTRY_BUNDLE}, 0, members->count);
    struct packed_item *item = packed->item;
    pack_content(packer, packed, (struct content){archive.size, .memory = archive.data});
    if (packed->error || (!item->content.spool && !move_to_spool(packer->spool, &item->content))) {
        packed_item_free(item);
        free(packed);
        return NULL;
    }

    struct reader digest = reader_of((struct span){packed->entry.sha256, SHA256_SIZE});
    uint64_t number = read_uint(&digest, 8);
    snprintf(item->name, sizeof item->name, "bundle-%016" PRIx64 ".tar", number);
    for (size_t i = 0; i < members->count; i++) {
        struct local_file *member = deque_at(members, i);
        packed->entry.bundled_files += entry_file_count(&member->entry);
        packed->entry.ordered = member->entry.ordered;
        packed->entry.priority = member->entry.priority;
        if (member->entry.version) /* The digest covers the members' versions. */
            packed->entry.version = max64(number, 1);
        item->files[item->file_count++] = member;
    }
    return packed;
}

/* Lists */

/* A list in the making. */
struct packing {
    struct deque list;    /* of packed_entry */
    struct deque members; /* of local_file: those that are in the bundler */
    size_t first_member;  /* where in the list they belong */
    size_t count;         /* of entries, and */
    uint64_t bytes;       /* of what was read for them; neither with the bundle in the making */
};

static void insert(struct packing *packing, struct packed_entry *packed)
{
    must_have(deque_insert(&packing->list, packing->first_member++, packed) ? packed : NULL);
    packing->count++;
    packing->bytes += packed->entry.length;
}

static void end_bundle(struct packer *packer, struct packing *packing)
{
    struct deque *members = &packing->members;
    struct packed_entry *bundle = members->count ? pack_bundle(packer, members) : NULL;
    if (bundle)
        insert(packing, bundle);
    for (size_t i = 0; !bundle && i < members->count; i++)
        insert(packing, pack_file(packer, deque_at(members, i), 0));
    deque_clear(members, NULL);
}

/* These return false, and leave the file, if it belongs to the next list. */

/* Unless order matters, a list's one bundle goes first, since it has the others' directories. */
static bool add_member(struct packer *packer, struct packing *packing, struct local_file *file)
{
    if (bundler_is_full(packer->bundler) || packing->members.count == MAX_BUNDLE_MEMBERS)
        return false;
    if (file->entry.ordered && !packing->members.count)
        packing->first_member = packing->list.count;
    int error = bundler_add(packer->bundler, file);
    if (error)
        must_push(&packing->list, pack_file(packer, file, error));
    else
        must_push(&packing->members, with_digest(packer, file));
    return true;
}

static bool add_alone(struct packer *packer, struct packing *packing, struct local_file *file)
{
    if (file->entry.ordered)
        end_bundle(packer, packing);
    packing->bytes += file->error || digest_follows(packer, file) ? 0 : file->entry.length;
    if (packing->count++ > 0 && packing->bytes > packer->read_limit)
        return false;
    must_push(&packing->list, pack_file(packer, file, file->error));
    return true;
}

/* It stays first in `found`. NULL if there is none. */
static struct local_file *next_file(struct deque *found, struct walk *walk)
{
    while (found->count && ((struct local_file *)deque_at(found, 0))->is_dropped)
        local_file_free(deque_remove(found, 0));
    if (!found->count && walk)
        walk_next(walk, found);
    return deque_at(found, 0);
}

static void add_serial(struct packer *packer, struct packed_entry *packed)
{
    assert(packed->error >= 0 || packed->item->file_count == 1);
    if (packer->serials)
        packed->entry.serial = serial_next(packer->serials, clock_read(CLOCK_REALTIME));
}

struct deque packer_pack_files(struct packer *packer, struct deque *found, struct walk *walk)
{
    struct packing packing = {0};
    struct local_file *file = next_file(found, walk);
    bool has_priority = file && file->entry.priority;
    while (file && file->entry.priority == has_priority && packing.count < MAX_UNBUNDLED &&
           (packer->bundler && bundler_suits(file) ? add_member(packer, &packing, file)
                                                   : add_alone(packer, &packing, file))) {
        deque_remove(found, 0);
        file = next_file(found, walk);
    }
    end_bundle(packer, &packing);
    packer->read_limit = LATER_READ_LIMIT;

    /* Last, so that one wait serves them all. */
    uint64_t seen = clock_now();
    for (size_t i = 0; i < packing.list.count; i++) {
        struct packed_entry *packed = deque_at(&packing.list, i);
        if (packed->entry.digest == DIGEST_FOLLOWS)
            packed->error = make_tag(packed, seen);
        add_serial(packer, packed);
    }
    return packing.list;
}

struct deque packer_pack_chunk(struct packer *packer, struct input_chunk chunk)
{
    struct packed_entry *packed = packed_new(chunk.entry, chunk.error, 0);
    snprintf(packed->item->name, sizeof packed->item->name, "stdin");
    packed->item->is_chunk = true;
    pack_content(packer, packed, chunk.content);

    struct deque list = {0};
    add_serial(packer, packed);
    must_push(&list, packed);
    return list;
}
