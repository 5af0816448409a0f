// A worker whose jobs block the event loop: blocking_worker.mjs HOST:PORT QUEUE... It has a consumer for each
// queue, prints each job that it starts, and stops at SIGTERM. A payload is the job's kind, then any filling.
import { readSync, writeSync } from 'node:fs';

import { Consumer } from 'fairlane-client';

function spin(ms) {
  for (const end = performance.now() + ms; performance.now() < end; );
}

const jobs = {
  quick() {},
  block: () => readSync(0, Buffer.alloc(1)),
  fail(message) {
    jobs.block();
    message.nack({ retryAfterMs: 0 });
  },
  // About as long as a consumer waits before it releases.
  spin: ({ id }) => spin(26 + (id % 12)),
  // From now on, each turn of the event loop takes longer than that.
  stall: () => void setInterval(spin, 1, 80).unref(),
};

function handle(message) {
  const { source, id, attempt, redelivered, payload } = message;
  writeSync(1, `${source} ${id} ${attempt} ${Number(redelivered)}\n`);
  if (attempt === 1) jobs[payload.toString('latin1', 0, 8).trim()](message);
}

const [server, ...queues] = process.argv.slice(2);
const consumers = queues.map((queue) => new Consumer({ server }, queue, { maxBufferBytes: 1 << 20 }));
process.once('SIGTERM', () => consumers.forEach((consumer) => consumer.stop()));
await Promise.all(consumers.map((consumer) => consumer.run(handle)));
if (process.report.getReport().workers.length > 0) throw new Error('a thread has outlived run()');
