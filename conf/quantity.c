/* Settings that are numbers with units. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "conf/value.h"

#define SECOND UINT64_C(1000000)

/* Numbers as people write them. The arithmetic is in integers, so equal values come out equal. */

/* digits * 10^exponent, and the text after it. */
struct number {
    uint64_t digits;
    int exponent;
    size_t decimals;
    const char *unit;
};

#define DIGITS "0123456789"

static bool add_digits(struct number *number, const char *text, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (__builtin_mul_overflow(number->digits, 10, &number->digits) ||
            __builtin_add_overflow(number->digits, text[i] - '0', &number->digits))
            return false;
    return true;
}

static const char *scan_exponent(struct number *number, const char *text)
{
    if (tolower((unsigned char)*text) != 'e')
        return text;
    size_t sign = text[1] == '+' || text[1] == '-';
    size_t count = strspn(text + 1 + sign, DIGITS);
    if (count == 0 || count > 3)
        return text;
    number->exponent += (int)strtol(text + 1, NULL, 10);
    return text + 1 + sign + count;
}

/* These return what follows the number, or NULL if it has too many digits. */
static const char *scan_decimal(struct number *number, const char *text)
{
    size_t whole = strspn(text, DIGITS);
    const char *fraction = text + whole + (text[whole] == '.');
    number->decimals = strspn(fraction, DIGITS);
    size_t significant = number->decimals;
    while (significant > 0 && fraction[significant - 1] == '0')
        significant--;
    if (!add_digits(number, text, whole) || !add_digits(number, fraction, significant))
        return NULL;
    number->exponent = -(int)significant;
    return scan_exponent(number, fraction + number->decimals);
}

static const char *scan_hexadecimal(struct number *number, const char *text)
{
    char *end;
    errno = 0;
    number->digits = strtoull(text, &end, 16);
    return errno ? NULL : end;
}

/* The example goes into the reason for a text that is no number. */
static bool number_scan(struct number *number, const char *text, const char *example,
                        char why[REASON_SIZE])
{
    *number = (struct number){.unit = ""};
    text += *text == '+';
    if (!isdigit((unsigned char)text[*text == '.']))
        return text_refuse(why, "%s; write it like %s",
                           *text == '-' ? "cannot be negative" : "is not a number", example);

    const char *end = strncasecmp(text, "0x", 2) == 0 ? scan_hexadecimal(number, text)
                                                      : scan_decimal(number, text);
    if (!end)
        return text_refuse(why, "has too many digits");
    if (strcmp(end, "L") == 0 || strcmp(end, "LL") == 0) /* libconfig's mark for 64 bits */
        return true;
    number->unit = text_skip_blanks(end);
    if (*number->unit == ',' || isdigit((unsigned char)*number->unit))
        return text_refuse(why, "is unclear; do not group digits, and use a point for decimals");
    if (number->decimals == 3 && !*number->unit && *text != '0')
        return text_refuse(why, "could mean thousands or decimals; write it without the point");
    return true;
}

/* Returns false on overflow. Rounds down. */
static bool number_multiply(const struct number *number, uint64_t scale, uint64_t *value,
                            bool *exact)
{
    int exponent = number->exponent;
    for (; exponent < 0 && scale % 10 == 0; exponent++)
        scale /= 10;
    bool overflow = __builtin_mul_overflow(number->digits, scale, value);
    for (; exponent > 0; exponent--)
        overflow |= __builtin_mul_overflow(*value, 10, value);
    for (*exact = true; exponent < 0; exponent++, *value /= 10)
        *exact &= *value % 10 == 0;
    return !overflow;
}

/* Units */

/* A list of units ascends, and ends in a scale of 0. */
struct unit {
    uint64_t scale;
    const char *symbol;
    const char *other_spellings;
};

struct quantity {
    const struct unit *units;
    const char *endings; /* that may follow any of the units */
    const char *example;
    /* Says why the number could be meant in two ways, or returns NULL. */
    const char *(*doubt)(const struct number *number);
};

