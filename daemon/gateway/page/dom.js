// Builds elements. A string only ever becomes a text node, so no user's text is read as markup.

export const byId = id => document.getElementById(id);

// `children` are nodes, strings and arrays of them; false and null are left out.
export function element(tag, properties = {}, ...children) {
	const node = Object.assign(document.createElement(tag), properties);
	node.append(...present(children));
	return node;
}

const present = children => children.flat(Infinity).filter(child => child);

// Leaves what has not changed alone, with its focus and selection. Handlers are not compared, so
// the children must have none.
export function fill(parent, ...children) {
	const wanted = element("div", {}, children);
	wanted.normalize();
	const nodes = [...wanted.childNodes];
	nodes.forEach((node, at) => {
		const old = parent.childNodes[at];
		if (!old)
			parent.append(node);
		else if (old.cloneNode().isEqualNode(node.cloneNode()))
			old.nodeType === Node.TEXT_NODE || fill(old, [...node.childNodes]);
		else
			old.replaceWith(node);
	});
	while (parent.childNodes.length > nodes.length)
		parent.lastChild.remove();
}

export const styled = (className, ...children) => element("span", { className }, children);

// Isolated, so that right-to-left text in a name cannot reorder the figures around it.
export const userText = text => element("bdi", {}, text);

export const cacheAddress = name => `#${new URLSearchParams({ cache: name })}`;

export const cacheLink = name => element("a", { href: cacheAddress(name), title: name }, userText(name));

const ALIASES_SHOWN = 3;

// The names of the merged caches that share a cache's slabs. `cache` may be undefined.
export function aliasesOf(cache) {
	const names = cache?.alias_names ?? [], more = names.length - ALIASES_SHOWN;
	return names.length > 0 && styled("quiet", " (",
		names.slice(0, ALIASES_SHOWN).map((name, at) => [at > 0 && ", ", userText(name)]),
		more > 0 && ` and ${more} more`, ")");
}

function painted(className, colour) {
	const node = styled(className);
	node.style.background = `var(--${colour})`;
	return node;
}

export const swatch = colour => painted("swatch", colour);

export function segment(colour, fraction) {
	const node = painted("segment", colour);
	node.style.width = `${(100 * Math.min(1, Math.max(0, fraction || 0))).toFixed(2)}%`;
	return node;
}

export const gauge = (colour, fraction) => styled("gauge", segment(colour, fraction));

export const ownerLabel = owner =>
	[element("strong", {}, userText(owner.name)), " ", styled("quiet", owner.detail)];

export const legendItem = (colour, label, figure) =>
	element("li", {}, swatch(colour), label, " ", styled("quiet", figure));

export const definitions = pairs => pairs.map(([term, value]) =>
	element("div", {}, element("dt", {}, term), element("dd", {}, value)));

// Unlike a disabled button, this one keeps the keyboard's focus.
export const setEnabled = (button, enabled) => button.setAttribute("aria-disabled", !enabled);

// Clears a canvas, which is then drawn on in CSS pixels, sharply at any zoom.
export function prepareCanvas(canvas) {
	const { clientWidth: width, clientHeight: height } = canvas;
	canvas.width = Math.round(width * devicePixelRatio);
	canvas.height = Math.round(height * devicePixelRatio);
	const context = canvas.getContext("2d");
	context.scale(devicePixelRatio, devicePixelRatio);
	const style = getComputedStyle(canvas);
	return { context, width, height, paint: colour => style.getPropertyValue(`--${colour}`) };
}
