// Does with the Node.js package what each line of standard input says; remote.py has the commands.
import { createInterface } from 'node:readline';
import { inspect } from 'node:util';

import { Consumer, FairlaneError, Producer } from 'fairlane-client';

const SECONDS = ['give_up_after', 'max_extension', 'retry_after', 'delay'];
const lines = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const say = (answer) => console.log(JSON.stringify(answer));
const hear = async () => JSON.parse((await lines.next()).value ?? 'null');

// The tests spell options as the Python package does.
function translate(options) {
  const entries = Object.entries(options).map(([name, value]) => {
    const key = name.replace(/_./g, (match) => match[1].toUpperCase());
    if (SECONDS.includes(name)) return [`${key}Ms`, value * 1000];
    return [key, name === 'tls' ? translate(value) : value];
  });
  return Object.fromEntries(entries);
}

const connectionOf = (fields) => ({ ...translate(fields), onOutage: (why) => say({ outage: why.message }) });

function describe({ payload, headers, client, source, id, attempt, redelivered, publishTime }) {
  const fields = { headers, client, source, id, attempt, redelivered };
  return { ...fields, payload: payload.toString('hex'), publish_time: publishTime / 1000 };
}

let producer;
let consumer;
const stop = () => consumer.stop();
const commands = {
  producer({ connection, queue, options }) {
    producer = new Producer(connectionOf(connection), queue, translate(options));
    return { shown: inspect(producer, { depth: 4 }) };
  },

  async publish({ messages }) {
    for (const { value, payload, ...options } of messages) {
      await producer.publish(value ?? Buffer.from(payload, 'hex'), translate(options));
    }
  },

  async numbered({ start, count, size, sources }) {
    for (let number = start; number < start + count; number++) {
      await producer.publish(String(number).padEnd(size), { source: `s${number % sources}` });
    }
  },

  async flush({ timeout }) {
    await producer.flush(timeout === null ? undefined : timeout * 1000);
    return { confirmed: producer.confirmed };
  },

  close: () => producer.close(),

  consume({ connection, queue, options }) {
    const quietly = { ...translate(options), onException() {} };
    consumer = new Consumer(connectionOf(connection), queue, quietly);
    if (!process.listeners('SIGTERM').includes(stop)) process.on('SIGTERM', stop);
    const rushed = [];
    const ids = new Set();
    let wanted = 0;

    async function ask(message) {
      say({ message: describe(message) });
      const verdict = await hear();
      if (verdict.nack) message.nack(translate(verdict.nack));
      if (verdict.throw) throw new Error(verdict.throw);
      if (verdict.stop) consumer.stop();
      wanted += verdict.rush ?? 0;
    }

    return consumer.run((message) => {
      if (ids.size >= wanted) return ask(message);
      rushed.push([message.source, message.payload.toString().trim(), message.id]);
      if (ids.add(message.id).size === wanted) say({ rushed });
    });
  },
};

for (let command; (command = await hear()); ) {
  try {
    say({ done: (await commands[command[0]](command[1])) ?? null });
  } catch (error) {
    if (!(error instanceof FairlaneError || error instanceof TypeError)) throw error;
    say({ error: error.message, code: error.code ?? 'TypeError' });
  }
}
await producer?.close().catch(() => {});