/* Whether the first `size` bytes of `text` are among `words`, which has a space after each. */
static bool among(const char *words, const char *text, size_t size)
{
    for (; *words; words += strcspn(words, " ") + 1)
        if (strcspn(words, " ") == size && strncasecmp(words, text, size) == 0)
            return true;
    return false;
}

static bool is_spelling(const struct unit *unit, const char *text, size_t size)
{
    return (strlen(unit->symbol) == size && strncasecmp(unit->symbol, text, size) == 0) ||
           among(unit->other_spellings, text, size);
}

static const struct unit *find_unit(const struct quantity *quantity, const char *text)
{
    for (size_t size = 0; size <= strlen(text) && size < SPELLING_SIZE; size++) {
        if (text[size] && !among(quantity->endings, text + size, strlen(text + size)))
            continue;
        for (const struct unit *unit = quantity->units; unit->scale; unit++)
            if (is_spelling(unit, text, size))
                return unit;
    }
    return NULL;
}

/* A rate in bytes is eight times what it seems, and people mix up b and B. */
static const char *doubt_rate(const struct number *number)
{
    const char *b = strpbrk(number->unit, "bB");
    if (!b || strncasecmp(b, "bit", 3) == 0 || (*b == 'b' && (b[1] == 'p' || b[1] == '/')))
        return NULL;
    return "could mean bits or bytes; give bits a second, like 200M or 200Mbit/s";
}

static const char *doubt_duration(const struct number *number)
{
    return strcmp(number->unit, "M") == 0 ? "could mean minutes or months; write min, or d for days"
                                          : NULL;
}

static const char *doubt_percent(const struct number *number)
{
    uint64_t whole;
    bool exact;
    if (*number->unit || !number_multiply(number, 1, &whole, &exact) || whole > 0 || exact)
        return NULL;
    return "could be a fraction or a percentage; write it with %, like 5% or 0.5%";
}

static const struct quantity counts = {
    .units = (const struct unit[]){{1, "", ""}, {0}},
    .endings = "",
    .example = "16",
};

static const struct quantity sizes = {
    .units = (const struct unit[]){{1, "", ""},
                                   {UINT64_C(1) << 10, "K", "Ki "},
                                   {UINT64_C(1) << 20, "M", "Mi "},
                                   {UINT64_C(1) << 30, "G", "Gi "},
                                   {UINT64_C(1) << 40, "T", "Ti "},
                                   {UINT64_C(1) << 50, "P", "Pi "},
                                   {0}},
    .endings = "B byte bytes ",
    .example = "1500, 64K, 4M or 2G",
};

static const struct quantity rates = {
    .units = (const struct unit[]){{1, "", ""},
                                   {UINT64_C(1000), "k", ""},
                                   {UINT64_C(1000000), "M", ""},
                                   {UINT64_C(1000000000), "G", ""},
                                   {UINT64_C(1000000000000), "T", ""},
                                   {0}},
    .endings = "bit bits bit/s bits/s bit/sec bits/sec bps b/s b/sec ",
    .example = "500k, 200M or 1G",
    .doubt = doubt_rate,
};

static const struct quantity durations = {
    .units = (const struct unit[]){{1, "us", "\u00b5s usec "},
                                   {SECOND / 1000, "ms", "msec "},
                                   {SECOND, "s", " sec secs second seconds "},
                                   {SECOND * 60, "min", "m mins minute minutes "},
                                   {SECOND * 3600, "h", "hr hrs hour hours "},
                                   {SECOND * 86400, "d", "day days "},
                                   {0}},
    .endings = "",
    .example = "500ms, 30s, 5min, 2h or 7d",
    .doubt = doubt_duration,
};

static const struct quantity percentages = {
    .units = (const struct unit[]){{PERCENT, "%", " percent "}, {0}},
    .endings = "",
    .example = "5%",
    .doubt = doubt_percent,
};

/* In the largest unit that leaves a whole number, or else with decimals in the smallest. Zero has
 * the unit that a bare number is taken in. */
