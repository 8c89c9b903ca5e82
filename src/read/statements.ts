// The statements that read by one way.
import type { Column } from "../model/column.js";
import type { Stored } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import type { Bound } from "../predicate/bind.js";
import {
  type Clause,
  clause,
  combine,
  compile,
  type Naming,
  paramsOf,
  ROW,
  searchable,
  wrap,
} from "../predicate/compile.js";
import type { Table } from "../schema/table.js";
import { type Terms, testOf, toTerms } from "./terms.js";
import { rarestOf, type Search, type Way, waysFor } from "./ways.js";

export interface SortKey {
  readonly column: Column;
  readonly descending: boolean;
}

export type Order = readonly SortKey[];

/** Leaves SQLite none of the model's indexes. Any of the user's own stay open to it. */
function hiding({ indexed }: Table): Naming {
  return (column) => (indexed.has(column) ? `+${column.sql}` : column.sql);
}

/** The tests that are left for the rows of a search. With none, SQLite may do as it likes. */
export function testsAfter(table: Table, terms: Terms, way?: Way, search?: Search): Clause[] {
  const name = way?.uses.length ? hiding(table) : searchable;
  const left = search?.exact ? terms.filter((term) => !way?.uses.includes(term)) : terms;
  return left.map((term) => testOf(table, term, name));
}

export function conditionBy(session: Session, table: Table, terms: Terms, way?: Way): Clause {
  return conditionOf(table, terms, way, way?.search(session));
}

function conditionOf(table: Table, terms: Terms, way?: Way, search?: Search): Clause {
  const tests = testsAfter(table, terms, way, search);
  return combine(search ? [search.condition, ...tests] : tests, "AND");
}

/** The condition for all the rows that match, by the rarest way. */
export function where(session: Session, table: Table, predicate: Bound | undefined): Clause {
  const terms = toTerms(table, predicate);
  return conditionBy(session, table, terms, rarestOf(session, waysFor(table, terms)));
}

/** The test of rows that have been found in another way. */
export function test(table: Table, predicate: Bound): Clause {
  return compile(table.shape, predicate, hiding(table));
}

export function count(session: Session, table: Table, predicate: Bound | undefined): number {
  const terms = toTerms(table, predicate);
  const way = rarestOf(session, waysFor(table, terms));
  const search = way?.search(session);
  // Where the search is all that the predicate asks, index entries can be counted in place of rows.
  const entries = way?.uses.length === terms.length ? search?.entries?.() : undefined;
  if (entries?.length) {
    const sum = entries.map(({ sql }) => `(SELECT count(*) ${sql})`).join(" + ");
    const counted = session.value<number>(`SELECT ${sum}`, paramsOf(entries));
    table.checkCurrent(session);
    return counted;
  }
  const { sql, params } = conditionOf(table, terms, way, search);
  return session.value(`SELECT count(*) FROM ${table.source} WHERE ${sql}`, params);
}

/** The order is left open to an index only where the way has it, or there is no way. */
export function orderBy(order: Order, way: Way | undefined): string {
  const plus = way?.uses.length && way.order[0] !== order[0]?.column ? "+" : "";
  const keys = order.map((it) => `${plus}${ROW}.${it.column.sql}${it.descending ? " DESC" : ""}`);
  return keys.length ? ` ORDER BY ${keys.join(", ")}` : "";
}

/** The test of the rows that sort after these values. Nulls come first ascending, and last descending. */
export function beyond(
  [key, ...keys]: Order,
  [value = null, ...values]: readonly Stored[],
): Clause {
  if (!key) return clause("0");
  const sql = `+${key.column.sql}`;
  const tie = beyond(keys, values);
  if (value === null)
    return wrap(`(${sql} ${key.descending ? "IS NULL AND" : "IS NOT NULL OR"} `, tie, ")");
  const nulls = key.descending && key.column.nullable ? ` OR ${sql} IS NULL` : "";
  return {
    sql: `(${sql} ${key.descending ? "<" : ">"} ?${nulls} OR ${sql} = ? AND ${tie.sql})`,
    params: [value, value, ...tie.params],
  };
}
