/* libslub for C++17: owners and holds that end with their scope, and values that know their type.
 * slub.h has the rules, and libslub++(7) the reference.
 *
 * Failure. ENOMEM is thrown as a std::bad_alloc, and any other error as a std::system_error. Both
 * have the library's sentence. A call that fails leaves its argument with the caller.
 *
 * Types. An object is followed by 8 bytes that stand for its type's name, size and alignment.
 * Reading it as another type is EBADMSG. No destructor of an object ever runs, since its owner's
 * death would run none either.
 *
 * Lifetimes. The heap stays connected for as long as anything that came from it. In a forked child,
 * an inherited owner still points to the parent's object, but cannot free it or hand it on. */
#ifndef SLUB_HPP
#define SLUB_HPP

#include "slub.h"

#include <atomic>
#include <cerrno>
#include <chrono>
#include <climits>
#include <cstdio>
#include <cstring>
#include <memory>
#include <new>
#include <string_view>
#include <sys/mman.h>
#include <system_error>
#include <type_traits>
#include <typeinfo>
#include <utility>
#include <vector>

#ifndef __GXX_RTTI
#include <cxxabi.h>
#endif

namespace slub
{
template <class T> class allocator; /* in <slub-allocator.hpp> */
template <class T> class object;
template <class T> class group;
template <class T> class held;

namespace detail
{
class out_of_memory : public std::bad_alloc
{
public:
	explicit out_of_memory(const char *sentence) noexcept
	{
		std::snprintf(sentence_, sizeof(sentence_), "%.511s", sentence);
	}

