#include "tests/support/unit.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    TIME_LIMIT_SECONDS = 300
};

uint64_t unit_seed(void)
{
    const char *text = getenv("FRESHET_SEED");
    return text ? strtoull(text, NULL, 0) : 1;
}

uint64_t unit_random(uint64_t *state)
{
    uint64_t z = *state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

void unit_fill(uint64_t *state, void *bytes, size_t size)
{
    for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
        uint64_t word = unit_random(state);
        memcpy((uint8_t *)bytes + at, &word, size - at < sizeof word ? size - at : sizeof word);
    }
}

int main(void)
{
    printf("FRESHET_SEED=%" PRIu64 "\n", unit_seed());

    TCase *tests = tcase_create("all");
    tcase_set_timeout(tests, TIME_LIMIT_SECONDS);
    unit_add_tests(tests);

    Suite *suite = suite_create(program_invocation_short_name);
    suite_add_tcase(suite, tests);
    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
