// The heap at a glance: how full it is, where that is heading, who is behind it, and what is wrong.
import {
	byId, cacheLink, definitions, element, fill, ownerLabel, segment, swatch, userText,
} from "./dom.js";
import { bytes, count, duration, percent, plural, rate } from "./format.js";

const NEARLY_FULL = 0.9;
const SOON_SECONDS = 3600;
const FORESEEN_SECONDS = 30 * 86400;
const WARNINGS_OF_A_KIND = 2;

function gaugeOf(heap) {
	const named = heap.coloured.reduce((sum, owner) => sum + owner.bytes, 0);
	return [
		...heap.coloured.map(owner => [owner.colour, owner.bytes]),
		["others", heap.active_bytes - named],
		["unowned", heap.slab_bytes - heap.active_bytes],
	].map(([colour, size]) => segment(colour, size / heap.total_bytes));
}

const isSteady = heap => Math.abs(heap.ownedGrowth) * FORESEEN_SECONDS < heap.total_bytes;

// By what is owned, which rises smoothly where slabs come in batches.
function outlookOf(heap) {
	const { ownedGrowth: growth, free_bytes: free } = heap;
	if (growth === null)
		return ["quiet", "Measuring growth…"];
	if (isSteady(heap))
		return ["", `Steady, with ${bytes(free)} free.`];
	if (growth < 0)
		return ["", `Shrinking by ${bytes(-growth)}/s, with ${bytes(free)} free.`];
	const seconds = free / growth;
	const end = free ? `full in about ${duration(seconds)}` : "no room for another slab";
	return [seconds < SOON_SECONDS ? "warn" : "", `Growing by ${bytes(growth)}/s: ${end}.`];
}

// The owner to look at first, and the cache in which to look.
export function suspectOf(heap) {
	const growing = !isSteady(heap) && heap.ownedGrowth > 0 && heap.growing.length > 0;
	const owner = growing ? heap.growing[0] : heap.owners[0];
	if (!owner?.bytes || !owner.caches.length)
		return null;
	const faster = (a, b) => growing && b.growth > a.growth ? b : a;
	return { owner, growing, cache: owner.caches.reduce(faster).cache };
}

function describeSuspect({ owner, growing, cache }, heap) {
	return [
		growing ? "Growing fastest: " : "Holding most: ",
		swatch(owner.colour), ownerLabel(owner), element("br"),
		`${bytes(owner.bytes)}, ${percent(owner.bytes, heap.total_bytes)} of the heap; `,
		growing ? [element("strong", {}, rate(owner.growth)), ", chiefly in "] : "chiefly in ",
		cacheLink(cache),
	];
}

// Null unless channels and holds come before every owner.
function describeTransit(heap) {
	const { bytes: size, growth } = heap.transit;
	const growing = !isSteady(heap) && heap.ownedGrowth > 0;
	if (growing ? growth <= (heap.growing[0]?.growth ?? 0) : size <= (heap.owners[0]?.bytes ?? 0))
		return null;
	const largest = heap.channels.reduce((a, b) => b.memory > a.memory ? b : a, { memory: 0 });
	return [
		growing ? "Growing fastest: " : "Holding most: ",
		element("strong", {}, "channels and holds"), element("br"),
		`${bytes(size)}, ${percent(size, heap.total_bytes)} of the heap`,
		growing && ["; ", element("strong", {}, rate(growth))],
		largest.name && ["; the largest channel is ", userText(largest.name)],
	];
}

function warningsOf(heap) {
	const some = (items, describe) => items.slice(0, WARNINGS_OF_A_KIND).map((item, at) => {
		const more = at === WARNINGS_OF_A_KIND - 1 && items.length - WARNINGS_OF_A_KIND;
		return [describe(item), more > 0 && ` The same goes for ${count(more)} more.`];
	});
	return [
		...some(heap.caches.filter(cache => cache.failing),
			cache => ["Allocations are failing in ", cacheLink(cache.name), "."]),
		...some(heap.owners.filter(owner => owner.over_quota),
			owner => [ownerLabel(owner), ` has reached its quota of ${bytes(owner.quota)}.`]),
		heap.unreachable_cpus > 0 &&
			`The daemon could not drain the lists of ${plural(heap.unreachable_cpus, "CPU")}.`,
	].filter(warning => warning);
}

export function showSummary(heap) {
	const fullness = `${percent(heap.slab_bytes, heap.total_bytes)} full`;
	document.title = `${fullness} · slubd ${location.host}`;
	fill(byId("fullness"), fullness);
	byId("fullness").className = heap.slab_bytes >= NEARLY_FULL * heap.total_bytes ? "bad" : "";
	fill(byId("extent"), `${bytes(heap.slab_bytes)} of ${bytes(heap.total_bytes)} in slabs`);
	fill(byId("gauge"), gaugeOf(heap));

	const [tone, outlook] = outlookOf(heap);
	fill(byId("outlook"), outlook);
	byId("outlook").className = tone;

	const suspect = suspectOf(heap);
	fill(byId("culprit"), describeTransit(heap) ?? (suspect && describeSuspect(suspect, heap)));
	byId("culprit").className = suspect?.growing && tone ? "growing" : "";

	fill(byId("warnings"), warningsOf(heap).map(warning => element("li", {}, warning)));
	fill(byId("totals"), definitions([
		["Owned", bytes(heap.active_bytes)],
		["Of it persistent", bytes(heap.persistent_bytes)],
		heap.channels.length > 0 && ["Of it queued", bytes(heap.queued_bytes)],
		(heap.channels.length > 0 || heap.lent_bytes > 0) && ["Of it lent", bytes(heap.lent_bytes)],
		["On CPU lists", bytes(heap.cpu_bytes)],
		["Clients", count(heap.clients.length)],
		["Backed", bytes(heap.backed_bytes)],
		["In huge pages", bytes(heap.huge_bytes)],
		["Metadata", bytes(heap.metadata_bytes)],
		["Can be raised to", bytes(heap.max_bytes)],
	].filter(pair => pair)));
}
