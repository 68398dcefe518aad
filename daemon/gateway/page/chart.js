// Use over time, stacked by owner. The legend has the figures of the moment that is pointed at.
import { byId, element, fill, legendItem, prepareCanvas, userText } from "./dom.js";
import { bytes, clock, dayAndClock } from "./format.js";
import { SPANS } from "./history.js";

const MARGIN = { left: 62, right: 4, top: 8, bottom: 20 };
const SHORTEST_AXIS = 10000;
const DAY = 86400000;
const TICK_ROOM = 90;
const TICK_STEPS = [2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
	86400, 172800, 345600].map(seconds => 1000 * seconds);

const bytesOf = (sample, key) => sample.owners.find(owner => owner.key === key)?.bytes ?? 0;

const labelOf = ({ key, name, detail, gone }) =>
	[userText(name), ` (${detail}${!gone ? "" : key.startsWith("program") ? ", freed" : ", ended"})`];

// Splits the samples where the daemon was away or the page was paused.
function stretchesOf(samples) {
	const stretches = [];
	for (const sample of samples) {
		if (sample.afterGap || !stretches.length)
			stretches.push([]);
		stretches.at(-1).push(sample);
	}
	return stretches;
}

// The heap's size is the top, unless that would flatten the figures.
function topOf(samples) {
	const used = Math.max(4096, ...samples.map(s => Math.max(s.slab_bytes, s.active_bytes)));
	const size = Math.max(...samples.map(sample => sample.total_bytes));
	return Math.max(used, Math.min(size, 2 ** Math.ceil(Math.log2(used * 1.1))));
}

export class Chart {
	#canvas = byId("chart");
	#history;
	#heap;
	#pointedTime = null;
	#timeAt = () => null;

	constructor(history) {
		this.#history = history;
		byId("span").append(...SPANS.map(({ label }) => element("option", {}, `Last ${label}`)));
		byId("span").onchange = () => this.#point(null);
		this.#canvas.onpointermove = event => this.#point(this.#timeAt(event.offsetX));
		this.#canvas.onpointerleave = this.#canvas.onblur = () => this.#point(null);
		this.#canvas.onkeydown = event => this.#step(event);
	}

