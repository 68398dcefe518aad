// Asks the daemon. Every address is relative, so the page works under any prefix of a proxy.

const TIMEOUT_MS = 10000;

// slubd gives its reason in one line of plain text. Anything else is a proxy's page.
function refusalOf({ status, statusText, headers }, text) {
	const isReason = headers.get("Content-Type")?.startsWith("text/plain") &&
		/^[^<\n].{0,300}$/.test(text.trim());
	const reason = isReason ? text.trim() : statusText;
	return new Error(`status ${status}${reason && `: ${reason}`}`);
}

function parse(text) {
	try {
		return JSON.parse(text);
	} catch {
		return null;
	}
}

// `member` is one that the answer must have.
async function report(path, member, parameters = {}) {
	const query = new URLSearchParams({ format: "json", ...parameters });
	let response, text;
	try {
		response = await fetch(`${path}?${query}`,
			{ cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
		text = await response.text();
	} catch (error) {
		throw new Error(error instanceof TypeError ? "no connection"
							   : `no answer in ${TIMEOUT_MS / 1000} s`);
	}
	if (!response.ok)
		throw refusalOf(response, text);
	const answer = parse(text);
	if (!answer?.[member])
		throw new Error("something else answers in its place");
	return answer;
}

export const fetchStatistics = () => report("statistics", "trend");

export const fetchMap = (cache, cursor, limit) =>
	report(`slab/${encodeURIComponent(cache)}/map`, "slabs", { cursor, limit });
