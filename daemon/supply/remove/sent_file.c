#include "daemon/supply/remove/sent_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/supply/scan/timestamps.h"
#include "daemon/supply/util/memory.h"

#define PIECE (256 * KIB)

/* Without a lease, a file of up to this size is compared again once it is out of reach. */
#define MAX_COMPARED_TWICE (4 * MIB)

/* Leaves *target NULL if it is no link. */
static int read_link(int directory, const char *name, char **target)
{
    char text[PATH_MAX];
    ssize_t length = readlinkat(directory, name, text, sizeof text);
    if (length < 0)
        return errno == EINVAL ? 0 : file_error(errno);
    *target = must_have(strndup(text, (size_t)length));
    return 0;
}

/* Not by the change time, which moves when this file or another link to it is renamed. */
static bool looks_the_same(const struct local_file *file, const struct stat *status)
{
    struct attributes attributes = inode_attributes(status);
    return S_ISREG(status->st_mode) && (uint64_t)status->st_size == file->version.size &&
           attributes_equal(&attributes, &file->entry.attributes);
}

static int open_regular(struct sent_file *sent, struct visible_writers *writers, bool is_complete)
{
    const struct local_file *file = sent->file;
    int error = local_file_open(file, NULL, &sent->fd);
    if (error)
        return error;
    enum lease lease = lease_take(sent->fd);
    sent->leased = lease == LEASE_HELD;
    if (lease == LEASE_UNAVAILABLE && !is_complete)
        timestamps_wait(timestamps_delay(&file->version, WRITERS_SILENCE));

    struct stat status;
    if (fstat(sent->fd, &status) != 0)
        return errno;
    struct file_version now = file_version_of(&status);
    if (!file_version_same_inode(&file->version, &now) || !looks_the_same(file, &status))
        return FILE_WAS_CHANGED;
    if (lease == LEASE_REFUSED || file->evidence.had_writer ||
        (!sent->leased && visible_writers_have(writers, &now)))
        return FILE_HAS_WRITER;
    sent->times_suffice = sent->leased && file->evidence.times_suffice &&
                          io_same_time(now.changed, file->version.changed);
    return 0;
}

int sent_file_open(struct sent_file *sent, struct visible_writers *writers, bool is_complete)
{
    const struct local_file *file = sent->file;
    bool is_link = file->entry.target != NULL;
    int error = is_link || file->at.follow ? read_link(AT_FDCWD, file->path, &sent->link) : 0;
    if (error)
        return error;
    if (!is_link)
        return open_regular(sent, writers, is_complete);
    return sent->link && strcmp(sent->link, file->entry.target) == 0 ? 0 : FILE_WAS_CHANGED;
}

void sent_file_close(struct sent_file *sent)
{
    io_close(&sent->fd);
    free(sent->link);
    free(sent->copy);
    sent->link = sent->copy = NULL;
}

/* A writer is not kept waiting for the rest of a large file. */
static int read_pieces(const struct sent_file *sent, EVP_MD_CTX *hash, int copy)
{
    uint64_t length = sent->file->version.size;
    uint8_t *piece = must_have(malloc(min64(length + 1, PIECE)));
    int error = 0;
    for (uint64_t offset = 0; !error && offset < length; offset += PIECE) {
        size_t size = min64(length - offset, PIECE);
        if (offset && sent->leased && lease_is_broken(sent->fd))
            error = FILE_HAS_WRITER;
        else if (!io_read_exactly(sent->fd, piece, size, offset))
            error = file_error(errno);
        else if (copy >= 0 && !io_write(copy, piece, size, offset))
            error = errno;
        else if (hash && !EVP_DigestUpdate(hash, piece, size))
            error = ENOTSUP;
    }
    free(piece);
    return error;
}

int sent_file_verify(const struct sent_file *sent, int copy)
{
    const struct file_evidence *evidence = &sent->file->evidence;
    if (sent->fd < 0 || (sent->times_suffice && copy < 0))
        return 0;
    if (sent->times_suffice)
        return read_pieces(sent, NULL, copy);
    if (!evidence->has_digest)
        return FILE_WAS_CHANGED;

    uint8_t sha256[SHA256_SIZE];
    EVP_MD_CTX *hash = must_have(EVP_MD_CTX_new());
    int error =
        EVP_DigestInit_ex(hash, EVP_sha256(), NULL) ? read_pieces(sent, hash, copy) : ENOTSUP;
    if (!error && !EVP_DigestFinal_ex(hash, sha256, NULL))
        error = ENOTSUP;
    EVP_MD_CTX_free(hash);
    if (error)
        return error;
    return memcmp(sha256, evidence->sha256, SHA256_SIZE) == 0 ? 0 : FILE_WAS_CHANGED;
}

int sent_file_check_path(const struct sent_file *sent)
{
    struct stat status;
    if (sent->link)
        return 0;
    if (lstat(sent->file->path, &status) != 0)
        return file_error(errno);
    struct file_version now = file_version_of(&status);
    return file_version_same_inode(&now, &sent->file->version) ? 0 : FILE_WAS_CHANGED;
}

static int confirm_link(const struct sent_file *sent, int directory, const char *name)
{
    char *target = NULL;
    int error = read_link(directory, name, &target);
    if (!error && (!target || strcmp(target, sent->link) != 0))
        error = FILE_WAS_CHANGED;
    free(target);
    return error;
}

int sent_file_confirm(const struct sent_file *sent, struct visible_writers *writers, int directory,
                      const char *name)
{
    int error = sent->link ? confirm_link(sent, directory, name) : 0;
    if (error || sent->fd < 0)
        return error;

    struct stat held;
    struct stat named;
    if (fstat(sent->fd, &held) != 0 || fstatat(directory, name, &named, AT_SYMLINK_NOFOLLOW) != 0)
        return file_error(errno);
    bool is_other = !sent->link && !io_same_inode(&named, &held);
    if (is_other || !looks_the_same(sent->file, &held))
        return FILE_WAS_CHANGED;
    if (sent->leased)
        return lease_is_broken(sent->fd) ? FILE_HAS_WRITER : 0;
    if (visible_writers_have(writers, &sent->file->version))
        return FILE_HAS_WRITER;
    return sent->file->version.size <= MAX_COMPARED_TWICE ? sent_file_verify(sent, -1) : 0;
}