	const char *what() const noexcept override { return sentence_; }

private:
	char sentence_[512];
};

[[noreturn, gnu::cold]] inline void throw_error(int error, const char *sentence = nullptr)
{
	if (!sentence)
		sentence = slub_last_error();
	if (error == ENOMEM)
		throw out_of_memory(sentence);
	throw std::system_error(error, std::generic_category(), sentence);
}

template <class T> T *or_throw(T *result)
{
	if (!result)
		throw_error(errno);
	return result;
}

inline int or_throw(int result)
{
	if (result < 0)
		throw_error(-result);
	return result;
}

inline int timeout_ms(std::chrono::milliseconds timeout) noexcept
{
	if (timeout.count() < 0)
		return 0;
	return timeout.count() > INT_MAX ? -1 : static_cast<int>(timeout.count());
}

class connection
{
public:
	template <class Where>
	connection(slub_heap *(*connect)(Where, unsigned), Where where, unsigned flags)
	    : heap_(or_throw(connect(where, flags)), slub_disconnect), flags_(flags)
	{
		void *page = mmap(nullptr, sizeof(*process_), PROT_READ | PROT_WRITE,
				  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

		if (page != MAP_FAILED && madvise(page, sizeof(*process_), MADV_WIPEONFORK) == 0) {
			process_ = ::new (page) std::atomic<uint64_t>(0);
			return;
		}
		if (page != MAP_FAILED)
			munmap(page, sizeof(*process_));
		throw_error(ENOMEM, "this process cannot map another page");
	}

	~connection() { munmap(process_, sizeof(*process_)); }

	slub_heap *heap() const noexcept { return heap_.get(); }
	bool inherits_holds() const noexcept { return flags_ & SLUB_INHERIT_HOLDS; }

	/* Returns a number that none of this process's ancestors had. Unlike slub_self(), this
	 * never waits for the daemon, and unlike getpid() it makes no system call. */
	uint64_t process() noexcept
	{
		uint64_t seen = process_->load();

		if (!seen)
			process_->compare_exchange_strong(seen, ++processes_);
		return process_->load();
	}

private:
	std::unique_ptr<slub_heap, void (*)(slub_heap *)> heap_;
	unsigned flags_;
	std::atomic<uint64_t> *process_; /* the kernel zeroes it in a forked child */
	std::atomic<uint64_t> processes_{ 0 };
};

/* gcc and clang spell a type's name differently, but mangle it alike. */
template <class T> const char *mangled_name()
{
#ifdef __GXX_RTTI
	return typeid(T *).name();
#else
	try {
		throw static_cast<T *>(nullptr);
	} catch (...) {
		return abi::__cxa_current_exception_type()->name();
	}
#endif
}

/* A tag's lowest bits say how the object may be used. */
enum : uint64_t {
	tag_root = 1,
	tag_broadcast = 2,
	tag_flags = tag_root | tag_broadcast,
};

/* Stored heaps have these tags, so the function cannot change. It is FNV-1a. */
inline uint64_t tag_make(std::string_view name, uint64_t size, uint64_t align) noexcept
{
	constexpr uint64_t prime = 0x100000001b3;
	uint64_t hash = 0xcbf29ce484222325;

	for (char letter : name)
		hash = (hash ^ static_cast<unsigned char>(letter)) * prime;
	return ((hash ^ size) * prime ^ align) * prime << 2;
}

template <class T> uint64_t tag_of()
{
	static const uint64_t tag =
		tag_make(mangled_name<std::remove_cv_t<T>>(), sizeof(T), alignof(T));

	return tag;
}

/* The object that this thread is constructing, and the root of its group or nullptr. An allocator
 * that is constructed from nothing takes that root. So containers join the group of whatever
 * contains them, at any depth, with no help from the types in between. */
struct site {
	void *root;
	uintptr_t address;
	size_t size;
	bool has_stranger; /* the object has received an allocator of another group, or of none */
};

[[gnu::visibility("default")]] inline thread_local site *current_site;

class site_scope
{
public:
	explicit site_scope(site &inner) noexcept : outer_(std::exchange(current_site, &inner)) {}
	site_scope(const site_scope &) = delete;
	~site_scope() { current_site = outer_; }

private:
	site *outer_;
};

struct site_allocator {
	template <class T> operator allocator<T>() const noexcept { return {}; }
};

/* An aggregate's later members may be left out, as they may in parentheses from C++20 on. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"
template <class T, class... Args> void emplace(void *place, Args &&...args)
{
	if constexpr (std::is_constructible_v<T, Args...>)
		::new (place) T(std::forward<Args>(args)...);
	else if constexpr (std::is_constructible_v<T, Args..., site_allocator>)
		::new (place) T(std::forward<Args>(args)..., site_allocator{});
	else
		::new (place) T{ std::forward<Args>(args)... };
}
#pragma GCC diagnostic pop

template <class T, class = void> struct is_pair : std::false_type {
};
template <class T> struct is_pair<T, std::void_t<typename T::second_type>> : std::true_type {
};

template <class T, class = void> struct is_container : std::false_type {
};
template <class T>
struct is_container<T, std::void_t<typename T::allocator_type, typename T::value_type>>
    : std::true_type {
};

/* Pairs and containers declare a copy constructor even if their elements have none. The depth
 * is bounded, since a class may derive from a container of itself. */
template <class T, int Depth = 8> constexpr bool is_copyable()
{
	if constexpr (is_pair<T>::value)
		return is_copyable<typename T::first_type, Depth>() &&
		       is_copyable<typename T::second_type, Depth>();
	else if constexpr (is_container<T>::value && Depth > 0)
		return std::is_copy_constructible_v<T> &&
		       is_copyable<typename T::value_type, Depth - 1>();
	else
		return std::is_copy_constructible_v<T>;
}

template <class T> constexpr bool uses_std_allocator()
{
	if constexpr (is_container<T>::value)
		return std::is_same_v<typename T::allocator_type,
				      std::allocator<typename T::value_type>>;
	else
		return false;
}

struct destroyer {
	template <class T> void operator()(T *object) const noexcept { object->~T(); }
};

/* A move has brought memory from elsewhere into the object, so this replaces it with a copy. */
template <class T> void naturalize(site &site, T *place)
{
	std::unique_ptr<T, destroyer> object(place);

	if constexpr (is_copyable<T>()) {
		const T moved(std::move(*object));

		object.reset();
		site.has_stranger = false;
		object.reset(::new (static_cast<void *>(place)) T(moved));
	}
	if (site.has_stranger)
		throw_error(EINVAL,
			    "the value has a container whose memory lies outside the group, and "
			    "cannot be copied; construct it in place");
	static_cast<void>(object.release());
}

template <class T, class... Args> void construct(void *root, T *place, Args &&...args)
{
	using plain = std::remove_cv_t<T>;

	if constexpr (std::is_trivially_copyable_v<T>) {
		emplace<plain>(const_cast<plain *>(place), std::forward<Args>(args)...);
	} else {
		site site{ root, reinterpret_cast<uintptr_t>(place), sizeof(T), false };
		const site_scope scope(site);

		emplace<plain>(const_cast<plain *>(place), std::forward<Args>(args)...);
		if (site.has_stranger)
			naturalize(site, const_cast<plain *>(place));
	}
}
} // namespace detail

/* An object of any type that this process owns or holds until the value goes, or nothing. */
class value
{
public:
	value() noexcept = default;
	value(value &&other) noexcept : state_(std::exchange(other.state_, {})) {}
	~value() { reset(); }

