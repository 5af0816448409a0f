// Warns when the process ends with unconfirmed messages. Node.js lets nothing wait for them at that point.

import { writeSync } from 'node:fs';

/** For each producer that has a call or is about to: how many of its messages are unconfirmed. */
const watched = new Set<() => number>();

function warn(): void {
  let count = 0;
  for (const unconfirmed of watched) count += unconfirmed();
  if (count === 0) return;
  const what = `the process ends with ${count} unconfirmed message(s), which may be lost`;
  try {
    // Unlike console.error, it is written at once wherever standard error leads.
    writeSync(2, `fairlane: ${what}: await the producer's close() first\n`);
  } catch {
    // Nobody is reading.
  }
}

// A listener takes the signal's default action away, so this one does that itself unless there is another.
// It is the first to run and has left by then, so others that do the same see themselves alone.
function onSigterm(): void {
  if (process.listenerCount('SIGTERM') > 0) return;
  warn();
  process.kill(process.pid, 'SIGTERM');
}

/** Returns the function that ends the watch. */
export function watchProcessEnd(unconfirmed: () => number): () => void {
  if (watched.size === 0) process.on('exit', warn).prependOnceListener('SIGTERM', onSigterm);
  watched.add(unconfirmed);
  return () => {
    watched.delete(unconfirmed);
    if (watched.size === 0) process.off('exit', warn).off('SIGTERM', onSigterm);
  };
}
