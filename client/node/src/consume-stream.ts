// One Consume call and its clock, on the I/O thread. Whatever the handler does, it sends the acks of finished
// jobs, extends the ack timeout, and releases the messages that would wait behind a slow job.

import { Call } from './call';
import { type Connection, Settings } from './connection';
import { type CallResult, NO_ANSWER } from './errors';
import { HeldTags } from './held-tags';
import type { NackOptions } from './message';
import { Progress } from './progress';
import { ReleasePolicy } from './release-policy';
import { Requests, subscribeRequest } from './requests';
import { decodeResponse, type Response } from './responses';
import { startTimer } from './waiting';
import { RoundTrip } from './window';

/** A run of messages is broken off after this long. */
export const LONGEST_RUN_MS = 4;
const CLOSE_TIMEOUT_MS = 5000;

export interface StreamOptions {
  readonly connection: Connection;
  readonly names: readonly [queue: string, group: string, name: string];
  readonly window: number;
  readonly maxBufferBytes: number;
  readonly maxExtensionMs: number;
  readonly connectTimeoutMs: number;
}

/** From the handler's thread. A run is consecutive tags, and its nack is for the tag `handledEnd`. */
export type Command =
  | { type: 'beginRun'; first: number }
  | { type: 'endRun'; handledEnd: number; nack?: NackOptions; window: number }
  | { type: 'skip'; end: number }
  | { type: 'resume'; window: number }
  | { type: 'close' };

/** To the handler's thread, which answers `released` with `resume`. The last is `closed`, after `close`. */
export type StreamEvent =
  | { type: 'subscribed'; hasLeases: boolean }
  | { type: 'response'; response: Response; roundTrip: number; interrupts: number }
  | { type: 'released'; keptEnd: number; stalled: boolean; interrupts: number }
  | { type: 'ended'; result: CallResult }
  | { type: 'closed'; result: CallResult; allSent: boolean };

export class ConsumeStream {
  private readonly call: Call;
  private readonly progress: Progress;
  private readonly requests = new Requests();
  private readonly held = new HeldTags();
  private readonly roundTrip = new RoundTrip();
  private readonly policy = new ReleasePolicy(this.roundTrip);
  private subscribe?: Buffer;
  private window: number;
  /** Zero after a release, when the broker waits to be told the window again. */
  private sentWindow: number;
  private run?: { readonly first: number; readonly acksDue: number };
  private unsettled = 1;
  private receivedEnd = 1;
  private canRelease = false;
  /** From a release until the handler's thread resumes. */
  private paused = false;
  /** When the release was made that the broker has yet to answer. */
  private releasedAt?: number;
  private ackTimeoutMs = 30_000;
  private nextExtension = 0;
  private extendUntil = 0;
  private timer?: NodeJS.Timeout;
  private timerDue = Infinity;
  private openedAt = 0;
  private closing = false;

  constructor(
    private readonly options: StreamOptions,
    memory: SharedArrayBuffer,
    private readonly emit: (event: StreamEvent) => void,
  ) {
    this.progress = new Progress(memory);
    this.window = this.sentWindow = options.window;
    this.subscribe = subscribeRequest(...options.names, options.window);
    this.call = new Call(new Settings(options.connection), 'Consume', options.connectTimeoutMs, {
      onOpen: () => (this.openedAt = performance.now()),
      onMetadata: (get) => this.answered(get),
      onResponse: (response) => this.receive(response),
      nextRequest: () => this.nextRequest(),
    });
    void this.call.result.then((result) => {
      clearTimeout(this.timer);
      this.progress.interrupt();
      emit({ type: 'ended', result });
    });
  }

  execute(command: Command): void {
    switch (command.type) {
      case 'beginRun':
        this.advanceTo(command.first);
        this.run = { first: command.first, acksDue: performance.now() + LONGEST_RUN_MS };
        this.policy.beginRun();
        this.allowExtensions();
        break;
      case 'endRun':
        this.ackUpTo(command.handledEnd);
        if (command.nack) {
          this.requests.nack(command.handledEnd, command.nack);
          this.advanceTo(command.handledEnd + 1);
        }
        this.run = undefined;
        this.policy.endRun();
        this.allowExtensions();
        this.window = command.window;
        break;
      case 'skip':
        this.advanceTo(command.end);
        break;
      case 'resume':
        this.paused = false;
        this.policy.resumed();
        this.window = command.window;
        break;
      case 'close':
        void this.close();
        break;
    }
    this.review();
  }

  /** Half-closes and waits for the broker to end the call. An ending of OK means that it has the acks. */
  private async close(): Promise<void> {
    const { call } = this;
    const endedUnasked = call.ended?.code === 'OK';
    this.closing = true;
    // The last acks should not draw more messages than can be helped.
    this.window = 1;
    call.setReading(true);
    call.halfClose();
    const deadline = startTimer(call.opened ? CLOSE_TIMEOUT_MS : 0, () => call.end(NO_ANSWER));
    let result = await call.result;
    clearTimeout(deadline);
    if (endedUnasked) result = { code: 'UNAVAILABLE', message: 'the broker ended the call' };
    this.emit({ type: 'closed', result, allSent: this.requests.empty });
  }

