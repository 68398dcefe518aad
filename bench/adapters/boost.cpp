/* The C++ half of boost.h. The call into it adds a nanosecond or two to Boost's hundred. */
#include <boost/interprocess/managed_shared_memory.hpp>
#include <err.h>
#include <string>
#include <unistd.h>

namespace ipc = boost::interprocess;
using chain = ipc::managed_shared_memory::multiallocation_chain;

static ipc::managed_shared_memory *segment;

/* The workers inherit the mapping, so the name can go at once. */
extern "C" void boost_create()
{
	const std::string name = "slubd-bench-" + std::to_string(getpid());
	const size_t size = size_t{ 512 } << 20;

	try {
		segment = new ipc::managed_shared_memory(ipc::create_only, name.c_str(), size);
	} catch (const ipc::interprocess_exception &failure) {
		errx(EXIT_FAILURE, "cannot make Boost's segment: %s", failure.what());
	}
	ipc::shared_memory_object::remove(name.c_str());
}

extern "C" void *boost_alloc(size_t size)
{
	return segment->allocate(size, std::nothrow);
}

extern "C" void boost_free(void *object)
{
	segment->deallocate(object);
}

extern "C" bool boost_alloc_bulk(void **objects, unsigned count, size_t size)
{
	chain allocated;

	segment->allocate_many(std::nothrow, size, count, allocated);
	if (allocated.size() != count)
		return false;
	for (unsigned i = 0; i < count; i++)
		objects[i] = ipc::ipcdetail::to_raw_pointer(allocated.pop_front());
	return true;
}

extern "C" void boost_free_bulk(void **objects, unsigned count)
{
	chain freed;

	for (unsigned i = 0; i < count; i++)
		freed.push_back(objects[i]);
	segment->deallocate_many(freed);
}
