import type { Shape } from "../model/shape.js";
import type { Bound } from "./bind.js";

/** How many rows a term matches, counting no further than `most`. */
export type Counter = (term: Bound, most: number) => number;

/** Counting goes in rounds, so that a common term costs little more than the rarest one. */
const ROUNDS = [256, 2048, 16_384];
const MOST_CANDIDATES = 8;

/**
 * Picks the term of a conjunction from which to start, where one of them is a label. SQLite cannot:
 * it has no statistics on label values. The other labels are then checked row by row.
 */
export function chooseDriver(
  shape: Shape,
  terms: readonly Bound[],
  count: Counter,
  limited: boolean,
): Bound | undefined {
  if (!terms.some((term) => term.op === "label")) return;
  const candidates = terms.filter((term) => isIndexed(shape, term)).slice(0, MOST_CANDIDATES);
  if (candidates.length === 1 && !limited) return candidates[0];

  for (const round of ROUNDS) {
    let rarest: Bound | undefined;
    let least = round;
    for (const candidate of candidates) {
      const found = count(candidate, round);
      if (found < least) [rarest, least] = [candidate, found];
    }
    if (rarest) return rarest;
  }
  // Where all terms are common, a walk in key order fills a page sooner than any index is read.
  return limited ? undefined : candidates[0];
}

function isIndexed({ pk, indexes }: Shape, term: Bound): boolean {
  if (term.op === "label") return true;
  if (term.op !== "value" && term.op !== "in" && term.op !== "startsWith") return false;
  return term.column === pk || indexes.some((index) => index.columns[0] === term.column);
}
