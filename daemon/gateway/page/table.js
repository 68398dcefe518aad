// A table that sorts, filters and pages. Only one page of rows is ever in the document.
import { element, fill, setEnabled, styled } from "./dom.js";
import { count } from "./format.js";

const collator = new Intl.Collator("en", { numeric: true });

// A column has a `title`, a `value` to sort by and a `cell` to show; it may have a `hint`, and be
// `text` (not a number), `minor` (left out of a narrow window) or `wide` (left out of a phone's). An
// item has a unique `key`. If it is `unlisted`, only the filter finds it.
export class Table {
	#options;
	#items = [];
	#chosenKey;
	#rows = new Map();
	#first = 0;
	#sorted;
	#descending;
	#filter;
	#head = element("tr");
	#body = element("tbody");
	#range = element("span");
	#previous = element("button", { ariaLabel: "Previous rows" }, "‹");
	#next = element("button", { ariaLabel: "Next rows" }, "›");

	// `options` has the `columns`, the title to `sortBy`, the `pageSize`, what to say if `empty`,
	// and, if the section has a search field, the `searchText` of an item.
	constructor(section, options) {
		this.#options = options;
		this.#filter = section.querySelector("input[type=search]");
		this.#filter?.addEventListener("input", () => this.rewind());
		this.#head.append(...options.columns.map(column =>
			element("th", { scope: "col", className: classOf(column) },
				element("button", { title: column.hint ?? "", onclick: () => this.#sort(column) },
					column.title))));
		this.#previous.onclick = () => this.#turn(-1);
		this.#next.onclick = () => this.#turn(1);
		section.append(
			element("div", { className: "scroller" },
				element("table", {}, element("thead", {}, this.#head), this.#body)),
			styled("pager", this.#range, this.#previous, this.#next));
		this.#sort(options.columns.find(column => column.title === options.sortBy));
	}

	show(items, chosenKey) {
		this.#items = items;
		this.#chosenKey = chosenKey;
		this.#render();
	}

	// Puts `note` into the headings of the columns that `applies` to, and takes it out of the others.
	annotate(note, applies) {
		this.#options.columns.forEach((column, at) => fill(this.#head.children[at].firstChild,
			column.title, applies(column) && element("small", {}, ` ${note}`)));
	}

	// Hides the columns that `applies` to, from the next show() on.
	omit(applies) {
		this.#options.columns.forEach((column, at) => {
			this.#head.children[at].hidden = Boolean(applies(column));
		});
	}

	rewind() {
		this.#first = 0;
		this.#render();
	}

	#turn(pages) {
		this.#first += pages * this.#options.pageSize;
		this.#render();
	}

	#sort(column) {
		this.#descending = column === this.#sorted ? !this.#descending : !column.text;
		this.#sorted = column;
		this.#options.columns.forEach((each, at) => {
			this.#head.children[at].ariaSort =
				each !== column ? null : this.#descending ? "descending" : "ascending";
		});
		this.rewind();
	}

	#matching() {
		const wanted = this.#filter?.value.trim().toLowerCase();
		const { value, text } = this.#sorted, sign = this.#descending ? -1 : 1;
		const compare = text ? collator.compare : (a, b) => a - b;
		return this.#items
			.filter(item => wanted ? this.#options.searchText(item).toLowerCase().includes(wanted)
					       : !item.unlisted)
			.sort((a, b) => sign * compare(value(a) ?? 0, value(b) ?? 0));
	}

	#render() {
		const { pageSize, empty } = this.#options, items = this.#matching();
		const lastPage = Math.max(0, Math.ceil(items.length / pageSize) - 1);
		const first = this.#first = Math.max(0, Math.min(this.#first, lastPage * pageSize));
		const page = items.slice(first, first + pageSize);
		this.#place(new Map(page.map(item => [item.key, this.#rowOf(item)])));

		fill(this.#range, page.length
			? `${count(first + 1)}–${count(first + page.length)} of ${count(items.length)}`
			: this.#filter?.value.trim() ? "Nothing matches." : empty);
		this.#range.parentNode.hidden = page.length > 0 && lastPage === 0;
		this.#previous.hidden = this.#next.hidden = lastPage === 0;
		setEnabled(this.#previous, first > 0);
		setEnabled(this.#next, first + pageSize < items.length);
	}

	#rowOf(item) {
		const row = this.#rows.get(item.key) ?? element("tr");
		row.className = item.key === this.#chosenKey ? "chosen" : "";
		fill(row, this.#options.columns.map((column, at) => element("td",
			{ className: classOf(column), hidden: this.#head.children[at].hidden }, column.cell(item))));
		return row;
	}

	// A row stays the same element, so that the focus can follow it to its new place.
	#place(rows) {
		const focused = document.activeElement;
		for (const [key, row] of this.#rows)
			if (!rows.has(key))
				row.remove();
		[...rows.values()].forEach((row, at) => {
			if (this.#body.children[at] !== row)
				this.#body.insertBefore(row, this.#body.children[at] ?? null);
		});
		this.#rows = rows;
		if (focused !== document.activeElement)
			focused.focus({ preventScroll: true });
	}
}

const classOf = ({ text, minor, wide }) =>
	`${text ? "text" : "number"}${minor ? " minor" : wide ? " wide" : ""}`;
