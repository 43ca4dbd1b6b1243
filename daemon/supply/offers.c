#include "daemon/supply/offers.h"

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct source *)a)->entry.path, ((const struct source *)b)->entry.path);
}

void offers_init(struct offers *offers)
{
    offers->by_name = (struct set){.compare = compare_names};
}

static struct source *carrier_of(struct source *source)
{
    return source && source->bundle ? source->bundle : source;
}

struct source *offers_find_rival(const struct offers *offers, const struct source *source)
{
    struct source *rival = source->file ? set_find(&offers->by_name, source) : NULL;
    const struct source *member = STAILQ_FIRST(&source->members);
    for (; member && !rival; member = STAILQ_NEXT(member, link))
        rival = set_find(&offers->by_name, member);
    return carrier_of(rival);
}

struct source *offers_find_carrier(const struct offers *offers, const struct source *source)
{
    struct source *namesake = set_find(&offers->by_name, source);
    return namesake && strcmp(namesake->file, source->file) == 0 ? carrier_of(namesake) : NULL;
}

void offers_add(struct offers *offers, struct source *source)
{
    if (source->file)
        set_add(&offers->by_name, source);
    struct source *member;
    STAILQ_FOREACH (member, &source->members, link)
        offers_add(offers, member);
}

void offers_remove(struct offers *offers, struct source *source)
{
    if (set_find(&offers->by_name, source) == source)
        set_remove(&offers->by_name, source);
    struct source *member;
    STAILQ_FOREACH (member, &source->members, link)
        offers_remove(offers, member);
}
