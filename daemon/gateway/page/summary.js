// The heap at a glance: how full it is, where that is heading, who is behind it, and what is wrong.
import {
	aliasesOf, byId, cacheLink, definitions, element, fill, ownerLabel, segment, swatch, userText,
} from "./dom.js";
import { bytes, count, duration, percent, plural, rate } from "./format.js";

const NEARLY_FULL = 0.9;
const SOON_SECONDS = 3600;
const GROWERS_SHOWN = 3;
const WARNINGS_OF_A_KIND = 2;

function gaugeOf(heap) {
	const named = heap.coloured.reduce((sum, owner) => sum + owner.bytes, 0);
	return [
		...heap.coloured.map(owner => [owner.colour, owner.bytes]),
		["others", heap.active_bytes - named - heap.kept - heap.map_bytes],
		["kept", heap.kept],
		["maps", heap.map_bytes],
		["unowned", heap.slab_bytes - heap.active_bytes],
	].map(([colour, size]) => segment(colour, size / heap.total_bytes));
}

function outlookOf({ trend, free_bytes }) {
	const { measuring, growth, full_in_seconds: seconds, grower_count } = trend;
	const free = `with ${bytes(free_bytes)} free`;
	if (measuring)
		return ["quiet", "Measuring growth…"];
	if (growth === 0)
		return ["", `Steady${grower_count ? " as a whole" : ""}, ${free}.`];
	if (growth < 0)
		return ["", `Shrinking by ${bytes(-growth)}/s, ${free}.`];
	if (!seconds)
		return ["", `Growing by ${bytes(growth)}/s, ${free}.`];
	return [seconds < SOON_SECONDS ? "warn" : "",
		`Growing by ${bytes(growth)}/s: full in about ${duration(seconds)}.`];
}

// `subject` is a grower, or has the form of one.
function describeSubject(heap, heading, subject, place) {
	const colour = subject.kind !== "reader" && heap.colourOf(subject.key);
	return element("li", {},
		heading, colour && swatch(colour), ownerLabel(subject), element("br"),
		subject.kind === "reader" && "pins ",
		`${bytes(subject.bytes)}, ${percent(subject.bytes, heap.total_bytes)} of the heap`,
		subject.seconds > 0 && ["; ", element("strong", {}, rate(subject.growth)),
			` for ${duration(subject.seconds)}`],
		subject.cache && [`, ${place} `, cacheLink(subject.cache),
			aliasesOf(heap.cacheNamed(subject.cache))]);
}

function describeSuspects(heap) {
	const more = heap.trend.grower_count - GROWERS_SHOWN;
	if (!heap.growers.length)
		return heap.suspect && describeSubject(heap, "Holding most: ", heap.suspect, "chiefly in");
	return [
		heap.growers.slice(0, GROWERS_SHOWN).map((grower, at) =>
			describeSubject(heap, at ? "Also growing: " : "Growing fastest: ", grower, "in")),
		more > 0 && element("li", {}, `And ${count(more)} more.`),
	];
}

// What is queued, broadcast, or freed and still held is in no owner's row.
function describeKept({ kept, channels, owners, most: { reader, channel } }) {
	const filled = channels.filter(({ memory }) => memory);
	const readers = owners.filter(({ pinned_bytes }) => pinned_bytes);
	const isShared = filled.reduce((sum, { memory }) => sum + memory, 0) > kept;
	const among = (items, noun) => items.length > 1 && `, the most of ${plural(items.length, noun)}`;
	return kept > 0 && [
		`${bytes(kept)} is queued or held, and has no owner.`,
		reader && [" ", ownerLabel(reader), ` pins ${bytes(reader.bytes)}`,
			among(readers, "reader"), "."],
		channel && [" Channel ", element("strong", {}, userText(channel.name)),
			` has ${bytes(channel.bytes)}`, among(filled, "channel"), "."],
		isShared && " A broadcast object is in several channels, but in the heap only once.",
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

	fill(byId("culprit"), describeSuspects(heap));
	byId("culprit").className = heap.growers.length && tone ? "growing" : "";
	fill(byId("kept"), describeKept(heap));

	fill(byId("warnings"), warningsOf(heap).map(warning => element("li", {}, warning)));
	fill(byId("totals"), definitions([
		["Owned", bytes(heap.active_bytes)],
		["Of it persistent", bytes(heap.persistent_bytes)],
		heap.maps.length > 0 && ["In maps", bytes(heap.map_bytes)],
		(heap.channels.length > 0 || heap.kept > 0) && ["Queued or held", bytes(heap.kept)],
		["On CPU lists", bytes(heap.cpu_bytes)],
		["Clients", count(heap.clients.length)],
		["Backed", bytes(heap.backed_bytes)],
		["In huge pages", bytes(heap.huge_bytes)],
		["Metadata", bytes(heap.metadata_bytes)],
		["Can be raised to", bytes(heap.max_bytes)],
	].filter(pair => pair)));
}
