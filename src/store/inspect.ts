// What the command line needs to know of a store beyond its public interface.
import { internalsOf } from "./store.js";
import type { Store } from "./types.js";

export { type Column, decodeValue } from "../model/column.js";
export { shapeOf } from "../model/model.js";
export type { Shape } from "../model/shape.js";
export type { Detail } from "../model/tag-types.js";
export type { Scalar } from "../predicate/types.js";

/** The positions from which a watch of any model can resume, and how many changes lie between. */
export function journalRange(db: Store): { floor: number; head: number; entries: number } {
  const { feed } = internalsOf(db);
  return feed.look((session, head) => {
    const floor = feed.log.floor(session);
    return { floor, head, entries: feed.log.count(session, floor, head) };
  });
}
