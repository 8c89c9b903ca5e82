import { LONGEST_TIMEOUT } from "../arguments.js";

/** A timer for each key. Of two times for one key, the earlier counts. */
export class Delays<K> {
  readonly #pending = new Map<K, { readonly at: number; readonly timer: NodeJS.Timeout }>();

  constructor(private readonly due: (key: K) => void) {}

  set(key: K, delay: number): void {
    const at = performance.now() + delay;
    if ((this.#pending.get(key)?.at ?? Infinity) <= at) return;
    this.cancel(key);
    const timer = setTimeout(this.#ring, Math.min(Math.ceil(delay), LONGEST_TIMEOUT), key, delay);
    this.#pending.set(key, { at, timer });
  }

  cancel(key: K): void {
    clearTimeout(this.#pending.get(key)?.timer);
    this.#pending.delete(key);
  }

  clear(): void {
    for (const key of this.#pending.keys()) this.cancel(key);
  }

  readonly #ring = (key: K, delay: number): void => {
    this.#pending.delete(key);
    if (delay > LONGEST_TIMEOUT) this.set(key, delay - LONGEST_TIMEOUT);
    else this.due(key);
  };
}
