#include "proto/interval_map.h"

#include "tests/support/unit.h"

enum {
    NUMBERS = 64
};

START_TEST(it_agrees_with_an_array_and_has_no_needless_extents)
{
    uint64_t random = unit_seed();
    struct interval_map map = {0};
    unsigned values[NUMBERS + 1] = {0};
    for (int step = 0; step < 20000; step++) {
        uint64_t first = unit_random(&random) % NUMBERS;
        uint64_t end = first + unit_random(&random) % (step % 8 ? 4 : NUMBERS);
        unsigned value = unit_random(&random) % 3;
        end = end < NUMBERS ? end : NUMBERS;
        ck_assert(interval_map_set(&map, (struct interval){first, end}, value));
        while (first < end)
            values[first++] = value;

        size_t extents = 0;
        uint64_t changes_at = UINT64_MAX;
        bool agrees = true;
        for (uint64_t number = NUMBERS; number-- > 0;) {
            if (values[number] != values[number + 1]) {
                changes_at = number + 1;
                extents += values[number] != 0;
            }
            struct extent extent = interval_map_at(&map, number);
            agrees &= extent.value == values[number] && extent.numbers.end == changes_at;
        }
        ck_assert(agrees && interval_map_count(&map) == extents);
    }
    interval_map_clear(&map);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, it_agrees_with_an_array_and_has_no_needless_extents);
}
