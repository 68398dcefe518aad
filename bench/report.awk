# Prints the results as Markdown, and judges the targets.

END {
	print "# Benchmark\n"
	for (i = 1; i <= note_count; i++)
		print "- " notes[i]
	if (allocator_count) {
		print_speed()
		print_ratios()
	}
	print_measurement("syscalls", "System calls",
	    "In 10,000 warm pairs of allocation and free, counted with ptrace.")
	print_measurement("start", "Start",
	    "From fork until a first client is connected. Memory is the resident set, libraries " \
	    "included, and every backed page of the heap's files.")
	print_measurement("idle", "Idle daemon", "Of one CPU, over 20 s, from 3 s after the last allocation.")
	print_measurement("reclaim", "A killed client's memory",
	    "A quiet 1 GiB heap is 90% full; rows say what the victim held. An observer peeks at " \
	    "about 1,000 refs spread over the victim's objects until all are stale, and asks the " \
	    "daemon nothing. Until the exit, the kernel is tearing the victim down. Objects of 512 B " \
	    "or more can be reused only once the quarantine has passed too, which takes 1 s.")
	print_measurement("recovery", "Recovery",
	    "A heap in /dev/shm, filled until ENOMEM by a client that stays. From the new daemon's " \
	    "fork until a new client is connected; `slubctl check` passes afterwards.")
	print_measurement("overhead", "Memory overhead",
	    "Log-uniform sizes from 16 B to 4 MiB churn at 1 GiB live. Used is meminfo's " \
	    "HeapTotal - HeapFree + Metadata; live is the bytes asked for.")
	print_measurement("scale", "Scale",
	    "Objects have 64 B, and each cache or client has 1,000. The hot pair replaces a random " \
	    "one of 10,000 more; the spread pair a random one of all, and so misses the CPU's caches.")
	print_comparison("costs", "Costs at ten times the size", "1×", "10×")
	print_comparison("quota", "The cost of a quota", "without", "with")
	print_comparison("calls", "Calls and requests at their limits", "1×", "10×")
	print_measurement("disturbance", "What others lose",
	    "Work lost by clients on `random`, beside 1M idle objects. A short-lived client forks, " \
	    "connects, allocates 100 objects and exits without freeing them.")
	print_measurement("latency", "Latency",
	    "Nanoseconds for one call (an allocation or a free of 64 B) and one reading of the clock.")
	print_targets()
}

function print_head(first, names, count, last,    i, line, rule) {
	line = "| " first " |"
	rule = "|---|"
	for (i = 1; i <= count + (last != ""); i++) {
		line = line " " (i <= count ? names[i] : last) " |"
		rule = rule "--:|"
	}
	print line "\n" rule
}

function figure(table, row, column,    value, spread) {
	value = median(table, row, column)
	spread = half_range(table, row, column)
	if (spread == "" || spread == 0)
		return number(value)
	if (column ~ /%/ || value == 0)
		return number(value) " ±" number(spread)
	return sprintf("%s ±%.0f%%", number(value), 100 * spread / value)
}

function print_cells(table, row_names, row_total, column_names, column_total,    r, c, line) {
	print_head("", column_names, column_total)
	for (r = 1; r <= row_total; r++) {
		line = "| " row_names[r] " |"
		for (c = 1; c <= column_total; c++)
			line = line " " figure(table, row_names[r], column_names[c]) " |"
		print line
	}
}

function is_core(workload,    i) {
	for (i = 1; i <= CORE_COUNT; i++)
		if (CORE[i] == workload)
			return 1
	return 0
}

function print_speed(    about, core, names, count, i) {
	about["one"] = "allocate one object and free it"
	about["thousand"] = "allocate 1,000, then free them all"
	about["random"] = "replace a random one of 10,000"
	about["mixed"] = "`random`, with sizes uniform from 16 B to 1 KiB"
	about["procs2"] = "`random` in 2 processes on 2 CPUs; time per CPU, so `random`'s is the ideal"
	about["procs16"] = "the same in 16 processes"
	about["handoff"] = "one process allocates and sends, another takes and frees, over a ring in " \
	    "batches of 64; two threads for a private malloc"
	about["persistent"] = "`random`, with objects that outlive their process"
	about["bulk"] = "32 objects a call, or a loop where there is no such call; time per object"
	about["cold"] = "allocate 128 MiB in a new heap, page faults included; no frees"
	about["large"] = "`one`, with 6 MiB"
	about["frames"] = "replace a random one of 32, with sizes uniform from 0.3 to 8 MiB"
	about["trace"] = "replay the allocations of gcc's cc1 compiling bench/workloads.c"

	print "\n## Nanoseconds for one allocation and free\n"
	print "Objects have 64 B unless said otherwise, and the first word of each is written. " \
	    "Each allocator is called as its header has it: the mempool and sheaves inline, malloc through the " \
	    "PLT, libslub through the GOT. DPDK runs without huge pages."
	for (core = 1; core >= 0; core--) {
		count = 0
		for (i = 1; i <= workload_count; i++)
			if (is_core(workloads[i]) == core)
				names[++count] = workloads[i]
		if (count) {
			print ""
			print_cells("speed", allocators, allocator_count, names, count)
		}
	}
	print ""
	for (i = 1; i <= workload_count; i++)
		print "- `" workloads[i] "`: " about[workloads[i]] "."
}

# The geometric mean of the first allocator's time over the peer's, on the core workloads that both
# ran. Sets mean_is_whole.
function mean_ratio(peer,    i, value, logs, count) {
	for (i = 1; i <= CORE_COUNT; i++) {
		value = median("ratio", peer, CORE[i])
		if (value == "")
			continue
		logs += log(value)
		count++
	}
	mean_is_whole = count == CORE_COUNT
	return count ? exp(logs / count) : ""
}

