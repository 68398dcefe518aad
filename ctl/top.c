/* slubctl top. Reads its options, and owns the two loops that take samples: one that prints tables,
 * and one for a terminal.
 *
 * On a terminal, a child process asks the daemon. The screen then answers keys while the daemon,
 * the network or the resolver is slow, and top can end that wait at any moment by killing the
 * child. */
#include "base/clock.h"
#include "base/escape.h"
#include "base/number.h"
#include "ctl/command.h"
#include "ctl/top-display.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#define MIN_DELAY (100 * MILLISECOND)
/* If an answer takes longer than this, the screen says that its figures are old. */
#define ANSWER_TIMEOUT (2 * SECOND)

struct top {
	struct session *session;
	struct history history; /* It has a sample when either loop starts. */
	struct display display; /* Batch mode uses only its view. */
	int64_t delay;
	uint64_t count; /* of tables in batch mode; 0 is for ever */

	/* The rest is for the loop on a terminal. */
	pid_t child;
	int child_fd, signal_fd;
	struct frame answer; /* as much of it as has arrived */
	bool asking;
	bool lost;   /* The daemon failed to answer, and the next one may have another heap. */
	int64_t due; /* when to ask next, or when the answer is late */
};

static int top_configure(struct top *top, uint64_t *number, struct failure *failure)
{
	const struct arguments *arguments = &top->session->arguments;
	const char *const *views = CHOICES([VIEW_OWNERS] = "client", [VIEW_CACHES] = "cache");
	uint64_t view_options =
		OPTION(BY) | OPTION(CACHE) | OPTION(CLIENT) | OPTION(OWNER) | OPTION(PROGRAM);
	unsigned kind = VIEW_OWNERS, sort = SORT_BYTES;

	if (options_exclude(arguments, view_options, failure) ||
	    options_exclude(arguments, OPTION(COUNT) | OPTION(ONCE), failure) ||
	    option_choice(arguments, OPTION_BY, views, &kind, failure) ||
	    option_choice(arguments, OPTION_SORT, sort_keys, &sort, failure) ||
	    option_number(arguments, OPTION_CLIENT, 0, number, failure) ||
	    option_number(arguments, OPTION_OWNER, 1, number, failure) ||
	    option_number(arguments, OPTION_COUNT, 0, &top->count, failure) ||
	    option_number(arguments, OPTION_LIMIT, 1, &top->display.view.limit, failure) ||
	    option_seconds(arguments, OPTION_DELAY, &top->delay, failure) ||
	    text_wants_color(arguments, &top->display.color, failure))
		return EXIT_USAGE;
	top->display.view.kind = kind;
	top->display.view.sort = sort;
	return top->delay < MIN_DELAY ? fail_usage(failure, "--delay takes at least 0.1 seconds")
				      : 0;
}

/* This asks the daemon, because the name may be an alias of a merged cache. */
static int top_focus_cache(struct top *top, const char *name, struct failure *failure)
{
	const Slubd__Statistics *statistics = top->history.latest->statistics;
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = cache_look_up(top->session, name, &found, failure);
	const Slubd__Cache *cache = error ? NULL : cache_among(statistics, found->cache);

	if (!cache)
		return error ?: fail(failure, -ENOENT, "the cache is only just being created");
	top->display.view.kind = VIEW_CACHE;
	top->display.view.focus.kind = ROW_CACHE;
	snprintf(top->display.view.focus.name, sizeof(top->display.view.focus.name), "%s",
		 cache->name);
	return 0;
}

/* Finds the owner by `program`, or if that is NULL by the `number` of --client or --owner. The
 * largest that matches is taken. */
static int top_focus_owner(struct top *top, const char *program, uint64_t number,
			   struct failure *failure)
{
	bool by_pid = top->session->arguments.options[OPTION_CLIENT];
	__attribute__((cleanup(table_deinit))) struct table owners = { 0 };
	int error =
		table_fill(&owners, &top->history, &(struct view){ .kind = VIEW_OWNERS }, failure);
	char command[sizeof(owners.rows->subject.name)]; /* as the statistics have it */

