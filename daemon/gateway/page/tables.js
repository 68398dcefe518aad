// The columns of the owners, the channels, the maps, the caches and the nodes.
import {
	aliasesOf, byId, cacheLink, element, fill, gauge, styled, swatch, userText,
} from "./dom.js";
import { bytes, count, percent, plural, rate } from "./format.js";
import { clientIdentity, weightOf } from "./model.js";
import { Table } from "./table.js";

const CACHES_IN_A_ROW = 2, OPENERS_IN_A_ROW = 2, CLAIMERS_IN_A_ROW = 2;

const figure = (title, field, format, more) =>
	({ title, value: item => item[field], cell: item => format(item[field]), ...more });

const growthColumn = {
	title: "Growth",
	hint: "A steady rise or decline. Bursts and load that comes and goes do not count.",
	value: item => item.growth,
	cell: item => styled(item.growth > 0 ? "rate warn" : "rate quiet", rate(item.growth)),
};

const ownerButton = (owner, label) => element("button",
	{ className: "link", value: owner.key, title: `Show the caches of ${owner.name}` }, label);

const pinnedNote = ({ pinned_bytes }) =>
	pinned_bytes > 0 && element("div", {}, `pins ${bytes(pinned_bytes)}`);

// The caches that grow come first, and then the largest.
function holdingsCell(owner) {
	const more = owner.caches.length - CACHES_IN_A_ROW;
	const rise = holding => Math.max(0, holding.growth);
	return [
		[...owner.caches].sort((a, b) => rise(b) - rise(a)).slice(0, CACHES_IN_A_ROW)
			.map((holding, at) => [at > 0 && ", ", cacheLink(holding.cache), " ",
				styled("quiet", bytes(weightOf(holding)))]),
		more > 0 && [", ", ownerButton(owner, `${count(more)} more`)],
	];
}

const quotaCell = owner => !owner.quota ? styled("quiet", "–") : styled(owner.over_quota ? "bad" : "",
	`${percent(owner.charged, owner.quota)} of ${bytes(owner.quota)}`);

const stateOf = owner => !owner.persistent
	? [`${owner.path} path`, owner.holds && plural(owner.holds, "hold"),
		owner.claims && plural(owner.claims, "claim")].filter(part => part).join(", ")
	: owner.clients ? `${count(owner.clients)} running` : "has ended";

const ownerColumns = [
	{
		title: "Command", text: true, value: owner => owner.name,
		cell: owner => styled("named", swatch(owner.colour), ownerButton(owner, userText(owner.name))),
	},
	{
		title: "PID", value: owner => owner.pid,
		hint: "Persistent objects are those that a program has left to the heap",
		cell: owner => owner.pid ? String(owner.pid)
			: styled("quiet", owner.detail),
	},
	{
		title: "Memory", value: weightOf,
		hint: "What it owns, and what it pins: objects without an owner, that its holds keep",
		cell: owner => [bytes(owner.bytes), gauge(owner.colour, owner.share), pinnedNote(owner)],
	},
	growthColumn,
	figure("Objects", "objects", count, { minor: true }),
	{
		title: "Quota", minor: true,
		hint: "On a client's bytes and its program's persistent ones together",
		value: owner => owner.quota ? owner.charged / owner.quota : -1, cell: quotaCell,
	},
	figure("Account", "account", userText, { text: true, minor: true }),
	{
		title: "State", text: true, minor: true, value: stateOf,
		hint: "How a client allocates, or how many clients a program has",
		cell: owner => styled("quiet", stateOf(owner)),
	},
	{
		title: "Caches", text: true, wide: true, cell: holdingsCell,
		value: owner => owner.caches[0]?.cache ?? "",
	},
];

function clientLabel({ owner, pid, command }) {
	const { name, detail } = clientIdentity(owner, pid, command);
	return [userText(name), " ", styled("quiet", detail)];
}

function openersCell({ openers, clients }) {
	const more = clients - OPENERS_IN_A_ROW;
	return [
		clients === 0 && styled("warn", "nobody"),
		openers.slice(0, OPENERS_IN_A_ROW).map((opener, at) => [at > 0 && ", ", clientLabel(opener)]),
		more > 0 && `, ${count(more)} more`,
	];
}

const note = (className, ...parts) => element("div", { className }, parts);

const kindOf = ({ acked, transient, inbox }) =>
	[acked && "acknowledged", inbox ? "inbox" : transient && "transient"]
		.filter(part => part).join(" ");

const channelNameCell = channel => [
	element("bdi", { title: `${channel.name}\nid ${channel.id}` }, channel.name),
	kindOf(channel) && note("quiet wide", kindOf(channel),
		channel.owner && [" of ", clientLabel(channel.owner)]),
];

