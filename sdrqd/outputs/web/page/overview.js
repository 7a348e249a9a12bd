// The tiles at the top, and the list of events.

import { byId, html, setText } from "./dom.js";
import { duration, fixed, frequency } from "./format.js";

const MAX_LISTED = 300;
// In the order in which one cluster's state stands for the whole site.
const STATES = [
  ["alarm", "Alarm", "alarm", "an emitter is on"],
  ["blind", "Blind", "warning", "it cannot detect anything"],
  ["waiting", "Waiting", "warning", "no node has connected"],
  ["learning", "Learning", "busy", "measuring the noise"],
  ["armed", "Armed", "good", "watching for an emitter"],
];

export function drawOverview(run, view) {
  const { clusters, alarms } = run.status;
  const [state, word, tone, meaning] = STATES.find(([name]) => clusters.some((c) => c.state === name)) ?? STATES[1];
  const concerned = clusters.filter((cluster) => cluster.state === state).map(({ name }) => name);
  byId("state-tile").dataset.tone = tone;
  setTile("state", word, concerned.length < clusters.length ? `in ${concerned.join(", ")}` : meaning);
  setTile("alarms", String(alarms), run.lastAlarm ? `latest ${duration(run.time - run.lastAlarm.time)} ago` : "none so far");

  const sensors = clusters.flatMap((cluster) => cluster.sensors);
  const ready = sensors.filter(({ health }) => health === "ready").length;
  const warned = sensors.filter(({ warnings }) => warnings.length).length;
  const others = [...new Set(sensors.map(({ health }) => health))].filter((health) => health !== "ready");
  const notes = others.map((health) => `${sensors.filter((sensor) => sensor.health === health).length} ${health}`);
  if (warned) notes.push(`${warned} with a warning`);
  setTile("ready", `${ready} of ${sensors.length}`, notes.join(", ") || "all well");

  const stamped = run.events.findLast(({ utc }) => utc);
  const began = stamped && new Date(Date.parse(stamped.utc) - 1000 * stamped.time);
  const since = began?.toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  setTile("uptime", duration(run.time), since ? `since ${since}` : "");

  const { centre, rate, bands } = view.layout;
  const tuning = [centre && frequency(centre), rate && `${frequency(rate)} wide`, bands > 1 && `${bands} sub-bands`];
  setText(byId("tuning"), tuning.filter(Boolean).join(" · "));
}

function setTile(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}

export function listEvents(list, events, decimals) {
  for (const event of events.filter(({ type }) => type !== "start").slice(-MAX_LISTED)) {
    const seconds = `${fixed(event.time, decimals)} s`;
    const clock = event.utc && new Date(event.utc).toLocaleTimeString([], { hourCycle: "h23" });
    const tone = event.type === "node" && event.state !== "up" ? "warning" : event.type;
    list.prepend(
      html(
        "li",
        { "data-type": event.type },
        html("time", { title: event.utc ? `${seconds}, ${event.utc}` : seconds }, clock ?? seconds),
        html("span", { class: "badge", "data-tone": tone }, event.type),
        html("span", { class: "text" }, event.text),
      ),
    );
  }
  while (list.children.length > MAX_LISTED) list.lastChild.remove();
}
