// The twin of slow_worker.py.
import { existsSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { Consumer } from 'fairlane-client';

async function waitFor(path) {
  while (!existsSync(path)) await sleep(5);
}

function handle({ source, id, attempt, redelivered, payload }) {
  writeSync(1, `${source} ${id} ${attempt} ${Number(redelivered)}\n`);
  const [job, path] = payload.toString().split(' ');
  if (job === 'crash') process.kill(process.pid, 'SIGKILL');
  return job === 'wait' ? waitFor(path) : undefined;
}

await new Consumer({ server: process.argv[2] }, 'q').run(handle);