// Only an acknowledged channel has these figures.
const claimColumn = (title, field, cell, more) => ({
	title, value: channel => channel[field] ?? -1, ofClaims: true, ...more,
	cell: channel => channel.acked ? cell(channel) : styled("quiet", "–"),
});

function claimsCell({ claimed, claimers, claimer_count }) {
	const shown = claimers.slice(0, CLAIMERS_IN_A_ROW), more = claimer_count - shown.length;
	const rest = shown.reduce((left, { claims }) => left - claims, claimed);
	return [
		count(claimed),
		shown.map(claimer => note("minor", `${count(claimer.claims)} by `, clientLabel(claimer))),
		more > 0 && note("minor quiet", `${count(rest)} by ${count(more)} more`),
	];
}

const redeliveriesCell = ({ redeliveries, highest_attempts, most_tried }) => [count(redeliveries),
	highest_attempts > 1 && element("div", { className: "warn", title: `Its ref is ${most_tried}` },
		`one tried ${count(highest_attempts)} times`)];

const nameColumn = figure("Name", "name", name => element("bdi", { title: name }, name), { text: true });

const channelColumns = [
	{ ...nameColumn, cell: channelNameCell },
	{
		title: "Queued", hint: "Objects, with the claimed ones, and the channel's capacity",
		value: channel => channel.fullness,
		cell: channel => [styled(channel.fullness === 1 ? "warn" : "", count(channel.depth)),
			styled("quiet", ` of ${count(channel.capacity)}`),
			gauge(channel.fullness === 1 ? "warn" : "others", channel.fullness)],
	},
	claimColumn("Claimed", "claimed", claimsCell, { hint: "By workers, and not yet acknowledged" }),
	claimColumn("Redelivered", "redeliveries", redeliveriesCell,
		{ hint: "Claims of a message that had come back, since the channel was created", wide: true }),
	figure("Lengths", "bytes", bytes, { hint: "That the objects were sent with", minor: true }),
	figure("Memory", "memory", bytes, { hint: "A broadcast object counts in each channel" }),
	figure("Sent", "sent", count, { hint: "Since the channel was created", minor: true }),
	figure("State", "state", state => styled("quiet", state), { text: true, wide: true }),
	{
		title: "Open in", text: true, minor: true, cell: openersCell,
		value: channel => channel.openers[0]?.command ?? "",
	},
];

// A full map that evicts is at work, and one that refuses needs a look.
function usedCell(map, used, limit, format) {
	const tone = used >= limit && !map.evicts ? "warn" : "";
	return [styled(tone, format(used)), styled("quiet wide", ` of ${format(limit)}`),
		gauge(tone || "maps", used / limit)];
}

const mapColumns = [
	nameColumn,
	{
		title: "Entries", hint: "Keys, and the map's capacity", value: map => map.entries,
		cell: map => usedCell(map, map.entries, map.capacity, count),
	},
	{
		title: "Memory", hint: "What its entries and values take, and the map's limit",
		value: map => map.bytes,
		cell: map => map.max_bytes ? usedCell(map, map.bytes, map.max_bytes, bytes) : bytes(map.bytes),
	},
	{ ...growthColumn, minor: true },
	figure("Hits", "hits", count, { hint: "Since the map was created", minor: true }),
	{
		title: "Hit rate", hint: "Of all lookups since the map was created",
		value: ({ hits, misses }) => hits + misses ? hits / (hits + misses) : -1,
		cell: ({ hits, misses }) => hits + misses ? percent(hits, hits + misses) : styled("quiet", "–"),
	},
	{
		title: "Evictions", hint: "A map without a figure refuses writes when it is full", wide: true,
		value: map => map.evicts ? map.evictions : -1,
		cell: map => map.evicts ? count(map.evictions) : styled("quiet", "–"),
	},
	figure("Expiries", "expiries", count, { minor: true }),
];

// A column that is `whole` cannot be told apart by owner.
const cacheColumns = [
	{
		title: "Name", text: true, value: cache => cache.name,
		cell: cache => [cacheLink(cache.name), aliasesOf(cache)],
	},
	figure("Size", "object_size", bytes, { hint: "Of an object", minor: true }),
	{
		title: "Objects", hint: "That are owned, and the cache's limit", minor: true,
		value: cache => cache.active_objects,
		cell: cache => [count(cache.active_objects),
			cache.limit > 0 && styled("quiet", ` of ${count(cache.limit)}`)],
	},
	{
		title: "Owned", value: cache => cache.active_bytes + (cache.pinned_bytes ?? 0),
		cell: cache => [bytes(cache.active_bytes), pinnedNote(cache)],
	},
	growthColumn,
	figure("Slabs", "slab_bytes", bytes, { wide: true, whole: true }),
	{
		title: "Use", hint: "How much of its slabs is owned", minor: true, whole: true,
		value: cache => cache.used, cell: cache => `${Math.floor(100 * cache.used)}%`,
	},
	{
		title: "Failures", hint: "Allocations refused", wide: true, whole: true,
		value: cache => cache.failures,
		cell: cache => styled(cache.failing ? "bad" : "quiet", count(cache.failures)),
	},
];

