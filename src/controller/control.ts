import { checkFunction, checkInteger, checkOptions, isThenable, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import { bindOptional } from "../predicate/bind.js";
import { matcher } from "../predicate/matcher.js";
import { Service } from "../store/service.js";
import { internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import type { Backoff } from "./backoff.js";
import { checkRelated } from "./relate.js";
import { type Plan, Runner } from "./runner.js";
import type { Controller, ControlOptions, Work } from "./types.js";

/**
 * Runs `work` for each row of a model, and again after each change to it, until a run succeeds.
 * A key never has two runs at once. Return `{ again: ms }` to ask for a later run.
 * @example control(db, VM, async ({ key, row }) => (row ? provision(row) : release(key)));
 */
export function control<M extends Model, const D extends Detail = 0>(
  db: Store,
  model: M,
  work: (work: Work<M, NoInfer<D>>) => unknown,
  given?: ControlOptions<M, D>,
): Controller<M> {
  const { shape } = internalsOf(db).tables.of(model);
  const options = checkOptions("control", given, [
    "predicate",
    "concurrency",
    "related",
    "when",
    "detail",
    "after",
    "backoff",
    "error",
    "signal",
  ]);
  const { predicate, concurrency = 1, related = [], when, detail = 0, after } = options;
  checkFunction("A controller's work", work);
  if (when !== undefined) checkFunction("when", when);
  if (after !== undefined && !isThenable(after)) {
    throw new ValidationError(
      `after must be a promise, as in after: cluster.synced(), not ${show(after)}. Leave it out to begin at once.`,
    );
  }
  const bound = bindOptional(shape, predicate);
  const plan: Plan = {
    shape,
    predicate,
    detail,
    after,
    work: work as Plan["work"],
    when: when as Plan["when"],
    matches: bound && matcher(bound),
    related: checkRelated(related),
    concurrency: checkInteger("concurrency", concurrency, 1),
    backoff: toBackoff(options.backoff),
  };
  const service = new Service(db, options);
  const runner = new Runner(db, plan, service);
  return {
    get stats() {
      return runner.stats;
    },
    enqueue: (key) => runner.enqueue(key),
    idle: () => runner.idle(),
    stop: service.stop,
    [Symbol.asyncDispose]: service.stop,
  };
}

function toBackoff(given: ControlOptions["backoff"]): Backoff {
  const options = checkOptions("backoff", given, ["min", "max"]);
  // The default of `min` depends on it.
  if (options.max !== undefined) checkInteger("backoff.max", options.max, 1);
  const min = checkInteger("backoff.min", options.min ?? Math.min(50, options.max ?? 50), 1);
  return { min, max: checkInteger("backoff.max", options.max ?? Math.max(min, 300_000), min) };
}
