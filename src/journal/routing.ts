// Many watches with different predicates share a batch. Testing each event for each would cost
// their product, so the batch is indexed once by the fields that they ask about.
import type { Column } from "../model/column.js";
import type { AnyRow } from "../model/projection.js";
import type { Stored } from "../model/sql-text.js";
import type { Bound } from "../predicate/bind.js";
import { storedValue } from "../predicate/matcher.js";
import { type Cut, compare, isBelow, rangedColumn, rangesOf } from "../predicate/ranges.js";
import type { ChangeEvent } from "./types.js";

/** Lists of places in a batch, which may overlap. */
type Places = readonly ArrayLike<number>[];

/** Finds the events in which a row may match a predicate, before or after the change. */
export type Route = (index: BatchIndex) => Places;

const size = (places: Places): number => places.reduce((sum, { length }) => sum + length, 0);

/** More values than this are tested faster than they are looked up. */
const MOST_SPANS = 256;

export function routeOf(kind: string, term: Bound): Route | undefined {
  const column = rangedColumn(term);
  if (column) {
    const ranges = rangesOf(term);
    if (ranges.length > MOST_SPANS) return undefined;
    return (index) => ranges.map(([from, to]) => index.between(kind, column, from, to));
  }
  if (term.op === "label") {
    const { name } = term.term;
    const keys =
      term.term.op === "labelIn" ? term.term.values.map((it) => `${name}\0${it}`) : [name];
    return (index) => keys.map((key) => index.withMember(kind, term.column, key));
  }
  if (term.op === "has") {
    const member: unknown = JSON.parse(term.text);
    if (typeof member === "object") return undefined;
    return (index) => [index.withMember(kind, term.column, member)];
  }
  if (!("terms" in term)) return undefined;
  const routes = term.terms.flatMap((member) => routeOf(kind, member) ?? []);
  if (term.op === "or") {
    if (routes.length < term.terms.length) return undefined;
    return (index) => routes.flatMap((route) => route(index));
  }
  if (!routes.length) return undefined;
  return (index) =>
    routes.map((route) => route(index)).reduce((a, b) => (size(b) < size(a) ? b : a));
}

interface Sorted {
  readonly values: readonly Stored[];
  readonly places: Uint32Array;
}

/** The indexes of one batch. Each is built when it is first asked for. */
export class BatchIndex {
  readonly #sorted = new Map<string, Sorted>();
  readonly #members = new Map<string, Map<unknown, number[]>>();

  constructor(private readonly events: readonly ChangeEvent[]) {}

  /** The events that the routes find, in order. It may give more. */
  select(routes: readonly Route[]): readonly ChangeEvent[] {
    const places = routes.flatMap((route) => route(this));
    if (size(places) > this.events.length) return this.events;
    const all = new Uint32Array(size(places));
    let filled = 0;
    for (const some of places) {
      all.set(some, filled);
      filled += some.length;
    }
    const found: ChangeEvent[] = [];
    all.sort().forEach((place, at) => {
      if (place !== all[at - 1]) found.push(this.events[place] as ChangeEvent);
    });
    return found;
  }

  between(kind: string, column: Column, from: Cut, to: Cut): Uint32Array {
    const key = `${kind}:${column.name}`;
    const sorted = this.#sorted.get(key) ?? this.#sort(kind, column);
    this.#sorted.set(key, sorted);
    return sorted.places.subarray(countBelow(sorted.values, from), countBelow(sorted.values, to));
  }

  /** A label is there under its name, and under its name and value with a NUL between. */
  withMember(kind: string, column: Column, member: unknown): readonly number[] {
    const key = `${kind}:${column.name}`;
    const members = this.#members.get(key) ?? this.#gather(kind, column);
    this.#members.set(key, members);
    return members.get(member) ?? [];
  }

  #sort(kind: string, column: Column): Sorted {
    const entries: [Stored, number][] = [];
    this.#visit(kind, column, (row, place) => entries.push([storedValue(row, column), place]));
    entries.sort((a, b) => compare(a[0], b[0]));
    return {
      values: entries.map(([value]) => value),
      places: Uint32Array.from(entries, ([, place]) => place),
    };
  }

  #gather(kind: string, column: Column): Map<unknown, number[]> {
    const members = new Map<unknown, number[]>();
    const add = (member: unknown, place: number): void => {
      if (!members.get(member)?.push(place)) members.set(member, [place]);
    };
    this.#visit(kind, column, (row, place) => {
      const value = row[column.name];
      if (column.type === "labels") {
        for (const [name, text] of Object.entries(value as AnyRow)) {
          add(name, place);
          add(`${name}\0${text}`, place);
        }
      } else if (Array.isArray(value)) {
        for (const member of value) add(member, place);
      }
    });
    return members;
  }

  #visit(kind: string, { name }: Column, visit: (row: AnyRow, place: number) => void): void {
    this.events.forEach((event, place) => {
      if (event.kind !== kind) return;
      visit(event.model, place);
      if (event.action === "updated" && event.updated[name] !== event.model[name]) {
        visit(event.updated, place);
      }
    });
  }
}

function countBelow(values: readonly Stored[], cut: Cut): number {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isBelow(values[middle] as Stored, cut)) low = middle + 1;
    else high = middle;
  }
  return low;
}
