# The tables of bench/requests/run, from what results.awk has read.

# With several front ends, a driver tells the time of two CPUs.
function rate(transport, load, front_ends) {
	return number(ratio(front_ends > 1 ? 2e6 : 1e6, speed(transport, load)))
}

function peer_cell(peer, load, front_ends, target,    factor, spread) {
	spread = 100 * median("spread", peer, load)
	factor = ratio(1, median("ratio", peer, load))
	if (factor == "")
		return "n/a"
	return sprintf("%s (%s×%s%s)", rate(peer, load, front_ends), number(factor),
		(spread > 50 ? ", unsteady" : sprintf(" ±%.0f%%", spread)), factor < target ? ", a miss" : "")
}

function print_load(load,    part, size, target) {
	if (split(load, part, "-") < 3)
		return
	size = part[3] == 64 ? "64 B" : part[4] ? "1 MB, all used" : "1 MB"
	target = part[3] == 64 ? 1 : part[4] ? 0 : 10
	printf "| %s | %s | %s | %s | %s | %s |\n", size, part[1], part[2],
		rate("slubd", load, part[1]), peer_cell("socket", load, part[1], target),
		peer_cell("zeromq", load, part[1], target)
}

function print_cost(title, load,    factor) {
	factor = median("ratio", "receive", load)
	printf "| %s | %s | %s | %.2f%s |\n", title, number(speed("claim", load)),
		number(speed("receive", load)), factor, (factor > 2 ? ", a miss" : "")
}

function print_deaths(row,    i, time) {
	printf "| %s |", row
	for (i = 1; i <= column_count["deaths"]; i++) {
		time = median("deaths", row, columns["deaths", i])
		printf " %s%s |", number(time), (time > 100 ? ", a miss" : "")
	}
	print ""
}

END {
	print "| Thousands of requests a second | Front ends | Workers | slubd | Unix sockets | ZeroMQ |"
	print "|---|--:|--:|--:|--:|--:|"
	for (i = 1; i <= column_count["speed"]; i++)
		print_load(columns["speed", i])
	print "\n| Messages sent by | Claim and acknowledge, ns | Receive and free, ns | Ratio |"
	print "|---|--:|--:|--:|"
	print_cost("a process on the other CPU", "cost")
	print_cost("the same process", "cost-own")
	print "\n| From a kill to the next claim, ms | 1 sleeping worker | 8 | 100 |\n|---|--:|--:|--:|"
	print_deaths("median")
	print_deaths("longest")
	print ""
	for (i = 1; i <= note_count; i++)
		print notes[i]
}
