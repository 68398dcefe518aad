/* Two reclaims meet at a group that has ended, while a client makes a new one with the same words. */
#define CLIENTS 1
#define SWEEPS 2
#define AUDITS 0
#define KILLS 0
#define LIVES 2
#include "world.pml"
