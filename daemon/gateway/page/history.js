// The samples for the chart, which take no more room however long the page is open.

const MINUTE = 60000, HOUR = 60 * MINUTE;
const SAMPLES_PER_SPAN = 300;
// Browsers wake a hidden page only once a minute; a longer silence is the computer's sleep.
const LONGEST_NAP = 2.5 * MINUTE;

export const SPANS = [
	{ label: "5 minutes", length: 5 * MINUTE },
	{ label: "1 hour", length: HOUR },
	{ label: "1 day", length: 24 * HOUR },
	{ label: "7 days", length: 7 * 24 * HOUR },
];

// One row of samples for each span, the longer the sparser. The last of a row is always the newest.
export class History {
	#rows = SPANS.map(() => []);
	#interrupted = false;

	interrupt() {
		this.#interrupted = true;
	}

	add(sample) {
		SPANS.forEach(({ length }, at) => {
			const row = this.#rows[at], step = length / SAMPLES_PER_SPAN;
			while (row.length && row.at(-1).time >= sample.time) // the clock was set back
				row.pop();
			const silence = row.length ? sample.time - row.at(-1).time : 0;
			const afterGap = silence > Math.max(step, this.#interrupted ? 0 : LONGEST_NAP);
			if (!afterGap && row.length > 1 && row.at(-1).time - row.at(-2).time < step)
				row.pop();
			row.push({ ...sample, afterGap });
			while (row[0].time < sample.time - length || row.length > SAMPLES_PER_SPAN + 2)
				row.shift();
		});
		this.#interrupted = false;
	}

	samples(span) {
		return this.#rows[span];
	}
}
