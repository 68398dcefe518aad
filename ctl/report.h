/* The commands that print one of the daemon's reports as it comes. */
#pragma once

#include "ctl/session.h"

int report_print(struct session *session, const char *path, struct failure *failure);
