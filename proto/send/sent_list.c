#include "proto/send/sent_list.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#define SHARE 0.008
#define MAX_SAVING (10 * SECOND) /* of the share, while there is nothing to spend it on */

/* News waits for more news. The whole list is repeated less often the longer there is none. */
#define NEWS_DELAY SECOND
#define MIN_CYCLE (4 * SECOND)
#define MAX_CYCLE (60 * SECOND)

/* A page goes when it is this old, unless the list is short; and whatever its age if it is long. */
#define RETENTION (3600 * SECOND)
#define MIN_BYTES (16 * KIB)
#define MAX_BYTES (4 * MIB)

enum {
    PAGE_ROWS = 512,
    PAGE_NAME_BYTES = 32 * 1024,
    MAX_BUNDLE_NAME_BYTES = 256 * 1024,
    MAX_PACKET_OVERHEAD = 160, /* headers, and a seal */
    CYCLE_DIVISOR = 60,
};

struct list_page {
    struct encoded_fdt instance;
    uint64_t changed_at;
};

struct sent_list {
    const struct catalog *catalog;
    const struct sender_host *host;
    struct fdt_encoder *encoder;

    uint64_t next_toi;
    struct deque pages; /* the oldest first */
    size_t bytes;

    /* The last page, while it can take more. */
    struct sent_object *rows;
    size_t row_count;
    size_t row_room;
    size_t name_bytes;
    bool stale; /* its instance lacks some rows */

    /* So many of the newest pages have never gone as they are, and so many of the oldest have yet
     * to go in this cycle. The two kinds take turns. */
    size_t news;
    uint64_t news_due;
    size_t repeats;
    uint64_t cycle_began;
    bool last_was_news;
    bool ended;

    double credit; /* bytes */
    uint64_t credited_at;

    struct list_page *sending;
    uint32_t owed; /* packets of that */
};

struct sent_list *sent_list_new(const struct catalog *catalog, const struct sender_host *host,
                                struct fdt_encoder *encoder, uint64_t now)
{
    struct sent_list *list = malloc(sizeof *list);
    if (list)
        *list = (struct sent_list){catalog, host, encoder, .cycle_began = now, .credited_at = now};
    return list;
}

/* Pages */

static struct list_page *page_at(const struct sent_list *list, size_t index)
{
    return deque_at(&list->pages, index);
}

static size_t size_of(const struct list_page *page)
{
    return page->instance.bytes ? sizeof *page + page->instance.oti.partition.length : 0;
}

static void drop_oldest_page(struct sent_list *list)
{
    struct list_page *page = deque_remove(&list->pages, 0);
    if (list->sending == page)
        list->owed = 0;
    list->bytes -= size_of(page);
    list->repeats -= list->repeats > 0;
    list->news = min64(list->news, list->pages.count);
    fdt_encoder_discard(list->encoder, &page->instance);
    free(page);
}

static void drop_old_pages(struct sent_list *list, uint64_t now)
{
    while (list->pages.count > 1 &&
           list->bytes > (now > page_at(list, 0)->changed_at + RETENTION ? MIN_BYTES : MAX_BYTES))
        drop_oldest_page(list);
}

static void encode_last_page(struct sent_list *list, uint64_t now)
{
    struct list_page *page = page_at(list, list->pages.count - 1);
    struct fdt fdt = catalog_blank_fdt(list->catalog, now);
    fdt.sent = list->rows;
    fdt.sent_count = list->row_count;
    list->bytes -= size_of(page);
    list->stale = !fdt_encoder_make(list->encoder, &page->instance, &fdt);
    list->bytes += size_of(page);
}

static void drop_rows(struct sent_list *list)
{
    while (list->row_count)
        free(list->rows[--list->row_count].path);
    list->name_bytes = 0;
    list->stale = false;
}

void sent_list_free(struct sent_list *list)
{
    if (!list)
        return;
    while (list->pages.count)
        drop_oldest_page(list);
    deque_clear(&list->pages, NULL);
    drop_rows(list);
    free(list->rows);
    free(list);
}

/* Adding */

static bool add_page(struct sent_list *list, uint64_t now)
{
    if (list->stale)
        encode_last_page(list, now);
    struct list_page *page = calloc(1, sizeof *page);
    if (!page || !deque_push(&list->pages, page)) {
        free(page);
        return false;
    }
    drop_rows(list);
    list->news += list->news > 0;
    return true;
}

static void add_row(struct sent_list *list, struct sent_object row, const char *path,
                    uint64_t files)
{
    if (list->row_count == list->row_room) {
        size_t room = list->row_room ? 2 * list->row_room : PAGE_ROWS;
        struct sent_object *grown = reallocarray(list->rows, room, sizeof *grown);
        if (!grown)
            return;
        list->rows = grown;
        list->row_room = room;
    }
    row.path = strdup(path);
    row.files = files;
    if (row.path) {
        list->rows[list->row_count++] = row;
        list->name_bytes += strlen(path);
    }
}

