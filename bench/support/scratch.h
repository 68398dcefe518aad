/* Temporary directories that are removed however the program ends. */
#pragma once

/* Makes one in `parent`; NULL means $TMPDIR or /tmp. The path is good until the program ends. */
const char *scratch_new(const char *parent);
/* Arranges the same removal for the files that match a glob pattern by then. */
void scratch_adopt(const char *pattern);
