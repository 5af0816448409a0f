// The program of the I/O thread.

import { parentPort } from 'node:worker_threads';

import { type Command, ConsumeStream } from './consume-stream';
import type { OpenStream } from './io-thread';

const GRPC_PREFIX_BYTES = 5;

/** The same bytes in memory that nothing else uses, so that it can be moved to another thread. */
function unshared(data: Uint8Array): Uint8Array {
  const fillsMemory = data.buffer.byteLength - data.length <= GRPC_PREFIX_BYTES;
  return fillsMemory && data.length > Buffer.poolSize ? data : new Uint8Array(data);
}

parentPort?.on('message', ({ options, memory, port }: OpenStream) => {
  const stream = new ConsumeStream(options, memory, (event) => {
    if (event.type !== 'response') return port.postMessage(event);
    const data = unshared(event.response.data);
    port.postMessage({ ...event, response: { ...event.response, data } }, [data.buffer as ArrayBuffer]);
  });
  port.on('message', (command: Command) => stream.execute(command));
});
parentPort?.postMessage('started');
