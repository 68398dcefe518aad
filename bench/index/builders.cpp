#include "bench/index/builders.h"

#include <boost/interprocess/allocators/allocator.hpp>
#include <boost/interprocess/managed_shared_memory.hpp>
#include <err.h>
#include <slub-allocator.hpp>
#include <string>
#include <unistd.h>

namespace container = boost::container;
namespace ipc = boost::interprocess;

void index_build_in_slubd(const keys *keys, const char *socket)
try {
	const slub::heap heap(socket);
	auto index = heap.make_group<slub::map<slub::string, slub::vector<unsigned>>>();

	for (unsigned at = 0; at < keys->count; at++)
		(*index)[keys->text + at * keys->stride].push_back(at);
	if (index->size() != keys->count)
		errx(EXIT_FAILURE, "the index in slubd lacks keys");
	slub::shared_map(heap, "indexes", 1).put("current", std::move(index));
} catch (const std::exception &failure) {
	errx(EXIT_FAILURE, "cannot build the index in slubd: %s", failure.what());
}

uint64_t index_build_in_boost(const keys *keys, size_t segment_size)
try {
	using manager = ipc::managed_shared_memory::segment_manager;
	using string = container::basic_string<char, std::char_traits<char>,
					       ipc::allocator<char, manager>>;
	using vector = container::vector<unsigned, ipc::allocator<unsigned, manager>>;
	using map = container::map<string, vector, std::less<>,
				   ipc::allocator<std::pair<const string, vector>, manager>>;

	const std::string name = "slubd-bench-" + std::to_string(getpid());
	auto *segment =
		new ipc::managed_shared_memory(ipc::create_only, name.c_str(), segment_size);

	ipc::shared_memory_object::remove(name.c_str());

	const ipc::allocator<void, manager> allocator(segment->get_segment_manager());
	map *index = segment->construct<map>("current")(allocator);

	for (unsigned at = 0; at < keys->count; at++)
		index->try_emplace(string(keys->text + at * keys->stride, allocator), allocator)
			.first->second.push_back(at);
	if (index->size() != keys->count)
		errx(EXIT_FAILURE, "the index in Boost lacks keys");
	return segment->get_size() - segment->get_free_memory();
} catch (const std::exception &failure) {
	errx(EXIT_FAILURE, "cannot build the index in Boost: %s", failure.what());
}
