/* top's event loop on a terminal. It waits for a key, a signal, a sample or a timeout. */
#include "base/clock.h"
#include "ctl/session.h"
#include "ctl/top-display.h"
#include "ctl/top-table.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/wait.h>

struct feed {
	pid_t child; /* or 0 */
	int fd;	     /* readable when feed_receive() has something to do */
	struct frame frame;
};

static int feed_answer(struct session *session, int fd)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	Slubd__Reply refusal = SLUBD__REPLY__INIT;
	struct frame frame = { 0 };
	struct failure failure;

	refusal.error = (uint32_t)-sample_fetch(session, &reply, &failure);
	refusal.reason = failure.text;

	int error =
		frame_pack(&frame, refusal.error ? &refusal.base : &reply->base, FRAME_MAX_REPLY);

	while (!error && (error = frame_send(&frame, fd, NULL)) == -EAGAIN)
		error = call_wait(fd, POLLOUT, CALL_FOREVER);
	frame_deinit(&frame);
	return error;
}

static _Noreturn void feed_serve(struct session *session, int fd)
{
	char request;

	prctl(PR_SET_PDEATHSIG, SIGKILL);
	while (!call_wait(fd, POLLIN, CALL_FOREVER) && read(fd, &request, 1) == 1 &&
	       !feed_answer(session, fd))
		continue;
	_exit(EXIT_FAILURE);
}

static int feed_init(struct feed *feed, struct session *session, struct failure *failure)
{
	int fds[2];

	*feed = (struct feed){ .fd = -1 };
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) < 0)
		return fail(failure, -errno, "cannot make a socket: %m");

	AUTO_CLOSE int near = fds[0];
	AUTO_CLOSE int far = fds[1];
	pid_t child = fork();

	if (child < 0)
		return fail(failure, -errno, "cannot start a process: %m");
	if (!child) {
		fd_closep(&near);
		feed_serve(session, far);
	}
	session_hang_up(session);
	feed->child = child;
	feed->fd = fd_take(&near);
	return 0;
}

static void feed_deinit(struct feed *feed)
{
	if (feed->child) {
		kill(feed->child, SIGKILL);
		waitpid(feed->child, NULL, 0);
	}
	fd_closep(&feed->fd);
	frame_deinit(&feed->frame);
}

/* If this fails the child has gone, which feed_receive() reports. */
static void feed_ask(const struct feed *feed)
{
	send(feed->fd, "", 1, MSG_NOSIGNAL);
}

static int feed_receive(struct feed *feed, Slubd__Reply **reply, struct failure *failure)
{
	int error = frame_receive(&feed->frame, feed->fd, FRAME_MAX_REPLY, NULL);

	if (error == -EAGAIN)
		return error;
	if (error)
		return fail(failure, error, "lost the process that asks the daemon");
	*reply = slubd__reply__unpack(NULL, feed->frame.length, feed->frame.body);
	frame_deinit(&feed->frame);
	return *reply ? 0 : fail(failure, -ENOMEM, "no memory for the statistics");
}

/* How long an answer may take before the screen says that its figures are old. */
#define PATIENCE (2 * SECOND)

struct loop {
	struct top *top;
	struct display display;
	struct feed feed;
	int signal_fd;
	bool asking;
	bool lost;   /* the daemon failed to answer, and the next may have another heap */
	int64_t due; /* when to ask, or to lose patience */
};

static void loop_on_time(struct loop *loop)
{
	struct display *display = &loop->display;

	if (!loop->asking) {
		feed_ask(&loop->feed);
		loop->asking = true;
		loop->due = clock_now() + PATIENCE;
		return;
	}
	if (!*display->notice)
		snprintf(display->notice, sizeof(display->notice),
			 "Old figures: waiting for slubd");
	loop->due = CALL_FOREVER;
}

static int loop_on_feed(struct loop *loop, struct failure *failure)
{
	struct display *display = &loop->display;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = feed_receive(&loop->feed, &reply, failure);

	if (error)
		return error == -EAGAIN ? 0 : error;
	loop->asking = false;
	loop->due = clock_now() + (reply->error ? MIN(loop->top->delay, SECOND) : loop->top->delay);
	if (reply->error) {
		snprintf(display->notice, sizeof(display->notice), "Old figures, retrying: %s",
			 reply->reason);
		loop->lost = true;
		return 0;
	}
	if (loop->lost)
		history_clear(&loop->top->history);
	history_add(&loop->top->history, &reply, clock_now());
	loop->lost = false;
	*display->notice = '\0';
	return 0;
}

static void loop_on_signal(struct loop *loop)
{
	struct signalfd_siginfo info;

	if (read(loop->signal_fd, &info, sizeof(info)) != sizeof(info))
		return;
	if (info.ssi_signo == SIGWINCH || info.ssi_signo == SIGCONT)
		display_resize();
	else
		loop->display.finished = true;
}

static int loop_turn(struct loop *loop, struct failure *failure)
{
	enum {
		KEYS,
		SIGNALS,
		FEED
	};
	struct pollfd fds[] = {
		[KEYS] = { .fd = STDIN_FILENO, .events = POLLIN },
		[SIGNALS] = { .fd = loop->signal_fd, .events = POLLIN },
		[FEED] = { .fd = loop->feed.fd, .events = POLLIN },
	};
	int error = display_draw(&loop->display, failure);
	int64_t left = loop->due - clock_now();
	struct timespec wait = clock_timespec(MAX(left, 0));

	if (error)
		return error;
	if (ppoll(fds, ARRAY_SIZE(fds), &wait, NULL) < 0 && errno != EINTR)
		return fail(failure, -errno, "cannot wait for the terminal: %m");
	if (fds[KEYS].revents & ~POLLIN)
		loop->display.finished = true;
	if (fds[SIGNALS].revents)
		loop_on_signal(loop);
	error = display_read_keys(&loop->display, failure);
	if (!error && fds[FEED].revents && !loop->display.finished)
		error = loop_on_feed(loop, failure);
	if (clock_now() >= loop->due)
		loop_on_time(loop);
	return error;
}

int top_screen(struct top *top, struct failure *failure)
{
	static const int watched[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGWINCH, SIGCONT };
	struct loop loop = { .top = top,
			     .feed.fd = -1,
			     .due = clock_now() + MIN(top->delay, SECOND) };
	sigset_t signals, before;

	sigemptyset(&signals);
	for (size_t at = 0; at < ARRAY_SIZE(watched); at++)
		sigaddset(&signals, watched[at]);
	loop.signal_fd = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
	if (loop.signal_fd < 0)
		return fail(failure, -errno, "cannot watch for signals: %m");
	sigprocmask(SIG_BLOCK, &signals, &before);

	/* The child comes first, so that it has none of ncurses' handlers. */
	int error = feed_init(&loop.feed, top->session, failure)
			    ?: display_init(&loop.display, top, failure);

	while (!error && !loop.display.finished)
		error = loop_turn(&loop, failure);
	display_deinit(&loop.display);
	feed_deinit(&loop.feed);
	fd_closep(&loop.signal_fd);
	sigprocmask(SIG_SETMASK, &before, NULL);
	return error;
}
