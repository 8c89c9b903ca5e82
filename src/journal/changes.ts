import type { Model } from "../model/types.js";
import type { ChangeEvent, Handler, ParityEvent } from "./types.js";

type Item<M extends Model> = ChangeEvent<M> | ParityEvent;
type Step<M extends Model> = IteratorResult<Item<M>, undefined>;

const DONE = { done: true, value: undefined } as const;

/** A watch as an async iterator. It holds one event at most: the handler waits for it to be taken. */
export class Changes<M extends Model> implements AsyncIterableIterator<Item<M>, undefined> {
  readonly #stop: () => void;
  readonly #takers: ((step: Step<M> | Promise<Step<M>>) => void)[] = [];
  #offer: { readonly item: Item<M>; readonly taken: () => void } | undefined;
  #failure: Error | undefined;
  #ended = false;

  constructor(watch: (handler: Handler<M>) => () => void, signal: AbortSignal | undefined) {
    const offer = (item: Item<M>): Promise<void> | undefined => this.#put(item);
    const abort = (): void => void this.return();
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
    return this;
  }

  async next(): Promise<Step<M>> {
    const offer = this.#offer;
    if (offer) {
      this.#withdraw();
      return { done: false, value: offer.item };
    }
    if (!this.#ended) return new Promise((resolve) => this.#takers.push(resolve));
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
    return DONE;
  }

  async return(): Promise<Step<M>> {
    this.#stop();
    this.#end();
    return DONE;
  }

  #put(item: Item<M>): Promise<void> | undefined {
    const taker = this.#takers.shift();
    if (taker) return void taker({ done: false, value: item });
    return new Promise((taken) => {
      this.#offer = { item, taken };
    });
  }

  #withdraw(): void {
    this.#offer?.taken();
    this.#offer = undefined;
  }

  #end(): void {
    this.#ended = true;
    this.#withdraw();
    for (const taker of this.#takers.splice(0)) taker(this.next());
  }
}