  private advanceTo(tag: number): void {
    this.unsettled = tag;
    this.held.dropBefore(tag);
  }

  private ackUpTo(end: number): void {
    if (end <= this.unsettled) return;
    this.requests.ack(this.unsettled, end);
    this.advanceTo(end);
  }

  private allowExtensions(): void {
    this.extendUntil = performance.now() + this.options.maxExtensionMs;
  }

  /** Does what is due, and sets the timer for what is not. */
  private review(): void {
    if (this.closing || this.call.ended) return;
    const now = performance.now();
    const next = Math.min(this.ackIfDue(now), this.releaseIfDue(now), this.extendIfDue(now));
    // Twice the window's bytes, so that only a sudden rise in size pauses the reading of revocations.
    this.call.setReading(this.releasedAt !== undefined || this.held.bytes <= 2 * this.options.maxBufferBytes);
    this.call.send();
    if (next >= this.timerDue) return;
    clearTimeout(this.timer);
    this.timerDue = next;
    this.timer = startTimer(next - now, () => {
      this.timerDue = Infinity;
      this.review();
    });
  }

  // Each of the next three returns when it is due again.

  private ackIfDue(now: number): number {
    if (!this.run) return Infinity;
    if (now < this.run.acksDue) return this.run.acksDue;
    this.ackUpTo(this.progress.handledEnd(this.run.first));
    return Infinity;
  }

  private releaseIfDue(now: number): number {
    if (!this.canRelease || this.paused || this.releasedAt !== undefined) return Infinity;
    const oldestArrival = this.held.arrivalFrom(this.progress.claimedEnd(this.unsettled));
    const deadline = this.policy.deadline(oldestArrival, Math.max(this.window, this.sentWindow));
    if (now < deadline) return deadline;
    this.release();
    return Infinity;
  }

  private extendIfDue(now: number): number {
    if (this.held.first === undefined || now >= this.extendUntil) return Infinity;
    if (now >= this.nextExtension) {
      this.nextExtension = now + this.ackTimeoutMs / 3;
      for (const [first, end] of this.held.ranges()) this.requests.extend(first, end);
    }
    return this.nextExtension;
  }

  private release(): void {
    const { progress, policy, held } = this;
    progress.interrupt();
    if (this.run) this.ackUpTo(progress.handledEnd(this.run.first));
    let keptEnd = Math.max(progress.claimedEnd(this.unsettled), this.unsettled);
    if (policy.stalled) keptEnd = Math.max(keptEnd, (held.first ?? 0) + 1);
    held.dropFrom(keptEnd);
    this.requests.release(held.ranges());
    this.paused = true;
    this.sentWindow = 0;
    this.releasedAt = performance.now();
    this.roundTrip.stopSampling();
    policy.released();
    this.emit({ type: 'released', keptEnd, stalled: policy.stalled, interrupts: progress.interrupts });
  }

  private nextRequest(): Buffer | undefined {
    const { subscribe, requests, window } = this;
    this.subscribe = undefined;
    if (subscribe) return subscribe;
    // The window ends a pause only in a request after the one that releases.
    if (this.paused || requests.hasRelease) return requests.empty ? undefined : requests.take(0);
    if (requests.empty && this.sentWindow > 0) return undefined;
    const resized = this.sentWindow !== window;
    this.sentWindow = window;
    this.roundTrip.granted(this.unsettled + window);
    return requests.take(resized ? window : 0);
  }

  private answered(get: (name: string) => string | undefined): void {
    // A refusal has no ordering in its metadata.
    const ordering = get('fairlane-ordering');
    if (!ordering) return;
    this.canRelease = get('fairlane-release') === '1';
    this.ackTimeoutMs = Number(get('fairlane-ack-timeout-ms')) || this.ackTimeoutMs;
    this.roundTrip.sample(performance.now() - this.openedAt);
    this.emit({ type: 'subscribed', hasLeases: ordering !== 'fifo' && ordering !== 'relaxed' });
  }

  private receive(data: Buffer): void {
    const response = decodeResponse(data);
    const { endTag, ackTimeoutMs, releasedBelow } = response;
    const revokes = response.revoked.length > 0;
    // Revocations still tell of lost acks.
    if (this.closing && !revokes) return;
    if (revokes) {
      this.progress.interrupt();
      this.roundTrip.stopSampling();
    }
    if (ackTimeoutMs) {
      this.ackTimeoutMs = ackTimeoutMs;
      this.nextExtension = 0;
    }
    if (releasedBelow && this.releasedAt !== undefined) {
      this.roundTrip.sample(performance.now() - this.releasedAt);
      this.releasedAt = undefined;
      this.receivedEnd = releasedBelow;
    }
    if (endTag > this.receivedEnd && this.releasedAt === undefined) this.hold(endTag, data.length);
    const { interrupts } = this.progress;
    this.emit({ type: 'response', response, roundTrip: this.roundTrip.estimate, interrupts });
    this.review();
  }

  private hold(endTag: number, bytes: number): void {
    if (!this.run && this.held.first === undefined) {
      this.policy.refilled();
      this.allowExtensions();
    }
    this.held.add(this.receivedEnd, endTag, bytes);
    this.receivedEnd = endTag;
    this.roundTrip.received(endTag);
  }
}