	value &operator=(value &&other) noexcept
	{
		value former(std::move(other));

		std::swap(state_, former.state_);
		return *this;
	}

	explicit operator bool() const noexcept { return state_.source != nullptr; }

	/* Frees the object, ends the hold, or gives the claim back. */
	void reset() noexcept
	{
		if (is_ours() && state_.map)
			slub_map_release(state_.map, &state_.entry);
		else if (is_ours() && state_.claimed_in)
			slub_nack(state_.claimed_in, address());
		else if (is_ours())
			slub_free(state_.source->heap(), address());
		state_ = {};
	}

	std::string_view bytes() const noexcept
	{
		return { static_cast<const char *>(state_.entry.value), state_.entry.length };
	}

	/* These two are empty unless it is a map's entry. */
	std::string_view key() const noexcept
	{
		return { static_cast<const char *>(state_.entry.key), state_.entry.key_length };
	}

	uint64_t version() const noexcept { return state_.entry.version; }

	/* These two are for a claim. Acknowledging frees the message, and empties the value. */
	unsigned attempts() const noexcept { return state_.attempts; }

	void ack()
	{
		if (!state_.claimed_in || !is_ours())
			detail::throw_error(EPERM, "the value is no claim of this process");

		const int error = slub_ack(state_.claimed_in, address());

		/* A destroyed channel's message has been freed too. */
		passed(error == -EPIPE ? 0 : error);
	}

	template <class T> bool is() const
	{
		return state_.entry.length == sizeof(T) + sizeof(uint64_t) &&
		       (tag() & ~detail::tag_flags) == detail::tag_of<T>();
	}

	/* Becomes a held<const T>, or for a T that is not const an object<T>. Empty stays empty. */
	template <class T> std::conditional_t<std::is_const_v<T>, held<T>, object<T>> as() &&
	{
		require_type<T>(0);
		return { typed{}, std::move(*this) };
	}

	template <class T> group<T> as_group() &&
	{
		require_type<T>(detail::tag_root);
		return { typed{}, std::move(*this) };
	}

protected:
	struct typed {
	};

	void *address() const noexcept { return const_cast<void *>(state_.entry.value); }

	void *disown()
	{
		void *object = *this ? address_to_pass() : nullptr;

		state_ = {};
		return object;
	}

private:
	friend class heap;
	friend class channel;
	friend class shared_map;

	struct state {
		std::shared_ptr<detail::connection> source;
		uint64_t process;
		slub_entry entry;
		slub_map *map; /* if it is that map's entry */
		slub_channel *claimed_in;
		unsigned attempts;
		bool is_hold;
	};

	value(std::shared_ptr<detail::connection> source, void *object, size_t length) noexcept
	{
		state_.process = source->process();
		state_.source = std::move(source);
		state_.entry.value = object;
		state_.entry.length = length;
	}

	/* In a forked child, an inherited address may by now be that of the child's own object. */
	bool is_ours() const noexcept
	{
		return *this && (state_.process == state_.source->process() ||
				 (state_.is_hold && state_.source->inherits_holds()));
	}

	void *address_to_pass() const
	{
		if (!*this)
			detail::throw_error(EINVAL, "the value is empty, or has been moved from");
		if (state_.map)
			detail::throw_error(EPERM, "the value belongs to a map; make a copy of it");
		if (state_.claimed_in)
			detail::throw_error(EPERM, "the value is a claim; make a copy of it");
		if (!is_ours())
			detail::throw_error(
				EPERM, "the object belongs to the process that forked this one");
		return address();
	}

	/* Takes the result of a call that hands the object on, or fails and keeps it. */
	void passed(int error)
	{
		detail::or_throw(error);
		state_ = {};
	}

	char *tag_address() const noexcept
	{
		return static_cast<char *>(address()) + state_.entry.length - sizeof(uint64_t);
	}

	uint64_t tag() const noexcept
	{
		uint64_t tag;

		std::memcpy(&tag, tag_address(), sizeof(tag));
		return tag;
	}

