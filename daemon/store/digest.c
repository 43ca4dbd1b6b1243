#include "daemon/store/digest.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "proto/base.h"

const EVP_MD *digest_algorithm(const struct entry *entry)
{
    if (entry->digest != DIGEST_NONE)
        return EVP_sha256();
    return entry->has_md5 ? EVP_md5() : NULL;
}

bool digest_matches(EVP_MD_CTX *context, const struct entry *entry)
{
    uint8_t found[EVP_MAX_MD_SIZE];
    if (!EVP_DigestFinal_ex(context, found, NULL))
        return false;
    if (entry->digest == DIGEST_NONE)
        return memcmp(found, entry->md5, MD5_SIZE) == 0;
    return entry->digest == DIGEST_KNOWN && memcmp(found, entry->sha256, SHA256_SIZE) == 0;
}

void digest_reset(struct digest *digest)
{
    EVP_MD_CTX_free(digest->context);
    inflater_free(digest->inflater);
    staged_remove(digest->staging, &digest->content);
    *digest = (struct digest){
        .entry = digest->entry,
        .algorithm = digest->algorithm,
        .staging = digest->staging,
        .max_growth = digest->max_growth,
        .starts_writeback = digest->starts_writeback,
    };
}

static bool is_well(const struct digest *digest)
{
    return digest->outcome == OUTCOME_OK;
}

static void fail(struct digest *digest, const char *action)
{
    digest->outcome = outcome_failure(digest->entry->path, action);
}

static bool take_content(void *context, struct span bytes)
{
    struct digest *digest = context;
    if (digest->content_fd >= 0) {
        digest->outcome = staged_account(digest->staging, &digest->content, digest->entry->path,
                                         digest->size + bytes.size);
        if (is_well(digest) && !io_write(digest->content_fd, bytes.data, bytes.size, digest->size))
            fail(digest, "stage its content");
    }
    if (digest->context)
        EVP_DigestUpdate(digest->context, bytes.data, bytes.size);
    digest->size += bytes.size;
    return is_well(digest);
}

static uint64_t growth_limit(const struct digest *digest)
{
    return digest->entry->transfer_length + min64(digest->max_growth, INT64_MAX);
}

static bool start(struct digest *digest)
{
    const struct entry *entry = digest->entry;
    digest->started = true;
    if (digest->algorithm) {
        digest->context = EVP_MD_CTX_new();
        if (!digest->context || !EVP_DigestInit_ex(digest->context, digest->algorithm, NULL))
            return false;
    }
    if (entry->encoding == ENCODING_NONE || entry->transfer_length == 0)
        return true;
    uint64_t limit = min64(entry->length, growth_limit(digest));
    digest->inflater = inflater_new(entry->encoding, limit, take_content, digest);
    return digest->inflater != NULL;
}

/* No descriptor is held between calls, however many files are under way. */
static void resume(struct digest *digest, bool from_memory)
{
    digest->content_fd = -1;
    if (!digest->started && !start(digest)) {
        errno = ENOMEM;
        fail(digest, "verify it");
    }
    if (!is_well(digest) || (!digest->inflater && !from_memory))
        return;
    digest->content_fd = digest->content.name[0]
                             ? staged_open(digest->staging, &digest->content, O_WRONLY)
                             : staged_create_temporary(digest->staging, &digest->content);
    if (digest->content_fd < 0)
        fail(digest, "stage its content");
}

static void inflate_more(struct digest *digest, struct span bytes)
{
    const struct entry *entry = digest->entry;
    if (digest->inflated != INFLATE_MORE && digest->inflated != INFLATE_DONE)
        return;
    digest->inflated = inflater_feed(digest->inflater, bytes);
    if (digest->inflated == INFLATE_TOO_LARGE && entry->length > growth_limit(digest))
        digest->outcome = outcome_refusal(entry->path, "it grows by more than max-decompressed");
    if (digest->inflated == INFLATE_STOPPED && is_well(digest)) {
        errno = ENOMEM;
        fail(digest, "decompress it");
    }
}

static void feed(struct digest *digest, struct span bytes)
{
    if (digest->inflater)
        inflate_more(digest, bytes);
    else
        take_content(digest, bytes);
    digest->consumed += bytes.size;
}

void digest_read(struct digest *digest, const struct staged *source, uint64_t goal,
                 const atomic_bool *cancel)
{
    uint8_t buffer[128 * KIB];
    resume(digest, false);
    uint64_t size_before = digest->size;
    int fd = staged_open(digest->staging, source, O_RDONLY);
    while (is_well(digest) && digest->consumed < goal && !*cancel) {
        size_t size = min64(goal - digest->consumed, sizeof buffer);
        if (fd >= 0 && io_read(fd, buffer, size, digest->consumed))
            feed(digest, (struct span){buffer, size});
        else if (!*cancel)
            fail(digest, "read its staging file");
    }
    if (digest->starts_writeback && digest->consumed < digest->entry->transfer_length)
        sync_file_range(digest->inflater ? digest->content_fd : fd, (off_t)size_before,
                        (off_t)(digest->size - size_before), SYNC_FILE_RANGE_WRITE);
    io_close(&fd);
    io_close(&digest->content_fd);
}

void digest_take(struct digest *digest, const uint8_t *bytes)
{
    resume(digest, true);
    if (is_well(digest) && digest->entry->transfer_length > 0)
        feed(digest, (struct span){bytes, digest->entry->transfer_length});
    io_close(&digest->content_fd);
}

static const char *flaw(struct digest *digest)
{
    const struct entry *entry = digest->entry;
    if (digest->inflater && digest->inflated == INFLATE_TOO_LARGE)
        return "it decompresses to more than its announced length";
    if (digest->inflater && digest->inflated != INFLATE_DONE)
        return "its compressed data is damaged";
    if (entry->length != LENGTH_UNKNOWN && digest->size != entry->length)
        return "it is shorter than its announced length";
    if (digest->context && !digest_matches(digest->context, entry))
        return entry->digest == DIGEST_NONE ? "its MD5 digest is wrong"
                                            : "its SHA-256 digest is wrong";
    return NULL;
}

enum outcome digest_conclude(struct digest *digest)
{
    if (!is_well(digest))
        return digest->outcome;
    if (digest->consumed < digest->entry->transfer_length)
        return OUTCOME_FAILED; /* it was cancelled, and nobody is asking */
    const char *reason = flaw(digest);
    if (!reason)
        return OUTCOME_OK;
    log_file(SEVERITY_WARNING, digest->entry->path, "not published: %s", reason);
    return OUTCOME_CORRUPT;
}
