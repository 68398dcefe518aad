/* Two holders of a persistent root add and free members at once, and race to link a node. Either may
 * free the root or be killed. */
#define CLIENTS 2
#define SWEEPS 1
#define AUDITS 0
#define KILLS 1
#define LIVES 1
#include "world.pml"
