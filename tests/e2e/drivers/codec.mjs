// Runs the Node.js package's encoder and decoder on the cases of wire_cases.py.
import { json } from 'node:stream/consumers';

import { encodeHeaders, FrameBuilder, halve } from './node_modules/fairlane-client/dist/frames.js';
import { Received } from './node_modules/fairlane-client/dist/message.js';
import { Requests, subscribeRequest } from './node_modules/fairlane-client/dist/requests.js';
import { decodeDeliveries, decodeResponse } from './node_modules/fairlane-client/dist/responses.js';
import { Malformed } from './node_modules/fairlane-client/dist/wire.js';

const builder = new FrameBuilder();
const cases = {
  publish(messages) {
    for (const [hex, source, headers, delayMs] of messages) {
      const payload = Buffer.from(hex, 'hex');
      builder.add({ payload, source, encodedHeaders: encodeHeaders(headers), delayMs }, Infinity);
    }
    const frame = builder.finish();
    return [frame, ...halve(frame)].map((each) => [each.body.toString('hex'), each.messages]);
  },

  consume(name, window, first, end, retryAfterMs) {
    const requests = new Requests();
    requests.ack(first, end);
    requests.nack(end, { retryAfterMs: retryAfterMs ?? undefined, reason: name });
    requests.extend(first, end);
    const subscribe = subscribeRequest(`q${name}`, `g${name}`, name, window);
    return Buffer.concat([subscribe, requests.take(window)]).toString('hex');
  },

  decode(encoded) {
    let response, deliveries;
    try {
      response = decodeResponse(Buffer.from(encoded, 'hex'));
      deliveries = decodeDeliveries(response);
    } catch (error) {
      if (error instanceof Malformed) return null;
      throw error;
    }
    const messages = deliveries.flatMap((delivery) =>
      delivery.payloads.map((_, index) => {
        const m = new Received(delivery, index);
        const origin = [m.client, m.source, delivery.firstTag + index, m.id, m.attempt, m.redelivered];
        return [m.payload.toString('hex'), m.headers, ...origin, m.publishTime.getTime()];
      }),
    );
    return [messages, response.revoked, response.ackTimeoutMs ?? 0];
  },
};

console.log(JSON.stringify((await json(process.stdin)).map(([name, ...rest]) => cases[name](...rest))));
