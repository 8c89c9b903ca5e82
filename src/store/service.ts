import { setMaxListeners } from "node:events";
import { checkFunction, checkSignal, isThenable } from "../arguments.js";
import { toError } from "../journal/listener.js";
import { closedError } from "../pool/session.js";
import { type Internals, internalsOf } from "./store.js";
import type { Store } from "./types.js";

interface Options {
  readonly error?: (error: Error, ...about: never[]) => unknown;
  readonly signal?: AbortSignal;
}

/** What a controller, a mirror and a replica share: each runs beside a store, reports, and stops. */
export class Service {
  readonly #store: Internals;
  readonly #aborter = new AbortController();
  #finish: (() => Promise<unknown>) | undefined;
  #stopping: Promise<void> | undefined;

  constructor(
    db: Store,
    private readonly options: Options,
    /** For a replica: whether a closing store stops it only once all else has finished writing. */
    readonly stopsLast?: () => boolean,
  ) {
    if (options.error !== undefined) checkFunction("error", options.error);
    checkSignal(options.signal);
    this.#store = internalsOf(db);
    if (this.#store.lifetime.closing) throw closedError();
    // Each run or request that is under way may listen.
    setMaxListeners(0, this.#aborter.signal);
  }

  /** Aborts when the stop begins. */
  get signal(): AbortSignal {
    return this.#aborter.signal;
  }

  /** `finish` is called once `signal` has aborted. A closing store waits for it. */
  start(finish: () => Promise<unknown>): void {
    this.#finish = finish;
    this.#store.lifetime.services.add(this);
    this.options.signal?.addEventListener("abort", this.stop);
    if (this.options.signal?.aborted) void this.stop();
  }

  readonly stop = (): Promise<void> => {
    if (this.#stopping) return this.#stopping;
    let stopped: (result: Promise<unknown> | undefined) => void = () => {};
    // This is set before the abort, whose listeners may call `stop` again.
    this.#stopping = new Promise((resolve) => {
      stopped = resolve;
    }).then(this.#store.lifetime.hold(!this.stopsLast));
    this.#store.lifetime.services.delete(this);
    this.options.signal?.removeEventListener("abort", this.stop);
    this.#aborter.abort();
    stopped(this.#finish?.().catch(this.#store.feed.report));
    return this.#stopping;
  };

  /** Whether an error says no more than that the stop has begun. */
  isAbort(error: unknown): boolean {
    const { aborted, reason } = this.signal;
    return aborted && (error === reason || (error as Error | undefined)?.name === "AbortError");
  }

  report(error: unknown, ...about: unknown[]): void {
    const { report } = this.#store.feed;
    try {
      if (!this.options.error) throw error;
      const result = this.options.error(toError(error), ...(about as never[]));
      if (isThenable(result)) result.then(undefined, report);
    } catch (unhandled) {
      report(unhandled);
    }
  }
}
