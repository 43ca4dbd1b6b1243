#include "proto/receive/state.h"
#include "proto/receive/symbols.h"

static enum use use_symbols(struct binding *binding, const struct packet *packet)
{
    struct transfer *transfer = binding->transfer;
    uint64_t *counters = transfer->receiver->counters;
    struct symbols symbols;
    if (!symbols_read(&symbols, packet->body, &transfer->entry.oti, transfer->code,
                      packet->toi - binding->tois.first)) {
        counters[COUNT_PACKETS_MALFORMED]++;
        transfer->misfits++;
        return USE_DONE;
    }

    uint64_t taken = transfer->symbols_taken;
    for (struct span symbol; (symbol = symbols_next(&symbols)).size; symbols.esi++) {
        if (collect_symbol(transfer, symbols.block, symbols.esi, symbol) == USE_FULL)
            return USE_FULL;
        counters[COUNT_SYMBOLS_RECEIVED]++;
    }
    if (transfer->symbols_taken != taken)
        session_advance(binding->session);
    return USE_DONE;
}

static enum use use_packet(void *context, const struct packet *packet)
{
    struct session *session = context;
    struct binding *binding = deque_find(&session->bindings, packet->toi);
    if (!binding)
        return entries_include(session, packet->toi) ? USE_DONE : USE_LATER;

    switch (binding->transfer->state) {
    case TRANSFER_AWAITING_OTI:
        if (packet->fti.size)
            transfer_learn_oti(binding->transfer, packet);
        return USE_LATER;
    case TRANSFER_OPENING:
        return USE_LATER;
    case TRANSFER_RECEIVING:
        return binding->transfer->blocks ? use_symbols(binding, packet) : USE_DONE;
    default:
        return USE_DONE;
    }
}

void data_replay(struct session *session)
{
    session->receiver->held -= session->holding.size;
    session->must_replay = !holding_replay(&session->holding, use_packet, session);
    session->receiver->held += session->holding.size;
}

/* While older packets wait, a newer one waits behind them, since repair must follow source. */
void data_take(struct session *session, const struct packet *packet)
{
    enum use use =
        session->must_replay && session->holding.size ? USE_LATER : use_packet(session, packet);
    if (use != USE_DONE)
        budget_hold(session, packet);
    session->must_replay |= use == USE_FULL;
}