	void set_tag(uint64_t tag) noexcept { std::memcpy(tag_address(), &tag, sizeof(tag)); }

	template <class T> void require_type(uint64_t flags)
	{
		if (!*this)
			return;
		if (!is<T>())
			detail::throw_error(
				EBADMSG, "the value has no type, or one of another name, size or "
					 "alignment than the one that is asked for");
		if (flags & ~tag())
			detail::throw_error(EBADMSG, "the value is an object, and no group");
		state_.is_hold = state_.is_hold || tag() & detail::tag_broadcast;
		if ((state_.is_hold || state_.claimed_in) && !std::is_const_v<T>)
			detail::throw_error(EPERM,
					    "others read the value too; ask for a const type");
	}

	state state_{};
};

namespace detail
{
template <class T> class pointer : public value
{
public:
	using element_type = T;

	pointer() noexcept = default;
	pointer(typed, value &&checked) noexcept : value(std::move(checked)) {}

	T *get() const noexcept { return static_cast<T *>(address()); }
	T &operator*() const noexcept { return *get(); }
	T *operator->() const noexcept { return get(); }
};
} // namespace detail

/* A reader's view of a map's value or of a message. It stays whole until this goes. */
template <class T> class held : public detail::pointer<T>
{
	static_assert(std::is_const_v<T>, "others may read a held value, so its type is const");

public:
	using detail::pointer<T>::pointer;
};

/* The only owner of an object. */
template <class T> class object : public detail::pointer<T>
{
public:
	using detail::pointer<T>::pointer;

	/* Leaves the object to the caller, for the calls of slub.h. */
	[[nodiscard]] T *release() { return static_cast<T *>(this->disown()); }
};

/* The only owner of a root, and so of all that the containers in it allocate. */
template <class T> class group : public object<T>
{
public:
	using object<T>::object;

	template <class U = void> allocator<U> get_allocator() const
	{
		if (!*this)
			detail::throw_error(EINVAL, "the group is empty, or has been moved from");
		return allocator<U>(this->get());
	}
};

/* A connection. Copies share it, as do those of a channel or a map. */
class heap
{
public:
	explicit heap(const char *socket_path = nullptr, unsigned flags = 0)
	    : source_(std::make_shared<detail::connection>(slub_connect, socket_path, flags))
	{
	}

	/* Starts a private heap, as slub_start() does. */
	static heap start(std::vector<const char *> options = {}, unsigned flags = 0)
	{
		options.push_back(nullptr);

		const char *const *words = options.data();

		return heap(std::make_shared<detail::connection>(slub_start, words, flags));
	}

	const char *socket_path() const
	{
		return detail::or_throw(slub_socket_path(native_handle()));
	}

	slub_heap *native_handle() const noexcept { return source_ ? source_->heap() : nullptr; }

	template <class T, class... Args> object<T> make(Args &&...args) const
	{
		static_assert(std::is_trivially_destructible_v<T>,
			      "no destructor runs in the heap; for containers, use make_group()");
		return create<T>(false, std::forward<Args>(args)...).template as<T>();
	}

	template <class T, class... Args> group<T> make_group(Args &&...args) const
	{
		static_assert(!detail::uses_std_allocator<T>(),
			      "a container in a group needs slub::allocator");
		return create<T>(true, std::forward<Args>(args)...).template as_group<T>();
	}

private:
	friend class channel;
	friend class shared_map;

	explicit heap(std::shared_ptr<detail::connection> source) : source_(std::move(source)) {}

	/* Takes over a new handle of a channel or a map, which then keeps the heap connected. */
	template <class T> std::shared_ptr<T> adopt(T *handle, void (*close)(T *)) const
	{
		return { detail::or_throw(handle),
			 [source = source_, close](T *own) { close(own); } };
	}

	template <class T, class... Args> value create(bool is_root, Args &&...args) const
	{
		static_assert(!std::is_polymorphic_v<T>, "virtual calls work in one process only");
		static_assert(!std::is_const_v<T> && !std::is_array_v<T>,
			      "an object is not const, and an array is a std::array");

		constexpr size_t length = sizeof(T) + sizeof(uint64_t);
		const unsigned flags = is_root ? 0U + SLUB_GROUP : 0U;
		void *place = detail::or_throw(
			alignof(T) <= 16
				? slub_alloc(native_handle(), length, flags)
				: slub_alloc_aligned(native_handle(), length, alignof(T), flags));
		value made(source_, place, length);

		detail::construct(is_root ? place : nullptr, static_cast<T *>(place),
				  std::forward<Args>(args)...);
		made.set_tag(detail::tag_of<T>() | (is_root ? detail::tag_root : uint64_t{ 0 }));
		return made;
	}

