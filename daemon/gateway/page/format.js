// Figures as text.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const grouped = new Intl.NumberFormat("en");

export const count = number => grouped.format(number);

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function bytes(size) {
	let unit = 0;
	for (; size >= 1023.5 && unit < UNITS.length - 1; unit++)
		size /= 1024;
	const digits = unit === 0 || size >= 100 ? 0 : size >= 10 ? 1 : 2;
	return `${Number(size.toFixed(digits))}\u00a0${UNITS[unit]}`;
}

export function rate(bytesPerSecond) {
	const size = Math.abs(bytesPerSecond);
	return size < 0.5 ? "–" : `${bytesPerSecond > 0 ? "+" : "−"}${bytes(size)}/s`;
}

// Rounded down: 100% means that nothing is left.
export const percent = (part, whole) => `${whole ? Math.floor(100 * part / whole) : 0}%`;

export function duration(seconds) {
	for (const [length, unit] of [[86400, "day"], [3600, "hour"], [60, "minute"]])
		if (seconds >= 2 * length)
			return plural(Math.round(seconds / length), unit);
	return plural(Math.max(1, Math.round(seconds)), "second");
}

export const clock = (time, parts = { second: "2-digit" }) => new Date(time).toLocaleString(
	"en", { hourCycle: "h23", hour: "2-digit", minute: "2-digit", ...parts });

export const dayAndClock = time => clock(time, { weekday: "short", second: "2-digit" });
