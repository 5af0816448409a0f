// Decodes a ConsumeResponse.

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
  readonly deliveries: Delivery[];
  readonly revoked: Tags[];
  ackTimeoutMs?: number;
  releasedBelow?: number;
  messages: number;
  size: number;
}

/** What the I/O thread needs to know of a response. */
export interface Summary {
  /** The tag after its last message, or zero. */
  endTag: number;
  revokes: boolean;
  ackTimeoutMs?: number;
  releasedBelow?: number;
}

function milliseconds(reader: Reader): number {
  const [seconds, nanos] = reader.pair();
  return seconds * 1000 + Math.floor(nanos / 1e6);
}

export function decodeResponse(data: Buffer): Response {
  const response: Response = { deliveries: [], revoked: [], messages: 0, size: 0 };
  for (const reader = new Reader(data); reader.next(); ) {
    if (reader.key === bytesKey(1)) {
      const delivery = decodeDelivery(reader.inner());
      response.deliveries.push(delivery);
      response.messages += delivery.payloads.length;
      response.size += reader.size();
    } else if (reader.key === bytesKey(2)) {
      const [first, count] = reader.inner().pair();
      response.revoked.push([first, first + count]);
    } else if (reader.key === bytesKey(3)) {
      response.ackTimeoutMs = milliseconds(reader.inner());
    } else if (reader.key === varintKey(4)) {
      response.releasedBelow = reader.value;
    }
  }
  return response;
}

export function summarizeResponse(data: Buffer): Summary {
  const summary: Summary = { endTag: 0, revokes: false };
  let lastDelivery: Reader | undefined;
  for (const reader = new Reader(data); reader.next(); ) {
    if (reader.key === bytesKey(1)) lastDelivery = reader.inner();
    else if (reader.key === bytesKey(2)) summary.revokes = true;
    else if (reader.key === bytesKey(3)) summary.ackTimeoutMs = milliseconds(reader.inner());
    else if (reader.key === varintKey(4)) summary.releasedBelow = reader.value;
  }
  while (lastDelivery?.next()) {
    if (lastDelivery.key === bytesKey(15)) summary.endTag++;
    else if (lastDelivery.key === varintKey(3)) summary.endTag += lastDelivery.value;
  }
  return summary;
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
