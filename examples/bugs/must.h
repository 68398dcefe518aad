/* Ends the program with the library's last error unless `condition` holds. */
#pragma once

#include <err.h>
#include <slub.h>

#define MUST(condition) ((condition) ? (void)0 : errx(1, "%s", slub_last_error()))
