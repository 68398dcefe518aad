/* slubd: prepares the process, then starts and stops the parts in order. */
#include "base/clock.h"
#include "base/stdio-fill.h"
#include "daemon/config/cache.h"
#include "daemon/config/config.h"
#include "daemon/control/listener.h"
#include "daemon/control/socket-file.h"
#include "daemon/debug/reader.h"
#include "daemon/heap/heap.h"
#include "daemon/inspect/inspect.h"
#include "daemon/keeper/keeper.h"
#include "daemon/keeper/private.h"
#include "daemon/network/network.h"
#include "daemon/report/query.h"
#include "daemon/service.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"
#include "proto/start.h"
#include "shm/rseq.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>

#define WAITING_PAUSE (50 * MILLISECOND)

enum {
	EXIT_USAGE = 2,
};

struct arguments {
	int count;
	char **words;
};

struct daemon {
	struct arguments arguments;
	const struct config *config; /* as at the start */
	uint64_t size;		     /* the setting that was applied last */
	struct config postponed;     /* reloaded while the heap could not start */
	bool has_postponed;
	bool stopping;
	struct private_daemon *private; /* NULL unless slub_start() runs the daemon */
	struct service service;
	struct event_base *events;
	int signal_fd;
	struct event *signalled;
	struct socket_file *socket;
	gid_t group;	       /* that the socket admits */
	struct keeper *keeper; /* NULL under systemd, which does its work */
	struct fd_store *store;
	struct heap *heap;
	struct door door;
	struct declared_caches declared;
	struct reporter *reporter;
	struct listener *listener;
	struct network *network;
};

static void process_prepare(void)
{
	struct rlimit files;

	stdio_fill();
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	/* If SIGCHLD were ignored, a child's pid could be reused before the daemon has waited for
	 * it. */
	signal(SIGCHLD, SIG_DFL);
	if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
}

static void on_libevent_message(int severity, const char *message)
{
	if (severity >= EVENT_LOG_WARN)
		log_warning("libevent: %s", message);
}

/* $SLUBD_CONFIG stands for a first option --config whose file counts as empty if it is missing. */
static int arguments_parse(struct arguments arguments, struct config *config,
			   struct failure *failure)
{
	char *file = getenv("SLUBD_CONFIG");

	if (!file || !*file || arguments.count < 1)
		return config_parse_arguments(config, arguments.count, arguments.words, failure);

	AUTO_FREE char **words = calloc((size_t)arguments.count + 3, sizeof(*words));

	if (!words)
		return fail(failure, -ENOMEM, "no memory for the arguments");
	words[0] = arguments.words[0];
	words[1] = "--config";
	words[2] = access(file, F_OK) < 0 && errno == ENOENT ? "/dev/null" : file;
	memcpy(words + 3, arguments.words + 1, (size_t)(arguments.count - 1) * sizeof(*words));
	return config_parse_arguments(config, arguments.count + 2, words, failure);
}

/* What cannot be applied is logged, and does not hold up the rest. */
static void daemon_apply(struct daemon *daemon, const struct config *fresh)
{
	struct line for_restart = config_needs_restart(daemon->config, fresh);
	struct line for_new_heap = config_needs_new_heap(daemon->config, fresh);
	struct failure failure;

	if (fresh->heap.size != SETTING_UNSET && fresh->heap.size != daemon->size) {
		if (heap_resize(daemon->heap, fresh->heap.size, &failure))
			log_warning("the size stays: %s", failure.text);
		else
			daemon->size = fresh->heap.size;
	}
	declared_caches_reload(&daemon->declared, daemon->heap, fresh);
	if (heap_set_quotas(daemon->heap, &fresh->quotas))
		log_warning("the quotas stay: no memory for the new ones");
	if (*for_restart.text)
		log_warning("the change of %s needs a restart", for_restart.text);
	if (*for_new_heap.text)
		log_warning("the change of %s needs a new heap; a stored heap will not start with "
			    "another value",
			    for_new_heap.text);
	log_info("reloaded the configuration");
}

