#include "daemon/util/worker.h"

/* The caller holds the mutex, which is dropped while the task runs. */
static void worker_run_first(struct worker *worker)
{
	struct task *task = STAILQ_FIRST(&worker->waiting);

	STAILQ_REMOVE_HEAD(&worker->waiting, link);
	pthread_mutex_unlock(&worker->mutex);
	task->run(task->context);
	pthread_mutex_lock(&worker->mutex);
	STAILQ_INSERT_TAIL(&worker->finished, task, link);
	wakeup_post(&worker->wakeup);
}

static void *worker_run(void *context)
{
	struct worker *worker = context;

	pthread_mutex_lock(&worker->mutex);
	while (!worker->stopping) {
		if (STAILQ_EMPTY(&worker->waiting))
			pthread_cond_wait(&worker->changed, &worker->mutex);
		else
			worker_run_first(worker);
	}
	pthread_mutex_unlock(&worker->mutex);
	return NULL;
}

static void worker_collect(void *context)
{
	struct worker *worker = context;
	struct task_queue finished = STAILQ_HEAD_INITIALIZER(finished);

	pthread_mutex_lock(&worker->mutex);
	STAILQ_CONCAT(&finished, &worker->finished);
	pthread_mutex_unlock(&worker->mutex);
	for (struct task *task; (task = STAILQ_FIRST(&finished));) {
		STAILQ_REMOVE_HEAD(&finished, link);
		task->done(task->context);
	}
}

int worker_init(struct worker *worker, struct event_base *events, const char *name)
{
	*worker = (struct worker){ .name = name,
				   .mutex = PTHREAD_MUTEX_INITIALIZER,
				   .changed = PTHREAD_COND_INITIALIZER };
	STAILQ_INIT(&worker->waiting);
	STAILQ_INIT(&worker->finished);
	return wakeup_init(&worker->wakeup, events, worker_collect, worker);
}

void worker_deinit(struct worker *worker)
{
	if (worker->has_thread) {
		pthread_mutex_lock(&worker->mutex);
		worker->stopping = true;
		pthread_cond_signal(&worker->changed);
		pthread_mutex_unlock(&worker->mutex);
		pthread_join(worker->thread, NULL);
		worker->has_thread = false;
	}
	wakeup_deinit(&worker->wakeup);
}

void worker_submit(struct worker *worker, struct task *task)
{
	if (!worker->has_thread)
		worker->has_thread =
			!thread_start(&worker->thread, worker->name, -1, worker_run, worker);
	pthread_mutex_lock(&worker->mutex);
	STAILQ_INSERT_TAIL(&worker->waiting, task, link);
	if (worker->has_thread)
		pthread_cond_signal(&worker->changed);
	else
		worker_run_first(worker);
	pthread_mutex_unlock(&worker->mutex);
}
