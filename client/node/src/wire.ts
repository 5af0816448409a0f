// Protobuf's wire format. Generated classes would cost an object and a copy for each message.
// Integers are numbers, so they are exact up to 2^53, which no tag, id or sequence reaches.

const VARINT = 0;
const FIXED64 = 1;
const BYTES = 2;
const GROUP_START = 3;
const GROUP_END = 4;
const FIXED32 = 5;

export class Malformed extends Error {}

export const varintKey = (number: number) => (number << 3) | VARINT;
export const bytesKey = (number: number) => (number << 3) | BYTES;

export function varintSize(value: number): number {
  let size = 1;
  for (; value >= 128; value = Math.floor(value / 128)) size++;
  return size;
}

/** The size of a field that holds this many bytes. The contract's keys all take one byte. */
export function bytesFieldSize(size: number): number {
  return 1 + varintSize(size) + size;
}

/** Writes a key and an integer or a length. Returns the offset behind them. */
export function writeField(out: Buffer, at: number, key: number, value: number): number {
  out[at++] = key;
  for (; value >= 128; value = Math.floor(value / 128)) out[at++] = value % 128 | 128;
  out[at++] = value;
  return at;
}

function shortField(key: number, value: number): Buffer {
  const out = Buffer.allocUnsafe(1 + varintSize(value));
  writeField(out, 0, key, value);
  return out;
}

export function varintField(number: number, value: number): Buffer {
  return shortField(varintKey(number), value);
}

export function bytesField(number: number, ...parts: Buffer[]): Buffer {
  const size = parts.reduce((sum, part) => sum + part.length, 0);
  return Buffer.concat([shortField(bytesKey(number), size), ...parts]);
}

export function textField(number: number, text: string): Buffer {
  return bytesField(number, Buffer.from(text));
}

export function durationField(number: number, ms: number): Buffer {
  const nanos = Math.min(Math.round((ms % 1000) * 1e6), 999_999_999);
  return bytesField(number, varintField(1, Math.floor(ms / 1000)), varintField(2, nanos));
}

/** Steps through the fields of a message, skipping types that the contract lacks. */
export class Reader {
  key = 0;
  /** Of an integer field. */
  value = 0;
  /** Where the contents of a bytes field begin; they end at `at`. */
  private start = 0;

  constructor(
    private readonly data: Buffer,
    private at = 0,
    private readonly end = data.length,
  ) {}

  next(): boolean {
    // The broker forwards a publisher's unknown fields, and these may be groups.
    let depth = 0;
    while (this.at < this.end) {
      this.key = this.varint() >>> 0;
      const type = this.key & 7;
      if (type === VARINT) {
        this.value = this.varint();
      } else if (type === BYTES) {
        const size = this.varint();
        this.start = this.at;
        this.at += size;
      } else if (type === FIXED64 || type === FIXED32) {
        this.at += type === FIXED64 ? 8 : 4;
      } else {
        depth += type === GROUP_START ? 1 : -1;
      }
      if (this.at > this.end || depth < 0 || type > FIXED32) throw new Malformed();
      if (depth === 0 && type !== GROUP_END) return true;
    }
    if (depth > 0) throw new Malformed();
    return false;
  }

  /** A view, not a copy. */
  bytes(): Buffer {
    return this.data.subarray(this.start, this.at);
  }

  text(): string {
    return this.data.toString('utf8', this.start, this.at);
  }

  inner(): Reader {
    return new Reader(this.data, this.start, this.at);
  }

  /** The integers numbered 1 and `second`. 1 and 2 are all of a TagRange, a Duration or a Timestamp. */
  pair(second = 2): [number, number] {
    const found: [number, number] = [0, 0];
    while (this.next()) {
      if (this.key === varintKey(1)) found[0] = this.value;
      if (this.key === varintKey(second)) found[1] = this.value;
    }
    return found;
  }

  private varint(): number {
    for (let value = 0, scale = 1, left = 10; left > 0 && this.at < this.end; scale *= 128, left--) {
      const byte = this.data[this.at++]!;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw new Malformed();
  }
}
