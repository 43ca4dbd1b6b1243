/* The code that --code or --matrix chooses. */
#ifndef DAEMON_CODE_CHOICE_H
#define DAEMON_CODE_CHOICE_H

#include "codec/freshet.h"
#include "conf/settings.h"

struct code_choice {
    struct freshet_code *code;
    char *matrix; /* the text of the file, or NULL */
};

/* Logs the cause when it fails. Whatever the result, code_choice_close() follows. */
bool code_choice_open(struct code_choice *choice, const struct settings *settings);
void code_choice_close(struct code_choice *choice);

#endif
