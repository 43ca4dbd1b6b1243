#include <stdlib.h>

#include "proto/receive/state.h"

enum {
    MAX_ASSEMBLIES = 4
};

static void drop_assembly(struct session *session, size_t index)
{
    struct assembly *assembly = deque_remove(&session->assemblies, index);
    budget_give(session->receiver, assembly_size(assembly));
    assembly_free(assembly);
}

void announcement_clear(struct session *session)
{
    while (session->assemblies.count)
        drop_assembly(session, 0);
    deque_clear(&session->assemblies, NULL);
}

/* A refused instance is not remembered, or a forged one could shut out the real one. Its copies
 * are therefore refused again, but in silence. */
static void refuse(struct session *session, const char *why)
{
    session->receiver->counters[COUNT_FDTS_REFUSED]++;
    if (why != session->last_refusal)
        session_tell(session, (struct notice){NOTICE_FDT_REFUSED, .why = why});
    session->last_refusal = why;
}

static const char *why_untrusted(const struct trust *trust, struct span xml)
{
    if (!trust || !trust->count)
        return NULL;
    switch (signature_check(trust, xml)) {
    case SIGNATURE_GOOD:
        return NULL;
    case SIGNATURE_MISSING:
        return "it is not signed";
    case SIGNATURE_UNKNOWN_KEY:
        return "it is signed with a key that is not trusted";
    default:
        return "its signature is wrong";
    }
}

static bool has_rival(const struct session *session)
{
    const struct receiver *receiver = session->receiver;
    for (size_t i = 0; receiver->config.in_order && i < receiver->sessions.count; i++) {
        const struct session *other = deque_at(&receiver->sessions, i);
        if (other != session && other->accepted)
            return true;
    }
    return false;
}

static const char *why_misplaced(const struct session *session, const struct fdt *fdt, bool checked)
{
    if (fdt->first_toi && !checked)
        return "its packets have lost their checksums";
    if (session->accepted &&
        (fdt->first_toi != session->first_toi ||
         (fdt->end_toi && session->end_toi && fdt->end_toi != session->end_toi)))
        return "it belongs to another run of the sender";
    return has_rival(session) ? "standard output already carries another session" : NULL;
}

static void accept_session(struct session *session, const struct fdt *fdt)
{
    if (fdt->end_toi)
        session->end_toi = fdt->end_toi;
    if (session->accepted)
        return;
    session->accepted = true;
    session->first_toi = fdt->first_toi;
    session->receiver->counters[COUNT_SESSIONS]++;
    session_tell(session, (struct notice){.kind = NOTICE_SESSION_BEGAN});
}

/* Returns whether there is nothing more to be had from this instance. */
static bool take_xml(struct session *session, const struct assembly *assembly, struct span xml)
{
    const struct receiver_config *config = &session->receiver->config;
    struct fdt_limits limits = {config->limits.fdt_depth, config->limits.objects,
                                config->limits.path};
    struct fdt fdt = {0};
    const char *why = why_untrusted(config->trust, xml);
    if (!why)
        why = fdt_read(&fdt, xml, &limits);
    if (!why)
        why = why_misplaced(session, &fdt, assembly->checked);

    bool exhausted = false;
    if (why) {
        refuse(session, why);
    } else {
        accept_session(session, &fdt);
        exhausted = entries_take(session, &fdt, assembly->id);
    }
    fdt_clear(&fdt);
    return exhausted;
}

static bool take_bytes(struct session *session, const struct assembly *assembly, struct span bytes)
{
    if (assembly->encoding == ENCODING_NONE)
        return take_xml(session, assembly, bytes);

    uint8_t *xml;
    size_t size;
    enum inflate_result result = inflate_whole(
        assembly->encoding, bytes, session->receiver->config.limits.fdt_size, &xml, &size);
    if (result != INFLATE_DONE) {
        refuse(session, result == INFLATE_TOO_LARGE ? "it unpacks to more than max-fdt-size"
                                                    : "it cannot be unpacked");
        return false;
    }
    bool exhausted = take_xml(session, assembly, (struct span){xml, size});
    free(xml);
    return exhausted;
}

