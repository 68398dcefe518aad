/* Two clients write the same keys of a full map. */
#define FIRST map_write(B, 0); if :: map_write(C, 3) :: map_write(A, 4) fi
#define SECOND if :: map_write(C, 5) :: map_write(B, 5) :: map_write(A, 5) :: map_get(A) fi
#include "table.pml"
