#include "daemon/supply/remove/manifest.h"

#include <assert.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/io.h"
#include "daemon/supply/pack/hasher.h"

#define HEADING "freshet-removing 1\n"

enum {
    LINE_LENGTH = 17,
    MAX_SIZE = sizeof HEADING + (size_t)MAX_MANIFEST_FILES * LINE_LENGTH,
};

static void write_line(char *line, const struct local_file *file, const uint8_t sha256[SHA256_SIZE])
{
    const char *name = basename(file->path);
    const char *target = file->entry.target;
    struct file_version unmoved = {.size = file->version.size, .modified = file->version.modified};
    uint64_t hash = file_version_number(&unmoved) ^ file->entry.attributes.mode;
    hash = XXH64(name, strlen(name), hash);
    hash = target ? XXH64(target, strlen(target), hash) : XXH64(sha256, SHA256_SIZE, hash);
    snprintf(line, LINE_LENGTH + 1, "%016" PRIx64 "\n", hash);
}

void manifest_write(int directory, const struct sent_file *files, size_t count)
{
    assert(count <= MAX_MANIFEST_FILES);
    char text[MAX_SIZE] = HEADING;
    size_t size = strlen(HEADING);
    for (const struct sent_file *sent = files; sent < files + count; sent++) {
        if (sent->error)
            continue;
        write_line(text + size, sent->file, sent->file->evidence.sha256);
        size += LINE_LENGTH;
    }
    int fd = openat(directory, MANIFEST_FILE, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd >= 0)
        io_write(fd, text, size, 0);
    io_close(&fd);
}

static bool read_manifest(int directory, char text[MAX_SIZE])
{
    int fd = openat(directory, MANIFEST_FILE, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    bool was_read = fd >= 0 && io_read(fd, text, MAX_SIZE - 1, 0);
    io_close(&fd);
    text[MAX_SIZE - 1] = '\0';
    return was_read && strncmp(text, HEADING, strlen(HEADING)) == 0;
}

static bool has_writer(const struct local_file *file)
{
    int fd;
    enum lease lease = local_file_open(file, NULL, &fd) ? LEASE_REFUSED : lease_take(fd);
    io_close(&fd);
    struct visible_writers writers = {0};
    bool has = lease == LEASE_REFUSED ||
               (lease == LEASE_UNAVAILABLE && visible_writers_have(&writers, &file->version));
    visible_writers_clear(&writers);
    return has;
}

static bool digest(const struct local_file *file, uint8_t sha256[SHA256_SIZE])
{
    atomic_bool stopping = false;
    struct hasher *hasher = hasher_new(&stopping);
    struct content content = {file->entry.length, .file = file};
    int error = hasher_digest(hasher, &content, NULL, sha256);
    hasher_free(hasher);
    return !error;
}

bool manifest_lists(int directory, const char *path)
{
    char text[MAX_SIZE];
    if (!read_manifest(directory, text))
        return false;
    struct local_file *file = local_file_at((struct named_path){path, path, false}, 0);
    uint8_t sha256[SHA256_SIZE] = {0};
    char line[LINE_LENGTH + 1];
    bool is_known =
        !file->error && (file->entry.target || (entry_has_content(&file->entry) &&
                                                !has_writer(file) && digest(file, sha256)));
    write_line(line, file, sha256);
    local_file_free(file);
    return is_known && strstr(text, line);
}

void manifest_discard(int directory)
{
    unlinkat(directory, MANIFEST_FILE, 0);
}
