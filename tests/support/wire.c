#include "tests/support/wire.h"

#include "proto/socket-path.h"
#include "shm/limits.h"

#include <dirent.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>

static Slubd__Reply *last_reply;
static size_t last_fds;

static int64_t deadline(void)
{
	return clock_now() + PATIENCE;
}

int wire_connect(const char *path)
{
	struct sockaddr_un address;
	struct failure failure;
	int result = socket_path_set(&address, path, &failure);

	if (!result)
		result = call_connect(&address, deadline(), &failure);
	if (result < 0)
		fail_msg("%s", failure.text);
	return result;
}

int wire_greet(const char *path)
{
	int socket = wire_connect(path);

	wire_call(socket,
		  HELLO(.protocol_version = PROTOCOL_VERSION, .layout_version = SHM_VERSION));
	return socket;
}

void wire_send(int socket, const Slubd__Request *request)
{
	struct failure failure;

	if (call_send(socket, request, deadline(), &failure))
		fail_msg("%s", failure.text);
}

void wire_write(int socket, const void *bytes, size_t length)
{
	assert_int_equal(must(send(socket, bytes, length, MSG_NOSIGNAL)), length);
}

size_t wire_flood(int socket, const Slubd__Request *request)
{
	struct frame frame;
	size_t count = 0;
	int error;

	assert_int_equal(frame_pack(&frame, &request->base, FRAME_MAX_REQUEST), 0);
	while (!(error = frame_send(&frame, socket, NULL))) {
		frame.moved = 0;
		count++;
	}
	frame_deinit(&frame);
	assert_int_equal(error, -EAGAIN);
	return count;
}

const Slubd__Reply *wire_receive(int socket)
{
	struct frame_fds fds = { 0 };
	struct failure failure;

	reply_freep(&last_reply);
	if (call_receive(socket, &last_reply, &fds, deadline(), &failure))
		fail_msg("%s", failure.text);
	last_fds = fds.count;
	frame_fds_close(&fds);
	return last_reply;
}

size_t wire_fds_received(void)
{
	return last_fds;
}

const Slubd__Reply *wire_call(int socket, const Slubd__Request *request)
{
	wire_send(socket, request);

	const Slubd__Reply *reply = wire_receive(socket);

	if (reply->error)
		fail_msg("refused with %u: %s", reply->error, reply->reason);
	return reply;
}

bool wire_has_ended(int socket)
{
	struct pollfd status = { .fd = socket };

	return must(poll(&status, 1, 0)) && status.revents & POLLHUP;
}

size_t process_socket_count(pid_t pid)
{
	DIR *fds = opendir(text_format("/proc/%d/fd", pid));
	size_t count = 0;

	assert_non_null(fds);
	for (const struct dirent *entry; (entry = readdir(fds));) {
		char target[64] = "";

		if (readlinkat(dirfd(fds), entry->d_name, target, sizeof(target) - 1) > 0)
			count += strstr(target, "socket:") == target;
	}
	closedir(fds);
	return count;
}

uint64_t process_sleeps(pid_t pid)
{
	static const char label[] = "\nvoluntary_ctxt_switches:";
	AUTO_FREE char *status = file_read(text_format("/proc/%d/status", pid));
	const char *line = strstr(status, label);

	assert_non_null(line);
	return strtoull(line + strlen(label), NULL, 10);
}

uint64_t files_raise_limit(void)
{
	struct rlimit files;

	must(getrlimit(RLIMIT_NOFILE, &files));
	files.rlim_cur = files.rlim_max;
	must(setrlimit(RLIMIT_NOFILE, &files));
	return files.rlim_max;
}

bool file_exists(const char *path)
{
	struct stat status;

	return lstat(path, &status) == 0;
}

size_t line_count(const char *text)
{
	size_t count = 0;

	for (; *text; text++)
		count += *text == '\n';
	return count;
}
