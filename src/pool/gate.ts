interface Waiter {
  readonly admit: () => void;
  readonly refuse: (error: Error) => void;
  timer: NodeJS.Timeout;
}

/** A number of places, given out first come, first served. */
export class Gate {
  /** When excused work last ended. */
  workedAt = -Infinity;
  #working = 0;
  #taken = 0;
  readonly #waiters = new Set<Waiter>();
  #onIdle: (() => void)[] = [];

  constructor(
    private readonly places: number,
    private readonly timeout: number,
    private readonly timedOut: () => Error,
  ) {}

  /** Runs the store's own work for a holder. A wait that it causes is no sign of a deadlock, so it does not count. */
  async excuse<T>(work: Promise<T>): Promise<T> {
    this.#working++;
    try {
      return await work;
    } finally {
      this.#working--;
      this.workedAt = performance.now();
    }
  }

  get idle(): boolean {
    return this.#taken === 0;
  }

  tryEnter(): boolean {
    if (this.#taken === this.places) return false;
    this.#taken++;
    return true;
  }

  enter(): Promise<void> {
    if (this.tryEnter()) return Promise.resolve();
    return new Promise((admit, refuse) => {
      const expire = (): void => {
        const left = this.#working
          ? this.timeout
          : this.workedAt + this.timeout - performance.now();
        if (this.#working || left > 0) {
          waiter.timer = setTimeout(expire, left);
          return;
        }
        this.#waiters.delete(waiter);
        refuse(this.timedOut());
      };
      const waiter = { admit, refuse, timer: setTimeout(expire, this.timeout) };
      this.#waiters.add(waiter);
    });
  }

  /** The place passes straight to the next waiter, so that a newcomer cannot take it. */
  leave(): void {
    for (const next of this.#waiters) {
      this.#waiters.delete(next);
      clearTimeout(next.timer);
      next.admit();
      return;
    }
    if (--this.#taken === 0) for (const resolve of this.#onIdle.splice(0)) resolve();
  }

  whenIdle(): Promise<void> {
    return this.idle ? Promise.resolve() : new Promise((resolve) => this.#onIdle.push(resolve));
  }

  refuseAll(error: Error): void {
    for (const { refuse, timer } of this.#waiters) {
      clearTimeout(timer);
      refuse(error);
    }
    this.#waiters.clear();
  }
}
