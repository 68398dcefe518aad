/* A peer that speaks the protocol by hand, well or badly, and a look at the daemon from outside. */
#pragma once

#include "proto/call.h"
#include "tests/support/support.h"

#define SMALL_HEAP "--size", "64M", "--hugepages", "off"

/* A Request, as in REQUEST(CACHE_OPEN, cache_open, CacheOpen, .size = 64). */
#define REQUEST(CASE, member, Type, ...)                                                         \
	(&(Slubd__Request){ .base = PROTOBUF_C_MESSAGE_INIT(&slubd__request__descriptor),        \
			    .body_case = SLUBD__REQUEST__BODY_##CASE,                            \
			    .member = &(Slubd__##Type){ .base = PROTOBUF_C_MESSAGE_INIT(         \
								&slubd__##member##__descriptor), \
							__VA_ARGS__ } })
#define BYTES(literal)                                    \
	{                                                 \
		sizeof(literal) - 1, (uint8_t *)(literal) \
	}
#define HELLO(...) REQUEST(HELLO, hello, Hello, __VA_ARGS__)
#define ATTACH(...) REQUEST(ATTACH, attach, Attach, __VA_ARGS__)
#define CHECK(...) REQUEST(CHECK, check, Check, __VA_ARGS__)
#define REPORT(literal, ...) REQUEST(REPORT, report, Report, .name = BYTES(literal), __VA_ARGS__)

int wire_connect(const char *path);

/* Connects, and says a Hello that names the layout. */
int wire_greet(const char *path);

void wire_send(int socket, const Slubd__Request *request);
void wire_write(int socket, const void *bytes, size_t length);

/* Sends copies of the request until the socket is full, and returns their number. */
size_t wire_flood(int socket, const Slubd__Request *request);

/* Good until the next one. The descriptors that came with it are counted and closed. */
const Slubd__Reply *wire_receive(int socket);
size_t wire_fds_received(void);

/* Asserts success. */
const Slubd__Reply *wire_call(int socket, const Slubd__Request *request);

/* The next reply has the positive errno `code`, and `part` in its reason. */
#define assert_reply_refuses(socket, code, part)                    \
	do {                                                        \
		const Slubd__Reply *refusal = wire_receive(socket); \
		assert_contains(refusal->reason, part);             \
		assert_int_equal(refusal->error, code);             \
	} while (0)

/* Whether the other end is closed, whatever is left to read. */
bool wire_has_ended(int socket);

enum {
	IDLE_SOCKETS = 4, /* of a daemon: its listener, both ends of the door, and the keeper's */
};

/* How many of the process's descriptors are sockets. */
size_t process_socket_count(pid_t pid);

/* How often its main thread has gone to sleep. */
uint64_t process_sleeps(pid_t pid);

/* Raises this process's limit on open files to the hard one, and returns it. */
uint64_t files_raise_limit(void);

bool file_exists(const char *path);
size_t line_count(const char *text);
