// Numbers as people read them.

export function seconds(value_s) {
  if (value_s === null || value_s === undefined) return "–";
  const [sign, size_s] = [value_s < 0 ? "−" : "", Math.abs(value_s)];
  if (size_s < 0.0005) return "0 ms";
  if (size_s < 0.9995) return `${sign}${Math.round(size_s * 1000)} ms`;
  if (size_s < 120) return `${sign}${size_s.toFixed(size_s < 10 ? 1 : 0)} s`;
  return size_s < 7200 ? `${sign}${(size_s / 60).toFixed(1)} min` : `${sign}${(size_s / 3600).toFixed(1)} h`;
}

/** Only none is 0% and only all is 100%. A share that would round to either gets a decimal, or else a bound. */
export function percent(share, digits = 0) {
  const figure = (share * 100).toFixed(digits);
  if (share <= 0 || share >= 1 || ![0, 100].includes(Number(figure))) return `${figure}%`;
  if (digits === 0) return percent(share, 1);
  const step = 10 ** -digits;
  return share < 0.5 ? `<${step.toFixed(digits)}%` : `>${(100 - step).toFixed(digits)}%`;
}

export const size = (bytes) => (bytes < 1e9 ? `${Math.round(bytes / 1e6)} MB` : gigabytes(bytes));
export const gigabytes = (bytes) => `${(bytes / 1e9).toFixed(1)} GB`;
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const clock = (unix_s) => new Date(unix_s * 1000).toLocaleTimeString("en-GB");
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const quantile = (numbers, share) => [...numbers].sort((a, b) => a - b)[Math.ceil(share * numbers.length) - 1];
