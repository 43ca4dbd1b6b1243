#include "daemon/store/verify/verifier.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "daemon/store/bitmap.h"
#include "daemon/store/verify/checksum.h"
#include "proto/base.h"

#define MIN_SLICE MIB
#define MAX_SLICE (32 * MIB) /* so that a large file holds up no other for long */

/* One reading of the object from its start. It is the hashing thread's own. */
struct content_check {
    const struct verifier_config *config;
    struct result result; /* the first that was not OK */
    uint64_t consumed;    /* bytes of the object */
    uint64_t size;        /* of the content that they gave */
    EVP_MD_CTX *hash;     /* NULL if the sender gives no digest */
    struct inflater *inflater;
    enum inflate_result inflated;
    struct staged_file content; /* unless the data file is the content as it is */
    int content_fd;
};

struct verifier_job {
    struct job job;
    struct verifier *verifier;
    uint64_t from;
    uint64_t to;
    struct result result; /* a slice's own, since the last job may be changing the check */
};

struct verifier {
    struct verifier_config config;
    struct staged_file data; /* for slices, since the disk thread goes on using the slots */
    struct content_check check;
    struct publication publication;

    /* The event loop's own. */
    struct verifier_job slice;
    struct verifier_job last;
    bool slicing;
    uint64_t submitted; /* where the next job starts; 0 makes it start afresh */
    uint32_t first_unfinished;
    uint8_t finished[]; /* a bit for each block */
};

/* On the hashing thread */

static bool is_well(const struct content_check *check)
{
    return is_ok(check->result);
}

static void fail(struct content_check *check, const char *action)
{
    check->result = result_failure(check->config->entry->path, action);
}

static uint64_t max_size(const struct verifier_config *config)
{
    return config->entry->transfer_length + min64(config->max_growth, INT64_MAX);
}

static bool take_content(void *context, struct span bytes)
{
    struct content_check *check = context;
    if (check->content_fd >= 0) {
        check->result =
            staged_grow(&check->content, check->size + bytes.size, check->config->entry->path);
        if (is_well(check) &&
            !staged_write(&check->content, check->content_fd, bytes.data, bytes.size, check->size))
            fail(check, "stage its content");
    }
    if (check->hash)
        EVP_DigestUpdate(check->hash, bytes.data, bytes.size);
    check->size += bytes.size;
    return is_well(check);
}

static void take_bytes(struct content_check *check, struct span bytes)
{
    const struct entry *entry = check->config->entry;
    check->consumed += bytes.size;
    if (!check->inflater) {
        take_content(check, bytes);
    } else if (check->inflated == INFLATE_MORE || check->inflated == INFLATE_DONE) {
        check->inflated = inflater_feed(check->inflater, bytes);
        if (check->inflated == INFLATE_TOO_LARGE && entry->length > max_size(check->config))
            check->result =
                result_refusal(CAUSE_LIMIT, entry->path, "it grows by more than max-decompressed");
        if (check->inflated == INFLATE_STOPPED && is_well(check)) {
            errno = ENOMEM;
            fail(check, "decompress it");
        }
    }
}

static void clear_check(struct content_check *check)
{
    EVP_MD_CTX_free(check->hash);
    inflater_free(check->inflater);
    staged_release(&check->content, false);
}

static bool start_check(struct content_check *check, const struct verifier_config *config)
{
    const struct entry *entry = config->entry;
    clear_check(check);
    *check = (struct content_check){.config = config, .content_fd = -1};
    if (checksum_is_given(entry) && !checksum_start(&check->hash, entry))
        return false;
    if (entry->encoding == ENCODING_NONE || entry->transfer_length == 0)
        return true;
    uint64_t limit = min64(entry->length, max_size(config));
    check->inflater = inflater_new(entry->encoding, limit, take_content, check);
    return check->inflater != NULL;
}

/* No descriptor is held between jobs, however many files are under way. */
static struct content_check *begin_job(const struct verifier_job *job, bool from_memory)
{
    struct content_check *check = &job->verifier->check;
    if (job->from == 0 && !start_check(check, &job->verifier->config)) {
        errno = ENOMEM;
        fail(check, "verify it");
    }
    if (is_well(check) && (check->inflater || from_memory)) {
        check->content_fd = staged_open_temporary(&check->content, check->config->staging);
        if (check->content_fd < 0)
            fail(check, "stage its content");
    }
    return check;
}

static void end_job(struct content_check *check, bool is_last)
{
    bool is_sound = is_last ? staged_close(&check->content, &check->content_fd)
                            : staged_set_aside(&check->content, &check->content_fd);
    if (!is_sound && is_well(check))
        fail(check, "stage its content");
}

static void read_file(const struct verifier_job *job, struct staged_file *data)
{
    struct content_check *check = begin_job(job, false);
    const struct verifier_config *config = check->config;
    uint8_t buffer[128 * KIB];
    uint64_t size_before = check->size;
    int fd = staged_open(data, O_RDONLY);
    while (is_well(check) && check->consumed < job->to && !*config->cancel) {
        size_t size = min64(job->to - check->consumed, sizeof buffer);
        if (fd >= 0 && io_read(fd, buffer, size, check->consumed))
            take_bytes(check, (struct span){buffer, size});
        else if (!*config->cancel)
            fail(check, "read its staging file");
    }
    bool is_last = check->consumed == config->entry->transfer_length;
    if (config->starts_writeback && !is_last && is_well(check) && check->size > size_before) {
        bool started =
            check->inflater
                ? staged_start_writeback(&check->content, check->content_fd, size_before,
                                         check->size - size_before)
                : staged_start_writeback(data, fd, size_before, check->size - size_before);
        if (!started)
            fail(check, "write it to disk");
    }
    io_close(&fd);
    end_job(check, is_last);
}

