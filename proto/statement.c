#include "proto/statement.h"

#include <assert.h>

enum {
    KIND_MARK = NEED_FDT_SYMBOLS + 1,
    KIND_QUIT,
};

bool statement_add(struct statement *statement, uint64_t number, struct disposition disposition)
{
    assert(statement->count < STATEMENT_MAX_MARKS);
    struct mark *marks = statement->marks;
    if (statement->count && marks[statement->count - 1].number >= number)
        number = marks[--statement->count].number;
    bool repeats =
        statement->count && disposition.cause &&
        disposition_pack(marks[statement->count - 1].disposition) == disposition_pack(disposition);
    if (!repeats)
        marks[statement->count++] = (struct mark){number, disposition};
    return statement->count < STATEMENT_MAX_MARKS;
}

static void write_record(struct writer *writer, unsigned kind, struct mark mark)
{
    write_uint(writer, kind, 1);
    write_uint(writer, mark.number, 8);
    write_uint(writer, 0, 4);
    write_uint(writer, mark.disposition.fate, 1);
    write_uint(writer, cause_to_wire(mark.disposition.cause), 1);
}

void statement_write(struct writer *writer, const struct statement *statement)
{
    for (size_t i = 0; i < statement->count; i++)
        write_record(writer, KIND_MARK, statement->marks[i]);
    if (statement->quit)
        write_record(writer, KIND_QUIT, (struct mark){0, {FATE_FAILED, statement->quit}});
}

/* A fate that a later release has added is no delivery. */
static struct mark read_mark(struct reader *reader)
{
    uint64_t number = read_uint(reader, 8);
    read_span(reader, 4);
    uint64_t fate = read_uint(reader, 1);
    bool known = fate <= FATE_PENDING && fate != FATE_SKIPPED;
    return (struct mark){
        number, {known ? (enum fate)fate : FATE_FAILED, cause_from_wire(read_uint(reader, 1))}};
}

bool statement_read(struct statement *statement, struct span needs)
{
    statement->count = 0;
    statement->quit = CAUSE_NONE;
    for (struct reader reader = reader_of(needs); reader.left >= NEED_SIZE;) {
        uint64_t kind = read_uint(&reader, 1);
        struct mark mark = read_mark(&reader);
        if (kind == KIND_QUIT)
            statement->quit = mark.disposition.cause;
        if (kind != KIND_MARK)
            continue;
        if (statement->count == STATEMENT_MAX_MARKS ||
            (statement->count && mark.number <= statement->marks[statement->count - 1].number))
            return false;
        statement->marks[statement->count++] = mark;
    }
    return true;
}