/* Takes over `fresh`, and leaves an empty configuration in its place. */
static void daemon_postpone(struct daemon *daemon, struct config *fresh)
{
	config_deinit(&daemon->postponed);
	daemon->postponed = *fresh;
	daemon->has_postponed = true;
	config_init(fresh);
	log_info("read the configuration, which applies once the heap is migrated");
}

static void daemon_reload(struct daemon *daemon)
{
	struct config fresh;
	struct failure failure;

	service_notify(&daemon->service, "RELOADING=1");
	config_init(&fresh);
	fresh.heap.is_private = daemon->private;
	if (arguments_parse(daemon->arguments, &fresh, &failure)) {
		network_miss_reload(daemon->network, "the revocation lists were not read again");
		log_error("%s; nothing was reloaded", failure.text);
	} else {
		if (daemon->private && private_keep_config(daemon->private, &fresh, &failure))
			log_warning("%s", failure.text);
		network_reload(daemon->network, &fresh.network);
		if (heap_obstacle(daemon->heap))
			daemon_postpone(daemon, &fresh);
		else
			daemon_apply(daemon, &fresh);
	}
	config_deinit(&fresh);
	service_notify(&daemon->service, "READY=1");
}

static void on_signal(evutil_socket_t fd, short what, void *context)
{
	struct daemon *daemon = context;
	struct signalfd_siginfo info;

	(void)what;
	if (read(fd, &info, sizeof(info)) != sizeof(info))
		return;
	if (info.ssi_signo == SIGHUP) {
		daemon_reload(daemon);
		return;
	}
	/* Its program may have got the same signal, and still needs the heap to end in order. */
	if (daemon->private) {
		log_info("ignoring SIG%s, since a private daemon ends with the last handle",
			 sigabbrev_np((int)info.ssi_signo));
		return;
	}
	daemon->stopping = true;
	service_notify(&daemon->service, "STOPPING=1");
	event_base_loopbreak(daemon->events);
}

/* The signals are blocked before any thread exists and stay so, so none can cut a start or a stop
 * short. */
static int daemon_make_loop(struct daemon *daemon, struct failure *failure)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGHUP);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	daemon->signal_fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
	if (daemon->signal_fd < 0)
		return fail(failure, -errno, "cannot watch for signals: %m");

	event_set_log_callback(on_libevent_message);
	daemon->events = event_base_new();
	if (daemon->events)
		daemon->signalled = event_new(daemon->events, daemon->signal_fd,
					      EV_READ | EV_PERSIST, on_signal, daemon);
	if (!daemon->signalled)
		return fail(failure, -ENOMEM, "cannot make the event loop: %m");
	return 0;
}

static int daemon_make_socket(struct daemon *daemon, struct failure *failure)
{
	int passed = fd_take(&daemon->service.socket);

	return passed >= 0 ? socket_file_adopt(daemon->socket, passed, &daemon->group, failure)
			   : socket_file_init(daemon->socket, daemon->config->socket, daemon->group,
					      failure);
}

static int daemon_find_store(struct daemon *daemon, struct failure *failure)
{
	daemon->store = service_store(&daemon->service);
	if (daemon->store)
		return 0;

	int error = keeper_new(&daemon->keeper, daemon->socket->address.sun_path, failure);

	if (!error)
		daemon->store = keeper_store(daemon->keeper);
	return error;
}

static int daemon_open_heap(struct daemon *daemon, struct failure *failure)
{
	struct heap_settings settings = daemon->config->heap;

	settings.store = daemon->store;
	daemon->size = settings.size;
	return heap_open(&daemon->heap, daemon->events, &settings, failure)
		       ?: declared_caches_check(daemon->heap, daemon->config, failure);
}

/* The sockets come before the heap, so that a second daemon leaves without touching it. A stored
 * heap that is refused here has not been changed. */
static int daemon_open(struct daemon *daemon, struct failure *failure)
{
	int error = service_init(&daemon->service, failure);

	if (!error)
		error = daemon_make_loop(daemon, failure);
	if (!error)
		error = daemon->private ? private_settle(daemon->private, daemon->config, failure)
					: daemon_make_socket(daemon, failure);
	if (!error)
		error = network_new(&daemon->network, &daemon->config->network,
				    daemon->service.tcp_sockets, daemon->service.tcp_count,
				    failure);
	if (!error && !daemon->store)
		error = daemon_find_store(daemon, failure);
	return error ?: daemon_open_heap(daemon, failure);
}

