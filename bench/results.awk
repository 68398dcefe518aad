# Reads results for the other awk programs. A line is "note TEXT", "row NAME REMARK" for a target that
# was asked for, or "TABLE ROW COLUMN VALUE" with one sample of a cell. A missing figure is "", which
# the functions pass on.

BEGIN {
	FS = "\t"
	CORE_COUNT = split("one thousand random mixed procs2 procs16 handoff", CORE, " ")
}

$1 == "note" && NF == 2 {
	notes[++note_count] = $2
	next
}

$1 == "row" && NF == 3 {
	row_remark[$2] = $3
	next
}

NF != 4 || $4 !~ /^-?[0-9.]+(e[-+][0-9]+)?$/ {
	stop("line " NR " is not a result")
}

{
	if (!(($1, $2) in has_row))
		rows[$1, ++row_count[$1]] = $2
	if (!(($1, $3) in has_column))
		columns[$1, ++column_count[$1]] = $3
	has_row[$1, $2] = has_column[$1, $3] = 1
	sample_insert($1 SUBSEP $2 SUBSEP $3, $4 + 0)
}

END {
	if (stopped)
		exit 1
	allocator_count = present(allocator_order, has_row, allocators)
	workload_count = present(workload_order, has_column, workloads)
}

function stop(reason) {
	print "run: " reason > "/dev/stderr"
	stopped = 1
	exit 1
}

# Keeps a cell's samples sorted.
function sample_insert(cell, value,    i) {
	for (i = ++sample_count[cell]; i > 1 && samples[cell, i - 1] > value; i--)
		samples[cell, i] = samples[cell, i - 1]
	samples[cell, i] = value
}

# Fills `found` with the names of `order` that the table "speed" has, and returns their number.
function present(order, has, found,    names, total, i, count) {
	total = split(order, names, " ")
	for (i = 1; i <= total; i++)
		if (("speed", names[i]) in has)
			found[++count] = names[i]
	return count + 0
}

function median(table, row, column,    cell, count) {
	cell = table SUBSEP row SUBSEP column
	if (!(count = sample_count[cell]))
		return ""
	return (samples[cell, int((count + 1) / 2)] + samples[cell, int(count / 2) + 1]) / 2
}

function half_range(table, row, column,    cell, count) {
	cell = table SUBSEP row SUBSEP column
	count = sample_count[cell]
	return count < 2 ? "" : (samples[cell, count] - samples[cell, 1]) / 2
}

function speed(allocator, workload) {
	return median("speed", allocator, workload)
}

function ratio(a, b) {
	return a == "" || b == "" || b == 0 ? "" : a / b
}

# Three digits, or as many as the whole part has.
function number(value,    size) {
	if (value == "")
		return "n/a"
	size = value < 0 ? -value : value
	return sprintf(size >= 100 || value == int(value) ? "%.0f" : size >= 10 ? "%.1f" : "%.2f", value)
}
