// Encodes messages into frames. A frame is the batches of one PublishRequest.

import {
  bytesField, bytesFieldSize, bytesKey, durationField, Reader, textField, writeField,
} from './wire';

const BATCHES = 2;
const MESSAGES = 15;
// A batch's key and length, and those of its source.
const BATCH_OVERHEAD = 7;
const FIRST_SCRATCH_BYTES = 4096;
const KEPT_SCRATCH_BYTES = 1 << 20;

export interface Frame {
  readonly body: Buffer;
  readonly messages: number;
}

export interface OutgoingMessage {
  readonly payload: Uint8Array | string;
  readonly source: string;
  readonly encodedHeaders?: Buffer;
  readonly delayMs: number;
}

export function encodeHeaders(headers: Readonly<Record<string, string>>): Buffer {
  // A Map or an array would pass for an object without headers.
  if (typeof headers !== 'object' || Symbol.iterator in headers) {
    throw new TypeError('headers must be a plain object of strings');
  }
  const entries = Object.entries(headers).map(([name, value]) => {
    if (typeof value !== 'string') throw new TypeError(`the header "${name}" must have a string value`);
    return bytesField(2, textField(1, name), textField(2, value));
  });
  return Buffer.concat(entries);
}

export class FrameBuilder {
  messages = 0;
  // The contents of the batches, whose lengths are known only at the end.
  private scratch = Buffer.allocUnsafe(FIRST_SCRATCH_BYTES);
  private at = 0;
  private starts: number[] = [];
  private source?: string;
  private delayMs = 0;

  /** False when the frame would pass the limit. An empty frame takes any message. */
  add({ payload, source, encodedHeaders, delayMs }: OutgoingMessage, limit: number): boolean {
    const payloadSize = typeof payload === 'string' ? Buffer.byteLength(payload) : payload.length;
    const size = bytesFieldSize(payloadSize) + (encodedHeaders?.length ?? 0);
    const newBatch = source !== this.source || delayMs !== this.delayMs;
    const sourceSize = newBatch ? Buffer.byteLength(source) : 0;
    const delay = newBatch && delayMs > 0 ? durationField(2, delayMs) : undefined;
    const headSize = newBatch ? BATCH_OVERHEAD + sourceSize + (delay?.length ?? 0) : 0;
    const end = this.at + headSize + bytesFieldSize(size);
    if (this.messages > 0 && end + this.starts.length * BATCH_OVERHEAD > limit) return false;
    if (end > this.scratch.length) this.grow(end);

    const out = this.scratch;
    let at = this.at;
    if (newBatch) {
      this.starts.push(at);
      this.source = source;
      this.delayMs = delayMs;
      at = writeField(out, at, bytesKey(1), sourceSize);
      at += out.write(source, at);
      if (delay) at += delay.copy(out, at);
    }
    at = writeField(out, writeField(out, at, bytesKey(MESSAGES), size), bytesKey(1), payloadSize);
    if (typeof payload === 'string') out.write(payload, at);
    else out.set(payload, at);
    at += payloadSize;
    this.at = encodedHeaders ? at + encodedHeaders.copy(out, at) : at;
    this.messages++;
    return true;
  }

  finish(): Frame {
    const sizes = this.starts.map((start, index) => (this.starts[index + 1] ?? this.at) - start);
    const body = Buffer.allocUnsafe(sizes.reduce((sum, size) => sum + bytesFieldSize(size), 0));
    let from = 0;
    let to = 0;
    for (const size of sizes) {
      to = writeField(body, to, bytesKey(BATCHES), size);
      to += this.scratch.copy(body, to, from, (from += size));
    }
    const frame = { body, messages: this.messages };
    if (this.scratch.length > KEPT_SCRATCH_BYTES) this.scratch = Buffer.allocUnsafe(FIRST_SCRATCH_BYTES);
    this.messages = this.at = 0;
    this.starts = [];
    this.source = undefined;
    return frame;
  }

  private grow(least: number): void {
    const larger = Buffer.allocUnsafe(Math.max(least, 2 * this.scratch.length));
    this.scratch.copy(larger, 0, 0, this.at);
    this.scratch = larger;
  }
}

export function halve(frame: Frame): [Frame, Frame] {
  const inFront = Math.floor(frame.messages / 2);
  const front: Buffer[] = [];
  const back: Buffer[] = [];
  let room = inFront;
  for (const batches = new Reader(frame.body); batches.next(); ) {
    const head: Buffer[] = [];
    const messages: Buffer[] = [];
    for (const batch = batches.inner(); batch.next(); ) {
      (batch.key === bytesKey(MESSAGES) ? messages : head).push(bytesField(batch.key >> 3, batch.bytes()));
    }
    const batchOf = (some: Buffer[]) => bytesField(BATCHES, ...head, Buffer.concat(some));
    if (room > 0) front.push(batchOf(messages.slice(0, room)));
    if (room < messages.length) back.push(batchOf(messages.slice(room)));
    room = Math.max(room - messages.length, 0);
  }
  return [
    { body: Buffer.concat(front), messages: inFront },
    { body: Buffer.concat(back), messages: frame.messages - inFront },
  ];
}
