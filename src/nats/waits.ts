/** Settles as `promise` does, or rejects once the signal aborts. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
    if (signal.aborted) abort();
  });
}

/** Wakes those who wait for something to change. */
export class Bell {
  readonly #waiters = new Set<() => void>();

  readonly ring = (): void => {
    for (const wake of this.#waiters) wake();
  };

  /** Resolves at the next ring, or after `most` milliseconds. */
  wait(most?: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#waiters.delete(wake);
        resolve();
      };
      const timer = most === undefined ? undefined : setTimeout(wake, Math.max(most, 1));
      this.#waiters.add(wake);
    });
  }
}
