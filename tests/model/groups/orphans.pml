/* An audit looks for orphans, while a group ends and a new one gets the same words. */
#define CLIENTS 1
#define SWEEPS 1
#define AUDITS 1
#define KILLS 1
#define LIVES 2
#include "world.pml"
