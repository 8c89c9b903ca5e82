interface Waiter {
  readonly admit: () => void;
  readonly refuse: (error: Error) => void;
  readonly timer: NodeJS.Timeout;
}

/** A number of places, given out first come, first served. */
export class Gate {
  #taken = 0;
  readonly #waiters = new Set<Waiter>();
  #onIdle: (() => void)[] = [];

  constructor(
    private readonly places: number,
    private readonly timeout: number,
    private readonly timedOut: () => Error,
  ) {}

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
      const timer = setTimeout(() => {
        this.#waiters.delete(waiter);
        refuse(this.timedOut());
      }, this.timeout);
      const waiter = { admit, refuse, timer };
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
