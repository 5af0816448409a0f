// Sizes a consumer's max_in_flight. Whatever is prefetched has escaped the broker's scheduler, so the window
// is only as deep as it takes to keep the handler busy. Times are in milliseconds.

const WORK_IN_WINDOW = 4;
// Each round trip may multiply the window by this.
const GROWTH = 8;
const MAX_SLOW_CLIENT_MEMORY = 10_000;

export class Window {
  size = 1;
  private previousCost = Infinity;
  // Decaying sums, whose ratio is the size of recent messages.
  private recentMessages = 0;
  private recentBytes = 0;
  /** The client of the last slow sample, until it has a quick one. */
  private slowCandidate?: string;
  // A client with slow messages, and for how much quick work it is remembered.
  private slowClient?: string;
  private slowClientMemory = 0;
  private previousClient = '';
  // The messages handled between the last two releases, and since the last.
  private handledBeforeRelease = Infinity;
  private handledSinceRelease = 0;

  constructor(private readonly maxMessages: number, private readonly maxBytes: number) {}

  /** More than the handler gets through between two slow jobs would only be sent and released again. */
  released(): void {
    this.handledBeforeRelease = Math.max(this.handledSinceRelease, 1);
    this.handledSinceRelease = 0;
    this.size = Math.min(this.size, this.handledBeforeRelease);
  }

  received(messages: number, bytes: number): void {
    if (messages === 0) return;
    this.recentMessages = this.recentMessages / 2 + messages;
    this.recentBytes = this.recentBytes / 2 + bytes;
  }

  worked(handled: number, elapsed: number, waiting: number, roundTrip: number, client: string): void {
    const sample = Math.max(elapsed, 1e-6) / handled;
    // One slow sample may be the garbage collector; two in a row are the handler.
    const cost = Math.min(sample, this.previousCost);
    this.previousCost = sample;

    let wanted = Math.ceil((WORK_IN_WINDOW + 2 * roundTrip) / cost);
    // With a window of one the handler idles for each round trip, which only a slow one can afford.
    if (20 * roundTrip > cost) wanted = Math.max(wanted, 2);
    // The broker shares out messages in flight, which is worker time only while none of them waits here.
    if (this.mixesSpeeds(client, sample, elapsed)) wanted = 1 + Math.floor(roundTrip / cost);
    wanted = Math.min(wanted, (this.maxBytes * this.recentMessages) / this.recentBytes);
    // A window that is not being used has no reason to grow.
    wanted = Math.min(wanted, Math.max(this.size, GROWTH * (handled + waiting)));
    this.handledSinceRelease += handled;
    wanted = Math.min(wanted, Math.max(this.handledBeforeRelease, this.handledSinceRelease));
    this.size = Math.max(Math.floor(Math.min(wanted, this.maxMessages)), 1);
  }

  /** Whether the handler has lately served a client with slow messages, and another. */
  private mixesSpeeds(client: string, cost: number, elapsed: number): boolean {
    if (cost > WORK_IN_WINDOW) {
      const memory = Math.min(50 * elapsed, MAX_SLOW_CLIENT_MEMORY);
      if ((this.slowCandidate === client || this.slowClient === client) && memory > this.slowClientMemory) {
        this.slowClient = client;
        this.slowClientMemory = memory;
      }
      this.slowCandidate = client;
    } else {
      if (this.slowCandidate === client) this.slowCandidate = undefined;
      if (this.slowClient === client) this.slowClient = undefined;
      this.slowClientMemory = this.slowClient ? Math.max(this.slowClientMemory - elapsed, 0) : 0;
    }
    const afterOther = this.previousClient !== client;
    this.previousClient = client;
    return (this.slowClient !== client || afterOther) && this.slowClientMemory > 0;
  }
}

/**
 * Measures a stream's round trip from its own traffic: a tag beyond the earlier credit can only arrive after
 * the broker has read the request that granted more. An empty queue or a busy handler makes a sample too
 * long and nothing makes it too short, so the least one counts.
 */
export class RoundTrip {
  estimate = 0;
  private creditEnd = 0;
  private probe?: { earlierCreditEnd: number; sentAt: number };

  sample(elapsed: number): void {
    this.estimate = Math.min(this.estimate || elapsed, elapsed);
  }

  granted(endTag: number): void {
    if (endTag <= this.creditEnd) return;
    if (this.creditEnd > 0) this.probe ??= { earlierCreditEnd: this.creditEnd, sentAt: performance.now() };
    this.creditEnd = endTag;
  }

  received(endTag: number): void {
    if (!this.probe || endTag <= this.probe.earlierCreditEnd) return;
    this.sample(performance.now() - this.probe.sentAt);
    this.probe = undefined;
  }

  /** A revocation or a release frees credit without an ack, which would make samples too short. */
  stopSampling(): void {
    this.creditEnd = Infinity;
    this.probe = undefined;
  }
}