/* The files of a bundle share its page. Its label stands for those that do not fit. */
static void add_rows(struct sent_list *list, const struct object *object, bool resends)
{
    struct sent_object row = {object->tois, .withdrawn = object->entry.withdrawn,
                              .cause = object->entry.cause};
    if (resends && object->bounced && !row.withdrawn) {
        row.withdrawn = true;
        row.cause = CAUSE_SUPERSEDED;
    }
    uint64_t files = entry_failure_count(&object->entry);
    const struct entry *member;
    for (size_t i = 0; files && list->name_bytes < MAX_BUNDLE_NAME_BYTES &&
                       (member = object_member(object, list->host, i));
         i++) {
        if (entry_is_regular_file(member)) {
            add_row(list, row, member->path, 1);
            files--;
        }
    }
    if (files)
        add_row(list, row, object->entry.path, files);
}

/* An endless carousel announces everything again anyway. Nor is there a use for the list where all
 * stays on offer, and only those are served who can ask. */
static bool is_wanted(const struct sent_list *list, const struct object *object)
{
    const struct sender_config *config = list->catalog->config;
    bool all_can_ask = config->expect_count && list->catalog->protection->on_demand;
    return !is_endless_carousel(config) && !(all_can_ask && config->linger == NEVER) &&
           !entry_is_sequential(&object->entry);
}

static void add_object(struct sent_list *list, const struct object *object, bool resends,
                       uint64_t now)
{
    bool is_full = list->row_count >= PAGE_ROWS || list->name_bytes >= PAGE_NAME_BYTES;
    if (!is_wanted(list, object) || ((is_full || !list->pages.count) && !add_page(list, now)))
        return;
    add_rows(list, object, resends);
    page_at(list, list->pages.count - 1)->changed_at = now;
    list->stale = true;
    if (!list->news) {
        list->news = 1;
        list->news_due = now + NEWS_DELAY;
    }
    drop_old_pages(list, now);
}

void sent_list_add(struct sent_list *list, uint64_t end_toi, uint64_t sent_by, bool resends,
                   uint64_t now)
{
    for (const struct object *object;
         (object = catalog_from(list->catalog, list->next_toi)) && object->tois.end <= end_toi &&
         object->sent_at && object->sent_at <= sent_by;
         list->next_toi = object->tois.end)
        add_object(list, object, resends, now);
}

/* Sending */

void sent_list_end(struct sent_list *list)
{
    list->ended = true;
    list->news_due = 0;
    list->repeats = list->pages.count - list->news;
}

static void begin_cycle_if_due(struct sent_list *list, uint64_t now)
{
    uint64_t quiet = now - page_at(list, list->pages.count - 1)->changed_at;
    uint64_t cycle = clamp64(quiet / CYCLE_DIVISOR, MIN_CYCLE, MAX_CYCLE);
    if (list->repeats || list->ended || now < list->cycle_began + cycle)
        return;
    list->repeats = list->pages.count - list->news;
    list->cycle_began = now;
}

/* False if the credit does not yet cover the page. */
static bool begin_page(struct sent_list *list, size_t index, uint64_t now, double most_credit)
{
    struct list_page *page = page_at(list, index);
    if (list->stale && index == list->pages.count - 1)
        encode_last_page(list, now);
    if (!page->instance.bytes)
        return true;

    uint32_t k = page->instance.source_symbols;
    uint32_t packets = k + (k + 2) / 4;
    double cost =
        (double)packets * (page->instance.oti.partition.symbol_size + MAX_PACKET_OVERHEAD);
    list->credit = fmin(list->credit, fmax(most_credit, cost));
    if (list->credit < cost)
        return false;
    list->credit -= cost;
    list->sending = page;
    list->owed = packets;
    return true;
}

void sent_list_tick(struct sent_list *list, uint64_t now, uint64_t rate)
{
    double bytes_a_microsecond = SHARE * (double)rate / 8 / SECOND;
    list->credit += bytes_a_microsecond * (double)(now - list->credited_at);
    list->credited_at = now;
    if (list->owed || !list->pages.count)
        return;

    drop_old_pages(list, now);
    begin_cycle_if_due(list, now);
    bool has_news = list->news && now >= list->news_due;
    bool is_news = has_news && !(list->last_was_news && list->repeats);
    if (!is_news && !list->repeats)
        return;
    size_t index = is_news ? list->pages.count - list->news : list->repeats - 1;
    if (!begin_page(list, index, now, bytes_a_microsecond * MAX_SAVING))
        return;
    list->news -= is_news;
    list->repeats -= !is_news;
    list->last_was_news = is_news;
}

bool sent_list_is_busy(const struct sent_list *list)
{
    return list->owed > 0;
}

bool sent_list_write(struct sent_list *list, struct writer *writer, uint64_t sequence)
{
    assert(list->owed);
    list->owed--;
    return fdt_encoder_write(list->encoder, &list->sending->instance, writer, sequence);
}
