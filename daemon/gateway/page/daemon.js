// Asks the daemon. Every address is relative, so the page works under any prefix of a proxy.

const TIMEOUT_MS = 10000;

async function report(path, parameters = {}) {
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
		throw new Error(`status ${response.status}: ${text.trim().slice(0, 200)}`);
	return JSON.parse(text);
}

export const fetchStatistics = () => report("statistics");

export const fetchMap = (cache, cursor, limit) =>
	report(`slab/${encodeURIComponent(cache)}/map`, { cursor, limit });