	escape(command, sizeof(command), program ?: "", strlen(program ?: ""), "");
	for (size_t at = 0; !error && at < owners.count; at++) {
		const struct subject *owner = &owners.rows[at].subject;
		char tag[16];

		snprintf(tag, sizeof(tag), "%u", owner->id);
		if (program ? owner->kind == ROW_PROGRAM && (strcmp(owner->name, command) == 0 ||
							     strcmp(tag, program) == 0)
			    : owner->kind == ROW_CLIENT &&
				      (by_pid ? (uint64_t)owner->pid : owner->id) == number) {
			top->display.view.kind = VIEW_OWNER;
			top->display.view.focus = *owner;
			return 0;
		}
	}
	if (error)
		return error;
	return program ? fail(failure, -ENOENT, "no program '%.200s' has persistent objects",
			      program)
		       : fail(failure, -ENOENT, "no client has the %s %" PRIu64,
			      by_pid ? "PID" : "owner number", number);
}

static int top_start(struct top *top, struct failure *failure)
{
	const char *const *options = top->session->arguments.options;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	uint64_t number = 0;
	int error = top_configure(top, &number, failure)
			    ?: session_statistics(top->session, &reply, failure);

	if (error)
		return error;
	history_add(&top->history, &reply);
	if (options[OPTION_CACHE])
		return top_focus_cache(top, options[OPTION_CACHE], failure);
	if (options[OPTION_CLIENT] || options[OPTION_OWNER] || options[OPTION_PROGRAM])
		return top_focus_owner(top, options[OPTION_PROGRAM], number, failure);
	return 0;
}

static int batch_print(const struct top *top, struct failure *failure)
{
	__attribute__((cleanup(page_deinit))) struct page page = { 0 };
	int error = page_fill(&page, &top->history, &top->display.view, TEXT_MAX_WIDTH, failure);

	if (!error)
		page_print(&page, top->session->json);
	return error;
}

/* While the daemon is away, the run goes on without tables, and its exit status becomes 1. */
static int batch_run(struct top *top, struct failure *failure)
{
	int status = EXIT_SUCCESS;
	int error = batch_print(top, failure);

	for (uint64_t done = 1; !error && done != top->count && !fflush(stdout); done++) {
		struct timespec delay = clock_timespec(top->delay);
		AUTO_REPLY Slubd__Reply *reply = NULL;

		while (nanosleep(&delay, &delay) < 0 && errno == EINTR)
			continue;
		if (session_statistics(top->session, &reply, failure)) {
			text_complain(failure, "");
			history_clear(&top->history);
			status = EXIT_FAILURE;
			continue;
		}
		history_add(&top->history, &reply);
		if (!top->session->json)
			putchar('\n');
		error = batch_print(top, failure);
	}
	return error ?: status;
}

/* Answers each byte from the parent with a reply that has either the statistics or an error. */
static _Noreturn void child_serve(struct session *session, int fd)
{
	int error = 0;

	prctl(PR_SET_PDEATHSIG, SIGKILL);
	while (!error && !call_wait(fd, POLLIN, CALL_FOREVER) && read(fd, &(char){ 0 }, 1) == 1) {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		Slubd__Reply refusal = SLUBD__REPLY__INIT;
		struct frame frame = { 0 };
		struct failure failure;

		refusal.error = (uint32_t)-session_statistics(session, &reply, &failure);
		refusal.reason = failure.text;
		error = frame_pack(&frame, refusal.error ? &refusal.base : &reply->base,
				   FRAME_MAX_REPLY);
		error = error ?: call_send_frame(fd, &frame, CALL_FOREVER);
		frame_deinit(&frame);
	}
	_exit(EXIT_FAILURE);
}

/* The session's connection passes to the child. */
static int child_start(struct top *top, struct failure *failure)
{
	int fds[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) < 0)
		return fail(failure, -errno, "cannot make a socket: %m");

	AUTO_CLOSE int far_end = fds[1];

	top->child_fd = fds[0];
	top->child = fork();
	if (top->child < 0)
		return fail(failure, -errno, "cannot start a process: %m");
	if (!top->child) {
		close(top->child_fd);
		child_serve(top->session, far_end);
	}
	connection_close(&top->session->connection);
	return 0;
}

static void screen_on_timeout(struct top *top)
{
	if (!top->asking) {
		/* This fails only if the child has gone, which screen_on_answer() reports. */
		send(top->child_fd, "", 1, MSG_NOSIGNAL);
		top->asking = true;
		top->due = clock_now() + ANSWER_TIMEOUT;
		return;
	}
	if (!*top->display.notice.text)
		line_add(&top->display.notice, "Old figures: waiting for slubd");
	top->due = CALL_FOREVER;
}

