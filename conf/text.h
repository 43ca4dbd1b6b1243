/* Text as people type and save it, and as messages give it back to them. */
#ifndef CONF_TEXT_H
#define CONF_TEXT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

enum {
    REASON_SIZE = 512,
    QUOTED_SIZE = 160,
};

/* Writes why something is refused, and returns false. */
bool text_refuse(char why[REASON_SIZE], const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Adds to a string in a buffer of `size` bytes as much as fits. */
void text_append(char *buffer, size_t size, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* The UTF-8 character at `text`. Its size is 0 if there is none. */
struct character {
    uint32_t point;
    size_t size;
};
struct character text_character(const char *text);

/* Its size, or 0 also for a control character and for one that reorders a line. */
size_t text_printable_size(const char *text);

/* Steps over spaces and tabs, and the blanks that come with text pasted from a document. */
const char *text_skip_blanks(const char *text);

/* The length of the first `size` bytes without the blanks at their end. */
size_t text_trimmed_size(const char *text, size_t size);

/* Writes a string in libconfig's syntax. The result is printable UTF-8 on one line. */
void text_print_quoted(const char *text, FILE *out);

/* The same for a message, cut short if it is long: pass text_quoted(text).text to printf(). */
struct quoted {
    char text[QUOTED_SIZE];
};
struct quoted text_quoted(const char *text);

/* Turns a file's bytes into a string with Unix line ends, from UTF-16 or UTF-32 if need be. The
 * caller frees it. Returns NULL, and says why, if the bytes are not text. */
char *text_decode(const char *bytes, size_t size, char why[REASON_SIZE]);

/* Finding the name that a misspelt word was meant to be */

/* Set `typed`, leave the rest zero, and offer every name in turn. */
struct suggestion {
    const char *typed;
    const char *best; /* NULL while no name is near enough */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *name);

#endif
