// Handlers that return work which is not done: unfinished.mjs HOST:PORT. "q" has a message for each line.
import { spawn } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { Consumer } from 'fairlane-client';

async function fail() {
  await nextTurn();
  throw new Error('failed later');
}

async function runOnce(handler) {
  const onException = (_, error) => console.log('nacked:', error.message);
  const consumer = new Consumer({ server: process.argv[2] }, 'q', { onException });
  try {
    await consumer.run((message) => (consumer.stop(), handler(message)));
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    console.log('refused:', error.message);
  }
}

await runOnce(function* () {});
await runOnce(async function* () {});
const child = spawn('cat');
await runOnce(async () => child);
child.stdin.end();
await runOnce(() => [nextTurn(), fail()]);
await runOnce(async () => [fail()]);
await runOnce(() => [nextTurn().then(() => console.log('done'))]);
await runOnce(() => (console.log('done'), null));
