/* <slub-allocator.hpp>: containers in groups. */
#include "tests/integration/cxx/expect.hpp"

#include <boost/container/scoped_allocator.hpp>
#include <slub-allocator.hpp>

namespace
{
/* This is too long for a string to keep inside itself. */
const char *const LONG = "a string that needs memory of its own, somewhere";

using Index = slub::map<slub::string, slub::vector<int>>;

/* NOLINTNEXTLINE(bugprone-exception-escape): its move assignment is not noexcept */
struct record {
	slub::string name;
	slub::vector<slub::string> tags;
};

static_assert(!std::is_nothrow_move_assignable_v<record>, "it may allocate");

/* Boost.Interprocess's users pass the allocator by hand, or through Boost's adaptor. */
struct by_hand {
	by_hand(const char *text, const slub::allocator<void> &allocator) : name(text, allocator) {}
	slub::string name;
};

using Scoped = boost::container::vector<
	slub::string, boost::container::scoped_allocator_adaptor<slub::allocator<slub::string>>>;

struct unique {
	explicit unique(slub::string &&text) : name(std::move(text)) {}
	unique(unique &&) = default;
	slub::string name;
};

template <class Container> bool is_in(const Container &container, const void *root)
{
	return container.get_allocator().root() == root &&
	       slub_heap_of(&*container.begin()) == slub_heap_of(root);
}

void test_a_reader_at_another_address_sees_the_index()
{
	const char *socket = scene_start("32M");
	const slub::heap heap(socket), other(socket, SLUB_READ_ONLY);
	const slub::shared_map indexes(heap, "indexes", 1);

	scene_join(child_with([&] {
		auto next = heap.make_group<Index>();

		(*next)["key"].push_back(1);
		for (int at = 0; at < 1000; at++)
			(*next)[(LONG + std::to_string(at % 100)).c_str()].push_back(at);
		indexes.put("current", std::move(next));
	}));

	auto index = slub::shared_map(other, "indexes").get<Index>("current");

	expect(index.get() != indexes.get<Index>("current").get());
	expect_error(EPERM, "map",
		     const_cast<Index &>(*indexes.get<Index>("current"))["more"].push_back(1));
	indexes.put("current", heap.make_group<Index>());
	expect(index->size() == 101 && index->at("key")[0] == 1);
	expect(index->find((LONG + std::to_string(7)).c_str())->second.back() == 907);
	for (const auto &[key, numbers] : *index)
		expect(is_in(key, index.get()) && is_in(numbers, index.get()));

	/* A copy is the reader's own. */
	Index copy = *index;

	index.reset();
	slub::shared_map::destroy(heap, "indexes");
	scene_await_bytes(0);
	copy["key"].push_back(2);
	expect(copy.size() == 101 && is_in(copy.begin()->first, nullptr));
}

void test_what_enters_a_group_gets_its_memory()
{
	const slub::heap first(scene_start("32M")), second(scene_start("32M"));
	auto source = first.make_group<slub::vector<record>>();
	auto target = second.make_group<slub::vector<record>>();
	const record outside{ LONG, { LONG, LONG } };

	source->push_back(outside);
	source->push_back(record(outside));
	source->emplace_back(LONG).tags.emplace_back(LONG);
	source->resize(4, boost::container::default_init);
	source->back() = record(outside);
	source->insert(source->begin(), outside);
	for (const record &each : *source)
		expect(is_in(each.name, source.get()) && is_in(each.tags[0], source.get()));

	target->push_back(source->front());
	target->push_back(std::move(source->front()));
	target->emplace_back() = std::move(source->back());

	auto third = second.make_group<slub::vector<record>>(std::move(*source));

	source.reset();
	expect(target->size() == 3 && third->size() == 5 && is_in((*third)[2].name, third.get()));
	for (const record &each : *target)
		expect(each.name == LONG && is_in(each.name, target.get()) &&
		       is_in(each.tags, target.get()) && is_in(each.tags[1], target.get()));

	/* Within a group, a move copies nothing. */
	const char *text = target->front().name.data();

	target->reserve(100);
	expect(target->front().name.data() == text);
}

void test_allocators_may_be_passed_explicitly()
{
	const slub::heap heap(scene_start("32M"));
	auto named = heap.make_group<by_hand>(LONG);
	auto scoped = heap.make_group<Scoped>();

	scoped->emplace_back(LONG);
	scoped->push_back(slub::string(LONG, named.get_allocator()));
	expect(is_in(named->name, named.get()));
	expect(is_in(scoped->front(), scoped.get()) && is_in(scoped->back(), scoped.get()));
}

void test_private_memory_cannot_enter_the_heap()
{
	const slub::heap heap(scene_start("32M"));
	auto group = heap.make_group<slub::vector<unique>>();

	expect_error(EINVAL, "outside the group", group->push_back(unique(LONG)));
	group->emplace_back(slub::string(LONG));
	expect(group->size() == 1 && is_in(group->front().name, group.get()));

	void *raw = slub_alloc(heap.native_handle(), sizeof(slub::string), 0);

	expect_error(EINVAL, "no group", ::new (raw) slub::string(LONG));
}

void test_a_full_heap_leaves_a_container_whole()
{
	const slub::heap heap(scene_start("8M"));
	auto index = heap.make_group<Index>();
	const uint64_t empty = scene_bytes();
	const slub::string huge(16 << 20, 'x');

	(*index)["key"].push_back(1);
	expect_error(ENOMEM, "heap", (*index)["key"].resize(4 << 20));
	expect_error(ENOMEM, "heap", (*index)[huge]);
	expect_error(ENOMEM, "heap", (*index)[slub::string(huge)]);
	expect_error(ENOMEM, "overflows", index.get_allocator<int>().allocate(SIZE_MAX / 2));
	expect(index->size() == 1 && index->at("key").size() == 1);
	expect(!slub::string().get_allocator().root());
	index->clear();
	scene_await_bytes(empty);
}
} // namespace

const scene_case scene_cases[] = {
	CASE(test_a_reader_at_another_address_sees_the_index),
	CASE(test_what_enters_a_group_gets_its_memory),
	CASE(test_allocators_may_be_passed_explicitly),
	CASE(test_private_memory_cannot_enter_the_heap),
	CASE(test_a_full_heap_leaves_a_container_whole),
	{},
};
