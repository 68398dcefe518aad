# Draws the core workloads and the trace as SVG: a panel of bars for each, on a linear scale.

END {
	PANELS_ACROSS = 4
	LEFT = 104; TOP = 74; PANEL_WIDTH = 210; BAR_ROOM = 140; ROW_HEIGHT = 19; PANEL_HEAD = 40
	COLOUR["slubd"] = "#1f6fd0"
	COLOUR["sheaf"] = "#2a9d6f"
	COLOUR["shared"] = "#e08a1e"
	COLOUR["private"] = "#9aa3ad"
	TITLE["one"] = "One object"
	TITLE["thousand"] = "1,000, then free them all"
	TITLE["random"] = "A random one of 10,000"
	TITLE["mixed"] = "The same, 16 B to 1 KiB"
	TITLE["procs2"] = "2 processes (per CPU)"
	TITLE["procs16"] = "16 processes (per CPU)"
	TITLE["handoff"] = "Hand-off"
	TITLE["trace"] = "Trace of cc1"

	for (i = 1; i <= workload_count; i++)
		if (workloads[i] in TITLE)
			panels[++panel_count] = workloads[i]
	if (!panel_count)
		stop("the chart needs a workload from one to handoff, or trace")
	draw_chart()
}

function family(allocator) {
	if (allocator == "slubd-sheaf")
		return "sheaf"
	return allocator ~ /^slubd/ ? "slubd" : allocator ~ /^(mempool|rte_malloc|boost)$/ ? "shared" : "private"
}

function text(x, y, content, attributes) {
	printf "<text x=\"%.0f\" y=\"%.0f\"%s>%s</text>\n", x, y, attributes ? " " attributes : "", content
}

function box(x, y, width, height, colour) {
	printf "<rect x=\"%.0f\" y=\"%.0f\" width=\"%.1f\" height=\"%.0f\" fill=\"%s\"/>\n",
	    x, y, width, height, colour
}

function draw_key(x, kind, label) {
	box(x, 44, 12, 12, COLOUR[kind])
	text(x + 17, 54, label)
}

# The allocators with a lock would flatten the rest, so they do not set the scale.
function panel_scale(workload,    a, value, most, most_unlocked) {
	for (a = 1; a <= allocator_count; a++) {
		value = speed(allocators[a], workload) + 0
		if (value > most)
			most = value
		if (value > most_unlocked && allocators[a] !~ /^(rte_malloc|boost)$/)
			most_unlocked = value
	}
	return most_unlocked && most > 1.25 * most_unlocked ? 1.25 * most_unlocked : most
}

function draw_bar(x, y, allocator, value, scale,    width) {
	if (value == "") {
		text(x + 4, y + 11, "n/a", "fill=\"#8c959f\"")
		return
	}
	width = BAR_ROOM * (value > scale ? 1 : value / scale)
	box(x, y, width, 14, COLOUR[family(allocator)])
	if (value > scale)
		printf "<path d=\"M%d %dl6 -16m-1 16l6 -16\" stroke=\"#fff\" stroke-width=\"2.5\"/>\n",
		    x + width - 22, y + 15
	text(x + width + 4, y + 11, sprintf(value < 100 ? "%.1f" : "%.0f", value))
}

function draw_panel(x, y, workload, with_names,    a, scale, row_y) {
	text(x, y + 14, TITLE[workload], "font-weight=\"bold\"")
	scale = panel_scale(workload)
	for (a = 1; a <= allocator_count; a++) {
		row_y = y + 24 + (a - 1) * ROW_HEIGHT
		if (with_names)
			text(x - 8, row_y + 11, allocators[a], "text-anchor=\"end\"")
		draw_bar(x, row_y, allocators[a], speed(allocators[a], workload), scale)
	}
}

function draw_chart(    panel_height, width, height, i) {
	panel_height = PANEL_HEAD + allocator_count * ROW_HEIGHT
	width = LEFT + PANELS_ACROSS * PANEL_WIDTH
	height = TOP + int((panel_count + PANELS_ACROSS - 1) / PANELS_ACROSS) * panel_height
	printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" " \
	    "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n",
	    width, height, width, height
	print "<title>Nanoseconds for one allocation and free</title>"
	box(0, 0, width, height, "#fff")
	text(16, 28, "Nanoseconds for one allocation and free (shorter is better)",
	    "font-size=\"16\" font-weight=\"bold\"")
	draw_key(16, "slubd", "slubd, checked calls")
	draw_key(166, "sheaf", "slubd, sheaves")
	draw_key(290, "shared", "other shared heaps")
	draw_key(440, "private", "private mallocs")
	text(width - 16, 54, "Each panel has its own scale; a broken bar runs off it.",
	    "text-anchor=\"end\" fill=\"#57606a\"")
	for (i = 0; i < panel_count; i++)
		draw_panel(LEFT + i % PANELS_ACROSS * PANEL_WIDTH,
		    TOP + int(i / PANELS_ACROSS) * panel_height, panels[i + 1], i % PANELS_ACROSS == 0)
	print "</svg>"
}
