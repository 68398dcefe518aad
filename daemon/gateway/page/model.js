// Turns the daemon's statistics into what the views show: one list of owners with their colours, and
// whom to look at first. An owner is a client, or a program for its persistent objects. Growth is
// the daemon's finding (daemon/report/trend.h), so slubctl top shows the same.
import { History } from "./history.js";
import { Palette } from "./palette.js";

export const OWNER_COLOURS = 8;
const COLOURS_FOR_GROWTH = 3;

export const clientIdentity = (owner, pid, command) => ({
	key: `client ${owner} ${pid}`,
	name: command || "(unnamed)",
	detail: pid ? `PID\u00a0${pid}` : `owner\u00a0${owner}`,
});

export const programIdentity = (tag, command) => ({
	key: `program ${tag}`,
	name: command || (tag ? "(unnamed)" : "(other programs)"),
	detail: "persistent",
});

// `kind` is "channel" or "map".
const namedIdentity = (kind, name) => ({ key: `${kind} ${name}`, name, detail: kind });

function growerIdentity({ kind, id, pid, name }) {
	if (kind === "channel" || kind === "map")
		return namedIdentity(kind, name);
	if (kind === "clients")
		return { ...programIdentity(id, name), key: `clients ${id}`, detail: "ever more clients" };
	return kind === "persistent" ? programIdentity(id, name) : clientIdentity(id, pid, name);
}

// An owner's bytes in each cache, both those that it owns and those that it pins.
function holdingsOf(owned, pinned) {
	if (!pinned.length)
		return owned;
	const holdings = new Map(owned.map(holding => [holding.cache, holding]));
	for (const { cache, bytes, growth } of pinned) {
		const own = holdings.get(cache) ?? { cache, objects: 0, bytes: 0, growth: 0 };
		holdings.set(cache, { ...own, pinned_bytes: bytes, growth: own.growth + growth });
	}
	return [...holdings.values()].sort((a, b) => weightOf(b) - weightOf(a));
}

export const weightOf = ({ bytes, pinned_bytes = 0 }) => bytes + pinned_bytes;

function ownersOf({ clients, programs }) {
	const persistentBytes = new Map(programs.map(program => [program.program, program.bytes]));
	return [
		...clients.map(client => ({
			...client,
			...clientIdentity(client.owner, client.pid, client.command),
			caches: holdingsOf(client.caches, client.pinned),
			growth: client.growth + client.pinned_growth,
			charged: client.bytes + (persistentBytes.get(client.program) ?? 0),
		})),
		...programs.filter(program => program.objects).map(program => ({
			...program,
			...programIdentity(program.program, program.command),
			persistent: true,
		})),
	].sort((a, b) => b.bytes - a.bytes);
}

const largest = (items, sizeOf) =>
	items.reduce((a, b) => sizeOf(b) > (a ? sizeOf(a) : 0) ? b : a, null);

// The owner, reader, channel and map with the most bytes, in the form of growers. Each may be null.
function largestOf(owners, { channels, maps }) {
	const owner = largest(owners, ({ bytes }) => bytes);
	const reader = largest(owners, ({ pinned_bytes }) => pinned_bytes);
	const channel = largest(channels, ({ memory }) => memory);
	const map = largest(maps, ({ bytes }) => bytes);
	return {
		owner: owner && { ...owner, cache: largest(owner.caches, ({ bytes }) => bytes)?.cache },
		reader: reader &&
			{ ...reader, kind: "reader", bytes: reader.pinned_bytes, cache: reader.pinned[0]?.cache },
		channel: channel && { ...namedIdentity("channel", channel.name), bytes: channel.memory },
		map: map && { ...namedIdentity("map", map.name), bytes: map.bytes },
	};
}

export class Model {
	history = new History();
	#heapId;
	#palette = new Palette(0, OWNER_COLOURS);

	update(statistics) {
		if (statistics.heap_id !== this.#heapId)
			this.history.interrupt();
		this.#heapId = statistics.heap_id;

		const owners = ownersOf(statistics);
		const growers = statistics.trend.growers
			.map(grower => ({ ...grower, ...growerIdentity(grower) }));
		const coloured = this.#colour(owners, growers);
		for (const owner of owners)
			owner.share = owner.bytes / owners[0].bytes;
		const most = largestOf(owners, statistics);

		const { total_bytes, slab_bytes, active_bytes, map_bytes } = statistics;
		const kept = statistics.queued_bytes + statistics.lent_bytes; // by channels and readers
		this.history.add({
			time: Date.now(), total_bytes, slab_bytes, active_bytes, map_bytes, kept,
			owners: coloured.map(({ key, name, detail, bytes }) => ({ key, name, detail, bytes })),
		});
		const caches = statistics.caches.map(cache => ({
			...cache,
			key: cache.name,
			used: cache.slab_bytes ? Math.min(1, cache.active_bytes / cache.slab_bytes) : 0,
		}));
		return {
			...statistics, owners, coloured, growers, most, caches, kept,
			suspect: growers[0] ?? largest(Object.values(most), each => each?.bytes),
			// An owner that has gone keeps its colour until another needs it.
			colourOf: key => this.#palette.colourOf(key),
			cacheNamed: name => caches.find(cache => cache.name === name) ??
				caches.find(cache => cache.alias_names.includes(name)),
			// Inboxes and destroyed channels may share a name.
			channels: statistics.channels.map(channel => ({
				...channel,
				key: `${channel.id} ${channel.name}`,
				fullness: channel.depth / channel.capacity,
			})),
			maps: statistics.maps.map(map => ({ ...map, key: map.name })),
		};
	}

	// Returns the owners that have a colour of their own, in an order that seldom changes.
	#colour(owners, growers) {
		const growing = growers.filter(({ kind }) => kind === "client" || kind === "persistent");
		const large = owners.slice(0, OWNER_COLOURS).filter(owner => owner.bytes);
		this.#palette.assign([...growing.slice(0, COLOURS_FOR_GROWTH), ...large].map(({ key }) => key));
		for (const owner of owners)
			owner.colour = this.#palette.colourOf(owner.key) ?? "others";
		return owners.filter(owner => owner.colour !== "others")
			.sort((a, b) => a.colour.localeCompare(b.colour));
	}
}
