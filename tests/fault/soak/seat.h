/* A seat's process: it forks one client after another, and sees each stopped and killed. */
#pragma once

/* Returns when the phase is over and its last client has ended. */
void seat_run(unsigned seat, const char *socket);
