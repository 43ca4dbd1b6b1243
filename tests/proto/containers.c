#include <stdlib.h>

#include "proto/deque.h"
#include "proto/map.h"
#include "tests/support/unit.h"

enum {
    KEYS = 300,
    STEPS = 20000,
};

START_TEST(a_map_agrees_with_a_plain_array)
{
    uint64_t random = unit_seed();
    uint64_t expected[KEYS] = {0};
    struct map map = {.salt = random};
    for (uint64_t step = 1; step <= STEPS; step++) {
        uint64_t key = unit_random(&random) % KEYS;
        const union map_value *value = map_find(&map, key);
        ck_assert_uint_eq(value ? value->number : 0, expected[key]);
        expected[key] = unit_random(&random) % 2 ? step : 0;
        if (expected[key])
            map_insert(&map, key)->number = step;
        else
            map_remove(&map, key);
    }
    map_clear(&map);
}
END_TEST

START_TEST(a_deque_keeps_its_intervals_in_order_and_finds_them)
{
    uint64_t random = unit_seed();
    struct interval intervals[KEYS];
    bool present[KEYS] = {false};
    struct deque deque = {0};
    for (int step = 0; step < STEPS; step++) {
        uint64_t key = unit_random(&random) % KEYS;
        intervals[key] = (struct interval){3 * key, 3 * key + 2};
        ck_assert_ptr_eq(deque_find(&deque, 3 * key + step % 2),
                         present[key] ? &intervals[key] : NULL);
        ck_assert_ptr_null(deque_find(&deque, 3 * key + 2));
        size_t index = deque_search(&deque, 3 * key);
        if (present[key])
            ck_assert_ptr_eq(deque_remove(&deque, index), &intervals[key]);
        else
            ck_assert(deque_insert(&deque, index, &intervals[key]));
        present[key] = !present[key];
    }
    deque_clear(&deque, NULL);
}
END_TEST

START_TEST(a_deque_that_serves_as_a_queue_does_not_grow)
{
    struct deque deque = {0};
    for (int step = 0; step < STEPS; step++) {
        ck_assert(deque_push(&deque, &deque));
        if (step >= 10)
            deque_remove(&deque, 0);
    }
    ck_assert_uint_le(deque.capacity, 32);
    deque_clear(&deque, NULL);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, a_map_agrees_with_a_plain_array);
    tcase_add_test(tests, a_deque_keeps_its_intervals_in_order_and_finds_them);
    tcase_add_test(tests, a_deque_that_serves_as_a_queue_does_not_grow);
}
