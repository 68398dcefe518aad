// One cache: its attributes, its totals by owner, and a page of its slabs with a square for each object.
import { fetchMap } from "./daemon.js";
import {
	byId, cacheLink, definitions, element, fill, legendItem, prepareCanvas, setEnabled, userText,
} from "./dom.js";
import { bytes, count, percent, plural } from "./format.js";
import { OWNER_COLOURS, clientIdentity, programIdentity } from "./model.js";
import { Palette } from "./palette.js";

const MOST_SLABS = 1024, MOST_OBJECTS = 32768; // on a page
const WANTED_HEIGHT = 260, LARGEST_CELL = 14, SMALL_CELL = 3, TILE_GAP = 5;
const OWN_COLOURS = 4; // for those who matter in this cache, but not in the heap
const HOLDERS_OF_A_SLAB = 5, MOST_NAMES = 20;

const NOBODY = {
	free: { key: "free", name: "free", colour: "free" },
	cpu: { key: "cpu", name: "free, on a CPU's list", colour: "cpu" },
	queued: { key: "queued", name: "queued in a channel" },
	held: { key: "held", name: "broadcast, or freed and held" },
	map: { key: "map", name: "in a map", colour: "maps" },
	others: { key: "others", name: "others", colour: "others" },
};

function identityOf({ kind, id, pid, command }) {
	if (kind === "client")
		return clientIdentity(id, pid, command);
	return kind === "persistent" ? programIdentity(id, command) : NOBODY[kind] ?? NOBODY.others;
}

function* runsOf({ runs }) {
	for (let at = 0; at < runs.length; at += 2)
		yield [runs[at], runs[at + 1]];
}

// Sums pairs of a holder and its objects, the most objects first.
function tally(pairs) {
	const sums = new Map();
	for (const [holder, objects] of pairs)
		sums.set(holder.key, { ...holder, objects: objects + (sums.get(holder.key)?.objects ?? 0) });
	return [...sums.values()].sort((a, b) => b.objects - a.objects);
}

// Who has the objects of the whole cache, the most objects first. The statistics leave out the
// smallest holdings of a crowded heap, which then count as others.
function totalsOf(cache, owners) {
	const active = [
		...owners.flatMap(({ key, name, detail, caches }) => {
			const holding = caches.find(each => each.cache === cache.name);
			return holding ? [{ key, name, detail, objects: holding.objects }] : [];
		}),
		{ ...NOBODY.queued, objects: cache.queued_objects },
		{ ...NOBODY.held, objects: cache.lent_objects },
		{ ...NOBODY.map, objects: cache.map_objects },
	];
	return [
		...active,
		{ ...NOBODY.others,
		  objects: active.reduce((rest, { objects }) => rest - objects, cache.active_objects) },
		{ ...NOBODY.cpu, objects: cache.cpu_objects },
		{ ...NOBODY.free, objects: cache.objects - cache.active_objects - cache.cpu_objects },
	].filter(({ objects }) => objects > 0).sort((a, b) => b.objects - a.objects);
}

// The name that was asked for comes first, however many there are.
function describeMerging({ name, alias_names }, asked) {
	const names = [...alias_names].sort((a, b) => (b === asked) - (a === asked));
	const more = names.length - MOST_NAMES;
	return names.length > 0 && [
		"The slabs of ", cacheLink(name), " serve the merged ",
		names.length > 1 ? "caches " : "cache ",
		names.slice(0, MOST_NAMES).map((each, at) => [at > 0 && ", ", userText(each)]),
		more > 0 && ` and ${count(more)} more`, ". The figures are for all of them.",
	];
}

const labelOf = holder => [userText(holder.name), holder.detail && ` (${holder.detail})`];

// A tile for each slab, with the largest cells that keep the map near its wanted height.
function layOut(slabs, width) {
	const objects = Math.max(...slabs.map(slab => slab.objects));
	const columns = 2 ** Math.ceil(Math.log2(objects) / 2), rows = Math.ceil(objects / columns);
	for (let cell = LARGEST_CELL; ; cell--) {
		const tileWidth = columns * cell + TILE_GAP, tileHeight = rows * cell + TILE_GAP;
		const across = Math.max(1, Math.floor(width / tileWidth));
		const height = Math.ceil(slabs.length / across) * tileHeight + TILE_GAP;
		const room = cell > SMALL_CELL ? WANTED_HEIGHT : 2 * WANTED_HEIGHT;
		if ((height <= room && tileWidth <= width) || cell === 1)
			return { cell, columns, tileWidth, tileHeight, across, height };
	}
}

