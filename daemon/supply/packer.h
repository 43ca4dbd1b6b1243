/* Makes sources ready to be announced: hashed, and compressed or bundled if the settings say so. */
#ifndef DAEMON_SUPPLY_PACKER_H
#define DAEMON_SUPPLY_PACKER_H

#include "conf/settings.h"
#include "daemon/supply/source.h"

struct packer;

/* Logs why it returns NULL. */
struct packer *packer_new(const struct settings *settings, struct spool *spool,
                          const atomic_bool *stopping);
void packer_free(struct packer *packer);

bool packer_would_bundle(const struct packer *packer, const struct source *source);

/* Whether packer_finish() must come before another source that it would bundle. */
bool packer_is_full(const struct packer *packer);

/* The bytes that packer_add() reads of a source that goes alone. */
uint64_t packer_cost(const struct packer *packer, const struct source *source);

/* Takes over a source. It joins the list, perhaps with an error, or waits in the bundle. */
void packer_add(struct packer *packer, struct source *source, struct source_list *ready);

/* Puts the bundle first in the list, or its members if no bundle can be made of them. */
void packer_finish(struct packer *packer, struct source_list *ready);

#endif
