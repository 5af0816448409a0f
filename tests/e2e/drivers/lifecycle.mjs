// The ways in which a Node.js process ends: lifecycle.mjs HOST:PORT SCENARIO.
import { Producer } from 'fairlane-client';

const producer = new Producer({ server: process.argv[2] }, 'q');
for (let number = 0; number < 100; number++) producer.publish(String(number));

await {
  exit: () => process.exit(0),
  exception: () => Promise.reject(new Error('uncaught')),
  sigterm: () => process.kill(process.pid, 'SIGTERM'),
  handled_sigterm() {
    process.once('SIGTERM', () => producer.close());
    process.kill(process.pid, 'SIGTERM');
  },
  flushed_exit: () => producer.flush().then(() => process.exit(0)),
}[process.argv[3]]();
