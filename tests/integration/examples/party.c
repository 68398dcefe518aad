#include "tests/integration/examples/party.h"

#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

struct slubd *example_slubd_start(const char *const *arguments)
{
	struct slubd *slubd = slubd_start_backed(arguments);

	must(setenv("SLUB_SOCKET", slubd->socket, 1));
	return slubd;
}

void example_expect(int status, const char *words, const char *const *arguments)
{
	const struct output *output = command_run(ARGS(test_variable("EXAMPLE")), arguments);

	assert_contains(text_format("%s%s", output->out, output->err), words);
	if (output->status != status)
		fail_msg("status %d instead of %d: %s", output->status, status, output->err);
}

static void input_attach(void)
{
	must(dup2(STDOUT_FILENO, STDIN_FILENO));
}

void party_start(struct party *party)
{
	party->pid = command_start_prepared(ARGS(test_variable("EXAMPLE")), party->arguments,
					    party->out ?: STDOUT_FILENO, STDERR_FILENO,
					    party->reads_out ? input_attach : NULL);
}

static bool party_has_ended(const struct party *party)
{
	siginfo_t event = { 0 };

	must(waitid(P_PID, (id_t)party->pid, &event, WEXITED | WNOHANG | WNOWAIT));
	if (event.si_pid && event.si_status)
		fail_msg("'%s' has failed with %d", party->arguments[0], event.si_status);
	return event.si_pid;
}

static bool party_has_connected(const struct party *party, const struct slubd *slubd)
{
	char *maps = file_read(text_format("/proc/%d/maps", party->pid));
	bool has_heap = strstr(maps, slubd->backing_dir);

	free(maps);
	return has_heap || party_has_ended(party);
}

void party_await_connection(const struct party *party, const struct slubd *slubd)
{
	wait_until(party_has_connected(party, slubd));
}

void parties_disturb(struct party *parties, size_t count, struct slubd *slubd, uint64_t *random,
		     unsigned most_us)
{
	usleep((useconds_t)random_below(random, most_us));
	if (random_below(random, 8)) {
		struct party *victim = &parties[random_below(random, count)];

		child_kill(victim->pid);
		party_start(victim);
		return;
	}
	for (size_t at = 0; at < count; at++)
		party_await_connection(&parties[at], slubd);
	slubd_restart(slubd);
}

bool parties_have_ended(const struct party *parties, size_t count)
{
	size_t ended = 0;

	for (size_t at = 0; at < count; at++)
		ended += party_has_ended(&parties[at]);
	return ended == count;
}

void parties_join(const struct party *parties, size_t count)
{
	wait_until(parties_have_ended(parties, count));
	for (size_t at = 0; at < count; at++)
		child_join(parties[at].pid);
}

uint64_t file_size(const char *path)
{
	struct stat status;

	return stat(path, &status) ? 0 : (uint64_t)status.st_size;
}
