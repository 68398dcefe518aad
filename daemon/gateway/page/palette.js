// Gives owners colours, which are names of variables in page.css. An owner keeps its colour until
// a more important one needs it.

export class Palette {
	#unused;
	#colours = new Map(); // the one that was wanted longest ago first

	constructor(first, count) {
		this.#unused = Array.from({ length: count }, (_, at) => `owner-${first + at}`);
	}

	// `keys` has the most important first.
	assign(keys) {
		const size = this.#unused.length + this.#colours.size;
		const wanted = [...new Set(keys)].slice(0, size);
		for (const key of wanted.filter(key => this.#colours.has(key)))
			this.#colours.set(key, this.#take(key));
		for (const key of wanted.filter(key => !this.#colours.has(key)))
			this.#colours.set(key,
				this.#unused.shift() ?? this.#take(this.#colours.keys().next().value));
	}

	#take(key) {
		const colour = this.#colours.get(key);
		this.#colours.delete(key);
		return colour;
	}

	colourOf(key) {
		return this.#colours.get(key);
	}
}
