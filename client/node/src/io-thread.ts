// The worker thread that drives the calls of all consumers, so that a handler may block its event loop.
// It lives from the first run() to the end of the last. Without it, the calls run on the calling thread.

import { join } from 'node:path';
import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';

import { type Command, ConsumeStream, type StreamEvent, type StreamOptions } from './consume-stream';
import type { CallResult } from './errors';

/** Asks the thread for a stream, whose commands and events go through the port. */
export interface OpenStream {
  readonly options: StreamOptions;
  readonly memory: SharedArrayBuffer;
  readonly port: MessagePort;
}

const THREAD_ENDED: CallResult = { code: 'UNAVAILABLE', message: 'the I/O thread ended' };

let shared: IoThread | undefined;
let hasWarned = false;

function warn(error: unknown): void {
  if (hasWarned) return;
  hasWarned = true;
  const [cause] = String((error as Error | undefined)?.message ?? error).split('\n');
  console.error(
    'fairlane: the I/O thread cannot run (%s), so a handler that blocks the event loop holds up acks and ' +
      'other messages: allow worker threads, and in a bundler mark fairlane-client as external',
    cause,
  );
}

function startWorker(): Worker {
  // The program's preloads and loaders must not run a second time.
  const env = { ...process.env };
  delete env.NODE_OPTIONS;
  return new Worker(join(__dirname, 'io-thread-main.js'), { execArgv: [], env });
}

export class IoThread {
  /** Resolves once the thread runs, or has failed to. */
  readonly started: Promise<void>;
  private worker?: Worker;
  private users = 1;

  /** Each call needs a leave(). */
  static join(): IoThread {
    if (shared) shared.users++;
    return (shared ??= new IoThread());
  }

  private constructor() {
    this.started = new Promise((resolve) => {
      const fail = (error: unknown) => {
        this.worker = undefined;
        if (this.users > 0) warn(error);
        resolve();
      };
      try {
        this.worker = startWorker().once('message', resolve).on('error', fail);
        this.worker.once('exit', () => fail('it has exited'));
      } catch (error) {
        fail(error);
      }
    });
  }

  async leave(): Promise<void> {
    if (--this.users > 0) return;
    shared = undefined;
    await this.worker?.terminate();
  }

  /** Opens a stream, and returns the function that takes its commands. */
  open(
    options: StreamOptions,
    memory: SharedArrayBuffer,
    onEvent: (event: StreamEvent) => void,
  ): (command: Command) => void {
    if (!this.worker) {
      const stream = new ConsumeStream(options, memory, onEvent);
      return (command) => stream.execute(command);
    }
    const { port1: near, port2: port } = new MessageChannel();
    const onLoss = () => onEvent({ type: 'closed', result: THREAD_ENDED, allSent: false });
    near.on('close', onLoss).on('message', (event: StreamEvent) => {
      if (event.type === 'closed') near.off('close', onLoss).close();
      onEvent(event);
    });
    this.worker.postMessage({ options, memory, port } satisfies OpenStream, [port]);
    return (command) => near.postMessage(command);
  }
}
