// Ties the stream, the controls and the drawing together.

import { byId, html, setOptions, setText } from "./dom.js";
import { drawEvidence } from "./evidence.js";
import { duration } from "./format.js";
import { Link } from "./link.js";
import { drawMap } from "./map.js";
import { drawOverview, listEvents } from "./overview.js";
import { Run } from "./run.js";
import { drawSensors } from "./sensors.js";
import { drawScale, drawWaterfall } from "./waterfall.js";

const STALE_SECONDS = 3;

let run = null;
let drawPending = false;
const link = new Link(receive);

function receive(message) {
  if (message.settings) {
    run = new Run(message);
    byId("events").replaceChildren();
  }
  run.update(message);
  listEvents(byId("events"), message.events, run.decimals);
  if (message.settings || message.events.some(({ type }) => type === "start")) {
    byId("banner").replaceChildren(...run.banner.map((text) => html("li", {}, text)));
  }
  showLink();
  if (message.status) drawSoon();
}

function drawSoon() {
  if (drawPending) return;
  drawPending = true;
  requestAnimationFrame(() => {
    drawPending = false;
    if (run?.status) draw();
  });
}

function draw() {
  const { clusters, counters } = run.status;
  setOptions(byId("cluster"), clusters.map(({ name }) => name));
  byId("cluster-choice").hidden = clusters.length < 2;
  const view = run.view(byId("cluster").selectedIndex, Number(byId("window").value));
  const { sensors } = view.cluster;
  setOptions(byId("sensor"), ["All sensors", ...sensors.slice(0, view.layout.rows - 1).map(({ name }) => name)]);
  byId("sensor").hidden = view.layout.rows === 1;
  const placed = sensors.filter(({ position }) => position);
  byId("site").hidden = !placed.length;

  drawOverview(run, view);
  drawEvidence(byId("evidence"), view);
  drawWaterfall(view, byId("sensor").selectedIndex, run.stepsPerDb);
  if (placed.length) drawMap(byId("map"), view, placed);
  const leftOut = drawSensors(byId("sensors"), sensors);
  const notes = [leftOut && `${leftOut} more sensors are not listed`, counters];
  setText(byId("counters"), notes.filter(Boolean).join("; "));
}

// [state, its word, what it means for what is on the page]
function linkState() {
  if (link.refusal) return ["refused", "Refused", link.refusal];
  if (!run) return ["connecting", "Connecting", ""];
  if (run.ended) return ["ended", "Ended", "The run has ended. This page joins the next one at this address by itself."];
  if (!link.open || link.silentFor > STALE_SECONDS) {
    return ["stale", "Stale", `Stale: nothing from sdrqd for ${duration(link.silentFor)}. Reconnecting…`];
  }
  if (run.staleFor) return ["stale", "Stale", `Stale: the detector has reported nothing for ${duration(run.staleFor)}.`];
  return run.status ? ["live", "Live", ""] : ["starting", "Starting", "The detector is starting. A first run takes longer."];
}

function showLink() {
  const [state, word, notice] = linkState();
  const alarm = run?.status?.clusters.some((cluster) => cluster.state === "alarm");
  document.body.dataset.link = state;
  document.title = `${state === "live" && alarm ? "ALARM" : word} · sdrqd`;
  setText(byId("link"), word);
  setText(byId("notice"), notice);
  byId("notice").hidden = !notice;
}

if (location.search) history.replaceState(null, "", location.pathname); // the token is in a cookie by now
drawScale(byId("scale"));
setInterval(showLink, 500);
addEventListener("resize", drawSoon);
addEventListener("change", () => {
  byId("events").classList.toggle("alarms-only", byId("alarms-only").checked);
  drawSoon();
});
