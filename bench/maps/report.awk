# The tables of bench/maps/run, from what results.awk has read.

BEGIN {
	STORE_COUNT = split("slubd boost lmdb memcached", STORES, " ")
	NAME["slubd"] = "**slubd**"
	NAME["boost"] = "Boost's `unordered_map`"
	NAME["lmdb"] = "LMDB"
	NAME["memcached"] = "memcached"
	TARGET["boost"] = 2
	TARGET["memcached"] = 20
	CREW_COUNT = split("1 2 16", CREWS, " ")
}

function store_cell(store, crew,    factor, cell) {
	cell = number(speed(store, crew))
	factor = ratio(1, median("ratio", store, crew))
	if (factor == "")
		return cell
	return sprintf("%s (%s× ±%.0f%%%s)", cell, number(factor), 100 * median("spread", store, crew),
		crew > 1 && factor < TARGET[store] ? ", a miss" : "")
}

function print_stores(    row, i) {
	print "| One call, ns of a CPU | 1 process | 2 processes | 16 processes |\n|---|--:|--:|--:|"
	for (row = 1; row <= STORE_COUNT; row++) {
		printf "| %s |", NAME[STORES[row]]
		for (i = 1; i <= CREW_COUNT; i++)
			printf " %s |", store_cell(STORES[row], CREWS[i])
		print ""
	}
}

function print_size(title, small, large, factor) {
	printf "| %s | %s | %s | %.2f |\n", title, number(small), number(large), factor
}

function print_sizes(    row, what, small, large) {
	print "\n| | 1M entries | 10M entries | Ratio |\n|---|--:|--:|--:|"
	for (row = 1; row <= row_count["probes"]; row++) {
		what = rows["probes", row]
		small = median("probes", what, "1M")
		large = median("probes", what, "10M")
		print_size(what, small, large, ratio(large, small))
	}
	print_size("One call on 100 of the keys, ns", speed("1M", "hot"), speed("10M", "hot"),
		median("ratio", "1M", "hot"))
	print_size("One call on any key, ns", speed("1M", "all"), speed("10M", "all"),
		median("ratio", "1M", "all"))
}

function print_hits(    i, load, ours, exact) {
	print "\n| Exponent, and share that fits | slubd, % | exact LRU, % | Difference |"
	print "|---|--:|--:|--:|"
	for (i = 1; i <= column_count["hits"]; i++) {
		load = columns["hits", i]
		ours = median("hits", "slubd", load)
		exact = median("hits", "lru", load)
		printf "| %s | %.1f | %.1f | %+.1f%s |\n", load, ours, exact, ours - exact,
			ours < exact - 2 ? ", a miss" : ""
	}
}

END {
	print_stores()
	print_sizes()
	print_hits()
	print ""
	for (i = 1; i <= note_count; i++)
		print notes[i]
}
