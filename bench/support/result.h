/* One figure, as results.awk reads it: a cell of a table, in tab-separated fields. */
#pragma once

#include <stdio.h>

static inline void result_print(const char *table, const char *row, const char *column,
				double value)
{
	printf("%s\t%s\t%s\t%.6g\n", table, row, column, value);
	fflush(stdout);
}
