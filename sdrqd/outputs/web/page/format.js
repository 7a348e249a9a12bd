// Numbers as people read them, and round places for ticks.

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function fixed(value, decimals) {
  if (value === null || value === undefined) return "–";
  const rounded = Number(value.toFixed(decimals));
  return (rounded < 0 ? "−" : "") + Math.abs(rounded).toFixed(decimals);
}

export function frequencyUnit(hertz) {
  const size = Math.abs(hertz);
  return size >= 1e6 ? [1e6, "MHz"] : size >= 1e3 ? [1e3, "kHz"] : [1, "Hz"];
}

export function frequency(hertz) {
  const [scale, unit] = frequencyUnit(hertz);
  return `${Number((hertz / scale).toPrecision(7))} ${unit}`;
}

export function duration(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  if (whole < 120) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  if (whole < 172800) return `${Math.floor(whole / 3600)} h ${Math.floor(whole / 60) % 60} min`;
  return `${Math.floor(whole / 86400)} d ${Math.floor(whole / 3600) % 24} h`;
}

// About `count` round values from `low` to `high`, each as [value, text].
export function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  if (!(rough > 0 && rough < Infinity)) return [];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const decimals = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 9);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step).map(
    (value) => [value, fixed(value, decimals)],
  );
}
