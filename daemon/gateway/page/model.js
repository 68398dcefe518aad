// Turns the daemon's statistics into what the views show: one list of owners, with colours and
// rates of growth. An owner is a client, or a program for its persistent objects.
import { Growth, History } from "./history.js";
import { Palette } from "./palette.js";

export const OWNER_COLOURS = 8;
const COLOURS_FOR_GROWTH = 3;

export const clientIdentity = (owner, pid, command) => ({
	key: `client ${owner} ${pid}`,
	name: command || "(unnamed)",
	detail: pid ? `PID\u00a0${pid}` : `client\u00a0${owner}`,
});

export const programIdentity = (tag, command) => ({
	key: `program ${tag}`,
	name: command || (tag ? "(unnamed)" : "(other programs)"),
	detail: "persistent",
});

function ownersOf({ clients, programs }) {
	const persistentBytes = new Map(programs.map(program => [program.program, program.bytes]));
	return [
		...clients.map(client => ({
			...client,
			...clientIdentity(client.owner, client.pid, client.command),
			charged: client.bytes + (persistentBytes.get(client.program) ?? 0),
		})),
		...programs.filter(program => program.objects).map(program => ({
			...program,
			...programIdentity(program.program, program.command),
			persistent: true,
		})),
	].sort((a, b) => b.bytes - a.bytes);
}

const cacheKey = cache => `cache ${cache.index} ${cache.serial}`;
const failuresKey = cache => `failures ${cacheKey(cache)}`;
const holdingKey = (owner, holding) => `${owner.key}/${holding.cache}`;

// Only of an owner's largest holdings, to bound what is kept for thousands of them.
const followedHoldings = owner => owner.caches.slice(0, 8);

// What is queued, broadcast, or freed and still held has none of those owners.
const inTransit = statistics => statistics.queued_bytes + statistics.lent_bytes;

function figuresOf(statistics, owners) {
	const figures = new Map([["owned", statistics.active_bytes], ["transit", inTransit(statistics)]]);
	for (const cache of statistics.caches)
		figures.set(cacheKey(cache), cache.active_bytes).set(failuresKey(cache), cache.failures);
	for (const owner of owners) {
		figures.set(owner.key, owner.bytes);
		for (const holding of followedHoldings(owner))
			figures.set(holdingKey(owner, holding), holding.bytes);
	}
	return figures;
}

export class Model {
	history = new History();
	#heapId;
	#growth = new Growth();
	#palette = new Palette(0, OWNER_COLOURS);

	// The next statistics do not continue the last ones.
	interrupt() {
		this.history.interrupt();
		this.#growth.forget();
	}

	update(statistics) {
		if (statistics.heap_id !== this.#heapId)
			this.interrupt();
		this.#heapId = statistics.heap_id;

		const owners = ownersOf(statistics);
		const rateOf = this.#growth.measure(performance.now() - statistics.age_ms,
			figuresOf(statistics, owners));
		for (const owner of owners) {
			owner.share = owner.bytes / owners[0].bytes;
			owner.growth = rateOf(owner.key);
			for (const holding of followedHoldings(owner))
				holding.growth = rateOf(holdingKey(owner, holding));
		}
		const growing = owners.filter(owner => owner.growth >= 1)
			.sort((a, b) => b.growth - a.growth);
		const coloured = this.#colour(owners, growing);

		const { total_bytes, slab_bytes, active_bytes } = statistics;
		this.history.add({
			time: Date.now(), total_bytes, slab_bytes, active_bytes,
			owners: coloured.map(({ key, name, detail, bytes }) => ({ key, name, detail, bytes })),
		});
		return {
			...statistics, owners, growing, coloured,
			ownedGrowth: rateOf("owned"),
			transit: { bytes: inTransit(statistics), growth: rateOf("transit") },
			// Destroyed channels may share a name.
			channels: statistics.channels.map((channel, at) => ({
				...channel,
				key: channel.state === "destroyed" ? at : channel.name,
				fullness: channel.depth / channel.capacity,
			})),
			caches: statistics.caches.map(cache => ({
				...cache,
				key: cache.name,
				used: cache.slab_bytes ? Math.min(1, cache.active_bytes / cache.slab_bytes) : 0,
				growth: rateOf(cacheKey(cache)),
				failing: rateOf(failuresKey(cache)) > 0,
			})),
		};
	}

	// Returns the owners that have a colour of their own, in an order that seldom changes.
	#colour(owners, growing) {
		const largest = owners.slice(0, OWNER_COLOURS).filter(owner => owner.bytes);
		this.#palette.assign(
			[...growing.slice(0, COLOURS_FOR_GROWTH), ...largest].map(owner => owner.key));
		for (const owner of owners)
			owner.colour = this.#palette.colourOf(owner.key) ?? "others";
		return owners.filter(owner => owner.colour !== "others")
			.sort((a, b) => a.colour.localeCompare(b.colour));
	}
}
