// The values that a term on one field admits, as a set that can be intersected and searched for.
import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import type { Stored } from "../model/sql-text.js";
import type { Bound } from "./bind.js";

/** A place just below or just above a value. Null is the lowest value, and `undefined` is past all. */
export interface Cut {
  readonly value: Stored | undefined;
  readonly above: boolean;
}

export type Span = readonly [from: Cut, to: Cut];

/** Spans in rising order, none of them empty and no two touching. */
export type Ranges = readonly Span[];

const below = (value: Stored | undefined): Cut => ({ value, above: false });
const above = (value: Stored): Cut => ({ value, above: true });

const [BOTTOM, TOP] = [below(null), below(undefined)];

export const ANY: Ranges = [[BOTTOM, TOP]];
export const NOT_NULL: Ranges = [[above(null), TOP]];

/** The order of stored values in SQLite. */
export function compare(a: Stored, b: Stored): number {
  if (a === b) return 0;
  if (a === null || b === null) return a === null ? -1 : 1;
  if (typeof a === "string") return compareText(a, b as string);
  if (isUint8Array(a)) return Buffer.compare(a, b as Uint8Array);
  return Number(a > (b as number)) - Number(a < (b as number));
}

/** SQLite orders text by code point; JavaScript's `<` goes by UTF-16 unit. */
function compareText(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

function compareCuts(a: Cut, b: Cut): number {
  if (a.value === undefined || b.value === undefined) {
    return Number(a.value === undefined) - Number(b.value === undefined);
  }
  return compare(a.value, b.value) || Number(a.above) - Number(b.above);
}

export function isBelow(value: Stored, cut: Cut): boolean {
  return compareCuts(above(value), cut) <= 0;
}

export function only(value: Stored): Ranges {
  return [[below(value), above(value)]];
}

/** The values that come after one, in rising or falling order, with or without itself. */
export function onward(value: Stored, descending: boolean, itself: boolean): Ranges {
  const cut = { value, above: descending === itself };
  return intersect(ANY, [descending ? [BOTTOM, cut] : [cut, TOP]]);
}

export function isPoint([from, to]: Span): boolean {
  return !from.above && to.above && compare(from.value as Stored, to.value as Stored) === 0;
}

export function isSingle(ranges: Ranges | undefined): boolean {
  return ranges?.length === 1 && isPoint(ranges[0] as Span);
}

export function hasNull(ranges: Ranges): boolean {
  return ranges[0]?.[0].value === null && !ranges[0][0].above;
}

/** The one span that holds them all. */
export function hull(ranges: Ranges): Ranges {
  const [first, last] = [ranges[0], ranges.at(-1)];
  return first && last && first !== last ? [[first[0], last[1]]] : ranges;
}

export function intersect(a: Ranges, b: Ranges): Ranges {
  const shared: Span[] = [];
  for (let [i, j] = [0, 0]; i < a.length && j < b.length; ) {
    const [x, y] = [a[i] as Span, b[j] as Span];
    const from = compareCuts(x[0], y[0]) > 0 ? x[0] : y[0];
    const to = compareCuts(x[1], y[1]) < 0 ? (a[i++] as Span)[1] : (b[j++] as Span)[1];
    if (compareCuts(from, to) < 0) shared.push([from, to]);
  }
  return shared;
}

function union(spans: Span[]): Ranges {
  const merged: [Cut, Cut][] = [];
  for (const [from, to] of spans.sort((a, b) => compareCuts(a[0], b[0]))) {
    const last = merged.at(-1);
    if (!last || compareCuts(from, last[1]) > 0) merged.push([from, to]);
    else if (compareCuts(to, last[1]) > 0) last[1] = to;
  }
  return merged;
}

function complement(ranges: Ranges): Ranges {
  return [...ranges, [TOP, TOP] as const]
    .map(([to], at): Span => [ranges[at - 1]?.[1] ?? BOTTOM, to])
    .filter(([from, to]) => compareCuts(from, to) < 0);
}

/** The least text above all that has the prefix, if there is one. */
function pastPrefix(prefix: string): string | undefined {
  const points = [...prefix];
  while (points.at(-1) === "\u{10ffff}") points.pop();
  const last = points.pop()?.codePointAt(0);
  if (last === undefined) return undefined;
  return points.join("") + String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
}

/** The field that a term is about, where the term says no more than which values it may have. */
export function rangedColumn(term: Bound): Column | undefined {
  if (term.op === "not") return rangedColumn(term.term);
  if ("terms" in term) {
    const [first, ...others] = term.terms;
    const column = first && rangedColumn(first);
    return column && others.every((it) => rangedColumn(it) === column) ? column : undefined;
  }
  const ranged = term.op === "value" || term.op === "in" || term.op === "startsWith";
  return ranged && !term.column.codec.document ? term.column : undefined;
}

/** For a term that has a `rangedColumn`. */
export function rangesOf(term: Bound): Ranges {
  switch (term.op) {
    case "value": {
      const { is, value } = term;
      if (is === "=") return only(value);
      const cut = { value, above: is === ">" || is === "<=" };
      return [is.startsWith(">") ? [cut, TOP] : [above(null), cut]];
    }
    case "in":
      return term.values
        .toSorted(compare)
        .filter((value, at, all) => !at || compare(all[at - 1] as Stored, value))
        .map((value) => [below(value), above(value)]);
    case "startsWith":
      return [[below(term.text), below(pastPrefix(term.text))]];
    case "not":
      return complement(rangesOf(term.term));
    case "or":
      return union(term.terms.flatMap(rangesOf));
    case "and":
      return complement(union(term.terms.flatMap((it) => complement(rangesOf(it)))));
    default:
      return ANY;
  }
}
