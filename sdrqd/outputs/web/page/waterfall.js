// Each sub-band's level above its noise floor, on the same time axis as the evidence.

import { byId, label, setText } from "./dom.js";
import { MARGIN, timeScale, timeTicks } from "./evidence.js";
import { clamp, frequencyUnit, ticks } from "./format.js";

const TOP = 5;
const BOTTOM = 20;
const RANGES_DB = [2, 5, 10, 15, 20, 30, 40, 60];
// Brightness rises all the way, so the scale reads without colour vision.
const STOPS = [[13, 22, 44], [27, 70, 138], [26, 143, 168], [110, 208, 140], [253, 240, 130]];

function colour(share) {
  const place = clamp(share, 0, 1) * (STOPS.length - 1);
  const index = Math.min(Math.floor(place), STOPS.length - 2);
  return [...STOPS[index].map((part, k) => part + (STOPS[index + 1][k] - part) * (place - index)), 255];
}

export function drawScale(canvas) {
  const pixels = Array.from({ length: canvas.width }, (_, x) => colour(x / (canvas.width - 1)));
  canvas.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels.flat()), canvas.width), 0, 0);
}

// `row` 0 is the highest of all sensors; the others are single sensors.
export function drawWaterfall(view, row, stepsPerDb) {
  const [canvas, axes] = [byId("waterfall"), byId("waterfall-axes")];
  const { width, height } = axes.getBoundingClientRect();
  const box = { left: MARGIN.left, top: TOP, width: width - MARGIN.left - MARGIN.right, height: height - TOP - BOTTOM };
  for (const [side, pixels] of Object.entries(box)) canvas.style[side] = `${pixels}px`;
  const { bands } = view.layout;
  const columns = Math.max(Math.round(box.width), 1);
  const cells = highestPerPixel(view, row, columns);
  const peak = (cells.reduce((a, b) => Math.max(a, b)) - 1) / stepsPerDb;
  const range = RANGES_DB.find((db) => db >= peak) ?? RANGES_DB.at(-1);
  const palette = Array.from({ length: 256 }, (_, step) => colour((step - 1) / stepsPerDb / range));
  const image = new ImageData(columns, bands);
  cells.forEach((step, index) => step && image.data.set(palette[step], 4 * index));
  [canvas.width, canvas.height] = [columns, bands];
  canvas.getContext("2d").putImageData(image, 0, 0);

  const x = timeScale(view, width);
  const [unit, bandTicks] = bandAxis(view.layout);
  axes.replaceChildren(
    ...bandTicks.map(([share, text]) => label(MARGIN.left - 6, TOP + (1 - share) * box.height + 4, "end", text)),
    ...timeTicks(view, width).map(([time, text]) =>
      label(x(time), height - 4, x(time) > width - 30 ? "end" : "middle", `${text} s`),
    ),
  );
  setText(byId("band-unit"), unit);
  setText(byId("scale-top"), `${range} dB`);
}

// Where several samples share a pixel the highest wins, so a short burst never vanishes.
function highestPerPixel({ samples, start, stop, layout: { bands } }, row, columns) {
  const cells = new Uint8Array(columns * bands);
  const column = (time) => clamp(Math.floor(((time - start) / (stop - start)) * columns), 0, columns - 1);
  for (const sample of samples) {
    const last = column(sample.time);
    for (let x = Math.min(column(sample.from) + 1, last); x <= last; x++) {
      for (let band = 0; band < bands; band++) {
        const cell = (bands - 1 - band) * columns + x;
        cells[cell] = Math.max(cells[cell], sample.bands[row * bands + band]);
      }
    }
  }
  return cells;
}

// The axis's unit, and its ticks as [share of the height, text].
function bandAxis({ bands, rate, centre }) {
  if (bands === 1) return ["whole band", []];
  if (!rate) return ["band number", [[0.5 / bands, "1"], [1 - 0.5 / bands, String(bands)]]];
  const [scale, unit] = frequencyUnit(centre || rate);
  // The lowest band is centred on the spectrum's edge.
  const [low, span] = [((centre ?? 0) - rate / 2 - rate / bands / 2) / scale, rate / scale];
  const marks = ticks(low, low + span, 7).map(([value, text]) => [(value - low) / span, text]);
  return [centre ? unit : `${unit} from the centre`, marks];
}
