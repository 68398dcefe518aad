/* Puts the module slub._core together. */
#include "channel.h"
#include "message.h"
#include "parcel.h"
#include "table.h"

static struct PyModuleDef definition = {
	PyModuleDef_HEAD_INIT,
	.m_name = "slub._core",
	.m_doc = "The part of the package slub that calls libslub.",
	.m_size = -1,
};

static bool type_add(PyObject *module, PyTypeObject **type, PyType_Spec *spec)
{
	*type = (PyTypeObject *)PyType_FromSpec(spec);
	return *type && PyModule_AddType(module, *type) == 0;
}

static bool types_add(PyObject *module)
{
	return type_add(module, &connection_type, &connection_spec) &&
	       type_add(module, &handle_type, &handle_spec) &&
	       type_add(module, &hold_type, &hold_spec) &&
	       type_add(module, &block_type, &block_spec) &&
	       type_add(module, &message_type, &message_spec) &&
	       type_add(module, &channel_type, &channel_spec) &&
	       type_add(module, &table_type, &table_spec);
}

static bool functions_add(PyObject *module)
{
	return PyModule_AddFunctions(module, connection_functions) == 0 &&
	       PyModule_AddFunctions(module, block_functions) == 0 &&
	       PyModule_AddFunctions(module, parcel_functions) == 0 &&
	       PyModule_AddFunctions(module, channel_functions) == 0 &&
	       PyModule_AddFunctions(module, table_functions) == 0;
}

PyMODINIT_FUNC PyInit__core(void)
{
	AUTO_DECREF PyObject *module = PyModule_Create(&definition);

	if (!module || !types_add(module) || !functions_add(module) || message_import() < 0 ||
	    channel_import() < 0 || process_watch_forks() < 0)
		return NULL;
	return Py_NewRef(module);
}
