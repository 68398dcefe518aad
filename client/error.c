#include "client/error.h"

#include "client/slub.h"

#include <string.h>

/* The other models of thread-local storage may call malloc() on first use, which a signal handler
 * must not. This one draws on a small reserve if the library is loaded late, hence the size. */
static __thread __attribute__((tls_model("initial-exec"))) struct {
	const char *sentence;
	char text[280];
} last;

void error_point_at(const char *sentence)
{
	last.sentence = sentence;
}

void error_store(const struct failure *failure)
{
	size_t length = strnlen(failure->text, sizeof(last.text) - 1);

	memcpy(last.text, failure->text, length);
	last.text[length] = '\0';
	last.sentence = last.text;
}

const char *slub_last_error(void)
{
	return last.sentence ? last.sentence : "no call has failed in this thread";
}