function drawSlab(context, slab, paints, { cell, columns }, left, top) {
	const side = cell > SMALL_CELL ? cell - 1 : cell;
	let at = 0;
	for (const [holder, objects] of runsOf(slab)) {
		context.fillStyle = paints[holder];
		for (const end = at + objects; at < end; at++)
			context.fillRect(left + at % columns * cell, top + Math.floor(at / columns) * cell,
				side, side);
	}
}

const attributesOf = cache => [
	["Object size", `${count(cache.object_size)} B`],
	["Stride", `${count(cache.stride)} B`],
	["A slab", `${count(cache.objects_per_slab)} in ${bytes(4096 * cache.pages_per_slab)}`],
	["Waste", bytes(cache.waste_bytes)],
	["Full slabs", count(cache.full_slabs)],
	["Partial slabs", count(cache.partial_slabs)],
	["Empty slabs", count(cache.empty_slabs)],
	["Remote frees", count(cache.remote_frees)],
	["Refills", count(cache.refills)],
	["Flushes", count(cache.flushes)],
	["Slabs granted", count(cache.growths)],
	["Slabs released", count(cache.releases)],
];

export class SlabMap {
	#canvas = byId("map");
	#palette = new Palette(OWNER_COLOURS, OWN_COLOURS);
	#heap;
	#name;
	#cache;
	#totals;
	#paused;
	#starts; // the cursor and the number of the first slab, of this page and those before it
	#page;
	#failure;
	#layout;
	#pointed = -1;
	#request = null;