/* This is the one time that a small file is written. */
static void read_memory(const struct verifier_job *job, const uint8_t *bytes)
{
    struct content_check *check = begin_job(job, true);
    if (is_well(check) && job->to > 0)
        take_bytes(check, (struct span){bytes, job->to});
    end_job(check, true);
}

/* The length and the digests are those of the decoded content (RFC 6726, section 3.4.2). */
static const char *find_flaw(struct content_check *check, const struct entry *entry)
{
    if (check->inflater && check->inflated == INFLATE_TOO_LARGE)
        return "it decompresses to more than its announced length";
    if (check->inflater && check->inflated != INFLATE_DONE)
        return "its compressed data is damaged";
    if (entry->length != LENGTH_UNKNOWN && check->size != entry->length)
        return "it is shorter than its announced length";
    if (check->hash && !checksum_matches(check->hash, entry))
        return entry->digest == DIGEST_NONE ? "its MD5 digest is wrong"
                                            : "its SHA-256 digest is wrong";
    return NULL;
}

static struct result conclude(struct content_check *check, const struct entry *entry)
{
    if (!is_well(check))
        return check->result;
    if (check->consumed < entry->transfer_length)
        return RESULT_ABANDONED;
    const char *flaw = find_flaw(check, entry);
    if (!flaw)
        return RESULT_OK;
    log_file(SEVERITY_WARNING, entry->path, "not published: %s", flaw);
    return (struct result){OUTCOME_CORRUPT, CAUSE_WRONG_DIGEST};
}

static void hash_next_slice(struct job *job)
{
    struct verifier_job *slice = (struct verifier_job *)job;
    read_file(slice, &slice->verifier->data);
    slice->result = slice->verifier->check.result;
}

static void hash_the_rest(struct job *job)
{
    struct verifier_job *last = (struct verifier_job *)job;
    struct content_check *check = &last->verifier->check;
    struct publication *publication = &last->verifier->publication;
    struct slots *slots = last->verifier->config.slots;
    if (!entry_has_content(&publication->entry))
        return;
    if (staged_exists(slots_file(slots)) || (!slots_memory(slots) && last->to > 0))
        read_file(last, slots_file(slots));
    else
        read_memory(last, slots_memory(slots));
    publication->result = conclude(check, &publication->entry);
    publication->content = staged_exists(&check->content) ? &check->content : slots_file(slots);
    publication->size = check->size;
}

/* On the event loop */

static void on_slice_hashed(struct job *job)
{
    struct verifier *verifier = ((struct verifier_job *)job)->verifier;
    verifier->slicing = false;
    verifier->config.hashed(verifier->config.context, verifier->slice.result,
                            verifier->data.error != 0);
}

static void on_rest_hashed(struct job *job)
{
    struct verifier *verifier = ((struct verifier_job *)job)->verifier;
    verifier->config.verified(verifier->config.context, &verifier->publication);
}

static uint64_t block_offset(const struct entry *entry, uint32_t block)
{
    const struct freshet_partition *partition = &entry->oti.partition;
    return min64(freshet_partition_first_symbol(partition, block) * partition->symbol_size,
                 entry->transfer_length);
}

void verifier_note_block(struct verifier *verifier, uint32_t block, bool finished)
{
    const struct entry *entry = verifier->config.entry;
    assert(verifier_memory(entry) > 0 && block < entry->oti.partition.blocks);
    bitmap_put(verifier->finished, block, finished);
    if (!finished && block_offset(entry, block) < verifier->submitted)
        verifier->submitted = 0;
    if (!finished && block < verifier->first_unfinished)
        verifier->first_unfinished = block;
    while (bitmap_has(verifier->finished, verifier->first_unfinished))
        verifier->first_unfinished++;
}

bool verifier_hash_ahead(struct verifier *verifier)
{
    uint64_t from = verifier->submitted;
    uint64_t ready = block_offset(verifier->config.entry, verifier->first_unfinished);
    if (verifier->slicing || ready < from + MIN_SLICE)
        return false;
    verifier->slicing = true;
    verifier->submitted = min64(ready, from + MAX_SLICE);
    verifier->slice = (struct verifier_job){{.run = hash_next_slice, .done = on_slice_hashed},
                                            verifier,
                                            from,
                                            .to = verifier->submitted};
    worker_submit(verifier->config.worker, &verifier->slice.job);
    return true;
}

void verifier_finish(struct verifier *verifier, struct entry newest)
{
    verifier->publication = (struct publication){.entry = newest, .result = RESULT_OK};
    verifier->last = (struct verifier_job){{.run = hash_the_rest, .done = on_rest_hashed},
                                           verifier,
                                           verifier->submitted,
                                           .to = newest.transfer_length};
    verifier->submitted = 0; /* since concluding ends the hash */
    worker_submit(verifier->config.worker, &verifier->last.job);
}

size_t verifier_memory(const struct entry *entry)
{
    size_t size = sizeof(struct verifier) + bitmap_size(entry->oti.partition.blocks);
    return entry->transfer_length > MIN_SLICE ? size : 0;
}

struct verifier *verifier_new(const struct verifier_config *config)
{
    struct verifier *verifier = calloc(1, max64(verifier_memory(config->entry), sizeof *verifier));
    if (!verifier)
        return NULL;
    verifier->config = *config;
    verifier->data = staged_borrow(slots_file(config->slots));
    return verifier;
}

void verifier_free(struct verifier *verifier)
{
    assert(!verifier || !verifier->slicing);
    if (verifier)
        clear_check(&verifier->check);
    free(verifier);
}