	get #samples() {
		return this.#history.samples(byId("span").selectedIndex);
	}

	get #pointedSample() {
		const distance = sample => Math.abs(sample.time - this.#pointedTime);
		return this.#pointedTime === null ? this.#samples.at(-1)
			: this.#samples.reduce((a, b) => distance(b) < distance(a) ? b : a);
	}

	#point(time) {
		this.#pointedTime = time;
		this.show(this.#heap);
	}

	#step(event) {
		const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
		if (!step || event.altKey)
			return;
		event.preventDefault();
		const at = this.#samples.indexOf(this.#pointedSample) + step;
		this.#point(this.#samples[Math.max(0, at)]?.time ?? null);
	}

	show(heap) {
		this.#heap = heap;
		if (!this.#samples.length)
			return;
		const owners = this.#owners();
		this.#showLegend(this.#pointedSample, owners);

		const surface = prepareCanvas(this.#canvas), samples = this.#samples;
		const end = samples.at(-1).time, start = Math.min(samples[0].time, end - SHORTEST_AXIS);
		const width = surface.width - MARGIN.left - MARGIN.right, top = topOf(samples);
		const height = surface.height - MARGIN.top - MARGIN.bottom;
		const plot = {
			...surface, start, end, top,
			x: time => MARGIN.left + width * (time - start) / (end - start),
			y: size => MARGIN.top + height * (1 - Math.min(1, size / top)),
		};
		this.#timeAt = x => start + (end - start) * (x - MARGIN.left) / width;

		drawAxes(plot);
		for (const stretch of stretchesOf(samples))
			drawStack(plot, stretch, owners);
		if (this.#pointedTime !== null) {
			plot.context.fillStyle = plot.paint("text");
			plot.context.fillRect(plot.x(this.#pointedSample.time), MARGIN.top, 1, height);
		}
	}

	// Those that have a band: all in the samples that still have their colour, living or not.
	#owners() {
		const living = new Set(this.#heap.owners.map(owner => owner.key));
		const all = new Map(this.#samples.flatMap(sample => sample.owners)
			.filter(owner => owner.bytes).map(owner => [owner.key, owner]));
		return [...all.values()]
			.map(owner => ({ ...owner, colour: this.#heap.colourOf(owner.key),
					 gone: !living.has(owner.key) }))
			.filter(owner => owner.colour).sort((a, b) => a.colour.localeCompare(b.colour));
	}

	#showLegend(sample, owners) {
		const others = owners.reduce((rest, { key }) => rest - bytesOf(sample, key),
			sample.active_bytes - sample.kept - sample.map_bytes);
		fill(byId("chart-legend"),
			this.#pointedTime !== null &&
				element("li", {}, element("strong", {}, dayAndClock(sample.time))),
			owners.map(owner => legendItem(owner.colour, labelOf(owner),
				bytes(bytesOf(sample, owner.key)))),
			sample.map_bytes > 0 && legendItem("maps", "in maps", bytes(sample.map_bytes)),
			sample.kept > 0 && legendItem("kept", "queued or held", bytes(sample.kept)),
			others > 0 && legendItem("others", "others", bytes(others)),
			legendItem("unowned", "unused in slabs",
				bytes(Math.max(0, sample.slab_bytes - sample.active_bytes))));
	}
}

function drawAxes({ context, paint, width, height, start, end, top, x, y }) {
	context.font = "11px system-ui, sans-serif";
	context.textBaseline = "middle";
	context.textAlign = "right";
	for (let quarter = 0; quarter <= 4; quarter++) {
		const size = top * quarter / 4;
		context.fillStyle = paint("line");
		context.fillRect(x(start), Math.round(y(size)), x(end) - x(start), 1);
		context.fillStyle = paint("quiet");
		context.fillText(bytes(size), MARGIN.left - 6, y(size));
	}

	const step = TICK_STEPS.find(step => x(start + step) - x(start) >= TICK_ROOM) ?? 7 * DAY;
	const parts = step < 60000 ? { second: "2-digit" } : end - start > DAY ? { weekday: "short" } : {};
	const zone = 60000 * new Date(end).getTimezoneOffset();
	context.textAlign = "center";
	for (let time = Math.ceil((start - zone) / step) * step + zone; time <= end; time += step) {
		const label = clock(time, parts);
		context.fillRect(Math.round(x(time)), y(0), 1, 4);
		if (x(time) + context.measureText(label).width / 2 <= width)
			context.fillText(label, x(time), height - 7);
	}
}

// From the highest layer down, each painted over the one before, which leaves no seams. The owner
// that changes most is uppermost, so that it does not bend the bands of the steady ones.
function drawStack({ context, paint, x, y }, samples, owners) {
	const layer = (colour, sizeOf) => {
		context.beginPath();
		context.moveTo(x(samples[0].time) - 1, y(0));
		context.lineTo(x(samples[0].time) - 1, y(sizeOf(samples[0])));
		for (const sample of samples)
			context.lineTo(x(sample.time), y(sizeOf(sample)));
		context.lineTo(x(samples.at(-1).time), y(0));
		context.fillStyle = paint(colour);
		context.fill();
	};
	const change = ({ key }) => Math.abs(bytesOf(samples.at(-1), key) - bytesOf(samples[0], key));
	const stacked = [...owners].sort((a, b) => change(b) - change(a));
	const below = at => sample => stacked.slice(0, at).reduce(
		(rest, owner) => Math.max(0, rest - bytesOf(sample, owner.key)), sample.active_bytes);

	layer("unowned", sample => sample.slab_bytes);
	stacked.forEach((owner, at) => layer(owner.colour, below(at)));
	const rest = below(stacked.length);
	layer("maps", rest);
	layer("kept", sample => Math.max(0, rest(sample) - sample.map_bytes));
	layer("others", sample => Math.max(0, rest(sample) - sample.map_bytes - sample.kept));
}
