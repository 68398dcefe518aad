/* An index of words that readers use while it is replaced, and that no kill can leak or break.
 * `index <TEXT` builds a new version, and `index WORD...` prints where those words occur. */
#include <iostream>
#include <slub-allocator.hpp>

using Index = slub::map<slub::string, slub::vector<unsigned>>;

int main(int argc, char **argv)
try {
	slub::heap heap;
	slub::shared_map indexes(heap, "indexes", 1);

	if (argc == 1) {
		auto next = heap.make_group<Index>(); // dies with this process, however far it got
		unsigned position = 0;
		for (slub::string word; std::cin >> word;)
			(*next)[word].push_back(++position);
		indexes.put("current", std::move(next)); // replaces the old version at one instant
	} else if (auto index = indexes.get<Index>("current")) { // stays whole until this goes
		for (char **word = argv + 1; *word; word++)
			if (auto found = index->find(*word); found != index->end())
				for (unsigned position : found->second)
					std::cout << *word << ' ' << position << '\n';
	}
} catch (const std::exception &error) {
	std::cerr << "index: " << error.what() << '\n';
	return 1;
}
