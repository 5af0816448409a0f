// Answers in plain HTTP, which come from a proxy and never from the broker.

import { type CallResult, isOutage } from './errors';

function causeOf(status: string): string {
  if (status === '413') {
    return "it limits the size of a request's body, which is all that a stream sends; " +
      'lift that limit (in nginx, client_max_body_size 0)';
  }
  if (status === '502' || status === '503') return 'it cannot reach the broker behind it';
  if (status === '504' || status === '408') {
    return 'it gave up waiting; check the broker behind it, and raise its timeouts ' +
      '(in nginx, grpc_read_timeout and client_body_timeout)';
  }
  if (status === '404' || status === '405') {
    return 'it does not pass gRPC calls to a broker (in nginx, grpc_pass)';
  }
  if (status === '401' || status === '403') return 'its own access rules refuse the call';
  return 'its log should say why';
}

/** The ending with its cause and cure, if gRPC's message tells of such an answer. */
export function proxyAnswer(result: CallResult, server: string): CallResult | undefined {
  const status = /^Received HTTP status code (\d{3})/.exec(result.message)?.[1];
  if (!status) return undefined;
  const message = `a proxy at ${server} answered HTTP ${status}: ${causeOf(status)}`;
  if (!isOutage(result)) return { code: result.code, message };
  return { code: 'UNAVAILABLE', message, fromProxy: true };
}
