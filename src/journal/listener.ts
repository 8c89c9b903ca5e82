import { ValidationError } from "../errors.js";
import {
  checkFunction,
  checkOptions,
  isObject,
  isPlain,
  isThenable,
  show,
} from "../model/arguments.js";
import type { ChangeEvent, Handler } from "./types.js";

const METHODS = ["started", "created", "updated", "deleted", "parity", "error", "end"] as const;

/** A user's handler, called so that nothing it throws or rejects with reaches the watch. */
export class Listener {
  readonly #handler: Handler;

  constructor(
    handler: unknown,
    private readonly report: (error: unknown) => void,
  ) {
    this.#handler = toHandler(handler);
  }

  /** Returns a promise, which never rejects, only where there is something to wait for. */
  change(event: ChangeEvent): Promise<unknown> | undefined {
    const handler = this.#handler;
    try {
      if (event.action === "created") return this.#settle(handler.created?.(event));
      if (event.action === "updated") return this.#settle(handler.updated?.(event));
      return this.#settle(handler.deleted?.(event));
    } catch (error) {
      return this.error(error);
    }
  }

  async notify(call: (handler: Handler) => unknown): Promise<void> {
    try {
      await call(this.#handler);
    } catch (error) {
      await this.error(error);
    }
  }

  readonly error = async (error: unknown): Promise<void> => {
    try {
      if (this.#handler.error) await this.#handler.error(toError(error));
      else this.report(error);
    } catch (second) {
      this.report(second);
    }
  };

  #settle(result: unknown): Promise<unknown> | undefined {
    return isThenable(result) ? Promise.resolve(result).catch(this.error) : undefined;
  }
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(`Thrown: ${show(thrown)}`, { cause: thrown });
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
  }
  return given;
}
