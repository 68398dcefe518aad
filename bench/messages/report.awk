# The tables of bench/messages/run, from what results.awk has read.

BEGIN {
	TRANSPORT_COUNT = split("ring dpdk slubd broadcast iceoryx2 socket", TRANSPORTS, " ")
	NAME["ring"] = "bare ring"
	NAME["slubd"] = "**slubd**"
	NAME["broadcast"] = "slubd, broadcast"
	NAME["dpdk"] = "DPDK's ring and mempool"
	NAME["iceoryx2"] = "iceoryx2"
	NAME["socket"] = "Unix socket"
	SIZE_COUNT = split("64 4096 6000000", SIZES, " ")
}

function figure(table, transport, size,    time) {
	time = speed(transport, table "-" size)
	return table == "stream" ? ratio(1000, time) : time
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
	print ""
}

END {
	print_table("latency", "One-way latency, ns")
	print_table("stream", "Throughput, millions of messages a second")
	for (i = 1; i <= note_count; i++)
		print notes[i]
}
