#include "tests/fault/crash/admin.h"

#include "daemon/heap/store/ledger.h"
#include "proto/call.h"
#include "proto/socket-path.h"

#include <fcntl.h>
#include <limits.h>

/* A request whose body is `message`. */
#define REQUEST(CASE, field, message)                         \
	({                                                    \
		Slubd__Request made = SLUBD__REQUEST__INIT;   \
		made.body_case = SLUBD__REQUEST__BODY_##CASE; \
		made.field = (message);                       \
		made;                                         \
	})

/* NULL if the daemon is away. */
static Slubd__Reply *ask_once(const struct slubd *slubd, Slubd__Request request)
{
	int64_t deadline = clock_now() + runner_patience;
	struct sockaddr_un address;
	struct failure failure;
	Slubd__Reply *reply = NULL;
	uint64_t heap_id = 0;

	assert_int_equal(socket_path_set(&address, slubd->socket, &failure), 0);

	AUTO_CLOSE int fd = call_connect(&address, deadline, &failure);
	int error = fd < 0 ? fd : call_hello(fd, 0, &heap_id, deadline, &failure);

	if (!error)
		error = call(fd, &request,
			     request.body_case == SLUBD__REQUEST__BODY_CACHE_TUNE
				     ? SLUBD__REPLY__BODY__NOT_SET
				     : SLUBD__REPLY__BODY_OUTPUT,
			     &reply, deadline, &failure);
	if (error &&
	    (reply || (error != -ECONNRESET && error != -ECONNREFUSED && error != -ENOENT)))
		fail_msg("request %d failed: %s", request.body_case, failure.text);
	return reply;
}

static Slubd__Reply *ask(const struct slubd *slubd, Slubd__Request request)
{
	Slubd__Reply *reply;

	wait_until((reply = ask_once(slubd, request)));
	return reply;
}

void admin_assert_check_passes(const struct slubd *slubd)
{
	Slubd__Check check = SLUBD__CHECK__INIT;
	AUTO_REPLY Slubd__Reply *reply = ask(slubd, REQUEST(CHECK, check, &check));
	const Slubd__Output *output = reply->output;

	if (output->problems)
		fail_msg("the check fails:\n%.*s", (int)output->text.len, output->text.data);
}

void admin_shrink(const struct slubd *slubd)
{
	Slubd__Shrink shrink = SLUBD__SHRINK__INIT;
	Slubd__Reply *reply = ask(slubd, REQUEST(SHRINK, shrink, &shrink));

	reply_freep(&reply);
}

json_object *admin_report(const struct slubd *slubd, const char *name)
{
	static json_object *last;
	Slubd__Report report = SLUBD__REPORT__INIT;

	report.name = (ProtobufCBinaryData){ strlen(name), (uint8_t *)name };
	report.format = SLUBD__FORMAT__FORMAT_JSON;

	AUTO_REPLY Slubd__Reply *reply = ask(slubd, REQUEST(REPORT, report, &report));
	char *text = strndup((char *)reply->output->text.data, reply->output->text.len);

	assert_non_null(text);
	json_object_put(last);
	last = json_tokener_parse(text);
	free(text);
	assert_non_null(last);
	return last;
}

void admin_assert_no_faults(const struct slubd *slubd)
{
	json_object *errors = admin_report(slubd, "errors");

	if (json_number(errors, "fault_count"))
		fail_msg("a fault is reported: %s", json_object_to_json_string(errors));
}

bool admin_try_resize(const struct slubd *slubd, uint64_t size)
{
	Slubd__Resize resize = SLUBD__RESIZE__INIT;

	resize.size = size;

	AUTO_REPLY Slubd__Reply *reply = ask_once(slubd, REQUEST(RESIZE, resize, &resize));

	return reply;
}

bool admin_try_tune(const struct slubd *slubd, uint32_t index, uint32_t serial,
		    uint32_t limit_and_min_partial)
{
	Slubd__CacheId cache = SLUBD__CACHE_ID__INIT;
	Slubd__CacheTune__Value value = SLUBD__CACHE_TUNE__VALUE__INIT;
	Slubd__CacheTune tune = SLUBD__CACHE_TUNE__INIT;

	cache.index = index;
	cache.serial = serial;
	value.number = limit_and_min_partial;
	tune.cache = &cache;
	tune.limit = tune.min_partial = &value;

	AUTO_REPLY Slubd__Reply *reply = ask_once(slubd, REQUEST(CACHE_TUNE, cache_tune, &tune));

	return reply;
}

static bool ledger_has_client(const struct slubd *slubd, slub_owner owner)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/ledger", slubd->backing_dir);

	AUTO_CLOSE int fd = must(open(path, O_RDONLY));
	struct ledger_header header;
	struct ledger_client client;

	assert_int_equal(pread(fd, &header, sizeof(header), 0), sizeof(header));

	uint64_t offset = header.constants.tables[LEDGER_CLIENTS].offset +
			  owner % SHM_MAX_CLIENTS * sizeof(client);

	assert_int_equal(pread(fd, &client, sizeof(client), (off_t)offset), sizeof(client));
	return client.seal != LEDGER_VACANT;
}

void admin_await_reclaim(const struct slubd *slubd, slub_owner owner)
{
	wait_until(!ledger_has_client(slubd, owner));
}
