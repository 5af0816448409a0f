// One Consume call as the handler's thread sees it. The call itself is a ConsumeStream on the I/O thread.

import type { Command, StreamEvent, StreamOptions } from './consume-stream';
import type { CallResult, FairlaneError } from './errors';
import type { IoThread } from './io-thread';
import { LostAcks } from './lost-acks';
import type { NackOptions } from './message';
import { Progress } from './progress';
import type { Response } from './responses';
import type { Condition } from './waiting';

/** A response, or word that the tags from `keptEnd` on are released. */
export type Update = Response | Extract<StreamEvent, { type: 'released' }>;

export class Subscription {
  readonly lostAcks = new LostAcks();
  subscribed = false;
  /** Whether a nack revokes the later messages of its source. */
  hasLeases = true;
  hasAcked = false;
  roundTrip = 0;
  /** The tag after the last one that the handler has finished. */
  handledEnd = 1;
  ended?: CallResult;

  private readonly progress = new Progress();
  private readonly send: (command: Command) => void;
  private readonly updates: Update[] = [];
  private interruptsReceived = 0;
  private interruptsSeen = 0;
  private runFirst?: number;
  /** The stream knows that the handler is past the tags before this. */
  private reportedEnd = 1;
  private closed?: Extract<StreamEvent, { type: 'closed' }>;

  constructor(thread: IoThread, options: StreamOptions, private readonly changed: Condition) {
    this.send = thread.open(options, this.progress.memory, (event) => this.receive(event));
  }

  get hasUpdates(): boolean {
    return this.updates.length > 0;
  }

  /** They must be applied before the next claim. */
  takeUpdates(): Update[] {
    this.interruptsSeen = this.interruptsReceived;
    return this.updates.splice(0);
  }

  /** Claims the first of a run of consecutive tags. Those that were skipped need no answer. */
  beginRun(first: number): boolean {
    // Even a claim that fails makes a release keep its tag.
    if (this.progress.interrupts !== this.interruptsSeen) return false;
    this.progress.beginRun(first);
    if (!this.claim(first)) return false;
    this.runFirst = this.handledEnd = first;
    this.send({ type: 'beginRun', first });
    return true;
  }

  /** Whether the handler may start the next tag of the run. If not, an update or the end is on its way. */
  claim(tag: number): boolean {
    return this.progress.claim(tag, this.interruptsSeen);
  }

  endRun(nack: NackOptions | undefined, window: number): void {
    const { runFirst, handledEnd } = this;
    if (runFirst === undefined) return;
    this.runFirst = undefined;
    if (handledEnd > runFirst) {
      this.lostAcks.acked(runFirst, handledEnd);
      this.hasAcked = true;
    }
    this.reportedEnd = nack ? handledEnd + 1 : handledEnd;
    this.send({ type: 'endRun', handledEnd, nack, window });
  }

  /** The handler will not get the tags before this, so they do not count as waiting for it. */
  skipTo(end: number): void {
    if (end <= this.reportedEnd) return;
    this.reportedEnd = end;
    this.send({ type: 'skip', end });
  }

  /** Asks for messages again after a release. */
  resume(window: number): void {
    this.send({ type: 'resume', window });
  }

  /** An ending of OK means that the broker has applied the acks, and taken the rest back uncharged. */
  async close(): Promise<CallResult> {
    this.endRun(undefined, 1);
    this.send({ type: 'close' });
    await this.changed.until(() => this.closed);
    return this.closed!.result;
  }

  /** Call it after close(). */
  unconfirmedAcks(ended: CallResult): FairlaneError | undefined {
    return this.lostAcks.unconfirmed(ended, this.closed?.allSent ?? false);
  }

  private receive(event: StreamEvent): void {
    switch (event.type) {
      case 'subscribed':
        this.subscribed = true;
        this.hasLeases = event.hasLeases;
        break;
      case 'response':
        this.roundTrip = event.roundTrip;
        this.interruptsReceived = event.interrupts;
        this.lostAcks.revoked(event.response.revoked);
        this.updates.push(event.response);
        break;
      case 'released':
        this.interruptsReceived = event.interrupts;
        this.updates.push(event);
        break;
      case 'ended':
        this.ended ??= event.result;
        break;
      case 'closed':
        this.ended ??= event.result;
        this.closed = event;
        break;
    }
    this.changed.notify();
  }
}
