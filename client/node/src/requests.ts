// Encodes ConsumeRequests.

import type { NackOptions } from './message';
import type { Tags } from './responses';
import { bytesField, durationField, textField, varintField } from './wire';

// Keeps a request far below the broker's limits on its size and on its ranges.
const FULL_REQUEST_BYTES = 32 << 10;
// The broker keeps less of a reason than this.
const REASON_CHARACTERS = 257;

export function subscribeRequest(queue: string, group: string, name: string, window: number): Buffer {
  const revokeNacked = varintField(5, 1);
  const names = [textField(1, queue), textField(2, group), textField(6, name)];
  return bytesField(1, ...names, varintField(3, window), revokeNacked);
}

function rangeField(number: number, first: number, end: number): Buffer {
  return bytesField(number, varintField(1, first), varintField(2, end - first));
}

/** Gathers what a consumer has to say while a write is under way. */
export class Requests {
  private readonly unsent: { fields: Buffer[]; size: number; releases?: boolean }[] = [];

  get empty(): boolean {
    return this.unsent.length === 0;
  }

  get hasRelease(): boolean {
    return this.unsent.some((request) => request.releases);
  }

  ack(first: number, end: number): void {
    this.add(rangeField(2, first, end));
  }

  nack(tag: number, { retryAfterMs, reason = '' }: NackOptions): void {
    const delay = retryAfterMs === undefined ? [] : [durationField(2, retryAfterMs)];
    const why = textField(3, reason.slice(0, REASON_CHARACTERS));
    this.add(bytesField(3, rangeField(1, tag, tag + 1), ...delay, why));
  }

  extend(first: number, end: number): void {
    this.add(rangeField(4, first, end));
  }

  release(kept: Tags[]): void {
    this.add(bytesField(6, ...kept.map(([first, end]) => rangeField(1, first, end))));
    this.unsent.at(-1)!.releases = true;
  }

  /** The oldest request, or one with only the window. A window of zero leaves the broker's as it is. */
  take(window: number): Buffer {
    return Buffer.concat([...(this.unsent.shift()?.fields ?? []), varintField(5, window)]);
  }

  private add(field: Buffer): void {
    let last = this.unsent.at(-1);
    if (!last || last.size >= FULL_REQUEST_BYTES) this.unsent.push((last = { fields: [], size: 0 }));
    last.fields.push(field);
    last.size += field.length;
  }
}
