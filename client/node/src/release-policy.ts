// Decides when a stream gives back the messages that the handler has not started. Times are in milliseconds.
//
// They wait either for this consumer's handler, or for other code that blocks the event loop: a stall. If a
// program stalls all the time, releasing at each stall would let nothing start. So messages that come
// straight after a stall wait longer, and the first of them stays.

import type { RoundTrip } from './window';

const MAX_PREFETCH_WAIT = 30;
const EXTRA_WAIT_AFTER_STALL = 1000;

export class ReleasePolicy {
  /** The last release was for a stall, and no run has begun since. */
  stalled = false;
  private runBegan?: number;
  private runEnded = 0;
  private stallEnded = 0;
  private resumedAt = 0;

  constructor(private readonly roundTrip: RoundTrip) {}

  beginRun(): void {
    this.runBegan = performance.now();
    if (this.stalled) this.stallEnded = this.runBegan;
    this.stalled = false;
  }

  endRun(): void {
    this.runBegan = undefined;
    this.runEnded = performance.now();
  }

  released(): void {
    this.stalled = this.runBegan === undefined;
  }

  resumed(): void {
    this.resumedAt = performance.now();
  }

  /** Messages have reached a stream that held none. */
  refilled(): void {
    if (performance.now() > this.resumedAt + this.maxWait) this.stalled = false;
  }

  /** When to release, given the arrival of the oldest unstarted message, if there is one. */
  deadline(oldestArrival: number | undefined, window: number): number {
    const { runBegan, maxWait } = this;
    if (runBegan === undefined) {
      if (oldestArrival === undefined) return Infinity;
      return Math.max(oldestArrival, this.runEnded) + (this.stalled ? EXTRA_WAIT_AFTER_STALL : 0) + maxWait;
    }
    // With room in the window, the broker would send the next message here and not to an idle worker.
    if (oldestArrival === undefined) return window > 1 ? runBegan + maxWait : Infinity;
    return Math.min(runBegan, Math.max(oldestArrival, this.stallEnded)) + maxWait;
  }

  private get maxWait(): number {
    return MAX_PREFETCH_WAIT + 2 * this.roundTrip.estimate;
  }
}
