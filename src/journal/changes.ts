import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import type { ChangeEvent, Handler, ParityEvent } from "./types.js";

type Item<M extends Model, D extends Detail> = ChangeEvent<M, D> | ParityEvent;
type Step<T> = IteratorResult<T, undefined>;

const DONE = { done: true, value: undefined } as const;

/** Ends the hold of the loop whose body is running right now, up to its first await. */
let releaseRunning: (() => void) | undefined;

/** A body that closes the store itself would otherwise wait for itself. */
export function releaseRunningLoop(): void {
  releaseRunning?.();
}

/** A watch as an async iterator. It holds one event at most: the handler waits for it to be taken. */
export class Changes<M extends Model, D extends Detail>
  implements AsyncIterableIterator<Item<M, D>, undefined>
{
  readonly #stop: () => void;
  readonly #takers: ((step: Step<Item<M, D>>) => void)[] = [];
  #offer: { readonly item: Item<M, D>; readonly taken: () => void } | undefined;
  #failure: Error | undefined;
  #ended = false;
  #looping = false;
  #release: (() => void) | undefined;

  constructor(
    watch: (handler: Handler<M, D>) => () => void,
    signal: AbortSignal | undefined,
    /** Keeps the store open for a loop's body, until the result is called. */
    private readonly hold: () => () => void,
  ) {
    const offer = (item: Item<M, D>): Promise<void> | undefined => this.#put(item);
    const abort = (): void => this.#end();
    this.#stop = watch({
      created: offer,
      updated: offer,
      deleted: offer,
      parity: (id) => offer(Object.freeze({ action: "parity", id })),
      error: (error) => {
        this.#failure = error;
      },
      end: () => {
        signal?.removeEventListener("abort", abort);
        this.#end();
      },
    });
    signal?.addEventListener("abort", abort);
  }

  [Symbol.asyncIterator](): this {
    this.#looping = true;
    return this;
  }

  next(): Promise<Step<Item<M, D>>> {
    this.#leaveBody();
    const step = new Promise<Step<Item<M, D>>>((resolve) => {
      if (this.#offer) resolve(this.#enterBody(this.#offer.item));
      else if (this.#ended) resolve(this.#last());
      else this.#takers.push(resolve);
      this.#withdraw();
    });
    // This reaction runs just before the loop's own, and what it queues just after.
    if (this.#looping) step.then(this.#markRunning, () => {});
    return step;
  }

  async return(): Promise<Step<never>> {
    this.#leaveBody();
    this.#stop();
    this.#end();
    return DONE;
  }

  #put(item: Item<M, D>): Promise<void> | undefined {
    const taker = this.#takers.shift();
    if (taker) return void taker(this.#enterBody(item));
    return new Promise((taken) => {
      this.#offer = { item, taken };
    });
  }

  #enterBody(value: Item<M, D>): Step<Item<M, D>> {
    if (this.#looping) this.#release ??= this.hold();
    return { done: false, value };
  }

  readonly #leaveBody = (): void => {
    this.#release?.();
    this.#release = undefined;
  };

  readonly #markRunning = (): void => {
    releaseRunning = this.#leaveBody;
    void Promise.resolve().then(() => {
      releaseRunning = undefined;
    });
  };

  #withdraw(): void {
    this.#offer?.taken();
    this.#offer = undefined;
  }

  #last(): Step<never> {
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
    return DONE;
  }

  #end(): void {
    this.#ended = true;
    this.#withdraw();
    for (const taker of this.#takers.splice(0)) taker(this.next() as never);
  }
}
