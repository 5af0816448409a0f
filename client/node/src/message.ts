import { inspect } from 'node:util';

import { checkKeys, FairlaneError, inRange } from './errors';
import type { Delivery } from './responses';

const MAX_RETRY_AFTER_MS = 12 * 3600 * 1000;

export interface NackOptions {
  /** By default the broker's backoff. */
  retryAfterMs?: number;
  /** Goes with the dead letter, after the last attempt. */
  reason?: string;
}

/** It is acked when the handler has finished, and may be kept and read after that. */
export interface Message {
  /** A view of the broker's response, all of which stays in memory while this is kept. */
  readonly payload: Buffer;
  readonly headers: Readonly<Record<string, string>>;
  /** Who published it. */
  readonly client: string;
  readonly source: string;
  /** Unique in the queue, and the same on redelivery. */
  readonly id: number;
  /** 1, plus the failures charged to it. */
  readonly attempt: number;
  /** A consumer may have seen it before. */
  readonly redelivered: boolean;
  readonly publishTime: Date;
  /** Has it delivered again. */
  nack(options?: NackOptions): void;
}

export class Received implements Message {
  readonly payload: Buffer;
  readonly client: string;
  readonly source: string;
  readonly id: number;
  readonly attempt: number;
  readonly redelivered: boolean;
  // Private, so that printing a message does not print its whole delivery.
  readonly #delivery: Delivery;
  #nack?: NackOptions;
  #settled = false;

  constructor(delivery: Delivery, index: number) {
    this.payload = delivery.payloads[index]!;
    this.client = delivery.client;
    this.source = delivery.source;
    this.id = delivery.firstId + index;
    this.attempt = delivery.attempt;
    this.redelivered = delivery.redelivered;
    this.#delivery = delivery;
  }

  get headers(): Record<string, string> {
    return this.#delivery.headers?.get(this.id - this.#delivery.firstId) ?? {};
  }

  get publishTime(): Date {
    return new Date(this.#delivery.publishTimeMs);
  }

  nack(options: NackOptions = {}): void {
    if (this.#settled) {
      throw new FairlaneError('FAILED_PRECONDITION', 'nack() came too late: call it within the handler');
    }
    checkKeys("nack()'s options", options, ['retryAfterMs', 'reason']);
    const { retryAfterMs, reason } = options;
    if (retryAfterMs !== undefined) inRange('retryAfterMs', retryAfterMs, 0, MAX_RETRY_AFTER_MS);
    this.#nack = { retryAfterMs, reason: String(reason ?? '') };
  }

  /** The handler threw. */
  nackForError(error: unknown): void {
    const reason = error instanceof Error ? `${error.name}: ${error.message}` : inspect(error);
    this.#nack = { retryAfterMs: this.#nack?.retryAfterMs, reason: this.#nack?.reason || reason };
  }

  /** The handler has finished. Returns its nack, if any. */
  settle(): NackOptions | undefined {
    this.#settled = true;
    return this.#nack;
  }
}