function ratio_text(value) {
	return value == "" ? "n/a" : value < 0.1 ? "1/" number(1 / value) : number(value)
}

function print_ratios(    a, w, peer, line) {
	if (allocators[1] != "slubd" || !row_count["ratio"])
		return
	print "\n## Ratios of time\n\nslubd's checked calls over the peer's, as the median over the turns; " \
	    "below 1, slubd is faster. A ratio with ? did not repeat to within 10%. The mean is " \
	    "geometric, over the workloads from `one` to `handoff`.\n"
	print_head("", workloads, workload_count, "mean")
	for (a = 2; a <= allocator_count; a++) {
		peer = allocators[a]
		line = "| " peer " |"
		for (w = 1; w <= workload_count; w++)
			line = line " " ratio_text(median("ratio", peer, workloads[w])) \
			    (median("repeats", peer, workloads[w]) == "0" ? "?" : "") " |"
		print line " " ratio_text(mean_ratio(peer)) " |"
	}
}

function print_measurement(table, title, method,    i, row_names, column_names) {
	if (!row_count[table])
		return
	for (i = 1; i <= row_count[table]; i++)
		row_names[i] = rows[table, i]
	for (i = 1; i <= column_count[table]; i++)
		column_names[i] = columns[table, i]
	print "\n## " title "\n\n" method "\n"
	print_cells(table, row_names, row_count[table], column_names, column_count[table])
}

# A row's name has three cells: the name for --rows, the scene and the probe.
function print_comparison(table, title, small_name, large_name,    r, row, small, large) {
	if (!row_count[table])
		return
	print "\n## " title "\n\nThe method is in docs/performance.md.\n"
	print "| Row | Beside | Cost of | " small_name " | " large_name " | Ratio |"
	print "|---|---|---|--:|--:|--:|"
	for (r = 1; r <= row_count[table]; r++) {
		row = rows[table, r]
		small = median(table, row, "small")
		large = median(table, row, "large")
		print "| " row " | " number(small) " | " number(large) " | " number(ratio(large, small)) " |"
	}
}

function verdict(value, relation, limit) {
	if (relation == "at least")
		return value >= limit ? "met" : "MISSED"
	return value < limit || (relation == "at most" && value == limit) ? "met" : "MISSED"
}

# `goal`, if given, is the further figure to push toward.
function target(name, value, relation, limit, goal, is_partial,    line) {
	if (value == "") {
		targets_not_run++
		return
	}
	if (!targets_run++)
		print "\n## Targets\n\n| | Measured | Target | Result | Goal |\n|---|--:|---|---|---|"
	line = "| " name " | " number(value) " | " (limit == "" ? "" : relation " " limit) " | "
	if (limit != "")
		line = line verdict(value, relation, limit) (is_partial ? " (some workloads)" : "")
	if (goal != "")
		goal = goal ": " (verdict(value, relation, goal) == "met" ? "met" : "not yet")
	print line " | " goal " |"
}

function target_faster(name, peer,    mean) {
	mean = allocators[1] == "slubd" ? mean_ratio(peer) : ""
	target("Times faster than " name, ratio(1, mean), "at least", 25, 50, !mean_is_whole)
}

function target_scale(kind, small, large) {
	target("10 times the " kind ": growth of the hot pair's time",
	    ratio(median("scale", large, "hot pair, ns"), median("scale", small, "hot pair, ns")),
	    "at most", 1.1)
	target("10 times the " kind ": growth of a check's CPU time",
	    ratio(median("scale", large, "its daemon CPU, ms"),
		  median("scale", small, "its daemon CPU, ms")), "at most", 10)
}

function target_loss(row,    c, column) {
	for (c = 1; c <= 2; c++) {
		column = (c == 1 ? "one CPU busy" : "both CPUs busy") ", % lost"
		target("With " row ", " column, median("disturbance", row, column), "under", 5)
	}
}

function highest(table, column,    r, value, most) {
	most = ""
	for (r = 1; r <= row_count[table]; r++) {
		value = median(table, rows[table, r], column)
		if (most == "" || value > most)
			most = value
	}
	return most
}

function print_targets() {
	target_faster("Boost.Interprocess", "boost")
	target_faster("rte_malloc", "rte_malloc")
	target("Hand-off: time over glibc's between threads",
	    allocators[1] == "slubd" ? median("ratio", "glibc", "handoff") : "", "at most", 1)
	target("Cold growth: time over glibc's",
	    ratio(speed("slubd", "cold"), speed("glibc", "cold")), "at most", 1.5)

	target("System calls in warm pairs of 64 B",
	    median("syscalls", "64 B", "system calls"), "at most", 0)
	target("System calls in reusing 6 MiB", median("syscalls", "6 MiB", "system calls"), "at most", 0)
	target("Start with 4 GiB, ms", highest("start", "start, ms"), "under", 100)
	target("Memory of that daemon, MiB", highest("start", "memory, MiB"), "under", 16)
	target("slub_start(), ms", highest("start", "slub_start(), ms"), "under", 30)
	target("A killed client's objects are freed, slowest case, ms",
	    highest("reclaim", "kill to free, ms"), "at most", 100)
	target("Recovery of 4 GiB, ms", highest("recovery", "restart, ms"), "under", 1000)
	target("Slabs and metadata over live bytes, highest sample",
	    highest("overhead", "used / live"), "under", 1.35)
	target_scale("objects", "1M objects", "10M objects")
	target_scale("caches", "100 caches", "1,000 caches")
	target_scale("clients", "100 clients", "1,000 clients")
	target_loss("100 clients a second, beyond the bare processes")
	target_loss("slabinfo 10 times a second")
	if (targets_run && targets_not_run)
		print "\n" targets_not_run " other targets were not measured."
}
