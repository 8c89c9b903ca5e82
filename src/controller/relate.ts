import { checkFunction, checkInteger, checkOptions, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { MaxDetail } from "../model/limits.js";
import { shapeOf } from "../model/model.js";
import type { AnyRow } from "../model/projection.js";
import type { Detail } from "../model/tag-types.js";
import type { Model, Row } from "../model/types.js";
import { bindOptional } from "../predicate/bind.js";
import type { Condition, Predicate } from "../predicate/types.js";
import type { Relation } from "./types.js";

export class Related implements Relation<never> {
  constructor(
    readonly model: Model,
    readonly map: (row: AnyRow) => unknown,
    readonly predicate: Condition | undefined,
    readonly detail: Detail,
  ) {
    Object.freeze(this);
  }
}

/**
 * For a controller's `related`: queues the keys that a row of another model maps to, both before
 * and after its change. `detail` is the level of that row, 0 by default.
 * @example relate(ReplicaSet, (set) => set.owner)
 */
export function relate<M extends Model, K, const D extends Detail = 0>(
  model: M,
  keys: (row: Row<M, NoInfer<D>>) => K,
  options?: { readonly predicate?: Predicate<M>; readonly detail?: D },
): Relation<NonNullable<K extends string ? K : K extends Iterable<infer Each> ? Each : K>> {
  const { predicate, detail = 0 } = checkOptions("relate", options, ["predicate", "detail"]);
  checkFunction("The second argument of relate", keys);
  bindOptional(shapeOf(model), predicate);
  checkInteger("detail", detail, 0, MaxDetail);
  return new Related(model, keys as Related["map"], predicate, detail);
}

export function checkRelated(given: unknown): Related[] {
  if (Array.isArray(given) && given.every((it) => it instanceof Related)) return given;
  throw new ValidationError(
    `related must be an array of what relate() returns, not ${show(given)}.`,
  );
}
