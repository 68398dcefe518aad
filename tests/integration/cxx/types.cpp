/* `types put` stores values, and `types` reads them and counts those that it is refused. The types
 * are ones that gcc and clang spell differently. LENGTH and ALIGN change one, but not its name. */
#include <array>
#include <cstdio>
#include <slub.hpp>

#ifndef LENGTH
#define LENGTH 16
#endif
#ifndef ALIGN
#define ALIGN 1
#endif

namespace
{
enum class colour {
	red
};

template <class T, colour = colour::red, class = const long *> struct box {
	T contents;
};

struct alignas(ALIGN) record {
	char bytes[LENGTH];
};

template <class T> void use(const slub::heap &heap, const char *name, bool puts)
{
	const slub::shared_map map(heap, "types", 4);
	const slub::channel channel(heap, name, 1);

	if (puts) {
		map.put(name, heap.make<T>());
		channel.send(heap.make<T>());
		return;
	}
	for (const slub::value &value : { map.get(name), channel.receive() })
		std::printf("%s %s\n", name, value.is<T>() ? "read" : "refused");
}
} // namespace

int main(int argc, char ** /* argv */)
try {
	const slub::heap heap;

	static_assert(SLUB_HEAP != 0);
	use<std::array<unsigned long, 3>>(heap, "array", argc > 1);
	use<box<box<short>>>(heap, "box", argc > 1);
	use<record>(heap, "record", argc > 1);
	return slub_free(heap.native_handle(), SLUB_ZERO_SIZE_PTR);
} catch (const std::exception &error) {
	std::puts(error.what());
	return 1;
}
