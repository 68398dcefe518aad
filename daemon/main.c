/* slubd: prepares the process, then starts and stops the parts in order. */
#include "daemon/config.h"
#include "daemon/control/listener.h"
#include "daemon/control/socket-file.h"
#include "daemon/heap/heap.h"
#include "daemon/log.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/signalfd.h>

enum {
	EXIT_USAGE = 2,
};

struct daemon {
	struct event_base *events;
	int stop_fd;
	struct event *stop;
	struct socket_file socket;
	struct heap *heap;
	struct listener *listener;
};

static void process_prepare(void)
{
	struct rlimit files;

	/* Were one of these closed, a file of the heap could take its number and get the log. */
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
			_exit(EXIT_FAILURE);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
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

static void on_stop(evutil_socket_t fd, short what, void *events)
{
	(void)fd, (void)what;
	event_base_loopbreak(events);
}

/* The signals are blocked before any thread exists and stay so, so none can cut a start or a stop
 * short. */
static int daemon_make_loop(struct daemon *daemon, struct failure *failure)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	daemon->stop_fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
	if (daemon->stop_fd < 0)
		return fail(failure, -errno, "cannot watch for signals: %m");

	event_set_log_callback(on_libevent_message);
	daemon->events = event_base_new();
	if (daemon->events)
		daemon->stop = event_new(daemon->events, daemon->stop_fd, EV_READ, on_stop,
					 daemon->events);
	if (!daemon->stop || event_add(daemon->stop, NULL) < 0)
		return fail(failure, -ENOMEM, "cannot make the event loop: %m");
	return 0;
}

/* The socket comes before the heap, so that a second daemon leaves without touching it. */
static int daemon_start(struct daemon *daemon, const struct config *config, struct failure *failure)
{
	int error = daemon_make_loop(daemon, failure);

	if (!error)
		error = socket_file_init(&daemon->socket, config->socket, config->group, failure);
	if (!error)
		error = heap_new(&daemon->heap, daemon->events, &config->heap, failure);
	if (!error)
		error = listener_new(&daemon->listener, daemon->events, daemon->socket.fd,
				     daemon->heap, config->group, failure);
	return error;
}

static int daemon_run(struct daemon *daemon, struct failure *failure)
{
	char description[1024];

	heap_describe(daemon->heap, description, sizeof(description));
	log_info("listening on %s: %s", daemon->socket.address.sun_path, description);
	if (event_base_dispatch(daemon->events) < 0)
		return fail(failure, -EIO, "the event loop failed: %m");
	return 0;
}

/* The socket goes after the heap, so that a successor that gets the one finds the other free. */
static void daemon_stop(struct daemon *daemon)
{
	listener_free(daemon->listener);
	heap_free(daemon->heap);
	socket_file_deinit(&daemon->socket);
	if (daemon->stop)
		event_free(daemon->stop);
	if (daemon->events)
		event_base_free(daemon->events);
	fd_closep(&daemon->stop_fd);
	libevent_global_shutdown();
}

static int serve(const struct config *config, struct failure *failure)
{
	struct daemon daemon = { .stop_fd = -1, .socket.fd = -1 };
	int error = daemon_start(&daemon, config, failure);

	if (!error)
		error = daemon_run(&daemon, failure);
	daemon_stop(&daemon);
	return error;
}

static int act(const struct config *config, struct failure *failure)
{
	switch (config->action) {
	case ACTION_SERVE:
		return serve(config, failure);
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

int main(int argc, char **argv)
{
	struct config config;
	struct failure failure;

	process_prepare();
	config_init(&config);
	if (config_parse_arguments(&config, argc, argv, &failure)) {
		log_error("%s; see slubd --help", failure.text);
		return EXIT_USAGE;
	}

	int error = act(&config, &failure);

	if (!error)
		return EXIT_SUCCESS;
	log_error("%s", failure.text);
	return error == -EINVAL || error == -ENAMETOOLONG ? EXIT_USAGE : EXIT_FAILURE;
}
