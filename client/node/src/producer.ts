import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isUint8Array } from 'node:util/types';

import { Call } from './call';
import { type Connection, Settings } from './connection';
import {
  asText, type CallResult, checkKeys, errorOf, FairlaneError, inRange, isBadRequest, isOutage,
  isTransientRefusal, NO_ANSWER,
} from './errors';
import { encodeHeaders, type OutgoingMessage } from './frames';
import { ReconnectPolicy } from './reconnect-policy';
import { Outbox } from './outbox';
import { watchProcessEnd } from './process-end';
import { Condition } from './waiting';
import { Reader } from './wire';

export interface ProducerOptions {
  /** The source of messages that name none; by default a random name, the same across reconnects. */
  source?: string;
  /** Bound on what is unconfirmed; 8 MiB by default. */
  maxBufferBytes?: number;
}

export interface PublishOptions {
  /** The unit of order. */
  source?: string;
  headers?: Readonly<Record<string, string>>;
  /** Holds back the message, and whatever follows it in its source. */
  delayMs?: number;
}

const PUBLISH_KEYS = ['source', 'headers', 'delayMs'];
const NO_OPTIONS: PublishOptions = {};
const MAX_DELAY_MS = 365 * 24 * 3600 * 1000;
const DONE = Promise.resolve();

const closedError = () => new FairlaneError('CANCELLED', 'the producer is closed: make a new one');

/**
 * Stores messages in one queue, each once and in the order of the publish() calls.
 *
 * Its first failure ends it, so that nothing is stored behind a missing message, and every later call
 * rejects with that failure.
 */
export class Producer {
  private readonly settings: Settings;
  private readonly source: string;
  private readonly outbox: Outbox;
  private readonly reconnect: ReconnectPolicy;
  private readonly progress = new Condition();
  private call?: Call;
  private serving = false;
  private room?: Promise<void>;
  private closing?: Promise<void>;
  private failure?: FairlaneError;
  private failureTold = false;
  private unwatch?: () => void;
  /** The refusal that started the probing. It applies if no frame in doubt turns out to be stored. */
  private refusal = NO_ANSWER;
  /** The broker's error message, while a transient refusal delays the messages. */
  private transientRefusal = '';

  constructor(connection: Connection, queue: string, options: ProducerOptions = {}) {
    checkKeys("the producer's options", options, ['source', 'maxBufferBytes']);
    this.settings = new Settings(connection);
    // Left empty, the source would be the connection, and order would end with it.
    this.source = asText('source', options.source ?? '') || `producer-${randomBytes(8).toString('hex')}`;
    const maxBytes = inRange('maxBufferBytes', options.maxBufferBytes ?? 8 << 20, 1);
    this.outbox = new Outbox(asText('the queue', queue), maxBytes);
    this.reconnect = new ReconnectPolicy(this.settings);
  }

  /** How many messages are stored. They are always the earliest. */
  get confirmed(): number {
    return this.outbox.confirmed;
  }

  /**
   * Copies the message into the buffer at once, and resolves when there is room for more: awaiting it is the
   * backpressure. Only flush() and close() tell that it is stored. Text is sent as UTF-8.
   */
  publish(payload: Uint8Array | string, options: PublishOptions = NO_OPTIONS): Promise<void> {
    if (this.failure || this.closing) return Promise.reject(this.told() ?? closedError());
    let closedFrame: boolean;
    try {
      closedFrame = this.outbox.add(this.outgoing(payload, options));
    } catch (error) {
      return Promise.reject(error);
    }
    if (this.serving) this.call?.send();
    else void this.serve();
    if (this.outbox.full) return (this.room ??= this.awaitRoom());
    // A loop that awaits only settled promises would never let a frame leave.
    return closedFrame ? nextTurn() : DONE;
  }

  /** Waits until all earlier messages are confirmed. After DEADLINE_EXCEEDED the producer carries on. */
  async flush(timeoutMs = Infinity): Promise<void> {
    inRange('timeoutMs', timeoutMs, 0);
    const { outbox } = this;
    const target = outbox.published;
    outbox.expedite();
    this.call?.send();
    await this.progress.until(() => this.failure || outbox.confirmed >= target, timeoutMs);
    if (outbox.confirmed >= target) return;
    const left = `${target - outbox.confirmed} message(s) are still unconfirmed`;
    throw this.told() ?? new FairlaneError('DEADLINE_EXCEEDED', `${left}: ${this.causeOfDelay()}`);
  }

  /** Flushes, and ends the producer whatever comes of that. Until then it keeps the process alive. */
  async close(timeoutMs = Infinity): Promise<void> {
    inRange('timeoutMs', timeoutMs, 0);
    if (this.closing) return this.closing.catch(() => {});
    this.failureTold = true;
    await (this.closing = this.flush(timeoutMs).finally(() => this.fail(closedError())));
  }

