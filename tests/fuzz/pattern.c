/* Takes the input as a pattern, a line end and a name. A pattern without wildcards matches itself.
 */
#include "conf/pattern.h"

#include <stdlib.h>
#include <string.h>

#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *name = must(strndup((const char *)data, size));
    char *text = strsep(&name, "\n");
    if (!pattern_fault(text)) {
        struct patterns *patterns = must(patterns_new(&(struct string_list){&text, 1}));
        if (name) {
            patterns_match(patterns, name, false);
            patterns_match(patterns, name, true);
        }
        insist(strpbrk(text, "*?[/!+-") || patterns_match(patterns, text, false));
        patterns_free(patterns);
    }
    free(text);
    return 0;
}
