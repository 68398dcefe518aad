/* The type Table. */
#pragma once

#include "core.h"

extern PyTypeObject *table_type;
extern PyType_Spec table_spec;
extern PyMethodDef table_functions[];
