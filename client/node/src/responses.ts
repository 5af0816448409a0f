// Decodes a ConsumeResponse in two steps, so that messages which are released or revoked cost little.

import { bytesKey, Reader, varintKey } from './wire';

const EMPTY = Buffer.alloc(0);

/** A first tag, and the tag behind the last. */
export type Tags = readonly [number, number];

/** Consecutive messages of one source. */
export class Delivery {
  client = '';
  source = '';
  firstTag = 0;
  firstId = 0;
  attempt = 0;
  redelivered = false;
  publishTimeMs = 0;
  readonly payloads: Buffer[] = [];
  /** By a message's index, for those that have any. */
  headers?: Map<number, Record<string, string>>;
}

export interface Response {
  /** The whole response, for decodeDeliveries(). */
  readonly data: Uint8Array;
  /** The tags of its messages. */
  firstTag: number;
  endTag: number;
  readonly revoked: Tags[];
  ackTimeoutMs?: number;
  releasedBelow?: number;
}

function milliseconds(reader: Reader): number {
  const [seconds, nanos] = reader.pair();
  return seconds * 1000 + Math.floor(nanos / 1e6);
}

/** Decodes all but the deliveries. */
export function decodeResponse(data: Buffer): Response {
  const response: Response = { data, firstTag: 0, endTag: 0, revoked: [] };
  let first: Reader | undefined;
  let last: Reader | undefined;
  for (const reader = new Reader(data); reader.next(); ) {
    if (reader.key === bytesKey(1)) {
      if (first) last = reader.inner();
      else first = reader.inner();
    } else if (reader.key === bytesKey(2)) {
      const [tag, count] = reader.inner().pair();
      response.revoked.push([tag, tag + count]);
    } else if (reader.key === bytesKey(3)) {
      response.ackTimeoutMs = milliseconds(reader.inner());
    } else if (reader.key === varintKey(4)) {
      response.releasedBelow = reader.value;
    }
  }
  if (first) [response.firstTag, response.endTag] = tagsOfDelivery(first);
  if (last) [, response.endTag] = tagsOfDelivery(last);
  return response;
}

function tagsOfDelivery(reader: Reader): Tags {
  let first = 0;
  let count = 0;
  while (reader.next()) {
    if (reader.key === bytesKey(15)) count++;
    else if (reader.key === varintKey(3)) first = reader.value;
  }
  return [first, first + count];
}

export function decodeDeliveries({ data }: Response): Delivery[] {
  const deliveries: Delivery[] = [];
  // A Buffer arrives from another thread as a plain Uint8Array.
  for (const reader = new Reader(Buffer.from(data.buffer, data.byteOffset, data.length)); reader.next(); ) {
    if (reader.key === bytesKey(1)) deliveries.push(decodeDelivery(reader.inner()));
  }
  return deliveries;
}

function decodeDelivery(reader: Reader): Delivery {
  const delivery = new Delivery();
  while (reader.next()) {
    const { key, value } = reader;
    if (key === bytesKey(15)) addMessage(delivery, reader.inner());
    else if (key === bytesKey(1)) delivery.client = reader.text();
    else if (key === bytesKey(2)) delivery.source = reader.text();
    else if (key === varintKey(3)) delivery.firstTag = value;
    else if (key === varintKey(4)) delivery.firstId = value;
    else if (key === varintKey(5)) delivery.attempt = value;
    else if (key === bytesKey(6)) delivery.publishTimeMs = milliseconds(reader.inner());
    else if (key === varintKey(7)) delivery.redelivered = value !== 0;
  }
  return delivery;
}

function addMessage(delivery: Delivery, reader: Reader): void {
  let payload: Buffer = EMPTY;
  let headers: [string, string][] | undefined;
  while (reader.next()) {
    if (reader.key === bytesKey(1)) payload = reader.bytes();
    else if (reader.key === bytesKey(2)) (headers ??= []).push(decodeHeader(reader.inner()));
  }
  // Unlike an assignment, fromEntries takes "__proto__" for a name like any other.
  if (headers) (delivery.headers ??= new Map()).set(delivery.payloads.length, Object.fromEntries(headers));
  delivery.payloads.push(payload);
}

function decodeHeader(reader: Reader): [string, string] {
  const header: [string, string] = ['', ''];
  while (reader.next()) {
    if (reader.key === bytesKey(1)) header[0] = reader.text();
    if (reader.key === bytesKey(2)) header[1] = reader.text();
  }
  return header;
}
