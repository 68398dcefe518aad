/* <slub.hpp>: owners, holds, types, channels and maps. */
#include "tests/integration/cxx/expect.hpp"

#include <array>
#include <slub.hpp>

/* NOLINTBEGIN(bugprone-use-after-move): what a move leaves behind is under test */
namespace
{
using namespace std::chrono_literals;

struct point {
	int x, y;
};

struct size {
	int width, height;
};

struct alignas(256) line {
	char letter;
};

struct fussy {
	explicit fussy(bool throws)
	{
		if (throws)
			throw std::system_error(EDOM, std::generic_category(), "fussy");
	}
};

static_assert(!std::is_copy_constructible_v<slub::object<point>> &&
	      !std::is_copy_assignable_v<slub::group<point>> &&
	      !std::is_copy_constructible_v<slub::held<const point>> &&
	      std::is_nothrow_move_constructible_v<slub::group<point>> &&
	      std::is_nothrow_move_assignable_v<slub::held<const point>>);

bool is_in_use(const slub::heap &heap, const void *object)
{
	return slub_usable_size(heap.native_handle(), object);
}

void test_a_private_heap_can_be_joined()
{
	const auto heap = slub::heap::start({ "--size", "16M" });
	const slub::channel channel(heap, "jobs", 4);
	const slub::channel same(slub::heap(heap.socket_path()), "jobs");

	expect_error(EINVAL, "--size", slub::heap::start({ "--size" }));
}

void test_an_owner_frees_once()
{
	const slub::heap heap(scene_start("32M"));
	auto first = heap.make<point>(1, 2);
	auto second = heap.make<point>();
	const point *kept = first.get(), *replaced = second.get();

	expect(second->x == 0 && (*first).y == 2);
	second = std::move(first);
	expect(!first && !first.get() && second.get() == kept);
	expect(is_in_use(heap, kept) && !is_in_use(heap, replaced));

	auto &same = second;

	second = std::move(same);
	expect(second.get() == kept && is_in_use(heap, kept));

	point *released = second.release();

	second.reset();
	expect(slub_free(heap.native_handle(), released) == 0);
	expect(reinterpret_cast<uintptr_t>(heap.make<line>().get()) % 256 == 0);

	auto group = heap.make_group<line>();

	expect(slub_alloc_in(heap.native_handle(), group.get(), 64, 0, 0));
	group.reset();
	scene_await_bytes(0);
}

void test_failures_are_thrown_and_leak_nothing()
{
	slub::heap heap(scene_start("32M"));

	expect_error(ENOENT, "/nonexistent/socket", slub::heap("/nonexistent/socket"));
	expect_error(ENOMEM, "heap", heap.make<std::array<char, 64 << 20>>());
	expect_error(EDOM, "fussy", heap.make<fussy>(true));
	expect_error(EDOM, "fussy", heap.make_group<fussy>(true));
	expect_error(ENOENT, "that name", slub::channel(heap, "absent"));
	expect_error(ENOENT, "that name", slub::shared_map(heap, "absent"));
	scene_await_bytes(0);

	const slub::heap moved = std::move(heap);

	expect_error(EINVAL, "NULL", heap.make<point>());
	expect_error(EINVAL, "NULL", slub::shared_map(heap, "map", 1));
}

void test_values_outlive_their_heap_and_map()
{
	const char *socket = scene_start("32M");
	auto owned = slub::heap(socket).make<point>(1, 2);

	slub::shared_map(slub::heap(socket), "map", 4).set("key", "bytes");

	slub::value entry = slub::shared_map(slub::heap(socket), "map").get("key");

	slub::shared_map::destroy(slub::heap(socket), "map");
	expect(owned->y == 2 && entry.key() == "key" && entry.bytes() == "bytes");
	expect(slub_heap_of(owned.get()) && slub_heap_of(entry.bytes().data()));

	const void *address = owned.get();

	owned.reset();
	expect(!slub_heap_of(address));
}

void test_a_map_takes_what_it_accepts()
{
	const char *socket = scene_start("32M");
	const slub::heap heap(socket);
	const slub::shared_map map(heap, "map", 2);
	auto first = heap.make<point>(1, 2), second = heap.make<point>(3, 4);
	slub_write how{};

	expect(!map.get("a") && !map.get<point>("a") && !map.erase("a"));
	how.if_absent = 1;
	expect(map.put("a", std::move(first), &how) && !first);
	expect(!map.put("a", std::move(second), &how) && second);
	expect_error(EINVAL, "moved from", map.put("a", std::move(first)));
	expect_error(EINVAL, "key", map.put("", std::move(second)));
	expect_error(EINVAL, "heap", map.put("a", slub::heap(socket).make<point>()));
	expect(map.set("b", "") && map.get("b") && map.get("b").bytes().empty());
	expect_error(ENOSPC, "full", map.put("c", std::move(second)));

	auto old = map.get<point>("a");
	const point *address = old.get();

	expect(old.version() == how.version);
	expect_error(EPERM, "belongs to a map", map.put("b", std::move(old)));
	how = { 0, old.version(), 0, 0 };
	expect(map.put("a", std::move(second), &how) && !map.set("a", "late", &how));
	expect(!map.erase("a", old.version()));
	expect(old->x == 1 && map.get<point>("a")->x == 3 && is_in_use(heap, address));
	old = {};
	expect(!is_in_use(heap, address));

	std::string keys;

	map.for_each([&](const slub::value &entry) { keys += entry.key(); });
	expect(keys == "ab" || keys == "ba");
	expect(map.erase("a") && !map.get("a"));
	slub::shared_map::destroy(heap, "map");
	expect_error(EPIPE, "destroyed", map.get("b"));
}

void test_another_type_is_refused()
{
	const slub::heap heap(scene_start("32M"));
	const slub::shared_map map(heap, "map", 4);
	const slub::channel channel(heap, "channel", 4);

	map.put("point", heap.make<point>(1, 2));
	map.set("bytes", std::string(sizeof(point) + 8, '\0'));
	expect_error(EBADMSG, "another name", map.get<size>("point"));
	expect_error(EBADMSG, "another name", map.get<line>("point"));
	expect_error(EBADMSG, "no type", map.get<point>("bytes"));
	expect_error(EPERM, "const", map.get("point").as<point>());
	expect(map.get<const point>("point")->y == 2);
	slub::shared_map::destroy(heap, "map");

	for (int round = 0; round < 3; round++)
		channel.send(heap.make<point>(round, 2));
	expect_error(EBADMSG, "another name", channel.receive<size>());
	expect_error(EBADMSG, "no group", channel.receive_group<point>());

	slub::value message = channel.receive();

	expect(message.is<point>() && !message.is<size>());
	expect_error(EBADMSG, "another name", std::move(message).as<size>());
	expect(std::move(message).as<point>()->x == 2);
	slub::channel::destroy(heap, "channel");
	scene_await_bytes(0);
}

void test_a_channel_passes_objects_and_groups()
{
	const slub::heap heap(scene_start("32M"));
	const slub::channel channel(heap, "channel", 1);
	auto extra = heap.make<point>(5, 6);

	expect(!channel.try_receive() && !channel.try_receive(1ms) && !channel.try_receive(-1ms));
	scene_join(child_with([&] { channel.send(heap.make_group<point>(1, 2)); }));
	expect(!channel.try_send(std::move(extra)) && !channel.try_send(std::move(extra), 1ms));
	expect(channel.receive_group<point>()->y == 2);
	expect(channel.try_send(std::move(extra)) && !extra);
	channel.shutdown();
	extra = channel.receive<point>();
	expect_error(EPIPE, "shut down", channel.send(std::move(extra)));
	expect(extra->x == 5 && !channel.receive<point>());
	expect_error(EPIPE, "shut down", channel.try_receive());
	slub::channel::destroy(heap, "channel");
}

void test_a_claim_comes_back_unless_it_is_acknowledged()
{
	const slub::heap heap(scene_start("64M"), SLUB_INHERIT_HOLDS);
	auto open = [&] { return slub::channel(heap, "jobs", 4, SLUB_ACKED); };

	open().send(heap.make_group<point>(1, 2));
	expect(open().claim().attempts() == 1);

	auto job = open().claim<point>(); /* its handle is the only one */
	const slub::channel jobs = open();

	expect(job->y == 2 && job.attempts() == 2 && !jobs.try_claim(1ms));
	expect_error(EPERM, "is a claim", jobs.send(std::move(job)));
	scene_join(child_with([&] { expect_error(EPERM, "no claim", job.ack()); }));
	job.reset();
	expect_error(EPERM, "const type", jobs.try_claim().as<point>());
	job = jobs.claim<point>();
	expect(job.attempts() == 4);
	job.ack();
	expect(!job && !jobs.try_claim());
	expect_error(EPERM, "no claim", job.ack());
	expect_error(EPERM, "no claim", heap.make<point>().ack());

	jobs.send(heap.make<size>());
	jobs.send(heap.make<point>());
	jobs.shutdown();
	expect_error(EBADMSG, "another name", jobs.claim<point>());
	jobs.claim<point>().ack();
	expect(!jobs.claim<point>());
	expect_error(EPIPE, "shut down", jobs.try_claim());
	slub::channel::destroy(heap, "jobs");
	scene_await_bytes(0);
}

void test_an_inbox_takes_replies_until_it_goes()
{
	const slub::heap heap(scene_start("64M"));
	auto reply = heap.make<point>(3, 4);
	uint64_t id;

	{
		const auto inbox = slub::channel::inbox(heap, 1);

		id = inbox.id();
		expect(slub::channel::send_to(id, heap.make<point>(1, 2)));
		expect_error(ETIMEDOUT, "full", slub::channel::send_to(id, std::move(reply), 1ms));
		expect(inbox.receive<point>()->y == 2);
	}
	expect(!slub::channel::send_to(id, std::move(reply)) && reply->y == 4);
}

void test_a_broadcast_is_const()
{
	const slub::heap heap(scene_start("32M"));
	const slub::channel channel(heap, "channel", 2);
	slub_delivery twice[] = { { channel.native_handle(), 0, 0 },
				  { channel.native_handle(), 0, 0 } };
	auto news = heap.make_group<point>(1, 2);

	expect_error(EINVAL, "NULL", slub::channel::broadcast(std::move(news), nullptr, 1));
	channel.send(std::move(news));
	slub::channel::broadcast(channel.receive_group<point>(), twice, 2);
	expect_error(EPERM, "const", channel.receive<point>());
	expect(channel.receive<const point>()->y == 2);
	slub::channel::destroy(heap, "channel");
	scene_await_bytes(0);
}

void test_a_child_leaves_an_inherited_owner_alone()
{
	const slub::heap heap(scene_start("32M"));
	const slub::channel to_child(heap, "channel", 1);
	auto inherited = heap.make<point>(1, 2);
	const pid_t child = child_with([&] {
		/* The library would let the child free this address now, since it is its own. */
		auto own = to_child.receive<point>();

		expect(own.get() == inherited.get());
		expect_error(EPERM, "forked", to_child.send(std::move(inherited)));
		expect_error(EPERM, "forked", inherited.release());
		inherited.reset();
		expect(is_in_use(heap, own.get()));
	});

	to_child.send(std::move(inherited));
	scene_join(child);
	slub::channel::destroy(heap, "channel");
}

void hold_and_fork(const char *socket, unsigned flags)
{
	const slub::heap heap(socket, flags);
	const slub::shared_map map(heap, "map", 1);
	const slub::channel go(heap, "go", 1);

	map.put("key", heap.make_group<point>(1, 2));

	auto inherited = map.get<point>("key");
	const point *address = inherited.get();
	const pid_t child = child_with([&] {
		/* Without the flag, only this hold is the child's, and the other must not end it.
		 */
		auto own = flags ? slub::held<const point>() : map.get<point>("key");

		if (flags)
			go.receive();
		expect(map.erase("key") && is_in_use(heap, address) && address->y == 2);
		inherited.reset();
		if (!flags) {
			go.receive();
			expect(is_in_use(heap, address));
			own.reset();
		}
		expect(!is_in_use(heap, address));
	});

	inherited.reset();
	go.send(heap.make<line>());
	scene_join(child);
	slub::shared_map::destroy(heap, "map");
	slub::channel::destroy(heap, "go");
}

void test_a_child_ends_only_the_holds_that_it_has()
{
	const char *socket = scene_start("32M");

	scene_join(child_with([&] { hold_and_fork(socket, 0); }));
	scene_join(child_with([&] { hold_and_fork(socket, SLUB_INHERIT_HOLDS); }));
}

void test_a_read_only_heap_reads_and_ends_groups()
{
	const char *socket = scene_start("32M");
	const slub::heap writer(socket), reader(socket, SLUB_READ_ONLY);
	const slub::shared_map out(writer, "map", 2, 0, SLUB_EVICT), in(reader, "map");
	const slub::channel channel(writer, "channel", 1);
	slub_heap *handle = reader.native_handle();
	auto group = writer.make_group<point>(1, 2);
	const uint64_t member =
		slub_offset_of(writer.native_handle(),
			       slub_alloc_in(writer.native_handle(), group.get(), 64, 0, 0));

	channel.send(std::move(group));
	group = slub::channel(reader, "channel").receive_group<point>();
	expect(!slub_alloc_in(handle, group.get(), 64, 0, 0) && errno == EROFS);
	expect(slub_free(handle, slub_at(handle, member)) == -EROFS);
	expect_error(EROFS, "SLUB_READ_ONLY", in.put("key", std::move(group)));
	expect_error(EROFS, "SLUB_READ_ONLY", in.set("key", "bytes"));
	expect_error(EROFS, "SLUB_READ_ONLY", reader.make<point>());
	group.reset();

	slub_write briefly{ 1, 0, 0, 0 };

	out.set("brief", "bytes", &briefly);
	out.put("key", writer.make_group<point>(3, 4));

	auto held = in.get<point>("key");

	while (in.get("brief"))
		usleep(1000);
	expect(in.erase("key") && held->y == 4);
	held.reset();
	slub::shared_map::destroy(reader, "map");
	slub::channel::destroy(reader, "channel");
	scene_await_bytes(0);
}
} // namespace
/* NOLINTEND(bugprone-use-after-move) */

const scene_case scene_cases[] = {
	CASE(test_a_private_heap_can_be_joined),
	CASE(test_an_owner_frees_once),
	CASE(test_failures_are_thrown_and_leak_nothing),
	CASE(test_values_outlive_their_heap_and_map),
	CASE(test_a_map_takes_what_it_accepts),
	CASE(test_another_type_is_refused),
	CASE(test_a_channel_passes_objects_and_groups),
	CASE(test_a_claim_comes_back_unless_it_is_acknowledged),
	CASE(test_an_inbox_takes_replies_until_it_goes),
	CASE(test_a_broadcast_is_const),
	CASE(test_a_child_leaves_an_inherited_owner_alone),
	CASE(test_a_child_ends_only_the_holds_that_it_has),
	CASE(test_a_read_only_heap_reads_and_ends_groups),
	{},
};
