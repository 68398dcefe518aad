/* Recognises the quotes that people leave in a value where no shell removes them: in a container's
 * settings, in the output of jq, or after pasting from a word processor. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Returns the bytes of the plain or typographic quote that starts `text`, or 0. */
size_t quote_length(const char *text);
bool quote_ends(const char *text);
bool quotes_enclose(const char *text);
