/* Boost.Container's vector, string and map in a group of libslub, nested and at any address.
 * It needs only Boost's headers. libslub++(7) is the reference. */
#ifndef SLUB_ALLOCATOR_HPP
#define SLUB_ALLOCATOR_HPP

#include "slub.hpp"

#include <boost/container/map.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <boost/interprocess/offset_ptr.hpp>
#include <functional>

namespace slub
{
using string = boost::container::basic_string<char, std::char_traits<char>, allocator<char>>;

/* Allocates the members of one group. It stores only its distance from the root, so it works in
 * every process, and in any number of heaps.
 *
 * A container that is constructed as part of a root, or of an element of a container in a group,
 * gets that group's allocator. Any other uses the process's own memory, and so serves as a key to
 * look up or as a private copy. A container keeps its allocator for life: what is copied, moved or
 * assigned into a group arrives in that group's memory. As with std::pmr, swap() needs both sides
 * in the same group. */
template <class T> class allocator
{
public:
	using value_type = T;
	using pointer = boost::interprocess::offset_ptr<T>;
	using size_type = size_t;
	using difference_type = ptrdiff_t;

	template <class U> struct rebind {
		using other = allocator<U>;
	};

	allocator() noexcept : root_(detail::current_site ? detail::current_site->root : nullptr) {}
	explicit allocator(void *root) noexcept : root_(root) { arrive(root); }
	allocator(const allocator &other) noexcept : allocator(other.root()) {}
	template <class U> allocator(const allocator<U> &other) noexcept : allocator(other.root())
	{
	}
	allocator &operator=(const allocator &) = default;

	/* Returns nullptr if it uses the process's own memory. */
	void *root() const noexcept { return root_.get(); }

	pointer allocate(size_t count) const
	{
		static_assert(!std::is_polymorphic_v<T>, "virtual calls work in one process only");

		if (count > max_size())
			detail::throw_error(ENOMEM, "the count times the size overflows");
		if (void *group = root())
			return static_cast<T *>(detail::or_throw(
				slub_alloc_in(detail::or_throw(slub_heap_of(group)), group,
					      count * sizeof(T), alignof(T), 0)));
		if (slub_heap_of(this))
			detail::throw_error(
				EINVAL, "the container lies in the heap, but belongs to no group; "
					"construct it with its group's allocator");
		return std::allocator<T>().allocate(count);
	}

	void deallocate(const pointer &memory, size_t count) const noexcept
	{
		if (void *group = root())
			slub_free(slub_heap_of(group), memory.get());
		else
			std::allocator<T>().deallocate(memory.get(), count);
	}

	template <class U, class... Args> void construct(U *place, Args &&...args) const
	{
		if constexpr ((std::is_same_v<std::decay_t<Args>,
					      boost::container::default_init_t> ||
			       ...)) {
			if constexpr (!std::is_trivially_default_constructible_v<U>)
				detail::construct(root(), place);
		} else if ((is_foreign_string<Args>(args) || ...)) {
			detail::construct(root(), place, localize<Args>(args)...);
		} else {
			detail::construct(root(), place, std::forward<Args>(args)...);
		}
	}

	size_t max_size() const noexcept { return PTRDIFF_MAX / sizeof(T); }
	allocator select_on_container_copy_construction() const noexcept { return {}; }

private:
	/* A map's new key is usually a private string that is moved in. These two copy it at once,
	 * which is quicker than finding the stranger afterwards. */
	template <class Arg> bool is_foreign_string([[maybe_unused]] const Arg &arg) const noexcept
	{
		if constexpr (std::is_same_v<Arg, string>)
			return arg.get_stored_allocator().root() != root();
		else
			return false;
	}

	template <class Arg> decltype(auto) localize(Arg &arg) const
	{
		if constexpr (std::is_same_v<Arg, string>)
			return Arg(arg.data(), arg.size(), *this);
		else
			return std::forward<Arg>(arg);
	}

	/* A container that is moved takes its memory along, and this is the only sign of that. */
	void arrive(const void *root) const noexcept
	{
		detail::site *site = detail::current_site;

		if (site && site->root != root &&
		    reinterpret_cast<uintptr_t>(this) - site->address < site->size)
			site->has_stranger = true;
	}

	boost::interprocess::offset_ptr<void> root_;
};

template <class T, class U>
bool operator==(const allocator<T> &left, const allocator<U> &right) noexcept
{
	return left.root() == right.root();
}

template <class T, class U>
bool operator!=(const allocator<T> &left, const allocator<U> &right) noexcept
{
	return left.root() != right.root();
}

template <class T> using vector = boost::container::vector<T, allocator<T>>;

template <class Key, class T, class Compare = std::less<>>
using map = boost::container::map<Key, T, Compare, allocator<std::pair<const Key, T>>>;
} // namespace slub

#endif