  /** The failure, for a caller who is about to learn of it. */
  private told(): FairlaneError | undefined {
    if (!this.failure) return undefined;
    this.failureTold = true;
    this.unwatch?.();
    return this.failure;
  }

  private outgoing(payload: Uint8Array | string, options: PublishOptions): OutgoingMessage {
    if (typeof payload !== 'string' && !isUint8Array(payload)) {
      throw new TypeError(`a payload must be bytes or a string, not ${typeof payload}: serialise it first`);
    }
    checkKeys("publish()'s options", options, PUBLISH_KEYS);
    return {
      payload,
      source: asText('a source', options.source ?? '') || this.source,
      encodedHeaders: options.headers && encodeHeaders(options.headers),
      delayMs: inRange('delayMs', options.delayMs ?? 0, 0, MAX_DELAY_MS),
    };
  }

  private async awaitRoom(): Promise<void> {
    await this.progress.until(() => this.failure || !this.outbox.full);
    this.room = undefined;
    if (this.failure && !this.outbox.empty) throw this.told();
  }

  private causeOfDelay(): string {
    if (this.transientRefusal) return this.transientRefusal;
    if (this.call?.opened) return 'the queue may be full, or the client at its quota';
    return `the broker at ${this.settings.server} is unreachable`;
  }

  private fail(why: FairlaneError): void {
    this.failure ??= why;
    this.call?.end({ code: 'CANCELLED', message: 'the producer has ended' });
    this.progress.notify();
  }

  /** An idle producer does not reconnect: the next message starts this again. */
  private async serve(): Promise<void> {
    this.serving = true;
    this.unwatch = watchProcessEnd(() => this.outbox.published - this.outbox.confirmed);
    try {
      while (!this.failure && !this.outbox.empty) await this.recover(await this.runStream());
    } catch (error) {
      // Whatever went wrong, onOutage included, no publisher may be left waiting.
      this.giveUp(error instanceof FairlaneError ? error : { code: 'INTERNAL', message: String(error) });
    }
    this.reconnect.end();
    // What a failure has left behind is warned of too, unless a call has rejected with it.
    if (this.outbox.empty || this.failureTold) this.unwatch();
    this.serving = false;
  }

  private runStream(): Promise<CallResult> {
    this.call = new Call(this.settings, 'PublishStream', this.reconnect.attempt(), {
      onOpen: () => this.reconnect.connected(),
      nextRequest: () => this.outbox.take(),
      onResponse: (response) => {
        this.outbox.confirm(...new Reader(response).pair(4));
        this.reconnect.end();
        this.transientRefusal = '';
        this.call?.send();
        this.progress.notify();
      },
    });
    return this.call.result;
  }

  private async recover(ended: CallResult): Promise<void> {
    this.call = undefined;
    // Only a refusal by the broker guarantees that nothing more of the stream is stored. A transient one does
    // not: it may follow a write that is recovered after a restart.
    this.outbox.rewind(ended.reason !== undefined && !isOutage(ended));
    this.transientRefusal = isTransientRefusal(ended) ? ended.message : '';
    if (this.failure || this.outbox.empty) return;
    if (!isOutage(ended)) return this.handleRefusal(ended);
    await this.progress.until(() => this.failure, await this.reconnect.failed(ended));
  }

  private handleRefusal(why: CallResult): void {
    const { outbox } = this;
    const { probing } = outbox;
    this.reconnect.end();
    if (why.reason === 'sequence_gap' && outbox.noteGap()) {
      if (probing && !outbox.probing) this.bisectRefusedFrame(this.refusal);
    } else if (probing || !isBadRequest(why)) {
      this.giveUp(why);
    } else if (outbox.framesInDoubt > 0) {
      this.refusal = why;
      outbox.startProbing();
    } else {
      this.bisectRefusedFrame(why);
    }
  }

  /** The first frame was refused. It is halved until it is accepted or is a single message. */
  private bisectRefusedFrame(why: CallResult): void {
    if (this.outbox.splitRefused(why.code === 'RESOURCE_EXHAUSTED')) return;
    const stored = this.outbox.confirmed;
    const before = `the ${stored} before it ${stored === 1 ? 'is' : 'are'} stored, and none after it`;
    const outcome = stored === 0 ? 'nothing is stored' : before;
    this.fail(errorOf(why, `message ${stored + 1} was refused: ${why.message}; ${outcome}`));
  }

  private giveUp(why: CallResult): void {
    const after = this.outbox.confirmed > 0 ? ` after number ${this.outbox.confirmed}` : '';
    this.fail(errorOf(why, `${why.message}; no message${after} is confirmed`));
  }
}
