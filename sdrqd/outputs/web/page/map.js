// The sensors, how loudly each hears, and where the latest emitter is thought to be.

import { byId, label, line, setText, svg } from "./dom.js";
import { clamp, fixed, ticks } from "./format.js";
import { aboveFloor, toneOf } from "./sensors.js";

const LEFT = 48;
const BOTTOM = 18;
const PADDING = 34;
const MAX_NAMED = 16;

// `sensors` are those that have a place.
export function drawMap(chart, view, sensors) {
  const { width, height } = chart.getBoundingClientRect();
  const alarm = view.alarms.at(-1);
  const place = alarm?.clear?.location ?? alarm?.location;
  const truth = view.truths.findLast(({ time }) => !alarm || alarm.clear === undefined || time <= alarm.time);
  byId("key-truth").hidden = !truth;
  setText(byId("map-note"), note(alarm, place));
  const points = sensors.map(({ position }) => position);
  if (place) {
    const size = Math.max(extent(points, 0)[1], extent(points, 1)[1]);
    const reach = Math.min(place.radius_90, 2 * size); // so that a vast radius does not shrink the site to a dot
    points.push([place.x - reach, place.y - reach], [place.x + reach, place.y + reach]);
  }
  if (truth) points.push([truth.x, truth.y]);
  const frame = fit(points, width, height);
  chart.replaceChildren(
    ...grid(frame, width, height),
    ...sensors.flatMap((sensor) => sensorMarks(sensor, frame)),
    ...(sensors.length <= MAX_NAMED ? names(sensors, frame, width) : []),
    ...(place ? [estimate(place, frame, alarm.clear !== undefined)] : []),
    ...(truth ? [svg("path", { class: "truth", d: `M${frame.x(truth.x)} ${frame.y(truth.y) - 6}l6 6l-6 6l-6 -6z` })] : []),
  );
}

// [middle, length]
function extent(points, axis) {
  const values = points.map((point) => point[axis]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return [(low + high) / 2, high - low];
}

// One scale on both axes, so that a radius is a circle.
function fit(points, width, height) {
  const [[east, across], [north, down]] = [extent(points, 0), extent(points, 1)];
  const room = [width - LEFT, height - BOTTOM];
  const fitted = Math.min(Math.max(room[0] - 2 * PADDING, 1) / across, Math.max(room[1] - 2 * PADDING, 1) / down);
  const scale = Number.isFinite(fitted) ? fitted : room[0] / 10;
  return {
    scale,
    x: (metres) => LEFT + room[0] / 2 + (metres - east) * scale,
    y: (metres) => room[1] / 2 - (metres - north) * scale,
    around: (axis) => [-1, 1].map((side) => [east, north][axis] + (side * (room[axis] - 20)) / 2 / scale),
    cells: (axis) => (room[axis] - 20) / 52,
  };
}

function grid(frame, width, height) {
  const [columns, rows] = [0, 1].map((axis) => ticks(...frame.around(axis), frame.cells(axis)));
  return [
    ...columns.flatMap(([metres, text]) => [
      line(frame.x(metres), 0, frame.x(metres), height - BOTTOM, "grid"),
      label(frame.x(metres), height - 4, "middle", text),
    ]),
    ...rows.flatMap(([metres, text]) => [
      line(LEFT, frame.y(metres), width, frame.y(metres), "grid"),
      label(LEFT - 6, frame.y(metres) + 4, "end", text),
    ]),
  ];
}

function estimate(place, frame, over) {
  const [x, y] = [frame.x(place.x), frame.y(place.y)];
  return svg(
    "g",
    { class: over ? "location over" : "location" },
    svg("circle", { class: "radius", cx: x, cy: y, r: Math.min(place.radius_90 * frame.scale, 5000) }),
    svg("path", { class: "estimate", d: `M${x - 7} ${y}h14M${x} ${y - 7}v14` }),
  );
}

function sensorMarks(sensor, frame) {
  const at = { cx: frame.x(sensor.position[0]), cy: frame.y(sensor.position[1]) };
  const loudness = clamp(aboveFloor(sensor) ?? 0, 0, 30);
  return [
    svg("circle", { ...at, class: "heard", r: loudness < 0.2 ? 0 : 6 + 4.5 * Math.sqrt(loudness) }),
    svg("circle", { ...at, class: "sensor", "data-tone": toneOf(sensor), r: 6 }, svg("title", {}, sensor.name)),
  ];
}

// Sensors that share a place, like one radio's channels, have their names stacked.
function names(sensors, frame, width) {
  const taken = [];
  return sensors.map(({ name, position }) => {
    const letters = [...name];
    const text = letters.length > 18 ? `${letters.slice(0, 17).join("")}…` : name;
    const half = 3.3 * Math.min(letters.length, 18);
    const x = clamp(frame.x(position[0]), LEFT + half, width - half);
    let y = frame.y(position[1]) + 20;
    while (taken.some((other) => Math.abs(other.y - y) < 12 && Math.abs(other.x - x) < other.half + half)) y += 12;
    taken.push({ x, y, half });
    return label(x, y, "middle", text, "name halo");
  });
}

function note(alarm, place) {
  if (!alarm) return "No emitter so far.";
  if (!place) return `Alarm #${alarm.event} has no location.`;
  const decimals = place.radius_90 >= 20 ? 0 : 1;
  const point =
    place.latitude === undefined
      ? `(${fixed(place.x, decimals)}, ${fixed(place.y, decimals)}) m`
      : `${fixed(place.latitude, decimals + 5)}, ${fixed(place.longitude, decimals + 5)}`;
  return `Alarm #${alarm.event}${alarm.clear ? " (over)" : ""}: within ${fixed(place.radius_90, decimals)} m of ${point}`;
}
