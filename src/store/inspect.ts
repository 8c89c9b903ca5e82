// What the command line needs to know of a store beyond its public interface.
import type { View } from "../read/types.js";

export { type Column, decodeValue } from "../model/column.js";

export { shapeOf } from "../model/model.js";
export type { Shape } from "../model/shape.js";
export type { Detail } from "../model/tag-types.js";

/** The lowest and the highest position from which a watch can resume. */
export function journalRange(view: View): { floor: number; head: number } {
  const sql = "SELECT min(id) AS floor, max(id) AS head FROM _journal";
  return view.query<{ floor: number; head: number }>(sql).one();
}