static struct assembly *add_assembly(struct session *session, const struct packet *packet,
                                     const struct oti *oti)
{
    struct receiver *receiver = session->receiver;
    const char *why = NULL;
    if (oti->partition.length > receiver->config.limits.fdt_size)
        why = "it is larger than max-fdt-size";
    else if (packet->cenc > ENCODING_GZIP)
        why = "it is compressed in an unknown way";
    else if (!assembly_accepts(oti))
        why = "it is cut into too many pieces, or none";
    const struct freshet_code *code =
        why ? NULL : codebook_find(&receiver->codebook, oti, NULL, &why);
    if (!code) {
        refuse(session, why);
        return NULL;
    }

    if (session->assemblies.count == MAX_ASSEMBLIES)
        drop_assembly(session, 0);
    struct assembly *assembly =
        assembly_new(packet->fdt_id, (enum encoding)packet->cenc, oti, code);
    if (assembly && !deque_push(&session->assemblies, assembly)) {
        assembly_free(assembly);
        return NULL;
    }
    if (assembly)
        receiver->memory += assembly_size(assembly);
    return assembly;
}

/* Its index, or the count if there is none. A packet without EXT_FTI goes by the ID alone. */
static size_t find_assembly(const struct session *session, const struct packet *packet,
                            const struct oti *oti)
{
    size_t index = 0;
    for (const struct assembly *assembly; (assembly = deque_at(&session->assemblies, index));
         index++)
        if (assembly->id == packet->fdt_id && (!oti->scheme || oti_equal(&assembly->oti, oti)))
            break;
    return index;
}

static uint64_t instance_key(uint32_t id, const struct oti *oti)
{
    return oti->partition.length << FDT_ID_BITS | id;
}

static bool was_taken(const struct session *session, uint64_t key)
{
    for (size_t i = 0; i < min64(session->instance_count, RECENT_INSTANCES); i++)
        if (session->recent_instances[i] == key)
            return true;
    return false;
}

static bool take_piece(struct session *session, size_t index, const struct packet *packet)
{
    struct receiver *receiver = session->receiver;
    struct assembly *assembly = deque_at(&session->assemblies, index);
    size_t before = assembly_size(assembly);
    uint8_t *bytes = NULL;
    enum assembly_result result = assembly_add(assembly, packet->body, &bytes);
    assembly->checked &= packet->checked;
    receiver->memory += assembly_size(assembly) - before;

    if (result == ASSEMBLY_WHOLE &&
        take_bytes(session, assembly, (struct span){bytes, assembly->oti.partition.length}))
        session->recent_instances[session->instance_count++ % RECENT_INSTANCES] =
            instance_key(assembly->id, &assembly->oti);
    free(bytes);

    bool over_limit = receiver->memory > receiver->config.limits.memory;
    if (result == ASSEMBLY_WHOLE || result == ASSEMBLY_HOPELESS || over_limit || !assembly->count)
        drop_assembly(session, index);
    return result != ASSEMBLY_MALFORMED;
}

bool announcement_take(struct session *session, const struct packet *packet)
{
    struct oti oti = {0};
    if (packet->fti.size && !oti_read_fti(&oti, packet->codepoint, packet->fti)) {
        refuse(session, "its EXT_FTI names an unknown code or impossible parameters");
        return false;
    }
    if (oti.scheme && was_taken(session, instance_key(packet->fdt_id, &oti)))
        return true;

    size_t index = find_assembly(session, packet, &oti);
    if (index == session->assemblies.count) {
        if (!oti.scheme || !add_assembly(session, packet, &oti))
            return oti.scheme;
        index = session->assemblies.count - 1;
    }
    return take_piece(session, index, packet);
}
