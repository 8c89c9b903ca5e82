// A predicate as the planner sees it: terms that must all hold, sorted by what an index can do for them.
import type { Column } from "../model/column.js";
import type { Bound } from "../predicate/bind.js";
import {
  alternatives,
  type Clause,
  combine,
  compile,
  type MemberSearch,
  memberSearch,
  type Naming,
} from "../predicate/compile.js";
import {
  intersect,
  isPoint,
  isSingle,
  type Ranges,
  rangedColumn,
  rangesOf,
} from "../predicate/ranges.js";
import type { Table } from "../schema/table.js";

/** A list of terms has one of these for a field at most. */
export interface RangeTerm {
  readonly kind: "range";
  readonly column: Column;
  readonly ranges: Ranges;
  /** The ranges in SQL, once an index has asked for them. */
  searches?: readonly Clause[];
}

export interface ChoiceTerm {
  readonly kind: "choice";
  readonly bound: Bound;
  readonly branches: readonly Terms[];
  /** The fields that are held to one value beside it. An index may need them to reach a branch's field. */
  readonly around: readonly RangeTerm[];
}

/** A term lasts for one read. */
export type Term = (
  | RangeTerm
  | { readonly kind: "member"; readonly bound: Bound; readonly search: MemberSearch }
  | ChoiceTerm
  | { readonly kind: "other"; readonly bound: Bound }
) & {
  /** How many of its index entries have been counted. */
  atLeast?: number;
};

export type Terms = readonly Term[];

/** Each is a search of its own, and a clause of its own. Single values share one. */
const MOST_INTERVALS = 64;

export function toTerms(table: Table, predicate: Bound | undefined): Terms {
  let terms: Term[] = [];
  for (const bound of predicate ? operands(predicate, "and") : []) {
    const column = rangedColumn(bound);
    const narrowed = column && table.indexed.has(column) && narrow(terms, column, rangesOf(bound));
    if (narrowed && intervals(narrowed.at(-1) as RangeTerm) <= MOST_INTERVALS) terms = narrowed;
    else terms.push(toTerm(table, bound));
  }
  return terms.map((term) =>
    term.kind === "choice"
      ? {
          kind: term.kind,
          bound: term.bound,
          branches: term.branches,
          around: terms.filter(isPinned),
        }
      : term,
  );
}

function isPinned(term: Term): term is RangeTerm {
  return term.kind === "range" && isSingle(term.ranges);
}

function intervals({ ranges }: RangeTerm): number {
  return ranges.length <= MOST_INTERVALS ? 0 : ranges.filter((span) => !isPoint(span)).length;
}

function toTerm(table: Table, bound: Bound): Term {
  const search = memberSearch(table.shape, bound);
  if (search) return { kind: "member", bound, search };
  const branches = operands(bound, "or");
  if (branches.length < 2) return { kind: "other", bound };
  return {
    kind: "choice",
    bound,
    branches: branches.map((branch) => toTerms(table, branch)),
    around: [],
  };
}

/** The term as a list to be joined by `op`, with each `Not` of a group moved inside it. */
function operands(term: Bound, op: "and" | "or", negated = false): Bound[] {
  if (term.op === "not") return operands(term.term, op, !negated);
  if ("terms" in term && (term.terms.length === 1 || (term.op === op) !== negated)) {
    return term.terms.flatMap((member) => operands(member, op, negated));
  }
  return [negated ? { op: "not", term } : term];
}

export function rangeOn(terms: Terms, column: Column): RangeTerm | undefined {
  return terms.find((term): term is RangeTerm => term.kind === "range" && term.column === column);
}

/** The terms, with the field held to the ranges too. That term comes last. */
export function narrow(terms: Terms, column: Column, ranges: Ranges): Term[] {
  const known = rangeOn(terms, column);
  const term: Term = {
    kind: "range",
    column,
    ranges: known ? intersect(known.ranges, ranges) : ranges,
  };
  return [...terms.filter((it) => it !== known), term];
}

export function isImpossible(terms: Terms): boolean {
  return terms.some((term) => term.kind === "range" && !term.ranges.length);
}

/** The test of a row against one term. */
export function testOf(table: Table, term: Term, name: Naming): Clause {
  if (term.kind !== "range") return compile(table.shape, term.bound, name);
  return combine(alternatives(name(term.column), term.column, term.ranges), "OR");
}
