/* slubctl: sends one request to the daemon and prints its output. It never maps the heap, so it
 * works on one that is full or damaged, and is not among its clients. */
#include "base/clock.h"
#include "client/ctl/arguments.h"
#include "proto/call.h"

#include <errno.h>
#include <signal.h>
#include <string.h>

enum {
	EXIT_USAGE = 2,
};

/* A request, and room for whichever body it has. */
struct question {
	Slubd__Request request;
	union {
		Slubd__Report report;
		Slubd__Check check;
		Slubd__Shrink shrink;
		Slubd__Resize resize;
	};
};

static void question_init(struct question *question, const struct arguments *arguments)
{
	Slubd__Format format =
		arguments->json ? SLUBD__FORMAT__FORMAT_JSON : SLUBD__FORMAT__FORMAT_TEXT;
	Slubd__Request *request = &question->request;

	slubd__request__init(request);
	switch (arguments->action) {
	case ACTION_CHECK:
		slubd__check__init(&question->check);
		question->check.format = format;
		request->body_case = SLUBD__REQUEST__BODY_CHECK;
		request->check = &question->check;
		break;
	case ACTION_SHRINK:
		slubd__shrink__init(&question->shrink);
		question->shrink.format = format;
		question->shrink.release = arguments->release;
		request->body_case = SLUBD__REQUEST__BODY_SHRINK;
		request->shrink = &question->shrink;
		break;
	case ACTION_RESIZE:
		slubd__resize__init(&question->resize);
		question->resize.format = format;
		question->resize.size = arguments->size;
		request->body_case = SLUBD__REQUEST__BODY_RESIZE;
		request->resize = &question->resize;
		break;
	default:
		slubd__report__init(&question->report);
		question->report.format = format;
		question->report.name.data = (uint8_t *)arguments->command;
		question->report.name.len = strlen(arguments->command);
		request->body_case = SLUBD__REQUEST__BODY_REPORT;
		request->report = &question->report;
		break;
	}
}

/* Returns an exit status, or a negative errno. */
static int ask(const struct arguments *arguments, struct failure *failure)
{
	int64_t deadline = arguments->timeout ? clock_now() + arguments->timeout : CALL_FOREVER;
	struct sockaddr_un address;
	AUTO_CLOSE int socket = call_find(arguments->socket, &address, deadline, failure);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct question question;
	uint64_t any_heap = 0;
	int error = socket < 0 ? socket : call_hello(socket, 0, &any_heap, deadline, failure);

	question_init(&question, arguments);
	if (!error)
		error = call(socket, &question.request, SLUBD__REPLY__BODY_OUTPUT, &reply, deadline,
			     failure);
	if (error)
		return error;
	/* Were standard output closed, the socket would have its number. */
	fd_closep(&socket);
	if (reply->output->text.len)
		fwrite(reply->output->text.data, 1, reply->output->text.len, stdout);
	return reply->output->problems ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* The sentence may quote an argument or a path, which must not steer the terminal. */
static void complain(const struct failure *failure, const char *advice)
{
	fputs("slubctl: ", stderr);
	for (const unsigned char *byte = (const unsigned char *)failure->text; *byte; byte++)
		fprintf(stderr, *byte >= ' ' && *byte <= '~' ? "%c" : "\\x%02x", *byte);
	fprintf(stderr, "%s\n", advice);
}

int main(int argc, char **argv)
{
	struct arguments arguments;
	struct failure failure;
	int result = EXIT_SUCCESS;

	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	setvbuf(stderr, NULL, _IOLBF, 0);
	if (arguments_parse(&arguments, argc, argv, &failure)) {
		complain(&failure, "; see slubctl --help");
		return EXIT_USAGE;
	}
	if (arguments.action == ACTION_HELP)
		arguments_print_help(stdout);
	else if (arguments.action == ACTION_VERSION)
		puts("slubctl " SLUBD_VERSION);
	else
		result = ask(&arguments, &failure);
	if (result >= 0 && (ferror(stdout) || fclose(stdout)))
		result = fail(&failure, -EIO, "cannot write to standard output: %m");
	if (result < 0)
		complain(&failure, "");
	return result < 0 ? EXIT_FAILURE : result;
}
