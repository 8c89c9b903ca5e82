import { EventEmitter } from "eventemitter3";
import { checkChoice, checkFunction, isThenable } from "../arguments.js";
import { toError } from "../journal/listener.js";
import type { Params, Tracer } from "../pool/session.js";
import type { StoreEvents } from "./types.js";

type Name = keyof StoreEvents;
type Listener = (payload: never) => unknown;

/** The events of `db.on`. What a listener throws reaches neither the store nor other listeners. */
export class Emitter implements Tracer {
  readonly #events = new EventEmitter<Name>();
  #tracing = false;

  set(method: "on" | "off", name: unknown, listener: unknown): void {
    checkFunction("A listener", listener);
    const event = checkChoice("The event", name, ["commit", "statement", "error"]);
    this.#events[method](event, listener as () => void);
  }

  emit<N extends Name>(name: N, payload: Parameters<StoreEvents[N]>[0]): void {
    const failed = name === "error" ? warn : this.report;
    for (const listener of this.#events.listeners(name) as Listener[]) {
      try {
        const result = listener(payload as never);
        if (isThenable(result)) result.then(undefined, failed);
      } catch (error) {
        failed(error);
      }
    }
  }

  readonly report = (error: unknown): void => {
    if (this.#events.listenerCount("error")) this.emit("error", toError(error));
    else warn(error);
  };

  /** A listener's own reads are not traced, or one that explained each statement would never end. */
  listening(): boolean {
    return !this.#tracing && this.#events.listenerCount("statement") > 0;
  }

  trace(sql: string, params: Params, duration: number): void {
    this.#tracing = true;
    this.emit("statement", { sql, params: [...params], duration });
    this.#tracing = false;
  }
}

function warn(error: unknown): void {
  process.emitWarning(toError(error));
}
