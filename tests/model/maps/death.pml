/* A writer dies anywhere in a removal, an insertion or a replacement, while another client reads. */
#define FIRST_DIES
#define FIRST if :: map_write(A, 3) :: map_write(B, 0); map_write(C, 4) fi
#define SECOND map_get(A)
#include "table.pml"