	std::shared_ptr<detail::connection> source_;
};

/* A queue of objects and groups. A capacity of 0 only opens. */
class channel
{
public:
	channel(const heap &heap, const char *name, size_t capacity = 0)
	    : source_(heap.source_),
	      channel_(heap.adopt(slub_channel_open(heap.native_handle(), name, capacity),
				  slub_channel_close))
	{
	}

	/* As slub_channel_create(). */
	channel(const heap &heap, const char *name, size_t capacity, unsigned flags)
	    : source_(heap.source_),
	      channel_(heap.adopt(slub_channel_create(heap.native_handle(), name, capacity, flags),
				  slub_channel_close))
	{
	}

	static channel inbox(const heap &heap, size_t capacity)
	{
		return { heap, nullptr, capacity, 0 };
	}

	static void destroy(const heap &heap, const char *name)
	{
		slub_channel *doomed =
			detail::or_throw(slub_channel_open(heap.native_handle(), name, 0));

		if (const int error = slub_channel_destroy(doomed)) {
			slub_channel_close(doomed);
			detail::throw_error(-error);
		}
	}

	slub_channel *native_handle() const noexcept { return channel_.get(); }
	uint64_t id() const noexcept { return slub_channel_id(native_handle()); }
	int fd() const { return detail::or_throw(slub_channel_fd(native_handle())); }
	void shutdown() const { detail::or_throw(slub_channel_shutdown(native_handle())); }

	void send(value &&message) const { message.passed(send(message, -1)); }

	/* Returns false if the channel stayed full, and the caller then still has the message. */
	[[nodiscard]] bool try_send(value &&message, std::chrono::milliseconds timeout = {}) const
	{
		const int error = send(message, detail::timeout_ms(timeout));

		if (error == -EAGAIN || error == -ETIMEDOUT)
			return false;
		message.passed(error);
		return true;
	}

	/* Returns false if that channel has ended, and the caller then still has the message. */
	static bool send_to(uint64_t id, value &&message,
			    std::chrono::milliseconds timeout = std::chrono::milliseconds::max())
	{
		void *address = message.address_to_pass();
		const int error = slub_send_to(message.state_.source->heap(), id, address,
					       message.bytes().size(), detail::timeout_ms(timeout));

		if (error != -EPIPE)
			message.passed(error);
		return !error;
	}

	/* Waits for a message. The result is empty at the end of the stream. */
	value receive() const { return unless_ended(receive(-1)); }

	/* These two free a message of another type, so that it cannot block the channel. */
	template <class T> auto receive() const { return receive().as<T>(); }
	template <class T> group<T> receive_group() const { return receive().as_group<T>(); }

	/* The result is empty if no message came in time. The end of the stream is EPIPE. */
	value try_receive(std::chrono::milliseconds timeout = {}) const
	{
		return unless_late(receive(detail::timeout_ms(timeout)));
	}

	/* The same for an acknowledged channel. A claim that goes without ack() is given back. */
	value claim() const { return unless_ended(claim(-1)); }

	template <class T> held<const T> claim() const
	{
		value message = claim();

		try {
			return std::move(message).as<const T>();
		} catch (const std::system_error &) {
			/* NOLINTNEXTLINE(bugprone-use-after-move): a failure moves nothing. */
			message.ack();
			throw;
		}
	}

	value try_claim(std::chrono::milliseconds timeout = {}) const
	{
		return unless_late(claim(detail::timeout_ms(timeout)));
	}

	/* As slub_broadcast(). Its receivers ask for a const type. */
	template <class T>
	static void broadcast(object<T> &&message, slub_delivery *deliveries, size_t count)
	{
		value &sent = message;
		void *address = sent.address_to_pass();
		const uint64_t tag = sent.tag();

		sent.set_tag(tag | detail::tag_broadcast);

		const int error = slub_broadcast(sent.state_.source->heap(), address,
						 sent.bytes().size(), deliveries, count);

		/* After a signal some channels may have it, so it is nobody's to change. */
		if (error == -EINTR)
			sent.reset();
		else if (error)
			sent.set_tag(tag);
		sent.passed(error);
	}

private:
	int send(const value &message, int timeout_ms) const
	{
		return slub_send(native_handle(), message.address_to_pass(), message.bytes().size(),
				 timeout_ms);
	}

