/* How far the receiver has come, for those who watch. */
#include "proto/receive/state.h"

void receiver_progress(const struct receiver *receiver, struct receiver_progress *progress)
{
    *progress = (struct receiver_progress){
        .counters = receiver->counters,
        .bytes = receiver->bytes_finished + receiver->bytes,
        .bytes_done = receiver->bytes_finished,
        .bytes_published = receiver->bytes_published,
    };
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        const struct session *session = deque_at(&receiver->sessions, i);
        progress->sessions += session->state != SESSION_ENDED;
        progress->idle_senders += session->state == SESSION_ACTIVE && session->reporter.polled &&
                                  !session->accepted && !session->last_refusal &&
                                  !session->holding.size;
        for (size_t j = 0; j < session->bindings.count; j++) {
            const struct binding *binding = deque_at(&session->bindings, j);
            if (binding != binding->transfer->bindings)
                continue;
            progress->open_files++;
            progress->bytes_done += transfer_bytes_done(binding->transfer);
        }
    }
}

static void visit_files(const struct session *session, const struct receiver_visitor *visitor)
{
    for (size_t i = 0; i < session->bindings.count; i++) {
        const struct binding *binding = deque_at(&session->bindings, i);
        const struct transfer *transfer = binding->transfer;
        visitor->file(visitor->context, &(struct file_progress){
                                            .path = transfer->entry.path,
                                            .bytes = transfer->entry.oti.partition.length,
                                            .bytes_done = transfer_bytes_done(transfer),
                                            .began = transfer->began,
                                        });
    }
}

void receiver_visit(const struct receiver *receiver, const struct receiver_visitor *visitor)
{
    for (size_t i = 0; i < receiver->sessions.count; i++) {
        const struct session *session = deque_at(&receiver->sessions, i);
        if (session->state == SESSION_ENDED)
            continue;
        if (visitor->session)
            visitor->session(visitor->context, &(struct session_progress){
                                                   .source = session->source,
                                                   .tsi = session->tsi,
                                                   .accepted = session->accepted,
                                                   .last_heard = session->last_heard,
                                                   .packets = session->reporter.packets,
                                                   .lost = session->reporter.lost,
                                               });
        if (visitor->file)
            visit_files(session, visitor);
    }
}