static int screen_on_answer(struct top *top, struct failure *failure)
{
	int error = frame_receive(&top->answer, top->child_fd, FRAME_MAX_REPLY, NULL);

	if (error == -EAGAIN)
		return 0;
	if (error)
		return fail(failure, error, "lost the process that asks the daemon");

	AUTO_REPLY Slubd__Reply *reply =
		slubd__reply__unpack(NULL, top->answer.length, top->answer.body);

	frame_deinit(&top->answer);
	if (!reply)
		return fail(failure, -ENOMEM, "no memory for the statistics");
	top->asking = false;
	top->due = clock_now() + (reply->error ? MIN(top->delay, SECOND) : top->delay);
	*top->display.notice.text = '\0';
	if (reply->error) {
		line_add(&top->display.notice, "Old figures, retrying: %s", reply->reason);
		top->lost = true;
		return 0;
	}
	if (top->lost)
		history_clear(&top->history);
	history_add(&top->history, &reply);
	top->lost = false;
	return 0;
}

/* Draws the screen, then waits for a key, a signal, an answer or the timeout, and handles it. */
static int screen_step(struct top *top, struct failure *failure)
{
	struct pollfd fds[] = {
		{ .fd = STDIN_FILENO, .events = POLLIN },
		{ .fd = top->signal_fd, .events = POLLIN },
		{ .fd = top->child_fd, .events = POLLIN },
	};
	const struct pollfd *keys = &fds[0], *answer = &fds[2];
	struct signalfd_siginfo signal;
	int error = display_draw(&top->display, failure);
	int64_t left = top->due - clock_now();
	struct timespec wait = clock_timespec(MAX(left, 0));

	if (error)
		return error;
	if (ppoll(fds, ARRAY_SIZE(fds), &wait, NULL) < 0 && errno != EINTR)
		return fail(failure, -errno, "cannot wait for the terminal: %m");
	if (keys->revents & ~POLLIN)
		top->display.finished = true;
	if (read(top->signal_fd, &signal, sizeof(signal)) == sizeof(signal)) {
		if (signal.ssi_signo == SIGWINCH || signal.ssi_signo == SIGCONT)
			display_resize();
		else
			top->display.finished = true;
	}
	error = display_read_keys(&top->display, failure);
	if (!error && answer->revents && !top->display.finished)
		error = screen_on_answer(top, failure);
	if (clock_now() >= top->due)
		screen_on_timeout(top);
	return error;
}

/* Returns -ENOTTY, and has shown nothing, if the terminal cannot show the screen. */
static int screen_run(struct top *top, struct failure *failure)
{
	static const int watched[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGWINCH, SIGCONT };
	sigset_t signals, before;

	sigemptyset(&signals);
	for (size_t at = 0; at < ARRAY_SIZE(watched); at++)
		sigaddset(&signals, watched[at]);
	top->signal_fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
	if (top->signal_fd < 0)
		return fail(failure, -errno, "cannot watch for signals: %m");
	sigprocmask(SIG_BLOCK, &signals, &before);
	top->due = clock_now() + MIN(top->delay, SECOND);

	/* The child starts first, so that it inherits none of ncurses' signal handlers. */
	int error = child_start(top, failure) ?: display_init(&top->display, failure);

	while (!error && !top->display.finished)
		error = screen_step(top, failure);
	display_deinit(&top->display);
	if (top->child > 0) {
		kill(top->child, SIGKILL);
		waitpid(top->child, NULL, 0);
	}
	frame_deinit(&top->answer);
	fd_closep(&top->child_fd);
	fd_closep(&top->signal_fd);
	sigprocmask(SIG_SETMASK, &before, NULL);
	return error;
}

int top_run(struct session *session, struct failure *failure)
{
	const char *const *options = session->arguments.options;
	struct top top = { session, .display = { .history = &top.history }, .delay = SECOND,
			   .count = 1, .child_fd = -1 };
	bool live = !session->json && !options[OPTION_COUNT] && !options[OPTION_ONCE] &&
		    isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
	int error = top_start(&top, failure);

	if (!error) {
		error = live ? screen_run(&top, failure) : -ENOTTY;
		if (error == -ENOTTY)
			error = batch_run(&top, failure);
	}
	history_clear(&top.history);
	return error;
}
