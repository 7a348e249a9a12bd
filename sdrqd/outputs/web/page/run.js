// What the page remembers of a run. A new connection starts afresh, since the server sends its history again.

const MAX_SAMPLES = 3300;
const MAX_EVENTS = 1000;
const FIRST_SPANS = [1, 3, 10]; // seconds shown while a run is young, so that a short recording fills the chart

const bytes = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

export class Run {
  constructor({ settings, last_alarm }) {
    this.decimals = settings.decimals;
    this.stepsPerDb = settings.steps_per_db;
    this.banner = settings.banner;
    this.layouts = new Map(settings.clusters);
    this.lastAlarm = last_alarm;
    this.samples = [];
    this.events = [];
    this.status = null;
    this.ended = false;
    this.staleFor = 0;
  }

  update({ samples, events, status, stale_for }) {
    for (const [time, clusters] of samples) {
      this.samples.push({ time, clusters: clusters.map(([evidence, bands]) => ({ evidence, bands: bytes(bands) })) });
    }
    for (const event of events) {
      if (event.type === "start") this.banner = event.banner;
      else this.events.push(event);
      if (event.type === "alarm") this.lastAlarm = event;
      if (event.type === "summary") this.ended = true;
    }
    this.samples.splice(0, this.samples.length - MAX_SAMPLES);
    this.events.splice(0, this.events.length - MAX_EVENTS);
    this.status = status ?? this.status;
    this.staleFor = stale_for;
  }

  get time() {
    return this.samples.at(-1)?.time ?? 0;
  }

  // One cluster over the last `seconds`, as the charts draw it. Each sample holds from the one before it.
  view(index, seconds) {
    const cluster = this.status.clusters[index];
    const start = Math.max(this.time - seconds, 0);
    const stop = FIRST_SPANS.find((span) => this.time <= span) ?? start + seconds;
    const samples = this.samples
      .map(({ time, clusters }, at) => ({ from: this.samples[at - 1]?.time ?? time, time, ...clusters[index] }))
      .filter(({ time }) => time >= start);
    const own = this.events.filter((event) => event.cluster === cluster.name);
    const clears = new Map(own.filter(({ type }) => type === "clear").map((clear) => [clear.event, clear]));
    const alarms = own.filter(({ type }) => type === "alarm").map((alarm) => ({ ...alarm, clear: clears.get(alarm.event) }));
    const truths = this.events.filter(({ type }) => type === "truth");
    const layout = this.layouts.get(cluster.name);
    return { cluster, layout, start, stop, now: this.time, samples, alarms, truths };
  }
}
