// One Consume call. While an async handler is at work, a timer sends the acks that would otherwise wait
// behind a slow message, and extends the ack timeout.

import { Call } from './call';
import type { Settings } from './connection';
import { type Ending, type FairlaneError, NO_ANSWER } from './errors';
import { LostAcks } from './lost-acks';
import type { NackOptions } from './message';
import { Requests } from './requests';
import { decodeResponse, type Response } from './responses';
import { startTimer } from './waiting';
import { RoundTrip } from './window';

/** A run of messages is broken off after this long. */
export const LONGEST_RUN_MS = 4;

export class Subscription {
  readonly responses: Response[] = [];
  readonly lostAcks = new LostAcks();
  readonly roundTrip = new RoundTrip();
  subscribed = false;
  /** Whether a nack revokes the later messages of its source. */
  hasLeases = true;
  hasAcked = false;
  /** The tag after the last one that the handler has finished. */
  handledEnd = 1;
  /** The run must end after the current message, as there is news that bears on the next. */
  breakWanted = false;

  private readonly call: Call;
  private readonly requests = new Requests();
  private sentWindow: number;
  private unsettled = 1;
  private receivedEnd = 1;
  private bytesReceived = 0;
  private bytesDone = 0;
  private ackTimeoutMs = 30_000;
  private nextExtension = 0;
  private extendUntil = 0;
  private timer?: NodeJS.Timeout;
  private openedAt = 0;
  private closing = false;

  constructor(
    settings: Settings,
    private subscribe: Buffer | undefined,
    private window: number,
    private readonly maxBufferBytes: number,
    connectTimeoutMs: number,
    private readonly onNews: () => void,
  ) {
    this.sentWindow = window;
    this.call = new Call(settings, 'Consume', connectTimeoutMs, {
      onOpen: () => (this.openedAt = performance.now()),
      onMetadata: (get) => this.answered(get),
      onResponse: (response) => this.receive(response),
      nextRequest: () => this.nextRequest(),
    });
    void this.call.ending.then(() => {
      this.breakWanted = true;
      onNews();
    });
  }

  get ended(): Ending | undefined {
    return this.call.ended;
  }

  /** The handler is about to get consecutive tags. Those that were skipped need no answer. */
  beginRun(firstTag: number, maxExtensionMs: number): void {
    this.unsettled = this.handledEnd = firstTag;
    this.breakWanted = false;
    this.extendUntil = performance.now() + maxExtensionMs;
    this.keepHeld();
    this.timer = startTimer(LONGEST_RUN_MS, () => this.tick());
  }

  endRun(nack: NackOptions | undefined, window: number): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.collectAcks();
    if (nack) this.requests.nack(this.unsettled++, nack);
    this.window = window;
    this.call.send();
  }

  unconfirmedAcks(ended: Ending): FairlaneError | undefined {
    return this.lostAcks.unconfirmed(ended, this.requests.empty);
  }

  makeRoom(bytesDone: number): void {
    this.bytesDone = bytesDone;
    // Twice the window's bytes, so that only a sudden rise in size pauses the reading of revocations.
    this.call.setReading(this.bytesReceived - bytesDone <= 2 * this.maxBufferBytes);
  }

  /** Half-closes and waits for the broker to end the call, dropping what else arrives. */
  async close(timeoutMs: number): Promise<Ending> {
    this.closing = true;
    // The last acks should not draw more messages than can be helped.
    this.endRun(undefined, 1);
    this.call.setReading(true);
    this.call.halfClose();
    const deadline = startTimer(this.call.opened ? timeoutMs : 0, () => this.call.end(NO_ANSWER));
    return this.call.ending.finally(() => clearTimeout(deadline));
  }

  private collectAcks(): void {
    if (this.handledEnd <= this.unsettled) return;
    this.requests.ack(this.unsettled, this.handledEnd);
    this.lostAcks.acked(this.unsettled, this.handledEnd);
    this.unsettled = this.handledEnd;
    this.hasAcked = true;
  }

  private keepHeld(): void {
    const now = performance.now();
    if (now >= this.nextExtension && now < this.extendUntil && this.unsettled < this.receivedEnd) {
      this.nextExtension = now + this.ackTimeoutMs / 3;
      this.requests.extend(this.unsettled, this.receivedEnd);
    }
    this.call.send();
  }

  private tick(): void {
    clearTimeout(this.timer);
    this.breakWanted = true;
    this.collectAcks();
    this.keepHeld();
    const now = performance.now();
    if (this.ended || now >= this.extendUntil) return;
    this.timer = startTimer(Math.max(this.nextExtension - now, 1), () => this.tick());
  }

  private nextRequest(): Buffer | undefined {
    const { subscribe, window } = this;
    this.subscribe = undefined;
    if (subscribe || this.requests.empty) return subscribe;
    const resized = this.sentWindow !== window;
    this.sentWindow = window;
    this.roundTrip.granted(this.unsettled + window);
    return this.requests.take(resized ? window : 0);
  }

  private answered(get: (name: string) => string | undefined): void {
    // A refusal has no ordering in its metadata.
    const ordering = get('fairlane-ordering');
    if (!ordering) return;
    this.subscribed = true;
    this.hasLeases = ordering !== 'fifo' && ordering !== 'relaxed';
    this.ackTimeoutMs = Number(get('fairlane-ack-timeout-ms')) || this.ackTimeoutMs;
    this.roundTrip.sample(performance.now() - this.openedAt);
  }

  private receive(data: Buffer): void {
    const response = decodeResponse(data);
    this.lostAcks.revoked(response.revoked);
    if (this.closing) return;
    this.receivedEnd += response.messages;
    this.bytesReceived += response.size;
    this.responses.push(response);
    if (response.revoked.length > 0) {
      this.roundTrip.stopSampling();
      this.breakWanted = true;
    }
    this.roundTrip.received(this.receivedEnd);
    if (response.ackTimeoutMs) {
      this.ackTimeoutMs = response.ackTimeoutMs;
      this.nextExtension = 0;
      if (this.timer) this.tick();
    }
    this.makeRoom(this.bytesDone);
    this.onNews();
  }
}
