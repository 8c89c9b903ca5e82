import type { AsyncLocalStorage } from "node:async_hooks";
import {
  checkFunction,
  checkOptions,
  isError,
  isObject,
  isPlain,
  isThenable,
  show,
} from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { ChangeEvent, Handler } from "./types.js";

const METHODS = ["started", "created", "updated", "deleted", "parity", "error", "end"] as const;

type Method = (typeof METHODS)[number];

/** A user's handler, called so that nothing it throws or rejects with reaches the watch. */
export class Listener {
  /** Whether a call is under way. */
  calling = false;
  readonly #handler: Handler;
  #marker: AsyncLocalStorage<true> | undefined;
  #marked = false;

  constructor(
    handler: unknown,
    private readonly report: (error: unknown) => void,
  ) {
    this.#handler = toHandler(handler);
  }

  /** Whether a call is under way that began before `mark`. */
  get hasUnmarkedCall(): boolean {
    return this.calling && !this.#marked;
  }

  /** Runs later calls in `marker`. That slows every promise, so it is only for a closing store. */
  mark(marker: AsyncLocalStorage<true>): void {
    this.#marker = marker;
  }

  /** Returns a promise, which never rejects, only where there is something to wait for. */
  call(method: Method, argument?: unknown): Promise<unknown> | undefined {
    const marker = this.#marker;
    this.calling = true;
    this.#marked = marker !== undefined;
    const pending = marker
      ? marker.run(true, () => this.#call(method, argument))
      : this.#call(method, argument);
    if (pending) return pending.then(this.#settled);
    this.calling = false;
    return undefined;
  }

  readonly #error = async (error: unknown): Promise<void> => {
    try {
      if (this.#handler.error) await this.#handler.error(toError(error));
      else this.report(error);
    } catch (second) {
      this.report(second);
    }
  };

  #call(method: Method, argument: unknown): Promise<unknown> | undefined {
    if (method === "error") return this.#error(argument);
    try {
      const result = this.#handler[method]?.(argument as never);
      return isThenable(result) ? Promise.resolve(result).catch(this.#error) : undefined;
    } catch (error) {
      return this.#error(error);
    }
  }

  readonly #settled = (): void => {
    this.calling = false;
  };
}

export function toError(thrown: unknown): Error {
  return isError(thrown) ? thrown : new Error(`Thrown: ${show(thrown)}`, { cause: thrown });
}

function toHandler(given: unknown): Handler {
  if (typeof given === "function") {
    const change = (event: ChangeEvent): unknown => given(event);
    return { created: change, updated: change, deleted: change };
  }
  if (!isObject(given)) {
    throw new ValidationError(`A handler is a function or an object of them, not ${show(given)}.`);
  }
  for (const name of METHODS) {
    if (given[name] !== undefined) checkFunction(`A handler's ${name}`, given[name]);
  }
  // A mistyped method would miss its events without a word. State beside the methods is welcome.
  if (isPlain(given)) {
    const methods = Object.entries(given).filter(([, value]) => typeof value === "function");
    checkOptions<Handler>("A handler", Object.fromEntries(methods), METHODS);
  } else if (!METHODS.some((name) => name in given)) {
    throw new ValidationError(
      `The handler ${show(given)} has none of the methods ${METHODS.join(", ")}.`,
    );
  }
  return given;
}
