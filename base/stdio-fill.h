/* Keeping new descriptors off the numbers 0 to 2 in a process that has closed its standard streams.
 * The kernel hands out the lowest free number, and whatever the process then prints would go into
 * that socket or file. */
#pragma once

/* Opens a placeholder on each of the three numbers that is closed, and returns a bit for each.
 * Reading or writing a placeholder fails with EBADF, as it did before, and exec closes it. */
unsigned stdio_fill(void);

/* Closes those placeholders again, but not a file that the program has put in their place. */
void stdio_unfill(unsigned filled);
