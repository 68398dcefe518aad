// Polls the daemon, says whether it answers, and hands the figures to the views.
import { Chart } from "./chart.js";
import { fetchStatistics } from "./daemon.js";
import { byId, cacheAddress, fill } from "./dom.js";
import { dayAndClock, duration } from "./format.js";
import { SlabMap } from "./map.js";
import { Model } from "./model.js";
import { showSummary } from "./summary.js";
import { Tables } from "./tables.js";

const HIDDEN_INTERVAL_MS = 10000;
const LONGEST_REST_MS = 30000;
const REST_FACTOR = 5; // times what an answer took, so that a large heap is asked less often
const OLD_COUNT_MS = 5000;
const NEARLY_AS_FAST = 0.8;

const model = new Model();
const chart = new Chart(model.history);
const tables = new Tables(redraw);
const map = new SlabMap(keepCache);

let heap = null, answeredAt = null, failure = null, timer = null, polling = false;
let suggestedCache = null;

const interval = () => Number(byId("interval").value);

const userChoice = () => new URLSearchParams(location.hash.slice(1)).get("cache");

// Until the user chooses, the map follows the suspect. It does not jump between two that grow about
// equally fast, and a suspect without a cache leaves it where it is.
function chosenCache() {
	const stays = heap.growers.some(({ cache, growth }) =>
		cache === suggestedCache && growth >= NEARLY_AS_FAST * heap.suspect.growth);
	if (!stays)
		suggestedCache = heap.suspect?.cache || suggestedCache;
	return userChoice() ?? suggestedCache;
}

// Turning the map's pages is a choice too.
function keepCache(name) {
	history.replaceState(null, "", cacheAddress(name));
}

function revealMap() {
	byId("cache-title").focus({ preventScroll: true });
	byId("cache").scrollIntoView({ block: "nearest" });
}

function redraw() {
	if (!heap)
		return;
	const main = document.querySelector("main"), isFirst = main.hidden, name = chosenCache();
	main.hidden = false;
	showSummary(heap);
	chart.show(heap);
	tables.show(heap, heap.cacheNamed(name)?.key);
	map.show(heap, name, !interval());
	showState();
	if (isFirst && userChoice())
		revealMap();
}

function showState() {
	const age = heap?.age_ms >= OLD_COUNT_MS && `, counted ${duration(heap.age_ms / 1000)} ago`;
	fill(byId("state"), failure ? "Away" : interval() ? ["Live", age] : "Paused");
	byId("state").className = failure ? "bad" : interval() ? "live" : "";
	byId("away").hidden = !failure;
	if (!failure)
		return;
	document.title = `Away · slubd ${location.host}`;
	fill(byId("away"), `The daemon is away (${failure}).`,
		answeredAt && ` These figures are from ${dayAndClock(answeredAt)}.`,
		interval() > 0 && " The page keeps trying.");
}

async function poll() {
	clearTimeout(timer);
	if (polling || !interval())
		return;
	polling = true;
	const started = performance.now();
	try {
		const statistics = await fetchStatistics();
		if (interval()) {
			heap = model.update(statistics);
			answeredAt = Date.now();
			failure = null;
			redraw();
		}
	} catch (error) {
		failure = error.message;
		model.history.interrupt();
	}
	showState();
	polling = false;
	const rest = failure ? 0 : Math.min(LONGEST_REST_MS, REST_FACTOR * (performance.now() - started));
	timer = setTimeout(poll, Math.max(interval(), rest, document.hidden ? HIDDEN_INTERVAL_MS : 0));
}

byId("interval").onchange = () => {
	if (!interval())
		model.history.interrupt();
	redraw();
	showState();
	poll();
};
document.onvisibilitychange = () => document.hidden || poll();
window.onhashchange = () => {
	redraw();
	revealMap();
};
// A link to the chosen cache does not change the address.
document.onclick = ({ target }) => {
	if (target.closest("main a")?.hash === location.hash)
		revealMap();
};
window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = redraw;

fill(byId("host"), location.host);
poll();
