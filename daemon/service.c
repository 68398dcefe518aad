#include "daemon/service.h"

#include "base/clock.h"
#include "daemon/build-options.h"
#include "daemon/control/door.h"
#include "daemon/heap/heap.h"

#include <errno.h>
#include <event2/event.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#if WITH_SYSTEMD
#include <systemd/sd-daemon.h>

#define STORE_TIMEOUT (30 * SECOND)

enum {
	PINGS_PER_PERIOD = 3,
};

static int store_take(struct fd_store *store, const char *name)
{
	struct service *service = (struct service *)store;

	for (int at = 0; at < service->passed_count; at++) {
		if (strcmp(service->passed_names[at], name) != 0)
			continue;
		service->passed_names[at][0] = '\0';
		return SD_LISTEN_FDS_START + at;
	}
	return -1;
}

static int store_put(struct fd_store *store, const char *name, int fd)
{
	char message[128];

	(void)store;
	snprintf(message, sizeof(message), "FDSTORE=1\nFDPOLL=0\nFDNAME=%s", name);

	int result = sd_pid_notify_with_fds(0, false, message, &fd, 1);

	if (result >= 0)
		result = sd_notify_barrier(false, STORE_TIMEOUT / MICROSECOND);
	return MIN(result, 0);
}

static int store_drop(struct fd_store *store, const char *name)
{
	(void)store;

	int result = sd_notifyf(false, "FDSTOREREMOVE=1\nFDNAME=%s", name);

	return MIN(result, 0);
}

int service_init(struct service *service, struct failure *failure)
{
	*service = (struct service){ .store = { store_take, store_put, store_drop,
						"systemd's descriptor store", "systemctl stop" },
				     .socket = -1 };

	int count = sd_listen_fds_with_names(false, &service->passed_names);

	if (count < 0) {
		errno = -count;
		return fail(failure, -EBADF, "cannot use the descriptors of $LISTEN_FDS: %m");
	}
	service->passed_count = count;
	for (int at = 0; at < count; at++) {
		int fd = SD_LISTEN_FDS_START + at;

		if (sd_is_socket(fd, AF_UNSPEC, 0, -1) <= 0 ||
		    strncmp(service->passed_names[at], DOOR_NAME, strlen(DOOR_NAME)) == 0)
			continue;
		if (service->socket < 0 && sd_is_socket(fd, AF_UNIX, SOCK_STREAM, true) > 0)
			service->socket = fd;
		else if (service->tcp_count < ARRAY_SIZE(service->tcp_sockets) &&
			 sd_is_socket_inet(fd, AF_UNSPEC, SOCK_STREAM, true, 0) > 0)
			service->tcp_sockets[service->tcp_count++] = fd;
		else
			return fail(failure, -EPROTOTYPE,
				    "the socket unit must have one ListenStream=, with a path, and "
				    "Accept=no; listen and http may have one more each");
		service->passed_names[at][0] = '\0';
	}
	return 0;
}

void service_deinit(struct service *service)
{
	if (service->watchdog)
		event_free(service->watchdog);
	for (int at = 0; at < service->passed_count; at++)
		free(service->passed_names[at]);
	free(service->passed_names);
	fd_closep(&service->socket);
	for (size_t at = 0; at < service->tcp_count; at++)
		fd_closep(&service->tcp_sockets[at]);
}

struct fd_store *service_store(struct service *service)
{
	const char *manager = getenv("NOTIFY_SOCKET");

	return manager && *manager ? &service->store : NULL;
}

void service_notify(const struct service *service, const char *state)
{
	const char *obstacle = heap_obstacle(service->heap);

	/* The package's postinst reads the format from this line. */
	if (obstacle)
		sd_notifyf(false, "%s\nSTATUS=Waiting: %s", state, obstacle);
	else
		sd_notifyf(false, "%s\nSTATUS=Serving a %s; format %d", state,
			   heap_describe(service->heap).text, SHM_VERSION);
}

static void on_watchdog(evutil_socket_t none, short what, void *service)
{
	(void)none, (void)what;
	service_notify(service, "WATCHDOG=1");
}

/* Drops the stored descriptors that nobody took. The door of a heap that has gone must close, or
 * its clients would wait there for ever. */
static void leftovers_drop(struct service *service)
{
	for (int at = 0; at < service->passed_count; at++) {
		if (!*service->passed_names[at])
			continue;
		store_drop(&service->store, service->passed_names[at]);
		close(SD_LISTEN_FDS_START + at);
	}
}

int service_start(struct service *service, struct event_base *events, const struct heap *heap,
		  struct failure *failure)
{
	uint64_t period_us;

	service->heap = heap;
	if (!heap_obstacle(heap))
		leftovers_drop(service);
	if (!service->watchdog && sd_watchdog_enabled(false, &period_us) > 0) {
		uint64_t pause_us = MIN(period_us / PINGS_PER_PERIOD, INT32_MAX);
		struct timeval pause = clock_timeval((int64_t)pause_us * MICROSECOND);

		service->watchdog = event_new(events, -1, EV_PERSIST, on_watchdog, service);
		if (!service->watchdog || event_add(service->watchdog, &pause) < 0)
			return fail(failure, -ENOMEM, "no memory for the watchdog's timer");
	}
	service_notify(service, "READY=1");
	return 0;
}

#else

int service_init(struct service *service, struct failure *failure)
{
	*service = (struct service){ .socket = -1 };
	if (strtol(getenv("LISTEN_PID") ?: "", NULL, 10) != getpid())
		return 0;
	return fail(
		failure, -ENOTSUP,
		"this slubd was built without libsystemd, and cannot use a socket unit; build it "
		"with -Dsystemd=true");
}

void service_deinit(struct service *service)
{
	(void)service;
}

struct fd_store *service_store(struct service *service)
{
	(void)service;
	return NULL;
}

int service_start(struct service *service, struct event_base *events, const struct heap *heap,
		  struct failure *failure)
{
	(void)service, (void)events, (void)heap, (void)failure;
	return 0;
}

void service_notify(const struct service *service, const char *state)
{
	(void)service, (void)state;
}

#endif
