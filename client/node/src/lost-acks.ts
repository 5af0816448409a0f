// Finds the finished jobs of one stream whose acks did not take effect.
//
// The broker revokes only tags that it has no ack for. So an ack is lost if its tag is revoked.

import { type CallResult, FairlaneError, isGraceful } from './errors';
import type { Tags } from './responses';

// A revocation is one round trip behind at most, and only nacks and skipped tags separate the ranges.
const KEPT_RANGES = 4096;
// Keepalive notices a dead connection sooner, so an older ack has arrived.
const DOUBT_MS = 30_000;

export class LostAcks {
  private readonly ackedTags: [first: number, end: number][] = [];
  private readonly revokedTags: Tags[] = [];
  private ackedAt = -Infinity;
  private last?: { tag: number; id: number };

  acked(first: number, end: number): void {
    const previous = this.ackedTags.at(-1);
    if (previous?.[1] === first) previous[1] = end;
    else if (this.ackedTags.push([first, end]) > 2 * KEPT_RANGES) this.ackedTags.splice(0, KEPT_RANGES);
    this.ackedAt = performance.now();
  }

  /** The job that finished last, so that a report can name it. */
  nameLast(tag: number, id: number): void {
    this.last = { tag, id };
  }

  revoked(ranges: Tags[]): void {
    for (const tags of ranges) this.revokedTags.push(tags);
  }

  /** Call it while no job is under way. */
  takeRevoked(): FairlaneError | undefined {
    const { ackedTags, last } = this;
    let count = 0;
    let lastId: number | undefined;
    for (const [first, end] of this.revokedTags.splice(0)) {
      for (let index = ackedTags.length - 1; index >= 0 && ackedTags[index]![1] > first; index--) {
        const [ackedFirst, ackedEnd] = ackedTags[index]!;
        count += Math.max(Math.min(end, ackedEnd) - Math.max(first, ackedFirst), 0);
      }
      if (last && first <= last.tag && last.tag < end) lastId = last.id;
    }
    if (count === 0) return undefined;
    const more = count > 1 ? ` and ${count - 1} more` : '';
    const jobs = lastId === undefined ? `${count} finished job(s)` : `message ${lastId}${more}`;
    return new FairlaneError(
      'ABORTED',
      `the ack came too late for ${jobs}: after a timeout or a disconnect a job runs again, ` +
        'and after a purge or expiry it does not',
    );
  }

  /** The stream has ended, and not by this side's wish. */
  unconfirmed(ended: CallResult, allSent: boolean): FairlaneError | undefined {
    if (performance.now() - this.ackedAt > DOUBT_MS || (allSent && isGraceful(ended))) return undefined;
    const { last } = this;
    const upTo = last && last.tag + 1 === this.ackedTags.at(-1)?.[1] ? `, up to message ${last.id}` : '';
    return new FairlaneError(
      'UNAVAILABLE',
      `the broker did not confirm the last acks${upTo} (${ended.message}), so those jobs may run again`,
    );
  }
}
