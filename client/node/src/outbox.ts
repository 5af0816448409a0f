// A producer's unconfirmed messages: frames that were sent, frames that wait, and the open frame.
//
// A frame's sequence follows from its place, and the broker knows a repeated request by that alone. So a
// frame that is in doubt, because a stream which carried it ended without a verdict on it, keeps its place
// and its messages. Those frames are always the first ones, and only frames behind them are ever split.

import { randomUUID } from 'node:crypto';

import { type OutgoingMessage, type Frame, FrameBuilder, halve } from './frames';
import { Malformed, textField, varintField } from './wire';

const LARGEST_FRAME = 256 << 10;
// A lowered frame limit doubles after this many confirmed frames, as the refusal's cause may have passed.
const FRAMES_BETWEEN_RAISES = 1024;

const newProducerId = () => textField(3, randomUUID());

/** Decides what to send when, and under which sequence. */
export class Outbox {
  published = 0;
  confirmed = 0;
  framesInDoubt = 0;
  probing = false;
  private readonly queue: Buffer;
  private readonly maxFrame: number;
  private frameLimit: number;
  private readonly builder = new FrameBuilder();
  private readonly frames: Frame[] = [];
  /** The confirmed messages whose frames are gone. */
  private released = 0;
  private bytes = 0;
  private urgent = false;
  private producerId = newProducerId();
  /** Of the first frame. */
  private sequence = 1;
  // About the current stream.
  private sent = 0;
  private confirmedRequests = 0;
  private largestConfirmed = 0;

  constructor(queue: string, private readonly maxBytes: number) {
    this.queue = textField(1, queue);
    this.maxFrame = this.frameLimit = Math.min(LARGEST_FRAME, maxBytes / 4);
  }

  get empty(): boolean {
    return this.confirmed === this.published;
  }

  get full(): boolean {
    return this.bytes >= this.maxBytes;
  }

  /** Takes the message even when full. Returns whether that closed a frame. */
  add(outgoing: OutgoingMessage): boolean {
    const fits = this.builder.add(outgoing, this.frameLimit);
    if (!fits) {
      this.closeFrame();
      this.builder.add(outgoing, this.frameLimit);
    }
    this.published++;
    return !fits;
  }

  /** Lets the open frame leave without waiting for those in flight. */
  expedite(): void {
    this.urgent = this.builder.messages > 0;
  }

  /**
   * The next request, which then counts as sent. The open frame leaves only when nothing is in flight, so
   * an idle producer has no delay and a busy one gathers a round trip's worth.
   */
  take(): Buffer | undefined {
    if (this.probing) {
      if (this.sent > 0) return undefined;
      this.sent = 1;
      return this.numbered(Buffer.alloc(0), this.framesInDoubt);
    }
    if (this.sent === this.frames.length && (this.sent === 0 || this.urgent)) this.closeFrame();
    let frame = this.frames[this.sent];
    if (!frame) return undefined;
    while (this.sent >= this.framesInDoubt && frame.body.length > this.frameLimit && frame.messages > 1) {
      frame = this.split(this.sent);
    }
    // gRPC answers a request over its size limit by cancelling the call, with the confirmations that are on
    // their way. So a request of unproven size waits for those ahead.
    if (this.sent > 0 && frame.body.length > this.largestConfirmed) return undefined;
    return this.numbered(frame.body, this.sent++);
  }

  /** Takes the stream's running total, and how much of the next frame a quota has let in so far. */
  confirm(streamTotal: number, partlyStored: number): void {
    if (streamTotal > this.confirmedRequests + this.sent) throw new Malformed();
    for (; this.confirmedRequests < streamTotal; this.sent--) {
      if (this.probing) {
        while (this.framesInDoubt > 0) this.confirmFirst();
        this.startOver();
      } else {
        this.largestConfirmed = Math.max(this.largestConfirmed, this.confirmFirst().body.length);
      }
      if (++this.confirmedRequests % FRAMES_BETWEEN_RAISES === 0) {
        this.frameLimit = Math.min(2 * this.frameLimit, this.maxFrame);
      }
    }
    if (partlyStored > 0 && (this.sent === 0 || partlyStored >= this.frames[0]!.messages)) {
      throw new Malformed();
    }
    this.confirmed = Math.max(this.confirmed, this.released + partlyStored);
  }

  /** The stream is gone: everything unconfirmed is to be sent again. */
  rewind(refused: boolean): void {
    // grpc-js drops confirmations that arrive just ahead of an error, so a refusal is known to be of the
    // first frame only if that was alone.
    if (!this.probing && !(refused && this.sent === 1)) {
      this.framesInDoubt = Math.max(this.framesInDoubt, this.sent);
    }
    if (this.frames.length === 0) this.closeFrame();
    this.sent = this.confirmedRequests = this.largestConfirmed = 0;
  }

  /**
   * Finds out which frames in doubt are stored, when one of them cannot be sent again.
   *
   * The probe is an empty request with the sequence after the last frame in doubt. If the broker confirms
   * it, all those frames are stored. If it reports a gap, the last frame is not stored, and the probe is
   * repeated for the frame before it.
   */
  startProbing(): void {
    this.probing = true;
  }

  /** Except after a probe, a gap means that the broker forgot this producer. False if it cannot have. */
  noteGap(): boolean {
    if (!this.probing && this.sequence === 1) return false;
    if (!this.probing || --this.framesInDoubt === 0) this.startOver();
    return true;
  }

  /** Halves the first frame, which is not in doubt. False when it is a single message. */
  splitRefused(forItsSize: boolean): boolean {
    const { body, messages } = this.frames[0]!;
    if (messages === 1) return false;
    if (forItsSize) this.frameLimit = Math.min(this.frameLimit, body.length / 2);
    this.split(0);
    return true;
  }

  private closeFrame(): void {
    if (this.builder.messages === 0) return;
    const frame = this.builder.finish();
    this.frames.push(frame);
    this.bytes += frame.body.length;
    this.urgent = false;
  }

  private numbered(body: Buffer, index: number): Buffer {
    return Buffer.concat([this.queue, body, this.producerId, varintField(4, this.sequence + index)]);
  }

  private confirmFirst(): Frame {
    const frame = this.frames.shift()!;
    this.released += frame.messages;
    this.bytes -= frame.body.length;
    this.sequence++;
    if (this.framesInDoubt > 0) this.framesInDoubt--;
    return frame;
  }

  // Probing also ends with a new id, because a probe may use up a sequence of the old one.
  private startOver(): void {
    this.producerId = newProducerId();
    this.sequence = 1;
    this.framesInDoubt = 0;
    this.probing = false;
  }

  private split(index: number): Frame {
    const whole = this.frames[index]!;
    const [front, back] = halve(whole);
    this.bytes += front.body.length + back.body.length - whole.body.length;
    this.frames.splice(index, 1, front, back);
    return front;
  }
}
