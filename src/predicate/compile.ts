// SQL conditions with every value bound.
import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import { indexedMember, memberTable } from "../model/members.js";
import type { Shape } from "../model/shape.js";
import { chain, hex, quote, type Stored } from "../model/sql-text.js";
import type { Bound } from "./bind.js";
import { dependsOnVersion } from "./like.js";
import type { LabelTerm } from "./node.js";
import {
  hasNull,
  intersect,
  isPoint,
  NOT_NULL,
  type Ranges,
  rangesOf,
  type Span,
} from "./ranges.js";

export interface Clause {
  readonly sql: string;
  readonly params: readonly Stored[];
}

/** The alias that a compiled predicate expects its table to have. No model can have this name. */
export const ROW = "_row";

/** A column in a condition. SQLite searches no index for one that has a plus before it. */
export type Naming = (column: Column) => string;

export const searchable: Naming = ({ sql }) => sql;

export function clause(sql: string, ...params: Stored[]): Clause {
  return { sql, params };
}

export function combine(parts: readonly Clause[], operator: "AND" | "OR"): Clause {
  if (parts.length < 2) return parts[0] ?? clause(operator === "AND" ? "1" : "0");
  const sql = chain(
    parts.map((part) => part.sql),
    operator,
  );
  return { sql: `(${sql})`, params: paramsOf(parts) };
}

/** `flatMap` takes several times as long. */
export function paramsOf(parts: readonly Clause[]): Stored[] {
  const all: Stored[] = [];
  for (const { params } of parts) for (const param of params) all.push(param);
  return all;
}

export function wrap(before: string, { sql, params }: Clause, after = ""): Clause {
  return { sql: before + sql + after, params };
}

/**
 * The test of one row. It may give NULL where it means false, which is sound because NOT, the one
 * operator that could tell them apart, is compiled as IS NOT TRUE.
 */
export function compile(shape: Shape, term: Bound, name: Naming): Clause {
  switch (term.op) {
    case "and":
    case "or": {
      const parts = term.terms.map((member) => compile(shape, member, name));
      return combine(parts, term.op === "and" ? "AND" : "OR");
    }
    case "not":
      return wrap("(", compile(shape, term.term, name), ") IS NOT 1");
    case "value":
      if (term.value === null) return clause(`${name(term.column)} IS NULL`);
      return clause(`${name(term.column)} ${term.is} ?`, term.value);
    case "field":
      return clause(`${term.column.sql} ${term.is === "=" ? "IS" : term.is} ${term.other.sql}`);
    case "in": {
      const values = term.values.filter((value) => value !== null);
      const parts = [among(name(term.column), values, term.column.type === "real")];
      if (values.length < term.values.length) parts.push(clause(`${name(term.column)} IS NULL`));
      return combine(parts, "OR");
    }
    case "like":
      if (dependsOnVersion(term.text)) return clause(`_like(${term.column.sql}, ?)`, term.text);
      return clause(`${term.column.sql} LIKE ?`, term.text);
    case "startsWith":
      return combine(alternatives(name(term.column), term.column, rangesOf(term)), "OR");
    case "has":
    case "label": {
      const inRow = term.op === "label" && amongOwnLabels(term.column, term.term);
      if (inRow) return inRow;
      const search = memberSearch(shape, term);
      if (search?.listed) {
        return wrap("(SELECT 1 ", search.from, ` AND owner = ${ROW}.${shape.pk.sql})`);
      }
      if (term.op === "has") return clause(`_has(${term.column.sql}, ?)`, term.text);
      // Without a value the index cannot be probed for one owner, so read the row's own labels.
      const members = `(SELECT 1 FROM json_each(${ROW}.${term.column.sql}) WHERE `;
      return wrap(members, labelTest("key", term.term), ")");
    }
  }
}