	value receive(int timeout_ms) const
	{
		size_t length;
		void *object = slub_receive(native_handle(), &length, timeout_ms);

		return object ? value(source_, object, length) : value();
	}

	/* The claim keeps the handle open, since closing that would give it back. */
	value claim(int timeout_ms) const
	{
		size_t length;
		unsigned attempts;
		const void *object = slub_claim(native_handle(), &length, &attempts, timeout_ms);

		if (!object)
			return {};

		value message({ channel_, source_.get() }, const_cast<void *>(object), length);

		message.state_.claimed_in = native_handle();
		message.state_.attempts = attempts;
		return message;
	}

	/* These two throw if the message is missing for any other reason. */
	static value unless_ended(value message)
	{
		if (!message && errno != EPIPE)
			detail::throw_error(errno);
		return message;
	}

	static value unless_late(value message)
	{
		if (!message && errno != EAGAIN && errno != ETIMEDOUT)
			detail::throw_error(errno);
		return message;
	}

	std::shared_ptr<detail::connection> source_;
	std::shared_ptr<slub_channel> channel_;
};

/* Keys to objects, groups or bytes. A capacity of 0 only opens. A write returns false if the
 * condition in `how` does not hold, and the caller then still has the object. */
class shared_map
{
public:
	shared_map(const heap &heap, const char *name, size_t capacity = 0, size_t max_bytes = 0,
		   unsigned flags = 0)
	    : map_(heap.adopt(slub_map_open(heap.native_handle(), name, capacity, max_bytes, flags),
			      slub_map_close)),
	      source_(map_, heap.source_.get())
	{
	}

	static void destroy(const heap &heap, const char *name)
	{
		slub_map *doomed =
			detail::or_throw(slub_map_open(heap.native_handle(), name, 0, 0, 0));

		if (const int error = slub_map_destroy(doomed)) {
			slub_map_close(doomed);
			detail::throw_error(-error);
		}
	}

	slub_map *native_handle() const noexcept { return map_.get(); }

	bool put(std::string_view key, value &&object, slub_write *how = nullptr) const
	{
		if (!written(slub_map_put(native_handle(), key.data(), key.size(),
					  object.address_to_pass(), object.bytes().size(), how),
			     how))
			return false;
		object.passed(0);
		return true;
	}

	bool set(std::string_view key, std::string_view bytes, slub_write *how = nullptr) const
	{
		return written(slub_map_set(native_handle(), key.data(), key.size(), bytes.data(),
					    bytes.size(), how),
			       how);
	}

	/* Returns false if the key is absent, or has another version than one that is given. */
	bool erase(std::string_view key, uint64_t if_version = 0) const
	{
		const int error =
			slub_map_delete(native_handle(), key.data(), key.size(), if_version);

		return error != -ENOENT && error != -ESTALE && detail::or_throw(error) == 0;
	}

	/* The result is empty if the key is absent. */
	value get(std::string_view key) const
	{
		slub_entry entry;

		return found(slub_map_get(native_handle(), key.data(), key.size(), &entry), entry);
	}

	template <class T> held<const T> get(std::string_view key) const
	{
		return get(key).as<const T>();
	}

	/* Calls `visit` with each entry, as a value. */
	template <class Visit> void for_each(Visit visit) const
	{
		uint64_t cursor[2] = {};
		slub_entry entry;

		while (value next = found(slub_map_next(native_handle(), cursor, &entry), entry))
			visit(std::move(next));
	}

private:
	static bool written(int error, const slub_write *how)
	{
		if (how &&
		    ((error == -EEXIST && how->if_absent) || (error == -ESTALE && how->if_version)))
			return false;
		return detail::or_throw(error) == 0;
	}

	value found(int error, const slub_entry &entry) const
	{
		if (error == -ENOENT)
			return {};
		detail::or_throw(error);

		value result(source_, nullptr, 0);

		result.state_.entry = entry;
		result.state_.map = native_handle();
		result.state_.is_hold = true;
		return result;
	}

	std::shared_ptr<slub_map> map_;
	std::shared_ptr<detail::connection> source_; /* which also keeps the map open */
};
} // namespace slub

#endif
