import { isObject, isThenable, show } from "../arguments.js";
import { ClosedError, ValidationError } from "../errors.js";
import { inTurn, Slice } from "../journal/slice.js";
import type { AnyRow } from "../model/projection.js";
import { encodeKey } from "../model/values.js";
import type { Matcher } from "../predicate/matcher.js";
import type { Service } from "../store/service.js";
import { type Internals, internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import { type Backoff, delayAfter } from "./backoff.js";
import { Delays } from "./delays.js";
import { type Lane, Queue } from "./queue.js";
import { type Id, type Interest, Tracker } from "./tracker.js";
import type { Controller, Work } from "./types.js";

export interface Plan extends Interest {
  readonly work: (work: Work) => unknown;
  readonly matches: Matcher | undefined;
  readonly concurrency: number;
  readonly backoff: Backoff;
  readonly after: PromiseLike<unknown> | undefined;
}

/** A call of `idle`, and the keys that have yet to begin a run for it. */
interface Idler {
  readonly owed: Set<Id>;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** Gives the queue's keys their runs, and decides when each is due again. */
export class Runner {
  readonly #queue = new Queue<Id>();
  readonly #failures = new Map<Id, number>();
  /** A retry is void once its key has another run. A run that was asked for is not. */
  readonly #retries = new Delays<Id>((key) => this.#add(key, "timed"));
  readonly #repeats = new Delays<Id>((key) => this.#add(key, "timed"));
  readonly #idlers = new Set<Idler>();
  readonly #slice = new Slice();
  readonly #store: Internals;
  readonly #tracker: Tracker;
  #held: boolean;
  #scheduled = false;
  #failure: unknown;
  #stopped: (() => void) | undefined;

  constructor(
    db: Store,
    private readonly plan: Plan,
    private readonly service: Service,
  ) {
    this.#store = internalsOf(db);
    this.#tracker = new Tracker(db, plan, {
      add: (key, lane) => this.#add(key, lane),
      report: (error, key) => service.report(error, key),
      failed: this.#fail,
    });
    this.#held = plan.after !== undefined;
    service.start(this.#finish);
    if (plan.after) this.#release(plan.after).catch(this.#fail);
  }

  get stats(): Controller["stats"] {
    const { waiting, running } = this.#queue;
    return { waiting, running, failing: this.#failures.size };
  }

  enqueue(given: unknown): void {
    const key = this.service.signal.aborted ? undefined : this.#tracker.resolve(given);
    if (key !== undefined) this.#add(key, "fresh");
  }

  async idle(): Promise<void> {
    await this.#tracker.caughtUp();
    if (this.service.signal.aborted) throw this.#whyStopped();
    await new Promise<void>((resolve, reject) => {
      this.#idlers.add({ owed: new Set(this.#queue.waitingKeys()), resolve, reject });
      this.#releaseIdlers();
    });
  }

  /** Catching up first lets all the changes to a key share its first run. */
  async #release(after: PromiseLike<unknown>): Promise<void> {
    await after;
    await this.#tracker.caughtUp();
    this.#held = false;
    this.#schedule();
  }

  #add(key: Id, lane: Lane): void {
    if (this.service.signal.aborted) return;
    this.#queue.add(key, lane);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled || this.#held) return;
    this.#scheduled = true;
    inTurn(() => {
      this.#scheduled = false;
      this.#dispatch();
    });
  }

  #dispatch(): void {
    while (this.#queue.running < this.plan.concurrency) {
      if (this.#slice.isOver()) {
        this.#schedule();
        return;
      }
      const key = this.#queue.take();
      if (key === undefined) return;
      void this.#run(key);
    }
  }

  async #run(key: Id): Promise<void> {
    const { service } = this;
    const { signal } = service;
    const failures = this.#failures.get(key) ?? 0;
    const seen = this.#tracker.last.get(key);
    this.#retries.cancel(key);
    for (const { owed } of this.#idlers) owed.delete(key);
    let again: number | undefined;
    try {
      const row = this.#read(key);
      const result = this.plan.work({ key, row, last: row ? undefined : seen, failures, signal });
      again = toDelay(isThenable(result) ? await result : result);
      this.#failures.delete(key);
      if (again === undefined && this.#tracker.last.get(key) === seen)
        this.#tracker.last.delete(key);
    } catch (error) {
      if (!service.isAbort(error)) {
        this.#failures.set(key, failures + 1);
        if (!signal.aborted) this.#retries.set(key, delayAfter(failures + 1, this.plan.backoff));
        service.report(error, key);
      }
    }
    if (again !== undefined && !signal.aborted) this.#repeats.set(key, again);
    // Work that ended at once must not dispatch from inside the loop that dispatched it.
    await undefined;
    this.#queue.done(key);
    if (!this.#queue.running) this.#stopped?.();
    if (this.#releaseIdlers()) this.#schedule();
    else this.#dispatch();
  }

  #read(key: Id): AnyRow | undefined {
    const { tables, pool } = this.#store;
    const table = tables.of(this.plan.shape.model);
    const stored = pool.read((session) => table.fetch(session, encodeKey(table.shape, key)));
    const row = stored && table.lazyRow(stored);
    if (!row || this.plan.matches?.(row) === false) return undefined;
    this.#tracker.known.add(key);
    return row;
  }

  #releaseIdlers(): boolean {
    const before = this.#idlers.size;
    for (const idler of this.#queue.running ? [] : this.#idlers) {
      if (idler.owed.size) continue;
      this.#idlers.delete(idler);
      idler.resolve();
    }
    return this.#idlers.size < before;
  }

  readonly #fail = (error: unknown): void => {
    if (this.service.signal.aborted) return;
    this.#failure = error;
    this.service.report(error, undefined);
    void this.service.stop();
  };

  readonly #finish = async (): Promise<void> => {
    this.#tracker.end();
    this.#retries.clear();
    this.#repeats.clear();
    this.#queue.forgetWaiting();
    for (const { reject } of this.#idlers) reject(this.#whyStopped());
    this.#idlers.clear();
    if (!this.#queue.running) return;
    await new Promise<void>((resolve) => {
      this.#stopped = resolve;
    });
  };

  #whyStopped(): unknown {
    return this.#failure ?? new ClosedError("The controller has stopped. Call control again.");
  }
}

/** Work may return anything, such as the row that it wrote. Only `again` has a meaning. */
function toDelay(result: unknown): number | undefined {
  const again = isObject(result) ? result.again : undefined;
  if (again === undefined || (typeof again === "number" && again >= 0)) return again;
  throw new ValidationError(`again must be milliseconds, 0 or more, not ${show(again)}.`);
}
