# The tables of bench/python/run, from what results.awk has read.

function microseconds(side, load) {
	return number(ratio(speed(side, load), 1000))
}

# A side's time, and how many times as fast as the peer slubd is. The spread is that side's.
function cell(side, load, factor, target) {
	return sprintf("%s (%s× ±%.0f%%%s)", microseconds(side, load), number(factor),
		100 * median("spread", side, load), factor < target ? ", a miss" : "")
}

function peer_cell(peer, load, target) {
	return cell(peer, load, ratio(1, median("ratio", peer, load)), target)
}

function value_name(kind, size) {
	if (kind == "dict")
		return "A small `dict`"
	if (kind == "bytes")
		return size " B of `bytes`"
	return "An array of " size / 1e6 " MB" (kind == "read" ? ", all read" : "")
}

function print_queues(load, part,    target) {
	target = part[2] == "read" ? 0 : part[2] == "array" ? 20 : 5
	printf "| %s | %s | %s |\n", value_name(part[2], part[3]), microseconds("slub", load),
		peer_cell("multiprocessing", load, target)
}

function print_maps(load, part) {
	printf "| %s, %s,000 keys | %s | %s | %s | %s |\n", value_name(part[2], part[3]),
		part[4] / 1000, microseconds("slub", load), peer_cell("manager", load, 20),
		peer_cell("redis", load, 20), peer_cell("redis-mget", load, 0)
}

# DataLoader runs first here, so that both of slubd's sides are paired with it.
function print_batches(load, part) {
	printf "| %s images, %s MB | %s | %s | %s |\n", part[2],
		number(part[2] * 3 * 224 * 224 * 4 / 1e6), microseconds("dataloader", load),
		cell("slub-empty", load, median("ratio", "slub-empty", load), 2),
		cell("slub-copy", load, median("ratio", "slub-copy", load), 2)
}

END {
	heading["queues"] = "| One value, µs | `slub.Queue` | `multiprocessing.Queue` |\n|---|--:|--:|"
	heading["maps"] = "| One read, µs | `slub.Map` | `Manager().dict()` | Redis | " \
		"Redis, 100 keys a call |\n|---|--:|--:|--:|--:|"
	heading["batches"] = "| One batch, µs | `DataLoader` | slubd, in `slub.empty()` | " \
		"slubd, with a copy |\n|---|--:|--:|--:|"
	for (i = 1; i <= column_count["speed"]; i++) {
		load = columns["speed", i]
		split(load, part, "-")
		if (part[1] != table)
			print (i > 1 ? "\n" : "") heading[table = part[1]]
		if (table == "queues")
			print_queues(load, part)
		else if (table == "maps")
			print_maps(load, part)
		else
			print_batches(load, part)
	}
	print ""
	for (i = 1; i <= note_count; i++)
		print notes[i]
}
