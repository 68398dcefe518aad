/* Boost's unordered_map in managed_shared_memory, under its sharable mutex. It has the same hash
 * function as a map, and a set overwrites the value in place, with no allocation. */
extern "C" {
#include "bench/maps/store.h"
}

#include <boost/interprocess/allocators/allocator.hpp>
#include <boost/interprocess/managed_shared_memory.hpp>
#include <boost/interprocess/sync/interprocess_sharable_mutex.hpp>
#include <boost/interprocess/sync/scoped_lock.hpp>
#include <boost/interprocess/sync/sharable_lock.hpp>
#include <boost/unordered_map.hpp>
#include <err.h>
#include <string>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace ipc = boost::interprocess;

static size_t hash_value(const key &of)
{
	return XXH3_64bits(&of, sizeof(of));
}

static bool operator==(const key &one, const key &other)
{
	return one.letters[0] == other.letters[0] && one.letters[1] == other.letters[1];
}

using manager = ipc::managed_shared_memory::segment_manager;
using table_type = boost::unordered_map<key, value, boost::hash<key>, std::equal_to<key>,
					ipc::allocator<std::pair<const key, value>, manager>>;
using mutex_type = ipc::interprocess_sharable_mutex;

static table_type *table;
static mutex_type *mutex;

/* The workers inherit the mapping, so the name can go at once. */
void store_start(uint32_t entries)
{
	const std::string name = "slubd-bench-" + std::to_string(getpid());

	try {
		static ipc::managed_shared_memory segment(ipc::create_only, name.c_str(),
							  size_t{ entries } * 160 + (1 << 20));

		ipc::shared_memory_object::remove(name.c_str());
		mutex = segment.construct<mutex_type>("mutex")();
		table = segment.construct<table_type>("table")(segment.get_segment_manager());
		table->reserve(entries);
	} catch (const ipc::interprocess_exception &failure) {
		errx(EXIT_FAILURE, "cannot make Boost's segment: %s", failure.what());
	}
}

void store_join()
{
}

void store_set(const key *key, const value *value)
{
	ipc::scoped_lock<mutex_type> lock(*mutex);

	(*table)[*key] = *value;
}

void store_get(const key *key, value *value)
{
	ipc::sharable_lock<mutex_type> lock(*mutex);

	*value = table->at(*key);
}
