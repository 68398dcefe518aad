# Prints the rows of targets.txt that were asked for as Markdown, and judges them.

END {
	print "| Row | Work | Against | ns | Their ns | Ratio | Spread | Must reach | Result | Goal |"
	print "|---|---|---|--:|--:|--:|--:|---|---|---|"
	while ((getline line <table_path) > 0)
		if (split(line, field, / *\| */) && field[1] in row_remark)
			print_row(field[1], field[2], field[3], field[4] == "mean", field[6], field[7])
	print ""
	for (i = 1; i <= note_count; i++)
		print notes[i]
}

function reaches(value, limit) {
	return sub(/^under /, "", limit) ? value < limit + 0 : value <= limit + 0
}

# Sets the row's figures from those of its group, unless one of them is missing.
function mean_compute(row,    group, other, count, logs, spreads, repeats) {
	group = substr(row, 1, index(row, "/"))
	repeats = 1
	for (other in row_remark) {
		if (other == row || index(other, group) != 1)
			continue
		if (row_remark[other] != "") {
			row_remark[row] = row_remark[other]
			return
		}
		count++
		logs += log(median("ratio", "theirs", other))
		spreads += median("spread", "theirs", other)
		repeats = repeats && median("repeats", "theirs", other)
	}
	sample_insert("ratio" SUBSEP "theirs" SUBSEP row, exp(logs / count))
	sample_insert("spread" SUBSEP "theirs" SUBSEP row, spreads / count)
	sample_insert("repeats" SUBSEP "theirs" SUBSEP row, repeats)
}

function print_row(row, work, against, is_mean, limit, goal,    value, result) {
	if (is_mean)
		mean_compute(row)
	printf "| `%s` | %s | %s | ", row, work, against
	if (row_remark[row] != "") {
		printf "| | | | %s | %s | %s |\n", limit, row_remark[row], goal
		return
	}
	value = median("ratio", "theirs", row)
	result = limit == "" ? "" : reaches(value, limit) ? "met" : "**missed**"
	if (!median("repeats", "theirs", row))
		result = result (result == "" ? "" : "; ") (is_mean ? "a row " : "") "did not repeat"
	if (goal != "")
		goal = goal (reaches(value, goal) ? ": met" : ": not yet")
	printf "%s | %s | %.2f | ±%.0f%% | %s | %s | %s |\n",
	    is_mean ? "" : number(speed("ours", row)), is_mean ? "" : number(speed("theirs", row)),
	    value, 100 * median("spread", "theirs", row), limit, result, goal
}
