/* The type Channel. */
#pragma once

#include "core.h"

extern PyTypeObject *channel_type;
extern PyType_Spec channel_spec;
extern PyMethodDef channel_functions[];

int channel_import(void);
