# Prints the figures of docs/allocators.md as Markdown.

END {
	print "## Figures\n"
	for (i = 1; i <= note_count; i++)
		print "- " notes[i]
	print_table("speed", "Time",
	    "Nanoseconds for one allocation and free. `small` replaces a random one of 1,024 objects of\n" \
	    "8 B to 2 KiB, which makes 1 MiB, in a heap of 16 MiB. The other workloads are those of\n" \
	    "[Performance](performance.md), and `slubd` has the `fine` classes.")
	print_table("memory", "Memory",
	    "The bytes used over the bytes asked for, with 1 MiB (`small`) and 5 MiB (`mixed`) live. It is\n" \
	    "the highest of 10 looks while 20 times that much is allocated and random objects are freed. For\n" \
	    "slubd it counts the slabs, and the metadata beyond an empty heap's. For the others it counts the\n" \
	    "span from the first live byte to the last. `mixed` has a heap of 4 GiB, whose state words come\n" \
	    "2 MiB at a time unless it is `packed`: that is 0.4 of the other two figures of slubd there.")
	print_table("merging", "200 small caches",
	    "Each has 20 objects of one size from 8 to 256 B. A pair allocates and frees in a random cache.")
	print_table("colouring", "Colours",
	    "One step along a random cycle through the first words of 256 objects of a named cache.")
}

function figure(table, row, column,    value, spread) {
	value = median(table, row, column)
	spread = half_range(table, row, column)
	return number(value) (spread && value ? sprintf(" ±%.0f%%", 100 * spread / value) : "")
}

function print_table(table, title, method,    r, c, line, rule) {
	if (!row_count[table])
		return
	print "\n### " title "\n\n" method "\n"
	line = "| |"
	rule = "|---|"
	for (c = 1; c <= column_count[table]; c++) {
		line = line " " columns[table, c] " |"
		rule = rule "--:|"
	}
	print line "\n" rule
	for (r = 1; r <= row_count[table]; r++) {
		line = "| " rows[table, r] " |"
		for (c = 1; c <= column_count[table]; c++)
			line = line " " figure(table, rows[table, r], columns[table, c]) " |"
		print line
	}
}
