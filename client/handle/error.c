#include "client/handle/error.h"

#include "client/include/slub.h"

#include <pthread.h>
#include <stdbool.h>

/* The other models of thread-local storage may call malloc() on first use, which a signal handler
 * must not. This model has little room in a library that is loaded late, so it holds only a
 * pointer. A formatted message goes in a buffer, which is freed when its thread ends. */
static __thread __attribute__((tls_model("initial-exec"))) const char *last;

/* When `last` points here, the message is in the buffer. This text shows if there is no buffer. */
static const char in_buffer[] = "the cause was not kept, for want of memory or of a pthread key";

static pthread_once_t buffer_once = PTHREAD_ONCE_INIT;
static pthread_key_t buffer_key;
static bool has_key;

/* The destructor is libc's, so it outlasts a plugin that has libslub.a inside. */
static void key_create(void)
{
	store_release(&has_key, pthread_key_create(&buffer_key, free) == 0);
}

static struct failure *buffer_find(void)
{
	return load_acquire(&has_key) ? pthread_getspecific(buffer_key) : NULL;
}

static struct failure *buffer_new(void)
{
	pthread_once(&buffer_once, key_create);

	struct failure *buffer = has_key ? malloc(sizeof(*buffer)) : NULL;

	if (buffer && pthread_setspecific(buffer_key, buffer) == 0)
		return buffer;
	free(buffer);
	return NULL;
}

void error_point_at(const char *sentence)
{
	last = sentence;
}

void error_store(const struct failure *failure)
{
	struct failure *buffer = buffer_find() ?: buffer_new();

	if (buffer)
		*buffer = *failure;
	last = in_buffer;
}

const char *slub_last_error(void)
{
	const struct failure *buffer = last == in_buffer ? buffer_find() : NULL;

	if (buffer)
		return buffer->text;
	return last ?: "no call has failed in this thread";
}
