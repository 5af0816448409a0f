// The messages of one stream that the handler has yet to see, less those that it must not see.
//
// After a nack the broker revokes what it had sent of that source, but those messages arrive before the
// revocation does. So the source is blocked until the nacked tag itself is revoked.

import { decodeDeliveries, type Delivery, type Response, type Tags } from './responses';

interface BlockedSource {
  readonly nackedTag: number;
  /** The last tag that was dropped and is not yet revoked, or zero. */
  skippedTag: number;
}

// A client's name has no control character, so the key is unambiguous.
const keyOf = (delivery: Delivery) => `${delivery.client}\n${delivery.source}`;

function contains(ascending: Tags[], tag: number): boolean {
  let [low, high] = [0, ascending.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (ascending[middle]![1] <= tag) low = middle + 1;
    else high = middle;
  }
  return low < ascending.length && ascending[low]![0] <= tag;
}

export class Inbox {
  nextTag = 1;
  /** After seek(): the tags from `nextTag` up to this may be handled. */
  spanEnd = 1;
  /** A message expired before its nack arrived, so the broker still counts on those that were dropped. */
  skippedTooMuch = false;
  private endTag = 1;
  // Both in descending order, as shift() is slow on a long array.
  private current: Delivery[] = [];
  private revoked: Tags[] = [];
  private readonly later: Response[] = [];
  private readonly blocked = new Map<string, BlockedSource>();
  /** The tags of the last release. They have no end until the broker answers. */
  private released?: [number, number];

  get waiting(): number {
    return this.endTag - this.nextTag;
  }

  add(response: Response): void {
    const { revoked, endTag, releasedBelow } = response;
    if (releasedBelow && this.released) this.released[1] = releasedBelow;
    if (revoked.length > 0) {
      this.drop(revoked);
      this.unblockRevoked(revoked.sort((a, b) => a[0] - b[0]));
    }
    if (endTag <= this.endTag) return;
    this.later.push(response);
    this.endTag = endTag;
  }

  /** Drops the tags from this one on, and those that arrive before the broker's answer. */
  release(keptEnd: number): void {
    this.released = [keptEnd, Infinity];
    this.drop([this.released]);
    // No revocation will come for a tag that is released.
    for (const block of this.blocked.values()) {
      if (block.skippedTag >= keptEnd) block.skippedTag = 0;
    }
  }

  block(delivery: Delivery, nackedTag: number): void {
    this.blocked.set(keyOf(delivery), { nackedTag, skippedTag: 0 });
  }

  /** Moves `nextTag` to a message to handle, and returns its delivery. It may throw Malformed. */
  seek(): Delivery | undefined {
    for (;;) {
      while ((this.revoked.at(-1)?.[1] ?? Infinity) <= this.nextTag) this.revoked.pop();
      const revoked = this.revoked.at(-1);
      const delivery = this.current.at(-1);
      if (!delivery) {
        const response = this.later.shift();
        if (!response) return undefined;
        if (revoked && revoked[0] <= this.nextTag && revoked[1] >= response.endTag) {
          this.nextTag = response.endTag;
        } else {
          this.current = decodeDeliveries(response).reverse();
        }
        continue;
      }
      const end = delivery.firstTag + delivery.payloads.length;
      if (this.nextTag >= end) {
        this.current.pop();
      } else if (revoked && revoked[0] <= this.nextTag) {
        this.nextTag = Math.min(revoked[1], end);
      } else {
        this.spanEnd = Math.min(revoked?.[0] ?? end, end);
        const block = this.blocked.size > 0 ? this.blocked.get(keyOf(delivery)) : undefined;
        if (!block) return delivery;
        block.skippedTag = this.spanEnd - 1;
        this.nextTag = this.spanEnd;
      }
    }
  }

  private drop(ranges: Tags[]): void {
    this.revoked = this.revoked.concat(ranges).sort((a, b) => b[0] - a[0]);
  }

  private unblockRevoked(revoked: Tags[]): void {
    for (const [key, block] of this.blocked) {
      if (contains(revoked, block.skippedTag)) block.skippedTag = 0;
      if (!contains(revoked, block.nackedTag)) continue;
      this.skippedTooMuch ||= block.skippedTag !== 0;
      this.blocked.delete(key);
    }
  }
}