	// `onTurn` gets the cache's name when the user turns a page.
	constructor(onTurn) {
		const turnTo = starts => {
			onTurn(this.#name);
			this.#turnTo(starts);
		};
		byId("map-previous").onclick = () => {
			if (!this.#paused && this.#starts.length > 1)
				turnTo(this.#starts.slice(0, -1));
		};
		byId("map-next").onclick = () => {
			if (!this.#paused && this.#page?.next && this.#page.start === this.#starts.at(-1))
				turnTo([...this.#starts, {
					cursor: this.#page.next,
					first: this.#page.start.first + this.#page.slabs.length,
				}]);
		};
		this.#canvas.onpointermove = event => this.#point(this.#slabAt(event));
		this.#canvas.onpointerleave = this.#canvas.onblur = () => this.#point(-1);
		this.#canvas.onkeydown = event => this.#step(event);
	}

	show(heap, name, paused) {
		const isNew = heap !== this.#heap;
		this.#heap = heap;
		this.#cache = heap.cacheNamed(name);
		this.#totals = this.#cache ? totalsOf(this.#cache, heap.owners) : [];
		this.#palette.assign(this.#totals
			.filter(({ key, colour }) => !colour && !heap.colourOf(key)).map(({ key }) => key));
		this.#paused = paused;
		if (paused)
			this.#request = null; // An answer that is on its way is dropped.
		if (name !== this.#name || !this.#starts) {
			this.#name = name;
			this.#page = this.#failure = null;
			this.#turnTo([{ cursor: 0, first: 0 }]);
		} else if (isNew && !this.#request) {
			this.#load();
		}
		fill(byId("cache-name"), name);
		fill(byId("merging"), this.#cache && describeMerging(this.#cache, name));
		this.#showLegend();
		fill(byId("attributes"), this.#cache && definitions(attributesOf(this.#cache)));
		this.#draw();
	}

	#turnTo(starts) {
		this.#starts = starts;
		this.#pointed = -1;
		this.#load();
	}

	async #load() {
		const start = this.#starts.at(-1);
		this.#request = null;
		if (!this.#cache || this.#paused)
			return;
		const limit = Math.min(MOST_SLABS, Math.ceil(MOST_OBJECTS / this.#cache.objects_per_slab));
		const request = this.#request = fetchMap(this.#name, start.cursor, limit);
		const [page, failure] = await request.then(page => [page], error => [null, error.message]);
		if (request !== this.#request)
			return;
		this.#request = null;
		if (page?.slabs.length === 0 && this.#starts.length > 1) // the cache has shrunk
			return this.#turnTo(this.#starts.slice(0, -1));
		this.#page = page && { ...page, start };
		this.#failure = failure;
		this.#draw();
	}

	#slabAt({ offsetX, offsetY }) {
		const { tileWidth, tileHeight, across } = this.#layout;
		const column = Math.floor(offsetX / tileWidth);
		return column < across ? Math.floor(offsetY / tileHeight) * across + column : -1;
	}

	#step(event) {
		const { across } = this.#layout;
		const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -across, ArrowDown: across }[event.key];
		if (!step || event.altKey)
			return;
		event.preventDefault();
		const at = this.#pointed < 0 ? 0 : this.#pointed + step;
		if (this.#page.slabs[at])
			this.#point(at);
	}

	#point(at) {
		if (at !== this.#pointed) {
			this.#pointed = at;
			this.#draw();
		}
	}

	// A holder has the colour that it has elsewhere, if it has one.
	#painted(holder) {
		return {
			...holder,
			colour: holder.colour ?? this.#heap.colourOf(holder.key) ??
				this.#palette.colourOf(holder.key) ?? "others",
		};
	}

	#showLegend() {
		const totals = tally(this.#totals.map(holder => this.#painted(holder)).map(holder =>
			[holder.colour === "others" ? NOBODY.others : holder, holder.objects]));
		fill(byId("map-legend"),
			totals.length > 0 && element("li", { className: "quiet" }, "Objects in the whole cache:"),
			totals.map(holder => legendItem(holder.colour, labelOf(holder),
				`${count(holder.objects)} (${percent(holder.objects, this.#cache.objects)})`)));
	}

	#draw() {
		const slabs = (this.#cache && this.#page?.slabs) || [];
		const holders = slabs.length
			? this.#page.holders.map(holder => this.#painted(identityOf(holder))) : [];
		fill(byId("map-note"), this.#note(slabs, holders));
		this.#showPager(slabs);
		this.#canvas.hidden = !slabs.length;
		if (slabs.length)
			this.#drawSlabs(slabs, holders);
	}

	#showPager(slabs) {
		byId("map-range").parentNode.hidden = !slabs.length;
		if (!slabs.length)
			return;
		const { start: { first }, next } = this.#page, last = first + slabs.length;
		const { full_slabs, partial_slabs, empty_slabs } = this.#cache;
		const all = next ? Math.max(last + 1, full_slabs + partial_slabs + empty_slabs) : last;
		const paged = first > 0 || next > 0;
		fill(byId("map-range"), paged && `${count(first + 1)}–${count(last)} of `, plural(all, "slab"));
		byId("map-previous").hidden = byId("map-next").hidden = !paged;
		setEnabled(byId("map-previous"), !this.#paused && first > 0);
		setEnabled(byId("map-next"), !this.#paused && next > 0);
	}

	#drawSlabs(slabs, holders) {
		const layout = this.#layout = layOut(slabs, this.#canvas.clientWidth);
		const { tileWidth, tileHeight, across, height } = layout;
		this.#canvas.style.height = `${height}px`;
		const { context, paint } = prepareCanvas(this.#canvas);
		const paints = holders.map(holder => paint(holder.colour));
		slabs.forEach((slab, at) => {
			const left = at % across * tileWidth, top = Math.floor(at / across) * tileHeight;
			if (at === this.#pointed) {
				context.strokeStyle = paint("text");
				context.lineWidth = 2;
				context.strokeRect(left + 1, top + 1, tileWidth - 2, tileHeight - 2);
			}
			drawSlab(context, slab, paints, layout, left + 3, top + 3);
		});
	}

	#note(slabs, holders) {
		if (!this.#cache)
			return this.#name ? "There is no such cache." : "Choose a cache to see its slabs.";
		if (!this.#page && this.#paused)
			return "The map will load once the page is no longer paused.";
		if (!this.#page)
			return this.#failure ? `The map is not available (${this.#failure}).` : "Loading…";
		const slab = slabs[this.#pointed];
		if (!slab)
			return slabs.length ? "A tile is a slab, and a square an object. Point at one for more."
				: "The cache has no slabs.";
		const parts = tally([...runsOf(slab)].map(([holder, objects]) => [holders[holder], objects]));
		return [
			`Slab ${slab.slab} on node ${slab.node}, at offset 0x${slab.offset.toString(16)}: `,
			parts.slice(0, HOLDERS_OF_A_SLAB).map((holder, at) =>
				[at > 0 && "; ", `${count(holder.objects)} `, labelOf(holder)]),
			parts.length > HOLDERS_OF_A_SLAB ? "; and more." : ".",
		];
	}
}