/** Whether the term's SQL calls one of `sqlFunctions`. */
export function callsFunction(shape: Shape, term: Bound): boolean {
  return /\b_(like|has|label_integer)\(/.test(compile(shape, term, searchable).sql);
}

/** The entries of a member index that a term asks for. No two have one owner. */
export interface MemberSearch {
  /** `FROM … WHERE …` */
  readonly from: Clause;
  /** As `from`, for all the entries that the search reads. */
  readonly read: Clause;
  /** How many values the term lists, if it does. The owners of one value are in their order. */
  readonly listed: number | undefined;
}

export function memberSearch(shape: Shape, term: Bound): MemberSearch | undefined {
  if ((term.op !== "has" && term.op !== "label") || !shape.members.includes(term.column)) return;
  const where = `FROM ${quote(memberTable(shape, term.column))} WHERE `;
  if (term.op === "has") {
    const value = indexedMember(term.text);
    const from = value === undefined ? undefined : clause(`${where}value = ?`, value);
    return from && { from, read: from, listed: 1 };
  }
  const from = wrap(where, labelTest("name", term.term));
  if (term.term.op === "labelIn") return { from, read: from, listed: term.term.values.length };
  return { from, read: clause(`${where}name = ?`, term.term.name), listed: undefined };
}

/** Reading a row's own label costs less than probing the index for each of several values. */
function amongOwnLabels({ sql }: Column, term: LabelTerm): Clause | undefined {
  if (term.op !== "labelIn" || term.values.length < 2 || !/^[\w./-]+$/.test(term.name)) return;
  const test = among(`(${ROW}.${sql} ->> ?)`, term.values, false);
  return { sql: test.sql, params: [`$."${term.name}"`, ...test.params] };
}

function labelTest(nameColumn: string, term: LabelTerm): Clause {
  const named = clause(`${nameColumn} = ?`, term.name);
  if (term.op === "labelExists") return named;
  const test =
    term.op === "labelIn"
      ? among("value", term.values, false)
      : clause(`_label_integer(value) ${term.op === "labelAbove" ? ">" : "<"} ?`, term.bound);
  return { sql: `${named.sql} AND ${test.sql}`, params: [term.name, ...test.params] };
}

/** Conditions that admit the ranges between them, with no value in two. Each is one search of an index. */
export function alternatives(
  sql: string,
  { type, nullable, codec }: Column,
  ranges: Ranges,
): Clause[] {
  const nulls = hasNull(ranges);
  const spans = nulls ? intersect(ranges, NOT_NULL) : ranges;
  const parts = nulls && nullable ? [clause(`${sql} IS NULL`)] : [];
  const points: NonNullable<Stored>[] = [];
  for (const span of spans) {
    if (isPoint(span)) points.push(span[0].value as NonNullable<Stored>);
    else parts.push(between(sql, span, LOWEST[codec.sqlType]));
  }
  if (points.length) parts.push(among(sql, points, type === "real"));
  return parts;
}

/** SQLite takes IS NOT NULL for true of nearly every row, and would search no index for it. */
const LOWEST = { TEXT: "''", INTEGER: "-9e999", REAL: "-9e999", BLOB: "x''" };

function between(sql: string, [from, to]: Span, lowest: string): Clause {
  const bounds: Clause[] = [];
  if (from.value != null) bounds.push(clause(`${sql} ${from.above ? ">" : ">="} ?`, from.value));
  if (to.value != null) bounds.push(clause(`${sql} ${to.above ? "<=" : "<"} ?`, to.value));
  return bounds.length ? combine(bounds, "AND") : clause(`${sql} >= ${lowest}`);
}

/** One JSON parameter carries any number of values, in one prepared statement. */
function among(sql: string, values: readonly NonNullable<Stored>[], reals: boolean): Clause {
  const [first] = values;
  if (first === undefined) return clause("0");
  if (values.length === 1) return clause(`${sql} = ?`, first);
  const toItem = (value: NonNullable<Stored>): string => {
    if (isUint8Array(value)) return `"${hex(value)}"`;
    return reals ? (value as number).toExponential() : String(value);
  };
  const items =
    typeof first === "string" ? JSON.stringify(values) : `[${values.map(toItem).join()}]`;
  const item = isUint8Array(first) ? "unhex(_item.atom)" : "_item.atom";
  return clause(`${sql} IN (SELECT ${item} FROM json_each(?) AS _item)`, items);
}
