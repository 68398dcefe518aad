# The tables of bench/messages/run, from what results.awk has read.

BEGIN {
	TRANSPORT_COUNT = split("ring slubd broadcast iceoryx socket", TRANSPORTS, " ")
	NAME["ring"] = "bare ring"
	NAME["slubd"] = "**slubd**"
	NAME["broadcast"] = "slubd, broadcast"
	NAME["iceoryx"] = "iceoryx"
	NAME["socket"] = "Unix socket"
	SIZE_COUNT = split("64 4096 6000000", SIZES, " ")
}

function figure(table, transport, size) {
	return table == "stream" ? ratio(1000, median(table, transport, size)) : median(table, transport, size)
}

function print_ratios(label, table, over, under, bound, at_least,    i, value, met) {
	printf "| %s |", label
	for (i = 1; i <= SIZE_COUNT; i++) {
		value = ratio(median(table, over, SIZES[i]), median(table, under, SIZES[i]))
		met = value == "" || (at_least ? value >= bound : value <= bound)
		printf " %s%s |", number(value), met ? "" : " (missed)"
	}
	print ""
}

function print_table(table, title,    row, i, value) {
	printf "| %s | 64 B | 4 KiB | 6 MB |\n|---|--:|--:|--:|\n", title
	for (row = 1; row <= TRANSPORT_COUNT; row++) {
		printf "| %s |", NAME[TRANSPORTS[row]]
		for (i = 1; i <= SIZE_COUNT; i++) {
			value = figure(table, TRANSPORTS[row], SIZES[i])
			printf " %s |", value != "" && value < 0.1 ? sprintf("%.4f", value) : number(value)
		}
		print ""
	}
	print_ratios("iceoryx's time over slubd's (target: 2 or more)", table, "iceoryx", "slubd", 2, 1)
	print_ratios("slubd's time over the ring's (target: 3 or less)", table, "slubd", "ring", 3, 0)
	print ""
}

END {
	print_table("latency", "One-way latency, ns")
	print_table("stream", "Throughput, millions of messages a second")
	for (i = 1; i <= note_count; i++)
		print notes[i]
}
