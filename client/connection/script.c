/* An interpreter's script is its first operand. Telling that from an option's value takes a list of
 * the options that have one. */
#include "client/connection/script.h"

#include "base/macros.h"

#include <stdbool.h>
#include <string.h>

#define DIGITS "0123456789"

/* Each list has its words between single spaces, and may be NULL. */
struct interpreter {
	const char *commands;
	const char *valued;	 /* options that take a value, perhaps from the next argument */
	const char *joined;	 /* short options that take the rest of their argument, if any */
	const char *naming;	 /* options whose value is the script */
	const char *scriptless;	 /* options that give the code in another way */
	const char *subcommands; /* that precede the script */
	bool has_only_words;	 /* -cp is one option, and not two */
};

static const struct interpreter interpreters[] = {
	{ "python pypy", .valued = "-W -X -Q --check-hash-based-pycs --jit", .naming = "-m",
	  .scriptless = "-c" },
	{ "perl", .valued = "-I", .joined = "-C -D -F -M -V -i -m -x -:", .scriptless = "-e -E" },
	{ "ruby",
	  .valued = "-C -E -I -X -r --disable --enable --encoding --external-encoding "
		    "--internal-encoding",
	  .joined = "-F -K -W -i -x", .scriptless = "-e" },
	{ "node nodejs bun",
	  .valued =
		  "-C -r --conditions --disable-warning --env-file --experimental-loader --import "
		  "--input-type --inspect-port --loader --preload --require --title "
		  "--unhandled-rejections --watch-path",
	  .scriptless = "-e -p --eval --print", .subcommands = "run" },
	{ "deno", .valued = "-L -c --cert --config --import-map --log-level",
	  .subcommands = "run serve", .scriptless = "eval repl" },
	{ "php", .valued = "-S -c -d -t -z --define --php-ini", .naming = "-F -f --file",
	  .scriptless = "-B -E -R -r --run" },
	{ "lua luajit", .valued = "-e -j -l", .joined = "-O" },
	{ "java",
	  .valued = "-classpath -cp -p --add-exports --add-modules --add-opens --add-reads "
		    "--class-path --enable-native-access --limit-modules --module-path "
		    "--patch-module --source --upgrade-module-path",
	  .naming = "-jar -m --module", .has_only_words = true },
	{ "dotnet mono",
	  .valued = "--additionalprobingpath --config --depsfile --roll-forward --runtimeconfig",
	  .subcommands = "exec", .has_only_words = true },
	{ "julia", .valued = "-C -H -J -L -p -t --load --procs --sysimage --threads",
	  .joined = "-O -g", .naming = "-m --module", .scriptless = "-E -e --eval --print" },
	{ "R", .valued = "-e", .naming = "-f --file", .scriptless = "--args" },
	{ "tclsh wish", .valued = "-encoding", .has_only_words = true },
	{ "guile", .valued = "-C -L -e -l -x", .naming = "-s", .scriptless = "-c" },
	{ "sh bash dash ksh zsh", .valued = "-O -o --init-file --rcfile", .scriptless = "-c -s" },
};

static bool list_has(const char *list, struct text word)
{
	for (const char *at = list, *end; at; at = *end ? end + 1 : NULL) {
		end = strchrnul(at, ' ');
		if ((size_t)(end - at) == word.length && memcmp(at, word.start, word.length) == 0)
			return true;
	}
	return false;
}

/* Accepts the ends of python3, python3.13t, luajit-2.1.0-beta3 and perl5.36-x86_64-linux-gnu. */
static bool is_version(const char *text)
{
	text += *text == '-';
	if (!strspn(text, DIGITS))
		return false;
	text += strspn(text, DIGITS ".");
	text += strspn(text, "dmtu");
	return !*text || *text == '-';
}

const struct interpreter *interpreter_find(const char *command)
{
	struct text stem = { command, strcspn(command, DIGITS "-") };

	if (command[stem.length] && !is_version(command + stem.length))
		return NULL;
	for (size_t at = 0; at < ARRAY_SIZE(interpreters); at++)
		if (list_has(interpreters[at].commands, stem))
			return &interpreters[at];
	return NULL;
}

/* Returns the last part of a path that says something about the program. */
static struct text path_name(const char *path)
{
	struct text part = { "", 0 };

	if (!path || strcmp(path, "/dev/stdin") == 0 || strstr(path, "/dev/fd/") == path ||
	    strstr(path, "/proc/self/fd/") == path)
		return part;
	while (*(path += strspn(path, "/"))) {
		struct text next = { path, strcspn(path, "/") };

		if (!list_has(". .. - __main__.py", next))
			part = next;
		path += next.length;
	}
	return part;
}

enum option_kind {
	OPTION_PLAIN,
	OPTION_VALUED,
	OPTION_JOINED,
	OPTION_NAMING,
	OPTION_SCRIPTLESS,
};

static enum option_kind option_classify(const struct interpreter *interpreter, struct text option)
{
	return list_has(interpreter->valued, option)	   ? OPTION_VALUED
	       : list_has(interpreter->joined, option)	   ? OPTION_JOINED
	       : list_has(interpreter->naming, option)	   ? OPTION_NAMING
	       : list_has(interpreter->scriptless, option) ? OPTION_SCRIPTLESS
							   : OPTION_PLAIN;
}

/* Classifies an argument such as -uWerror or --module=name by the option that ends it. Stores the
 * value that it includes, or NULL. */
static enum option_kind argument_classify(const struct interpreter *interpreter,
					  const char *argument, const char **value)
{
	enum option_kind kind = OPTION_PLAIN;

	if (argument[1] == '-' || interpreter->has_only_words) {
		size_t length = strcspn(argument, "=");

		*value = argument[length] ? argument + length + 1 : NULL;
		return option_classify(interpreter, (struct text){ argument, length });
	}
	while (kind == OPTION_PLAIN && *++argument)
		kind = option_classify(interpreter, (struct text){ (char[]){ '-', *argument }, 2 });
	*value = *argument && argument[1] ? argument + 1 : NULL;
	return kind;
}

struct text script_find(const struct interpreter *interpreter, char *const *arguments)
{
	for (const char *argument, *value; (argument = *arguments++);) {
		struct text word = { argument, strlen(argument) };

		if (strcmp(argument, "--") == 0)
			return path_name(*arguments);
		if (list_has(interpreter->scriptless, word))
			break;
		/* Java takes more options from @FILE. */
		if (list_has(interpreter->subcommands, word) ||
		    (*argument == '@' && interpreter->has_only_words))
			continue;
		if (*argument != '-' || !argument[1])
			return path_name(argument);

		enum option_kind kind = argument_classify(interpreter, argument, &value);

		if (kind == OPTION_NAMING)
			return path_name(value ?: *arguments);
		if (kind == OPTION_SCRIPTLESS || (kind == OPTION_VALUED && !value && !*arguments++))
			break;
	}
	return path_name(NULL);
}
