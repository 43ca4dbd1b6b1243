/*
 * Takes the input as an FDT instance, after a byte for its content encoding. Entries that are
 * accepted must be safe to use, and must read back the same when they are written.
 */
#include <openssl/evp.h>
#include <stdlib.h>

#include "proto/fdt.h"
#include "proto/signature.h"
#include "tests/proto/same_entry.h"
#include "tests/simulation/must.h"

enum {
    MAX_XML = 1 << 16
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const struct fdt_limits limits = {8, 64, {512, 8}};

static void check_entry(const struct entry *entry)
{
    const char *path = entry->path;
    insist(entry->toi && entry->attributes.mode <= 0777 &&
           entry->attributes.mtime_nanoseconds < 1000000000);
    if (entry->kind != ENTRY_BUNDLE)
        insist(*path && *path != '/' && strncmp(path, "../", 3) != 0 && !strstr(path, "/../"));
    if (entry->oti.scheme)
        insist(freshet_partition_check(&entry->oti.partition) == FRESHET_OK &&
               entry->oti.partition.length == entry->transfer_length);
}

static void rewrite(struct entry *entry)
{
    size_t size;
    uint8_t *xml = fdt_write(&(struct fdt){.entries = entry, .count = 1}, &size);
    struct fdt again;
    insist(!fdt_read(&again, (struct span){xml, size}, &limits));
    insist(again.count == 1 && same_entry(entry, again.entries));
    fdt_clear(&again);
    free(xml);
}

static void check_signature(struct span xml)
{
    static EVP_PKEY *stranger;
    if (!stranger)
        stranger = EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, (uint8_t[32]){0xff}, 32);
    insist(signature_check(&(struct trust){&stranger, 1}, xml) != SIGNATURE_GOOD);
}

static void read_xml(struct span xml)
{
    struct fdt fdt;
    const char *refusal = fdt_read(&fdt, xml, &limits);
    insist(refusal || fdt.outage <= MAX_OUTAGE);
    for (size_t i = 0; !refusal && i < fdt.count; i++) {
        if (!fdt.entries[i].fault) {
            check_entry(&fdt.entries[i]);
            rewrite(&fdt.entries[i]);
        }
    }
    for (const struct sent_object *row = fdt.sent;
         !refusal && row && row < fdt.sent + fdt.sent_count; row++)
        insist(row->tois.first && row->tois.first < row->tois.end &&
               strlen(row->path) <= limits.path.max_length);
    fdt_clear(&fdt);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t *xml;
    if (!size || inflate_whole(data[0], (struct span){data + 1, size - 1}, MAX_XML, &xml, &size) !=
                     INFLATE_DONE)
        return 0;
    insist(size <= MAX_XML);
    check_signature((struct span){xml, size});
    read_xml((struct span){xml, size});
    free(xml);
    return 0;
}