/* Answers peers and the service manager from now on. */
static int daemon_listen(struct daemon *daemon, const struct door *door, struct failure *failure)
{
	int error = listener_new(&daemon->listener, daemon->events, daemon->socket->fd, door,
				 daemon->heap, daemon->reporter, daemon->group, failure);

	if (!error)
		error = network_start(daemon->network, daemon->events, daemon->heap,
				      daemon->reporter, failure);
	return error ?: service_start(&daemon->service, daemon->events, daemon->heap, failure);
}

/* Signals are read only in here, since the loop also runs while reserves are made. */
static int daemon_loop(struct daemon *daemon, struct failure *failure)
{
	if (event_add(daemon->signalled, NULL) < 0 || event_base_dispatch(daemon->events) < 0 ||
	    event_del(daemon->signalled) < 0)
		return fail(failure, -EIO, "the event loop failed: %m");
	return 0;
}

static void on_waiting_pause(evutil_socket_t none, short what, void *context)
{
	struct daemon *daemon = context;
	struct failure before;

	(void)none, (void)what;
	failure_describe(&before, "%s", heap_obstacle(daemon->heap));
	if (!heap_must_wait(daemon->heap))
		event_base_loopbreak(daemon->events);
	else if (strcmp(before.text, heap_obstacle(daemon->heap)) != 0)
		service_notify(&daemon->service, "READY=1");
}

/* Waits until the heap can start or the daemon is to stop, and tells each peer why. There is no
 * door yet, because the former release would refuse to start with one in its descriptor store. */
static int daemon_wait(struct daemon *daemon, struct failure *failure)
{
	if (!heap_must_wait(daemon->heap))
		return 0;
	if (daemon->private)
		return fail(failure, -EBUSY, "%s", heap_obstacle(daemon->heap));
	log_warning("%s; until then nothing is changed, and that release can take the heap back",
		    heap_obstacle(daemon->heap));

	struct event *timer = event_new(daemon->events, -1, EV_PERSIST, on_waiting_pause, daemon);
	struct timeval pause = clock_timeval(WAITING_PAUSE);
	int error = !timer || event_add(timer, &pause) < 0
			    ? fail(failure, -ENOMEM, "no memory for a timer")
			    : daemon_listen(daemon, NULL, failure) ?: daemon_loop(daemon, failure);

	timer_free(timer);
	network_stop(daemon->network);
	listener_free(daemon->listener);
	daemon->listener = NULL;
	return error;
}

static int daemon_start(struct daemon *daemon, struct failure *failure)
{
	const struct config *config = daemon->config;
	int error = heap_start(daemon->heap, failure);

	if (!error && heap_set_quotas(daemon->heap, &config->quotas))
		error = fail(failure, -ENOMEM, "no memory for the quotas");
	if (!error)
		error = declared_caches_start(&daemon->declared, daemon->events, daemon->heap,
					      config, failure);
	if (!error)
		error = door_init(&daemon->door, daemon->store, heap_id(daemon->heap), failure);
	if (!error)
		error = reporter_new(&daemon->reporter, daemon->events, daemon->heap, failure);
	if (!error)
		error = daemon_listen(daemon, &daemon->door, failure);
	if (!error && daemon->keeper)
		error = keeper_start(daemon->keeper, daemon->events, heap_control_fd(daemon->heap),
				     failure);
	return error;
}

static int daemon_run(struct daemon *daemon, struct failure *failure)
{
	log_info("listening on %s: %s", daemon->socket->address.sun_path,
		 heap_describe(daemon->heap).text);
	if (rseq_kernel_fault())
		log_warning("clients take the direct path, since %s", rseq_kernel_fault());
	heap_log_warnings(daemon->heap);
	if (daemon->has_postponed)
		daemon_apply(daemon, &daemon->postponed);

	int error = daemon->private ? private_start(daemon->private, daemon->events, daemon->heap,
						    daemon->listener, failure)
				    : 0;

	return error ?: daemon_loop(daemon, failure);
}

