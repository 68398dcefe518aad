/* iceoryx's publishers and subscribers through its C binding, with a RouDi of the benchmark's own.
 * A machine can have only one, so this fails if another is running. */
#pragma once

#include "bench/messages/transport.h"
#include "bench/support/scratch.h"

#include <iceoryx_binding_c/log.h>
#include <iceoryx_binding_c/publisher.h>
#include <iceoryx_binding_c/runtime.h>
#include <iceoryx_binding_c/subscriber.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>

static pid_t roudi;
static iox_pub_t publisher;
static iox_sub_t subscriber;

static void config_write(const char *path, size_t size)
{
	FILE *file = fopen(path, "we");

	if (!file ||
	    fprintf(file,
		    "[general]\nversion = 1\n[[segment]]\n[[segment.mempool]]\nsize = %zu\ncount = "
		    "%d\n",
		    (size_t)round_up(size, 8), 2 * LANE_DEPTH + 8) < 0 ||
	    fclose(file))
		err(EXIT_FAILURE, "cannot write %s", path);
}

static void transport_start(size_t size)
{
	char config[PATH_MAX];
	char line[256] = "";
	int ends[2];

	snprintf(config, sizeof(config), "%s/roudi.toml", scratch_new(NULL));
	config_write(config, size);
	if (pipe(ends) < 0)
		err(EXIT_FAILURE, "pipe");
	roudi = process_fork();
	if (!roudi) {
		/* It needs a signal that lets it remove its files. */
		prctl(PR_SET_PDEATHSIG, SIGTERM);
		dup2(ends[1], STDOUT_FILENO);
		dup2(ends[1], STDERR_FILENO);
		execlp("iox-roudi", "iox-roudi", "-c", config, "-l", "error", NULL);
		err(EXIT_FAILURE, "iox-roudi");
	}
	close(ends[1]);

	FILE *output = fdopen(ends[0], "r");

	while (!strstr(line, "RouDi is ready"))
		if (!output || !fgets(line, sizeof(line), output))
			errx(EXIT_FAILURE, "RouDi did not start; is another running? It said: %s",
			     line);
}

static void transport_stop(void)
{
	kill(roudi, SIGTERM);
	process_wait(roudi, "RouDi");
}

static void transport_join(unsigned side)
{
	static iox_pub_storage_t publisher_storage;
	static iox_sub_storage_t subscriber_storage;
	iox_pub_options_t publishing;
	iox_sub_options_t subscribing;

	iox_set_loglevel(Iceoryx_LogLevel_Error);
	iox_runtime_init(side ? "slubd-bench-1" : "slubd-bench-0");
	iox_pub_options_init(&publishing);
	iox_sub_options_init(&subscribing);
	publishing.subscriberTooSlowPolicy = ConsumerTooSlowPolicy_WAIT_FOR_CONSUMER;
	subscribing.queueFullPolicy = QueueFullPolicy_BLOCK_PRODUCER;
	subscribing.queueCapacity = LANE_DEPTH;
	publisher = iox_pub_init(&publisher_storage, "bench", "lane", side ? "back" : "forth",
				 &publishing);
	subscriber = iox_sub_init(&subscriber_storage, "bench", "lane", side ? "forth" : "back",
				  &subscribing);
	while (!iox_pub_has_subscribers(publisher))
		sleep_for(MILLISECOND);
}

/* The runtime signs off in its destructor. */
static void transport_leave(void)
{
	exit(EXIT_SUCCESS);
}

ALWAYS_INLINE void *message_make(size_t size)
{
	void *message;

	if (unlikely(iox_pub_loan_chunk(publisher, &message, (uint32_t)size) !=
		     AllocationResult_SUCCESS))
		errx(EXIT_FAILURE, "iceoryx has no chunk to lend");
	return message;
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
	(void)size;
	iox_pub_publish_chunk(publisher, message);
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	const void *message;

	(void)size;
	while (iox_sub_take_chunk(subscriber, &message) != ChunkReceiveResult_SUCCESS)
		;
	return message;
}

ALWAYS_INLINE void message_drop(const void *message)
{
	iox_sub_release_chunk(subscriber, message);
}