const nodeColumns = [
	figure("Node", "node", String, { text: true }),
	{
		title: "Pages", text: true, value: node => node.page_kind,
		cell: node => [`${node.page_kind}, ${bytes(node.page_size)}`,
			node.lacks_hugetlb && element("div", { className: "warn" }, "hugetlb was wanted")],
	},
	figure("Size", "total_bytes", bytes),
	figure("In slabs", "slab_bytes", bytes),
	figure("Owned", "active_bytes", bytes, { minor: true }),
	figure("Free", "free_bytes", bytes, { minor: true }),
	figure("Backed", "backed_bytes", bytes, { hint: "Held from the kernel", wide: true }),
	figure("In huge pages", "huge_bytes", bytes, { wide: true }),
];

// A cache's row with one owner's part of it for the figures that can be told apart.
function narrowTo(owner, caches) {
	const holdings = new Map(owner.caches.map(holding => [holding.cache, holding]));
	return caches.filter(cache => holdings.has(cache.name)).map(cache => {
		const { objects, bytes, pinned_bytes, growth } = holdings.get(cache.name);
		return { ...cache, active_objects: objects, active_bytes: bytes, pinned_bytes, growth, limit: 0 };
	});
}

export class Tables {
	#owners = new Table(byId("owners"), {
		columns: ownerColumns, sortBy: "Memory", pageSize: 10, empty: "No client is connected.",
		searchText: owner => `${owner.name} ${owner.pid ?? ""} ${owner.account}`,
	});
	#channels = new Table(byId("channels"), {
		columns: channelColumns, sortBy: "Queued", pageSize: 10,
		searchText: ({ name, openers, claimers = [] }) =>
			[name, ...[...openers, ...claimers].map(({ command, pid }) => `${command} ${pid}`)]
				.join(" "),
	});
	#maps = new Table(byId("maps"), {
		columns: mapColumns, sortBy: "Memory", pageSize: 10, searchText: map => map.name,
	});
	#caches = new Table(byId("caches"), {
		columns: cacheColumns, sortBy: "Owned", pageSize: 15, empty: "No cache is in use.",
		searchText: cache => [cache.name, ...cache.alias_names].join(" "),
	});
	#nodes = new Table(byId("nodes"), { columns: nodeColumns, sortBy: "Node", pageSize: 16 });
	#ownerKey = null;

	constructor(redraw) {
		const chooseOwner = key => {
			this.#ownerKey = key === this.#ownerKey ? null : key;
			redraw();
			this.#caches.rewind();
		};
		byId("owners").onclick = ({ target }) => {
			const key = target.closest("td button")?.value;
			if (key) {
				chooseOwner(key);
				byId("held-by").scrollIntoView({ block: "nearest" });
			}
		};
		byId("held-by").onclick = () => chooseOwner(null);
		byId("with-unused").onchange = redraw;
	}

	show(heap, cacheName) {
		const owner = heap.owners.find(({ key }) => key === this.#ownerKey);
		byId("held-by").hidden = !owner;
		fill(byId("held-by"), owner && ["The part of ", userText(owner.name), `, ${owner.detail} ✕`]);

		const isUnused = cache => !byId("with-unused").checked && !cache.slab_bytes && !cache.failing;
		const caches = owner ? narrowTo(owner, heap.caches)
			: heap.caches.map(cache => ({ ...cache, unlisted: isUnused(cache) }));
		this.#owners.show(heap.owners, owner?.key);
		byId("channels").hidden = !heap.channels.length;
		const hasClaims = heap.channels.some(({ acked }) => acked);
		this.#channels.omit(column => column.ofClaims && !hasClaims);
		this.#channels.show(heap.channels);
		byId("maps").hidden = !heap.maps.length;
		this.#maps.show(heap.maps);
		this.#caches.annotate("whole cache", column => owner && column.whole);
		this.#caches.show(caches, cacheName);
		this.#nodes.show(heap.nodes.map(node => ({ ...node, key: node.node })));
	}
}