/* The socket is released after the heap, so that a successor that gets the socket finds the heap
 * free. */
static void daemon_stop(struct daemon *daemon)
{
	if (daemon->private)
		private_stop(daemon->private);
	network_free(daemon->network);
	keeper_free(daemon->keeper);
	listener_free(daemon->listener);
	door_deinit(&daemon->door);
	reporter_free(daemon->reporter);
	declared_caches_deinit(&daemon->declared);
	heap_free(daemon->heap);
	socket_file_deinit(daemon->socket);
	service_deinit(&daemon->service);
	config_deinit(&daemon->postponed);
	timer_free(daemon->signalled);
	if (daemon->events)
		event_base_free(daemon->events);
	fd_closep(&daemon->signal_fd);
	libevent_global_shutdown();
}

static int serve(struct arguments arguments, const struct config *config,
		 struct private_daemon *private, struct failure *failure)
{
	struct socket_file socket = { .fd = -1 };
	struct daemon daemon = {
		.arguments = arguments,
		.config = config,
		.private = private,
		.group = config->group,
		.signal_fd = -1,
		.socket = private ? &private->socket : &socket,
		.door = { -1, -1 },
	};

	config_init(&daemon.postponed);
	if (private) {
		daemon.keeper = private->keeper;
		daemon.store = private->store;
		private->keeper = NULL;
	}

	int error = daemon_open(&daemon, failure) ?: daemon_wait(&daemon, failure);

	if (!error && !daemon.stopping)
		error = daemon_start(&daemon, failure) ?: daemon_run(&daemon, failure);
	daemon_stop(&daemon);
	return error;
}

static int act(struct arguments arguments, const struct config *config, struct failure *failure)
{
	switch (config->action) {
	case ACTION_SERVE:
		return serve(arguments, config, NULL, failure);
	case ACTION_CHECK_CONFIG:
		if (network_check(&config->network, failure))
			return -EINVAL;
		puts("ok: the configuration is valid");
		break;
	case ACTION_INSPECT:
		return inspect_run(config->inspected, config->json, stdout, failure);
	case ACTION_DESTROY:
		return heap_destroy(config->heap.backing_dir, failure);
	case ACTION_HELP:
		config_print_help(stdout);
		break;
	case ACTION_VERSION:
		puts("slubd " SLUBD_VERSION);
		break;
	}
	if (fflush(stdout) || ferror(stdout))
		return fail(failure, -EIO, "cannot write to standard output: %m");
	return 0;
}

/* START_OPTION takes the place of the program's name in `arguments`. */
static int serve_privately(struct arguments arguments, struct config *config,
			   struct failure *failure)
{
	struct private_daemon private;

	config->heap.is_private = true;

	int error = private_init(&private, arguments.words + 1, config, failure);

	if (!error)
		error = arguments_parse(arguments, config, failure);
	if (!error)
		error = serve(arguments, config, &private, failure);
	private_deinit(&private, error, failure);
	return error;
}

int main(int argc, char **argv)
{
	struct arguments arguments = { argc, argv };
	__attribute__((cleanup(config_deinit))) struct config config;
	struct failure failure;

	reader_enter(argc, argv);
	keeper_enter(argc, argv);
	process_prepare();
	log_start();
	config_init(&config);

	bool is_private = argc > 1 && strcmp(argv[1], START_OPTION) == 0;

	if (!is_private && arguments_parse(arguments, &config, &failure)) {
		log_error("%s; see slubd --help", failure.text);
		return EXIT_USAGE;
	}

	int error = is_private ? serve_privately((struct arguments){ argc - 1, argv + 1 }, &config,
						 &failure)
			       : act(arguments, &config, &failure);

	if (!error)
		return EXIT_SUCCESS;
	log_error("%s", failure.text);
	return error == -EINVAL || error == -ENAMETOOLONG ? EXIT_USAGE : EXIT_FAILURE;
}
