// The connection to the server. It tries again for ever, whether the stream broke or merely fell silent.

const RETRY_MS = 1000;
const SILENT_MS = 8000;

export class Link {
  constructor(onMessage) {
    this.onMessage = onMessage;
    this.heardAt = performance.now();
    this.open = false;
    this.refusal = null;
    this.connect();
  }

  get silentFor() {
    return (performance.now() - this.heardAt) / 1000;
  }

  connect() {
    this.source = new EventSource("page/stream");
    this.source.onmessage = ({ data }) => {
      [this.open, this.refusal, this.heardAt] = [true, null, performance.now()];
      this.retryAfter(SILENT_MS);
      this.onMessage(JSON.parse(data));
    };
    this.source.onerror = () => {
      // The browser gives up by itself only if the server answered with an error.
      if (this.source.readyState === EventSource.CLOSED && !this.open) this.askWhy();
      this.source.close();
      this.open = false;
      this.retryAfter(RETRY_MS);
    };
    this.retryAfter(SILENT_MS);
  }

  retryAfter(milliseconds) {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      this.source.close();
      this.open = false;
      this.connect();
    }, milliseconds);
  }

  async askWhy() {
    const answer = await fetch("page/stream", { signal: AbortSignal.timeout(RETRY_MS) }).catch(() => null);
    this.refusal = [401, 403, 503].includes(answer?.status) ? await answer.text().catch(() => null) : null;
  }
}
