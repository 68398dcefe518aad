/* The loop of top on a terminal: it waits for a key, a signal, a sample or the time for the next.
 */
#include "base/clock.h"
#include "ctl/top/display.h"
#include "ctl/top/feed.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>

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
