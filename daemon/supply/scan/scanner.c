#include "daemon/supply/scan/scanner.h"

#include <assert.h>
#include <stdlib.h>

#include "daemon/supply/scan/walk.h"
#include "daemon/supply/scan/watch.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

struct scanner {
    /* One of these two. */
    struct walk *walk;
    struct watch *watch;

    struct deque found; /* and not yet taken */
};

struct scanner *scanner_new(const struct settings *settings)
{
    struct roots *roots = roots_new(settings);
    struct watch *watch = roots && settings->watch ? watch_new() : NULL;
    if (!roots || (settings->watch && !watch)) {
        roots_free(roots);
        return NULL;
    }
    struct scanner *scanner = must_allocate(sizeof *scanner);
    scanner->watch = watch;
    if (watch) {
        watch_set_roots(watch, roots);
        roots_free(roots);
    } else {
        scanner->walk = walk_new(roots);
    }
    return scanner;
}

void scanner_free(struct scanner *scanner)
{
    if (!scanner)
        return;
    deque_clear(&scanner->found, local_file_free);
    walk_free(scanner->walk);
    watch_free(scanner->watch);
    free(scanner);
}

int scanner_descriptor(const struct scanner *scanner)
{
    return scanner->watch ? watch_descriptor(scanner->watch) : -1;
}

static void add_found(struct scanner *scanner, struct local_file *file)
{
    if (file)
        must_push(&scanner->found, file);
}

void scanner_begin(struct scanner *scanner, const struct roots *roots, const struct deque *retries)
{
    assert(scanner->watch || !roots);
    if (roots)
        watch_set_roots(scanner->watch, roots);
    for (size_t i = 0; i < retries->count; i++) {
        if (scanner->watch)
            watch_retry(scanner->watch, deque_at(retries, i));
        else
            add_found(scanner, local_file_retry(deque_at(retries, i)));
    }
    if (scanner->watch)
        watch_refresh(scanner->watch);
}

const struct local_file *scanner_peek(struct scanner *scanner)
{
    if (!scanner->found.count)
        add_found(scanner, scanner->watch ? watch_next(scanner->watch) : walk_next(scanner->walk));
    return deque_at(&scanner->found, 0);
}

struct local_file *scanner_take(struct scanner *scanner)
{
    assert(scanner->found.count);
    return deque_remove(&scanner->found, 0);
}

uint64_t scanner_end(struct scanner *scanner, struct deque *gone)
{
    assert(!gone->items);
    if (!scanner->watch)
        return scanner_peek(scanner) ? 0 : NEVER;
    *gone = watch_take_gone(scanner->watch);
    return scanner->found.count ? 0 : watch_delay(scanner->watch);
}
