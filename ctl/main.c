/* slubctl: prepares the process and runs one command. It never maps the heap, so it works on one
 * that is full or damaged, and is not among its clients. */
#include "base/stdio-fill.h"
#include "ctl/command.h"
#include "ctl/text.h"

#include <errno.h>
#include <locale.h>
#include <signal.h>

static void process_prepare(void)
{
	stdio_fill();
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	setvbuf(stderr, NULL, _IOLBF, 0);
	setlocale(LC_CTYPE, "");
}

static int act(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;

	if (arguments->command)
		return session_configure(session, failure)
			       ?: arguments->command->run(session, failure);
	if (arguments->options[OPTION_HELP])
		arguments_print_help(stdout);
	else
		puts("slubctl " SLUBD_VERSION);
	return 0;
}

int main(int argc, char **argv)
{
	struct session session = { 0 };
	struct failure failure;

	process_prepare();

	int result = arguments_parse(&session.arguments, argc, argv, &failure)
			     ?: act(&session, &failure);

	if (result == EXIT_USAGE) {
		text_complain(&failure, "; see slubctl --help");
	} else if (result < 0) {
		text_complain(&failure, "");
	} else if (fflush(stdout) || ferror(stdout) || fclose(stdout)) {
		result = fail(&failure, -errno ?: -EIO, "cannot write to standard output: %m");
		/* A reader such as head has had enough. */
		if (result != -EPIPE)
			text_complain(&failure, "");
	}
	session_hang_up(&session);
	return result < 0 ? EXIT_FAILURE : result;
}