static const char *spell(const struct quantity *quantity, uint64_t value,
                         char buffer[SPELLING_SIZE])
{
    const struct unit *best = value ? quantity->units : find_unit(quantity, "");
    for (const struct unit *unit = best + 1; unit->scale; unit++)
        if (value >= unit->scale && value % unit->scale == 0)
            best = unit;
    if (value % best->scale == 0)
        snprintf(buffer, SPELLING_SIZE, "%" PRIu64 "%s", value / best->scale, best->symbol);
    else
        snprintf(buffer, SPELLING_SIZE, "%.12g%s", (double)value / best->scale, best->symbol);
    return buffer;
}

static bool refuse_range(const struct quantity *quantity, const struct setting *setting,
                         char why[REASON_SIZE])
{
    char min[SPELLING_SIZE];
    char max[SPELLING_SIZE];
    return text_refuse(why, "must be from %s to %s%s%s", spell(quantity, setting->min, min),
                       spell(quantity, setting->max, max), setting->zero_word ? ", or " : "",
                       setting->zero_word ? setting->zero_word : "");
}

static const struct quantity *quantity_of(const struct setting *setting)
{
    if (setting->type == &value_size)
        return &sizes;
    if (setting->type == &value_rate)
        return &rates;
    if (setting->type == &value_duration)
        return &durations;
    return setting->type == &value_percent ? &percentages : &counts;
}

static bool parse_quantity(const struct setting *setting, void *field, const char *text,
                           char why[REASON_SIZE])
{
    const struct quantity *quantity = quantity_of(setting);
    uint64_t *value = field;
    *value = 0;
    if (setting->zero_word && strcasecmp(text, setting->zero_word) == 0)
        return true;

    struct number number;
    if (!number_scan(&number, text, quantity->example, why)) {
        if (setting->zero_word && isalpha((unsigned char)*text))
            text_append(why, REASON_SIZE, ", or %s", setting->zero_word);
        return false;
    }
    const char *doubt = quantity->doubt ? quantity->doubt(&number) : NULL;
    if (doubt)
        return text_refuse(why, "%s", doubt);
    const struct unit *unit = find_unit(quantity, number.unit);
    if (!unit)
        return text_refuse(why, "has the unknown unit %s; write it like %s",
                           text_quoted(number.unit).text, quantity->example);

    bool exact;
    if (!number_multiply(&number, unit->scale, value, &exact))
        return refuse_range(quantity, setting, why);
    if (!exact && unit->scale == 1)
        return text_refuse(why, "must be a whole number");
    return (*value >= setting->min && *value <= setting->max) ||
           refuse_range(quantity, setting, why);
}

static const char *spell_quantity(const struct setting *setting, const void *field, size_t index,
                                  char buffer[SPELLING_SIZE])
{
    (void)index;
    uint64_t value = *(const uint64_t *)field;
    if (value < setting->min || value > setting->max)
        return setting->zero_word;
    return spell(quantity_of(setting), value, buffer);
}

static void clear_quantity(const struct setting *setting, void *field)
{
    *(uint64_t *)field = setting->min > 0 ? 0 : SETTING_UNSET;
}

static bool parse_percent(const struct setting *setting, void *field, const char *text,
                          char why[REASON_SIZE])
{
    uint64_t value;
    bool parsed = parse_quantity(setting, &value, text, why);
    *(double *)field = (double)value / (100 * PERCENT);
    return parsed;
}

static const char *spell_percent(const struct setting *setting, const void *field, size_t index,
                                 char buffer[SPELLING_SIZE])
{
    uint64_t value = (uint64_t)lround(*(const double *)field * 100 * PERCENT);
    return spell_quantity(setting, &value, index, buffer);
}

static void clear_percent(const struct setting *setting, void *field)
{
    (void)setting;
    *(double *)field = 0;
}

#define QUANTITY .parse = parse_quantity, .spell = spell_quantity, .clear = clear_quantity

const struct value_type value_count = {QUANTITY};
const struct value_type value_size = {QUANTITY};
const struct value_type value_rate = {QUANTITY};
const struct value_type value_duration = {QUANTITY};
const struct value_type value_percent = {
    .parse = parse_percent, .spell = spell_percent, .clear = clear_percent};
