// The error that users see, and the ways in which a call ends.

/** The name of a gRPC status. */
export type Code =
  | 'CANCELLED' | 'UNKNOWN' | 'INVALID_ARGUMENT' | 'DEADLINE_EXCEEDED' | 'NOT_FOUND' | 'ALREADY_EXISTS'
  | 'PERMISSION_DENIED' | 'RESOURCE_EXHAUSTED' | 'FAILED_PRECONDITION' | 'ABORTED' | 'OUT_OF_RANGE'
  | 'UNIMPLEMENTED' | 'INTERNAL' | 'UNAVAILABLE' | 'DATA_LOSS' | 'UNAUTHENTICATED';

/** Its message is one line that is safe to print. */
export class FairlaneError extends Error {
  override readonly name = 'FairlaneError';

  constructor(readonly code: Code, message: string) {
    // A token may have been given in the place of any other setting.
    super(message.replace(/fl_[0-9a-f]{32,}/g, '<token>').replace(/[\p{Cc}\u2028\u2029]/gu, escaped));
  }
}

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

export function invalid(message: string): FairlaneError {
  return new FairlaneError('INVALID_ARGUMENT', message);
}

export function inRange(name: string, value: number, least: number, most = Infinity): number {
  if (typeof value === 'number' && value >= least && value <= most) return value;
  const limit = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
  throw invalid(`${name} must be a number ${limit}, not ${String(value)}`);
}

export function asText(name: string, value: string): string {
  if (typeof value === 'string') return value;
  throw new TypeError(`${name} must be a string, not ${typeof value}`);
}

/** A misspelt option would be ignored in silence, and with it perhaps TLS or a source. */
export function checkKeys(what: string, options: object, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) {
    throw new TypeError(`${what} must be an object with any of ${known.join(', ')}`);
  }
  for (const key in options) {
    if (!known.includes(key)) throw invalid(`"${key}" is unknown in ${what}: use ${known.join(', ')}`);
  }
}

export interface CallResult {
  readonly code: Code | 'OK';
  readonly message: string;
  /** The broker's label for its refusal. Absent when the status comes from gRPC or from this side. */
  readonly reason?: string;
  /** The call failed before it was sent. */
  readonly unconnected?: boolean;
  /** A proxy answered in place of the broker, with an error that may be transient. */
  readonly fromProxy?: boolean;
}

export const NO_ANSWER: CallResult = { code: 'UNAVAILABLE', message: 'no answer' };
export const MALFORMED: CallResult = {
  code: 'DATA_LOSS',
  message: 'the answer is malformed: check that the server is a Fairlane broker',
};

const TRANSIENT = [
  ...['disk_full', 'disk_failed', 'memory_full', 'too_many_connections', 'too_many_streams'],
  ...['moved', 'owner_unavailable', 'etcd_unavailable'],
];
// gRPC reports a broken connection under any of these.
const BROKEN = ['UNAVAILABLE', 'CANCELLED', 'UNKNOWN', 'INTERNAL', 'OK'];

/** The broker or its proxy is reachable, but cannot take the work for now. */
export function isTransientRefusal(result: CallResult): boolean {
  return TRANSIENT.includes(result.reason ?? '') || result.fromProxy === true;
}

/** The broker ended the call deliberately, after revoking what was still unacked. */
export function isGraceful({ reason }: CallResult): boolean {
  return ['shutting_down', 'moved', 'unknown_queue', 'unknown_group'].includes(reason ?? '');
}

/** The same call may succeed later. */
export function isOutage(result: CallResult): boolean {
  return BROKEN.includes(result.code) || isTransientRefusal(result);
}

/** A request was refused for its contents, so a part of it may be accepted. */
export function isBadRequest({ code, reason }: CallResult): boolean {
  if (code !== 'RESOURCE_EXHAUSTED') return code === 'INVALID_ARGUMENT';
  return !reason || reason === 'request_too_large' || reason === 'too_many_sources';
}

export function errorOf(result: CallResult, message = result.message): FairlaneError {
  return new FairlaneError(result.code === 'OK' ? 'UNAVAILABLE' : result.code, message);
}
