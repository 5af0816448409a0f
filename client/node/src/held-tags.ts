// The tags of one stream that have arrived, and are not yet settled, skipped or released.

import type { Tags } from './responses';

/** What is left of one response. */
interface Arrival {
  first: number;
  end: number;
  readonly bytes: number;
  readonly time: number;
}

export class HeldTags {
  /** Of the responses that still have a held tag. */
  bytes = 0;
  private readonly arrivals: Arrival[] = [];

  get first(): number | undefined {
    return this.arrivals[0]?.first;
  }

  add(first: number, end: number, bytes: number): void {
    this.arrivals.push({ first, end, bytes, time: performance.now() });
    this.bytes += bytes;
  }

  dropBefore(tag: number): void {
    const { arrivals } = this;
    while (arrivals[0] && arrivals[0].end <= tag) this.bytes -= arrivals.shift()!.bytes;
    if (arrivals[0] && arrivals[0].first < tag) arrivals[0].first = tag;
  }

  dropFrom(tag: number): void {
    const { arrivals } = this;
    while ((arrivals.at(-1)?.first ?? -Infinity) >= tag) this.bytes -= arrivals.pop()!.bytes;
    const last = arrivals.at(-1);
    if (last && last.end > tag) last.end = tag;
  }

  /** When the first held tag from this one on arrived. */
  arrivalFrom(tag: number): number | undefined {
    return this.arrivals.find(({ end }) => end > tag)?.time;
  }

  ranges(): Tags[] {
    const ranges: [number, number][] = [];
    for (const { first, end } of this.arrivals) {
      const last = ranges.at(-1);
      if (last?.[1] === first) last[1] = end;
      else ranges.push([first, end]);
    }
    return ranges;
  }
}
