/* Turns the library's errors, and wrong arguments, into exceptions. */
#include "core.h"

void *raise_error(int error)
{
	const char *text = slub_last_error();
	AUTO_DECREF PyObject *sentence =
		PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "backslashreplace");

	/* A signal does not end a wait for the daemon. Its handler runs now, or KeyboardInterrupt
	 * would come later, from the code that handles the TimeoutError. */
	if (!sentence || (error == -ETIMEDOUT && PyErr_CheckSignals() < 0))
		return NULL;
	if (error == -ENOMEM || error == -EDQUOT) {
		PyErr_SetObject(PyExc_MemoryError, sentence);
	} else if (error == -EINVAL) {
		PyErr_SetObject(PyExc_ValueError, sentence);
	} else {
		/* OSError picks its subclass by the number. */
		AUTO_DECREF PyObject *exception =
			PyObject_CallFunction(PyExc_OSError, "iO", -error, sentence);

		if (exception)
			PyErr_SetObject((PyObject *)Py_TYPE(exception), exception);
	}
	return NULL;
}

bool arguments_check(Py_ssize_t count, Py_ssize_t wanted)
{
	if (count != wanted)
		PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", wanted, count);
	return count == wanted;
}

bool type_check(PyObject *object, PyTypeObject *type)
{
	if (!Py_IS_TYPE(object, type))
		PyErr_Format(PyExc_TypeError, "expected %R, got %R", type, Py_TYPE(object));
	return Py_IS_TYPE(object, type);
}
