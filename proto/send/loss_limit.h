/*
 * What loss allows on the way to one receiver, where a policer or a shallow buffer shows no queue.
 * Loss beyond the usual sets a ceiling at what got through. The limit starts a little below that,
 * lingers at it and then leaves it ever faster, as CUBIC's window does. Loss that stays at lower
 * rates is the link's own, and becomes the usual.
 * The struct is loss_limit.c's to write, and begins as zeros. Rates are bits a second.
 */
#ifndef PROTO_SEND_LOSS_LIMIT_H
#define PROTO_SEND_LOSS_LIMIT_H

#include <stdbool.h>

#include "proto/base.h"

/* Counts are of datagrams. */
struct loss_sample {
    double lost;
    double total;
    double rate;    /* at which they were sent */
    uint64_t began; /* when the first was */
};

struct loss_ceiling {
    double delivered; /* 0 if there is no ceiling */
    double rate;      /* at which that was sent */
    double loss;
    double before; /* the most that was delivered until then, or 0 early in a run */
    double trust;  /* the part of the full time for which it lasts */
    uint64_t since;
};

struct loss_limit {
    struct loss_sample usual; /* decaying */
    double most_usual;        /* the share that is no surprise */

    double best_delivered; /* since the last fall */

    /* Their ratio is how much more the counts vary than independent losses would. */
    double scatter;
    double scattered;
    struct loss_sample previous;

    /* The samples since the loss was last as usual, and by how many datagrams they exceed it. */
    struct loss_sample run;
    double excess;

    struct loss_ceiling ceiling;
    struct loss_ceiling ceiling_before;
    struct loss_sample aftermath; /* sent before it was set, and reported after */
    struct loss_sample since_fall;

    /* Falls are in a row until one ends the loss. */
    double first_ceiling;
    struct loss_sample below; /* sent below that */
    unsigned vain_falls;
    bool is_tested; /* the usual loss has been seen below a ceiling */
};

enum loss_verdict {
    LOSS_USUAL,     /* or not yet shown to be more */
    LOSS_EXCESS,    /* the ceiling has been set */
    LOSS_AFTERMATH, /* of that */
};

enum loss_verdict loss_limit_add(struct loss_limit *limit, const struct loss_sample *sample,
                                 uint64_t now);

/* For a sample from a receiver that seldom reports, and so spans many rates. Returns whether it has
 * been taken as usual; if not, it shows enough for loss_limit_add(). */
bool loss_limit_tolerate(struct loss_limit *limit, const struct loss_sample *sample, uint64_t now);

/* The share that the link loses at any rate, as far as that is known. */
double loss_limit_usual(const struct loss_limit *limit);

/* What can be sent without more loss than the usual; infinite if that is not known. */
double loss_limit_ceiling(const struct loss_limit *limit);

/* `response` is how long it takes to learn what a change of the rate has done. */
double loss_limit_rate(const struct loss_limit *limit, double response, uint64_t now);

#endif
