#include "conf/number.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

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

bool number_scan(struct number *number, const char *text, const char *example,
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

bool number_multiply(const struct number *number, uint64_t scale, uint64_t *value, bool *exact)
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
