#include "daemon/code_choice.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/log.h"

/* Reads one byte more than the codec takes, so that it can tell a file that is too long. */
static bool read_matrix(struct code_choice *choice, const char *path, size_t *size)
{
    FILE *file = fopen(path, "re");
    choice->matrix = file ? calloc(1, FRESHET_MAX_MATRIX_SIZE + 2) : NULL;
    if (choice->matrix)
        *size = fread(choice->matrix, 1, FRESHET_MAX_MATRIX_SIZE + 1, file);
    bool done = choice->matrix && !ferror(file);
    if (!done)
        log_file(SEVERITY_ERROR, path, "cannot read the matrix: %s", strerror(errno));
    if (file)
        fclose(file);
    return done;
}

static bool open_matrix(struct code_choice *choice, const char *path)
{
    size_t size = 0;
    size_t line = 0;
    if (!read_matrix(choice, path, &size))
        return false;
    int status = freshet_code_from_matrix(&choice->code, choice->matrix, size, &line);
    if (status != FRESHET_OK && line)
        log_file(SEVERITY_ERROR, path, "line %zu: %s", line, freshet_strerror(status));
    else if (status != FRESHET_OK)
        log_file(SEVERITY_ERROR, path, "%s", freshet_strerror(status));
    return status == FRESHET_OK;
}

bool code_choice_open(struct code_choice *choice, const struct settings *settings)
{
    *choice = (struct code_choice){0};
    if (settings->matrix)
        return open_matrix(choice, settings->matrix);
    int status = freshet_code_new(&choice->code, settings->code);
    if (status != FRESHET_OK)
        log_line(SEVERITY_ERROR, "--code %s: %s", settings->code, freshet_strerror(status));
    return status == FRESHET_OK;
}

void code_choice_close(struct code_choice *choice)
{
    freshet_code_free(choice->code);
    free(choice->matrix);
}
