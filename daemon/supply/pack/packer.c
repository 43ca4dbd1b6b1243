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
#include "daemon/supply/pack/serial.h"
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
    struct spool *spool;
    struct hasher *hasher;
    struct gzipper *gzipper; /* or NULL */
    struct bundler *bundler; /* or NULL */
    bool signs;
    struct serials serials;
    uint64_t read_limit;
};

struct packer *packer_new(const struct settings *settings, struct spool *spool,
                          const atomic_bool *stopping)
{
    struct bundler *bundler = settings->bundle ? bundler_new() : NULL;
    if (settings->bundle && !bundler)
        return NULL;
    struct packer *packer = must_allocate(sizeof *packer);
    *packer = (struct packer){
        .spool = spool,
        .hasher = hasher_new(stopping),
        .gzipper = settings->gzip ? gzipper_new(spool, stopping) : NULL,
        .bundler = bundler,
        .signs = settings->sign != NULL,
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

static uint64_t tag_of(const struct file_version *version)
{
    const uint64_t words[] = {
        version->device,
        version->inode,
        version->size,
        (uint64_t)version->modified.tv_sec,
        (uint64_t)version->modified.tv_nsec,
        (uint64_t)version->changed.tv_sec,
        (uint64_t)version->changed.tv_nsec,
    };
    uint64_t tag = 0;
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        tag ^= words[i];
        tag = random_next(&tag);
    }
    return max64(tag, 1);
}

/* A file that cannot even be opened is not announced. */
static int promise_digest(struct entry *entry, const struct content *content)
{
    entry->digest = DIGEST_FOLLOWS;
    entry->tag = tag_of(&content->file->version);
    int fd;
    int error = content_open(content, &fd);
    io_close(&fd);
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
        packed->error = promise_digest(entry, &content);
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
    pack_content(packer, packed, (struct content){file->entry.length, .file = file});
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
    snprintf(item->name, sizeof item->name, "bundle-%016" PRIx64 ".tar", read_uint(&digest, 8));
    for (size_t i = 0; i < members->count; i++) {
        struct local_file *member = deque_at(members, i);
        packed->entry.bundled_files += entry_file_count(&member->entry);
        item->files[item->file_count++] = member;
    }
    return packed;
}

/* Lists */

/* Sorts files into those that went into the bundler, and those that are packed alone. */
static void take_files(struct packer *packer, struct file_scanner *scanner, struct deque *members,
                       struct deque *alone)
{
    size_t count = 0;
    uint64_t bytes = 0;
    for (const struct local_file *next;
         count < MAX_UNBUNDLED && (next = file_scanner_peek(scanner));) {
        if (packer->bundler && bundler_suits(next)) {
            if (bundler_is_full(packer->bundler) || members->count == MAX_BUNDLE_MEMBERS)
                return;
            int error = bundler_add(packer->bundler, next);
            if (error)
                must_push(alone, pack_file(packer, file_scanner_take(scanner), error));
            else
                must_push(members, file_scanner_take(scanner));
        } else {
            bytes += next->error || digest_follows(packer, next) ? 0 : next->entry.length;
            if (count++ > 0 && bytes > packer->read_limit)
                return;
            must_push(alone, pack_file(packer, file_scanner_take(scanner), next->error));
        }
    }
}

static void append(struct packer *packer, struct deque *list, struct packed_entry *packed)
{
    assert(packed->error >= 0 || packed->item->file_count == 1);
    if (packer->signs)
        packed->entry.serial = serial_next(&packer->serials, clock_read(CLOCK_REALTIME));
    must_push(list, packed);
}

struct deque packer_pack_files(struct packer *packer, struct file_scanner *scanner)
{
    struct deque members = {0};
    struct deque alone = {0};
    take_files(packer, scanner, &members, &alone);
    packer->read_limit = LATER_READ_LIMIT;

    /* The bundle goes first, since it has the directories of the files that go alone. */
    struct deque list = {0};
    struct packed_entry *bundle = members.count ? pack_bundle(packer, &members) : NULL;
    if (bundle)
        append(packer, &list, bundle);
    for (size_t i = 0; !bundle && i < members.count; i++)
        append(packer, &list, pack_file(packer, deque_at(&members, i), 0));
    for (size_t i = 0; i < alone.count; i++)
        append(packer, &list, deque_at(&alone, i));
    deque_clear(&members, NULL);
    deque_clear(&alone, NULL);
    return list;
}

struct deque packer_pack_chunk(struct packer *packer, struct input_chunk chunk)
{
    struct packed_entry *packed = packed_new(chunk.entry, chunk.error, 0);
    snprintf(packed->item->name, sizeof packed->item->name, "stdin");
    packed->item->chunk = chunk.bytes;
    pack_content(packer, packed, (struct content){chunk.entry.length, .memory = chunk.bytes});

    struct deque list = {0};
    append(packer, &list, packed);
    return list;
}
