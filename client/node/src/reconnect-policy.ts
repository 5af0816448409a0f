// Decides when to try the broker again, and when to give up.

import type { Settings } from './connection';
import { type CallResult, errorOf, FairlaneError, isTransientRefusal } from './errors';
import { throwIfTlsMisconfigured } from './tls';

const FIRST_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 2000;
// Even the last attempt gets time for a handshake.
const MIN_ATTEMPT_MS = 1000;
// A call that lasted this long may have had a working broker, even if it had nothing to say.
const LONG_CALL_MS = 1000;
// One that lasted this long did: a broker or a proxy takes less time to find that it cannot serve a call.
const HEALTHY_CALL_MS = 30_000;

function causeOf({ message }: CallResult): string {
  // grpc-js puts the system's words for a failed connect in the middle of a long sentence.
  const inner = /Last error: (?:Error: )?(.*?)\.?(?: \(\d{4}-.*| Resolution note:.*)?$/s.exec(message);
  return inner?.[1]?.trim() || message || 'the call ended early';
}

export class ReconnectPolicy {
  private began?: number;
  private connectedAt?: number;
  private hasConnected = false;
  private backoffMs = 0;
  /** How long the last failed call had been connected. */
  private lastedMs = 0;

  constructor(private readonly settings: Settings) {}

  /** A call is being opened. Returns how long it may take to reach the broker. */
  attempt(): number {
    this.connectedAt = undefined;
    return Math.max(this.timeLeft(), MIN_ATTEMPT_MS);
  }

  /** That alone does not end an outage: a broker that is shutting down takes calls. */
  connected(): void {
    this.connectedAt = performance.now();
    this.hasConnected = true;
  }

  /** The broker did useful work, or nothing waits for it any longer. */
  end(): void {
    this.began = undefined;
    this.backoffMs = 0;
  }

  /** Resolves with how long to wait before the next call, or rejects with the error to give up with. */
  async failed(why: CallResult): Promise<number> {
    const lastedMs = this.connectedAt === undefined ? 0 : performance.now() - this.connectedAt;
    if (this.wasHealthy(why, lastedMs)) this.end();
    this.lastedMs = lastedMs;
    const left = this.timeLeft();
    // After a successful connection, a TLS error may be a half-finished certificate rotation.
    if (why.unconnected && (!this.hasConnected || left <= 0)) await throwIfTlsMisconfigured(this.settings);
    const { server, giveUpAfterMs, onOutage } = this.settings;
    const unreachable = `cannot reach the broker at ${server}`;
    if (left <= 0) {
      const limit = `${giveUpAfterMs / 1000} s`;
      if (isTransientRefusal(why)) throw errorOf(why, `${why.message}; gave up after ${limit}`);
      const advice = 'start fairlaned there, or correct the server address';
      throw new FairlaneError('UNAVAILABLE', `${unreachable} after ${limit} (${causeOf(why)}): ${advice}`);
    }
    if (this.backoffMs === 0) {
      onOutage?.(
        isTransientRefusal(why)
          ? errorOf(why, `${why.message}; trying again`)
          : new FairlaneError('UNAVAILABLE', `${unreachable} (${causeOf(why)}); trying again`),
      );
    }
    this.backoffMs = Math.min(Math.max(2 * this.backoffMs, FIRST_BACKOFF_MS), MAX_BACKOFF_MS);
    // Spreads out the clients that lost the same broker.
    return Math.min((this.backoffMs * (1 + Math.random())) / 2, left);
  }

  /** Slow refusals are one outage, and so are slow failures in a row. */
  private wasHealthy(why: CallResult, lastedMs: number): boolean {
    const goesOn = this.backoffMs > 0 && (isTransientRefusal(why) || this.lastedMs >= LONG_CALL_MS);
    return lastedMs >= (goesOn ? HEALTHY_CALL_MS : LONG_CALL_MS);
  }

  private timeLeft(): number {
    const now = performance.now();
    this.began ??= now;
    return this.began + this.settings.giveUpAfterMs - now;
  }
}
