// The evidence against the threshold over time, with a marker for each alarm.

import { label, line, svg } from "./dom.js";
import { clamp, fixed, ticks } from "./format.js";

export const MARGIN = { left: 50, right: 8 };
const TOP = 24;
const BOTTOM = 8;
const LEVELS = [0, 10, -10, 100, -20, -50];
const CEILING = 100;

// Finest near the threshold. A strong emitter's evidence is in the thousands, which would flatten the rest.
const squash = (evidence) => Math.asinh(Math.min(evidence, CEILING) / 10);

export function timeScale({ start, stop }, width) {
  return (time) => MARGIN.left + clamp((time - start) / (stop - start), 0, 1) * (width - MARGIN.left - MARGIN.right);
}

export const timeTicks = ({ start, stop }, width) => ticks(start, stop, clamp(width / 80, 4, 8));

export function drawEvidence(chart, view) {
  const { width, height } = chart.getBoundingClientRect();
  const { threshold } = view.cluster;
  const values = view.samples.map(({ evidence }) => evidence ?? 0);
  const low = squash(Math.min(-25, ...values)) - 0.1;
  const high = squash(CEILING);
  const floor = height - BOTTOM;
  const x = timeScale(view, width);
  const y = (evidence) => floor - ((squash(evidence) - low) / (high - low)) * (floor - TOP);
  const right = width - MARGIN.right;
  chart.replaceChildren(
    ...timeTicks(view, width).map(([time]) => line(x(time), TOP, x(time), floor, "grid")),
    ...levelLines(y, right, floor, threshold),
    ...alarmMarks(view, x, floor),
    ...view.truths.filter(({ time }) => time >= view.start).map(({ time }) => truthMark(x(time), floor)),
    line(MARGIN.left, y(threshold), right, y(threshold), "threshold"),
    svg("path", { class: "trace", d: tracePath(view.samples, x, y) }),
    label(MARGIN.left + 3, y(threshold) - 5, "start", "threshold", "alarm-label halo"),
    label(MARGIN.left - 6, y(threshold) + 4, "end", fixed(threshold, 1), "alarm-label"),
  );
}

function levelLines(y, right, floor, threshold) {
  const drawn = [];
  for (const level of LEVELS) {
    const clear = [threshold, ...drawn].every((other) => Math.abs(y(other) - y(level)) >= 13);
    if (clear && y(level) >= TOP && y(level) <= floor) drawn.push(level);
  }
  return drawn.flatMap((level) => [
    line(MARGIN.left, y(level), right, y(level), "grid"),
    label(MARGIN.left - 6, y(level) + 4, "end", (level === CEILING ? "≥ " : "") + fixed(level, 0)),
  ]);
}

function tracePath(samples, x, y) {
  return samples
    .map(({ time, evidence }, index) => {
      if (evidence === null) return "";
      const point = `${x(time).toFixed(1)} ${y(evidence).toFixed(1)}`;
      return (samples[index - 1]?.evidence ?? null) === null ? `M${point}h0` : `L${point}`;
    })
    .join("");
}

function alarmMarks(view, x, floor) {
  const marks = [];
  let labelled = -Infinity;
  for (const alarm of view.alarms) {
    const [at, end] = [x(alarm.time), alarm.clear?.end ?? view.now];
    if (Math.max(end, alarm.time) < view.start) continue;
    marks.push(svg("rect", { class: "span", x: at, y: TOP, width: Math.max(x(end) - at, 1.5), height: floor - TOP }));
    if (alarm.time < view.start) continue;
    const title = svg("title", {}, alarm.text);
    marks.push(svg("path", { class: "alarm-marker", "data-event": alarm.event, d: `M${at} ${TOP}l-5 -8h10z` }, title));
    if (at - labelled < 34) continue;
    labelled = at;
    marks.push(label(at, TOP - 12, "middle", `#${alarm.event}`, "alarm-label"));
  }
  return marks;
}

const truthMark = (x, y) =>
  svg("path", { class: "truth", d: `M${x} ${y - 4}l4 4l-4 4l-4 -4z` }, svg("title", {}, "A synthetic emitter came on"));
