// A handler may return work that is not done yet. An ack at that point would lose a job that then fails.

import { ChildProcess } from 'node:child_process';
import { isGeneratorObject } from 'node:util/types';

/** The handler returned work that cannot be waited for. The fault is not the message's. */
export class Unfinished extends TypeError {}

function isPromise(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

async function finishAll(parts: unknown[]): Promise<void> {
  // The next message of the source must not start beside a part that is still running.
  for (const outcome of await Promise.allSettled(parts)) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}

/** Returns a promise if the handler's result has work to wait for. It rejects if that work fails. */
export function finish(result: unknown): PromiseLike<unknown> | undefined {
  if (isPromise(result)) return Promise.resolve(result).then(finish);
  if (typeof result !== 'object') return undefined;
  if (Array.isArray(result)) return result.some(isPromise) ? finishAll(result) : undefined;
  if (isGeneratorObject(result)) {
    throw new Unfinished('the handler returned a generator, whose work has not run: exhaust it first');
  }
  if (result instanceof ChildProcess && result.exitCode === null && result.signalCode === null) {
    throw new Unfinished('the handler returned a running ChildProcess: await its end');
  }
  return undefined;
}
