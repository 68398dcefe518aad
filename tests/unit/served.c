#include "tests/unit/served.h"

#include "daemon/control/listener.h"
#include "daemon/control/socket-file.h"

#include <sys/socket.h>
#include <sys/un.h>

static void pause_note(void *context)
{
	((struct served *)context)->pauses = true;
}

static void *loop_run(void *context)
{
	struct served *served = context;

	while (!served->stopping) {
		while (!served->pauses)
			event_base_loop(served->heap->events, EVLOOP_ONCE);
		served->pauses = false;
		sem_post(&served->paused);
		while (sem_wait(&served->resumed) < 0)
			;
	}
	return NULL;
}

void served_pause(struct served *served)
{
	wakeup_post(&served->wakeup);
	while (sem_wait(&served->paused) < 0)
		;
	served->is_paused = true;
}

void served_resume(struct served *served)
{
	served->is_paused = false;
	sem_post(&served->resumed);
}

static void served_stop(void *context)
{
	struct served *served = context;

	if (!served->is_paused)
		served_pause(served);
	served->stopping = true;
	served_resume(served);
	pthread_join(served->thread, NULL);
	listener_free(served->listener);
	wakeup_deinit(&served->wakeup);
	close(served->listening);
	free(served);
}

struct served *served_start(struct heap_settings settings)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	const char *path = text_format("%s/socket", temp_dir());
	struct heap *heap = rig_start(settings);
	struct served *served = malloc(sizeof(*served));
	struct failure failure;

	assert_non_null(served);
	*served = (struct served){ .heap = heap, .socket = path };
	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	served->listening = must(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
	must(bind(served->listening, (struct sockaddr *)&address, sizeof(address)));
	must(listen(served->listening, SOMAXCONN));
	if (listener_new(&served->listener, heap->events, served->listening, NULL, heap, NULL,
			 GROUP_NONE, &failure))
		fail_msg("%s", failure.text);
	rig_forbid_audits(heap);
	must(sem_init(&served->paused, 0, 0));
	must(sem_init(&served->resumed, 0, 0));
	must(wakeup_init(&served->wakeup, heap->events, pause_note, served));
	assert_int_equal(pthread_create(&served->thread, NULL, loop_run, served), 0);
	defer(served_stop, served);
	return served;
}

static void handle_close(void *context)
{
	slub_disconnect(context);
}

slub_heap *served_connect(struct served *served)
{
	slub_heap *heap = got(slub_connect(served->socket, 0));

	assert_ok(slub_set_timeout(heap, (int)(runner_patience / MILLISECOND)));
	defer(handle_close, heap);
	return heap;
}

/* The fork is in a pause, or the child could inherit the lock of an identity on its way out. */
pid_t served_child(struct served *served, void (*body)(void *context), void *context)
{
	bool *done = shared_new(sizeof(*done));

	served_pause(served);

	pid_t child = child_fork();

	if (!child) {
		body(context);
		store_release(done, true);
		child_idle();
	}
	served_resume(served);
	wait_until(load_acquire(done) || child_has_ended(child));
	assert_true(load_acquire(done));
	return child;
}
