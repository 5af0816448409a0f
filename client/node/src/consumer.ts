import { setImmediate as nextTurn } from 'node:timers/promises';

import { type Connection, Settings } from './connection';
import { LONGEST_RUN_MS } from './consume-stream';
import { finish, Unfinished } from './deferred';
import {
  asText, type CallResult, checkKeys, errorOf, FairlaneError, inRange, isOutage, MALFORMED,
} from './errors';
import { Inbox } from './inbox';
import { IoThread } from './io-thread';
import { type Message, type NackOptions, Received } from './message';
import { ReconnectPolicy } from './reconnect-policy';
import type { Delivery } from './responses';
import { Subscription } from './subscription';
import { Condition } from './waiting';
import { Window } from './window';
import { Malformed } from './wire';

/** Returning acks the message and throwing nacks it. A promise is awaited, to the same effect. */
export type Handler = (message: Message) => unknown;

export interface ConsumerOptions {
  /** The group to join; "default" by default. */
  group?: string;
  /** Shown in the broker's listings of consumers. */
  name?: string;
  /** The largest window in messages; 65,536 by default. */
  maxInFlight?: number;
  /** The largest window in bytes; 4 MiB by default. */
  maxBufferBytes?: number;
  /** For how long a job's ack timeout is extended; an hour by default. */
  maxExtensionMs?: number;
  /** Told what the handler threw, which by default is printed. Throwing from here ends run(). */
  onException?: (message: Message, error: unknown) => unknown;
  /** Told of finished jobs whose acks did not take effect, or may not have. By default that is printed. */
  onLostAck?: (cause: FairlaneError) => void;
}

const KEYS = ['group', 'name', 'maxInFlight', 'maxBufferBytes', 'maxExtensionMs', 'onException', 'onLostAck'];

function printException(message: Message, error: unknown): void {
  console.error('fairlane: the handler failed on message %d, which is nacked:', message.id, error);
}

function printLostAck(cause: FairlaneError): void {
  console.error('fairlane: %s', cause.message);
}

/** Gives the messages of a queue to a handler, one at a time and each source in order. */
export class Consumer {
  private readonly settings: Settings;
  private readonly names: [queue: string, group: string, name: string];
  private readonly maxBufferBytes: number;
  private readonly maxExtensionMs: number;
  private readonly onException: NonNullable<ConsumerOptions['onException']>;
  private readonly onLostAck: NonNullable<ConsumerOptions['onLostAck']>;
  private readonly reconnect: ReconnectPolicy;
  private readonly window: Window;
  private readonly changed = new Condition();
  private started = false;
  private stopped = false;

  constructor(connection: Connection, queue: string, options: ConsumerOptions = {}) {
    checkKeys("the consumer's options", options, KEYS);
    const { group = '', name = '', maxInFlight = 65_536, maxBufferBytes = 4 << 20 } = options;
    this.settings = new Settings(connection);
    this.names = [asText('the queue', queue), asText('group', group), asText('name', name)];
    this.maxBufferBytes = inRange('maxBufferBytes', maxBufferBytes, 1, 2 ** 40);
    this.maxExtensionMs = inRange('maxExtensionMs', options.maxExtensionMs ?? 3_600_000, 0);
    this.onException = options.onException ?? printException;
    this.onLostAck = options.onLostAck ?? printLostAck;
    this.reconnect = new ReconnectPolicy(this.settings);
    this.window = new Window(inRange('maxInFlight', maxInFlight, 1, 2 ** 32 - 1), maxBufferBytes);
  }

  /** Calls the handler until stop() or a failure. Resolving means that the broker has confirmed the acks. */
  async run(handler: Handler): Promise<void> {
    if (typeof handler !== 'function') throw new TypeError('the handler must be a function of a message');
    if (this.started) {
      throw new FairlaneError('FAILED_PRECONDITION', 'a consumer can run only once: make a new one');
    }
    this.started = true;
    const thread = IoThread.join();
    try {
      await thread.started;
      await this.consume(handler, thread);
    } finally {
      await thread.leave();
    }
  }

  /** Makes run() end after the current message. */
  stop(): void {
    this.stopped = true;
    this.changed.notify();
  }

