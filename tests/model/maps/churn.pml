/* One client frees a node and fills it again, while another reads and writes the key behind it, and
 * may be stopped anywhere while it helps. */
#define FIRST map_write(B, 0); map_write(C, 3); map_write(C, 0)
#define SECOND if :: map_get(A) :: map_write(A, 5) :: map_write(A, 0) fi
#include "table.pml"
