/* Assertions for tests in C++. They throw, so that destructors run. A program includes this once.
 */
#pragma once

#include "tests/integration/cxx/scene.h"

#include <cstdio>
#include <stdexcept>
#include <string>
#include <system_error>
#include <unistd.h>

#define CASE(function)              \
	{                           \
#function, function \
	}

#define expect(...) expect_at(__LINE__, #__VA_ARGS__, static_cast<bool>(__VA_ARGS__))

/* The expression throws that errno, with the words `cause`. ENOMEM must be a std::bad_alloc. */
#define expect_error(error, cause, ...) \
	expect_error_at(__LINE__, error, cause, [&] { static_cast<void>(__VA_ARGS__); })

inline void expect_at(int line, const std::string &text, bool holds)
{
	if (!holds)
		throw std::logic_error("line " + std::to_string(line) + ": " + text);
}

template <class Call> void expect_error_at(int line, int error, const char *cause, Call call)
{
	std::string sentence = "nothing was thrown";
	int thrown = 0;

	try {
		call();
	} catch (const std::system_error &failure) {
		thrown = failure.code() == std::errc::not_enough_memory ? -1
									: failure.code().value();
		sentence = failure.what();
	} catch (const std::bad_alloc &failure) {
		thrown = ENOMEM;
		sentence = failure.what();
	}
	expect_at(line, sentence, thrown == error && sentence.find(cause) != std::string::npos);
}

/* Starts a child that runs `body`. */
template <class Body> pid_t child_with(Body body)
{
	const pid_t child = scene_fork();

	if (child)
		return child;
	try {
		body();
	} catch (const std::exception &failure) {
		std::fprintf(stderr, "in a child, %s\n", failure.what());
		_exit(1);
	}
	_exit(0);
}

/* NOLINTNEXTLINE(misc-definitions-in-headers) */
const char *scene_try(void (*run)())
{
	static std::string failure;

	try {
		run();
		return nullptr;
	} catch (const std::exception &thrown) {
		return (failure = thrown.what()).c_str();
	}
}