  private async consume(handler: Handler, thread: IoThread): Promise<void> {
    let lostAcks: CallResult | undefined;
    while (!this.stopped) {
      const [subscription, ended] = await this.subscribeAndServe(handler, thread);
      // After a stop, the error below says the same.
      if (ended.code !== 'OK' && !(this.stopped && isOutage(ended))) {
        this.report(subscription.unconfirmedAcks(ended));
      }
      if (!isOutage(ended)) throw errorOf(ended);
      if (subscription.subscribed) {
        this.reconnect.connected();
        this.reconnect.end();
        // Only the OK that answers a half-close says that the acks are applied. What an earlier stream left
        // unconfirmed has been delivered again on this one.
        lostAcks = ended.code !== 'OK' && subscription.hasAcked ? ended : undefined;
      }
      if (this.stopped || ended.code === 'OK') continue;
      await this.changed.until(() => this.stopped, await this.reconnect.failed(ended));
    }
    if (!lostAcks) return;
    const what = `the broker did not confirm the last acks (${lostAcks.message})`;
    throw new FairlaneError('UNAVAILABLE', `${what}, so those messages may be delivered again`);
  }

  private report(lost: FairlaneError | undefined): void {
    if (lost) this.onLostAck(lost);
  }

  /** An ending of OK means that this side closed the stream, which returns the rest uncharged. */
  private async subscribeAndServe(handler: Handler, thread: IoThread): Promise<[Subscription, CallResult]> {
    const options = {
      connection: this.settings.toConnection(),
      names: this.names,
      window: this.window.size,
      maxBufferBytes: this.maxBufferBytes,
      maxExtensionMs: this.maxExtensionMs,
      connectTimeoutMs: this.reconnect.attempt(),
    };
    const subscription = new Subscription(thread, options, this.changed);
    try {
      await this.serve(handler, subscription);
    } catch (error) {
      const ended = await this.close(subscription);
      if (ended.code !== 'OK') this.report(subscription.unconfirmedAcks(ended));
      throw error instanceof Malformed ? errorOf(MALFORMED) : error;
    }
    return [subscription, await this.close(subscription)];
  }

  private async close(subscription: Subscription): Promise<CallResult> {
    const ended = await subscription.close();
    this.report(subscription.lostAcks.takeRevoked());
    return ended;
  }

  private async serve(handler: Handler, subscription: Subscription): Promise<void> {
    const inbox = new Inbox();
    const isOver = () => this.stopped || subscription.ended;
    for (;;) {
      this.report(subscription.lostAcks.takeRevoked());
      if (isOver()) return;
      this.applyUpdates(subscription, inbox);
      const delivery = inbox.seek();
      if (inbox.skippedTooMuch) return;
      if (delivery && subscription.beginRun(inbox.nextTag)) {
        await this.work(handler, subscription, inbox, delivery);
        // Lets the responses in, and the rest of the program run.
        await nextTurn();
      } else {
        subscription.skipTo(inbox.nextTag);
        await this.changed.until(() => isOver() || subscription.hasUpdates);
      }
    }
  }

  private applyUpdates(subscription: Subscription, inbox: Inbox): void {
    for (const update of subscription.takeUpdates()) {
      if ('keptEnd' in update) {
        inbox.release(update.keptEnd);
        // A stall of the event loop says nothing about this handler's jobs.
        if (!update.stalled) this.window.released();
        subscription.resume(this.window.size);
      } else {
        this.window.received(update.endTag - update.firstTag, update.data.length);
        inbox.add(update);
      }
    }
  }

  /** Handles one run of consecutive tags. A nacked message ends it. */
  private async work(handler: Handler, subscription: Subscription, inbox: Inbox, delivery: Delivery) {
    const { client } = delivery;
    const first = inbox.nextTag;
    // Credit goes back in quarters, so that the broker refills the window while the rest is handled.
    const limit = first + Math.max(Math.floor(this.window.size / 4), 1);
    const start = performance.now();
    let tag = first;
    let nack: NackOptions | undefined;
    for (;;) {
      const message = new Received(delivery, tag - delivery.firstTag);
      try {
        const result = handler(message);
        const unfinished = result === undefined ? undefined : finish(result);
        if (unfinished) await unfinished;
      } catch (error) {
        if (error instanceof Unfinished) throw error;
        message.nackForError(error);
        await this.onException(message, error);
      }
      inbox.nextTag = ++tag;
      if ((nack = message.settle())) break;
      subscription.handledEnd = tag;
      if (tag === limit || subscription.ended || this.stopped) break;
      if (performance.now() - start > LONGEST_RUN_MS) break;
      if (tag >= inbox.spanEnd) {
        const next = inbox.seek();
        if (!next || inbox.nextTag !== tag) break;
        delivery = next;
      }
      if (!subscription.claim(tag)) break;
    }
    const elapsed = performance.now() - start;
    this.window.worked(tag - first, elapsed, inbox.waiting, subscription.roundTrip, client);
    if (nack && subscription.hasLeases) inbox.block(delivery, tag - 1);
    if (!nack) subscription.lostAcks.nameLast(tag - 1, delivery.firstId + tag - 1 - delivery.firstTag);
    subscription.endRun(nack, this.window.size);
  }
}
