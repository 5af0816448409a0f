// Timers and wake-ups.

// setTimeout takes anything longer, Infinity included, for 1 ms.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function startTimer(ms: number, action: () => void): NodeJS.Timeout {
  return setTimeout(action, Math.min(Math.max(Math.ceil(ms), 1), LONGEST_TIMER_MS));
}

/** Wakes those who wait for a condition, so that they look at it again. */
export class Condition {
  private waiters = new Set<() => void>();

  notify(): void {
    for (const check of this.waiters) check();
  }

  /** Resolves with whether the condition came true in time. */
  until(condition: () => unknown, timeoutMs = Infinity): Promise<boolean> {
    if (condition()) return Promise.resolve(true);
    return new Promise((resolve) => {
      const finish = (met: boolean) => {
        clearTimeout(timer);
        this.waiters.delete(check);
        resolve(met);
      };
      const check = () => condition() && finish(true);
      const timer = timeoutMs === Infinity ? undefined : startTimer(timeoutMs, () => finish(false));
      this.waiters.add(check);
    });
  }
}
