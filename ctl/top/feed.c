#include "ctl/top/feed.h"

#include "ctl/top/history.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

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

int feed_init(struct feed *feed, struct session *session, struct failure *failure)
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

void feed_deinit(struct feed *feed)
{
	if (feed->child) {
		kill(feed->child, SIGKILL);
		waitpid(feed->child, NULL, 0);
	}
	fd_closep(&feed->fd);
	frame_deinit(&feed->frame);
}

/* If this fails the child has gone, which feed_receive() reports. */
void feed_ask(const struct feed *feed)
{
	send(feed->fd, "", 1, MSG_NOSIGNAL);
}

int feed_receive(struct feed *feed, Slubd__Reply **reply, struct failure *failure)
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
