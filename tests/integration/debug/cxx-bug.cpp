/* Overflows an object that a lambda gets from a member of a template. */
#include <slub.h>

namespace app
{
template <class T> struct pool {
	static T *get(slub_heap *heap);
};

template <class T> T *pool<T>::get(slub_heap *heap)
{
	return static_cast<T *>(slub_alloc(heap, sizeof(T), 0));
}
} // namespace app

int main()
{
	slub_heap *heap = slub_connect(nullptr, 0);
	auto make = [heap] { return app::pool<int>::get(heap); };
	int *number = make();

	if (!number)
		return 1;
	number[1] = 1;
	slub_free(heap, number);
	slub_disconnect(heap);
}
