// Checks the Node.js package's shared memory at tags that a stream reaches only after hours.
import assert from 'node:assert/strict';

import { Progress } from './node_modules/fairlane-client/dist/progress.js';

for (const first of [1, 2 ** 31 - 2, 2 ** 32 - 2, 2 ** 45 + 7]) {
  const handler = new Progress();
  const stream = new Progress(handler.memory);
  handler.beginRun(first);
  for (let tag = first; tag < first + 5; tag++) {
    assert(handler.claim(tag, 0));
    assert.deepEqual([stream.handledEnd(first), stream.claimedEnd(first)], [tag, tag + 1]);
  }
  stream.interrupt();
  assert(!handler.claim(first + 5, 0));
  handler.beginRun(first + 9);
  assert(handler.claim(first + 9, 1));
  assert.equal(stream.handledEnd(first), first, 'a later run says nothing about an earlier one');
}
