// What the handler's thread and the I/O thread share in memory, as a blocked event loop takes no messages.
//
// The handler writes its claim on a tag and then looks for interrupts. The I/O thread writes an interrupt and
// then looks at the claim. At least one sees the other, so a message is never both started and released.

const RUN_FIRST = 0;
const CLAIMED_END = 1;
const INTERRUPTS = 2;
const SLOTS = 3;

/** Tags are stored modulo 2^32, because atomics on 64 bits would make a BigInt for each message. */
export class Progress {
  private readonly slots: Int32Array;

  constructor(readonly memory = new SharedArrayBuffer(SLOTS * Int32Array.BYTES_PER_ELEMENT)) {
    this.slots = new Int32Array(memory);
  }

  get interrupts(): number {
    return Atomics.load(this.slots, INTERRUPTS);
  }

  /** For the handler's thread, before the first claim of a run. */
  beginRun(first: number): void {
    Atomics.store(this.slots, RUN_FIRST, first);
  }

  /** For the handler's thread: whether it may start this tag. The earlier ones of the run are to be acked. */
  claim(tag: number, interruptsSeen: number): boolean {
    Atomics.store(this.slots, CLAIMED_END, tag + 1);
    return this.interrupts === interruptsSeen;
  }

  /** For the I/O thread: no claim succeeds until the handler's thread has read the event that follows. */
  interrupt(): void {
    Atomics.add(this.slots, INTERRUPTS, 1);
  }

  /** The tag after the last one that the handler may have started. `near` is any recent tag. */
  claimedEnd(near: number): number {
    return near + ((Atomics.load(this.slots, CLAIMED_END) - near) | 0);
  }

  /** The tag after the last one that the run has finished, or `runFirst` if a later run has begun. */
  handledEnd(runFirst: number): number {
    // Read first, so that a claim of a later run cannot pass for one of this run.
    const claimedEnd = this.claimedEnd(runFirst);
    return Atomics.load(this.slots, RUN_FIRST) === (runFirst | 0) ? claimedEnd - 1 : runFirst;
  }
}
