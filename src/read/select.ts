import { checkInteger, checkOptions, checkStrings, isObject } from "../arguments.js";
import { LimitError, ValidationError } from "../errors.js";
import type { Column } from "../model/column.js";
import { MaxDetail } from "../model/limits.js";
import type { AnyRow } from "../model/projection.js";
import { columnNamed, type Shape } from "../model/shape.js";
import type { Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import { type Bound, bindOptional } from "../predicate/bind.js";
import { type Clause, compile, ROW } from "../predicate/compile.js";
import type { Level, Table } from "../schema/table.js";

export interface SortKey {
  readonly column: Column;
  readonly descending: boolean;
}

/** The options of a read, checked. The order always ends with the primary key. */
export interface Selection {
  readonly table: Table;
  readonly level: Level;
  readonly predicate: Bound | undefined;
  readonly order: readonly SortKey[];
  readonly offset?: number;
  readonly limit?: number;
}

export interface SelectionOptions {
  readonly predicate?: unknown;
  readonly sort?: unknown;
  readonly detail?: unknown;
}

export interface ListArguments extends SelectionOptions {
  readonly page?: { readonly offset?: unknown; readonly limit?: unknown };
}

export function toSelection(table: Table, options: SelectionOptions): Selection {
  const { predicate, sort = [], detail = 0 } = options;
  return {
    table,
    level: table.level(checkInteger("detail", detail, 0, MaxDetail)),
    predicate: bindOptional(table.shape, predicate),
    order: toOrder(table.shape, checkStrings("sort", sort)),
  };
}

export function toListSelection(call: string, table: Table, given?: ListArguments): Selection {
  if (isObject(given) && "op" in given) {
    throw new ValidationError(`${call} takes options. Wrap the predicate, as in { predicate }.`);
  }
  const options = checkOptions(call, given, ["predicate", "sort", "page", "detail"]);
  const selection = toSelection(table, options);
  if (options.page === undefined) return selection;
  const { offset = 0, limit } = checkOptions(`${call}'s page`, options.page, ["offset", "limit"]);
  return {
    ...selection,
    offset: checkInteger("page.offset", offset, 0),
    limit: limit === undefined ? undefined : checkInteger("page.limit", limit, 0),
  };
}

function toOrder(shape: Shape, sort: readonly string[]): SortKey[] {
  const order: SortKey[] = [];
  for (const key of [...sort, shape.pk.name]) {
    const descending = key.startsWith("-");
    const column = columnNamed(shape, descending ? key.slice(1) : key, ValidationError);
    if (column.codec.document) {
      throw new ValidationError(
        `${column.at} is ${column.type}, which has no order. Sort by a field computed from it.`,
      );
    }
    const decided = order.some((it) => it.column === column || it.column === shape.pk);
    if (!decided) order.push({ column, descending });
  }
  return order;
}

export function where(
  session: Session,
  { shape }: Table,
  predicate?: Bound,
  limited?: boolean,
): Clause {
  if (!predicate) return { sql: "1", params: [] };
  return compile(shape, predicate, (sql, params) => session.value(sql, params), limited);
}

export function select(
  session: Session,
  selection: Selection,
  what: string,
  also?: Clause,
): Clause {
  const { table, predicate, order, offset, limit } = selection;
  const limited = limit !== undefined && order.length === 1;
  const { sql: condition, params } = where(session, table, predicate, limited);
  const keys = order.map((it) => `${ROW}.${it.column.sql}${it.descending ? " DESC" : ""}`);
  let sql = `SELECT ${what} FROM ${table.source} WHERE ${condition}`;
  if (also) {
    sql += ` AND ${also.sql}`;
    params.push(...also.params);
  }
  sql += ` ORDER BY ${keys.join(", ")}`;
  if (limit !== undefined || offset) {
    // With a bare parameter here, SQLite would plan the statement anew for each run.
    sql += " LIMIT CAST(? AS INTEGER) OFFSET CAST(? AS INTEGER)";
    params.push(limit ?? -1, offset ?? 0);
  }
  return { sql, params };
}

export function scan(session: Session, selection: Selection): Iterable<unknown[]> {
  const { sql, params } = select(session, selection, selection.level.projection.sql);
  return session.iterate(sql, params, "array");
}

/** Rows longer than this are read faster one by one than joined into one JSON text. */
const LONG_ROW = 1000;

export function list(session: Session, selection: Selection): AnyRow[] {
  const { table, level } = selection;
  try {
    if (table.rowCharacters < LONG_ROW) return listJoined(session, selection);
  } catch (error) {
    if (!(error instanceof LimitError)) throw error;
  }
  const { sql, params } = select(session, selection, level.projection.sql);
  const rows = session.rows(sql, params);
  if (rows[0]) table.rowCharacters = weigh(rows[0]);
  return rows.map((row) => level.projection.build(row, 0));
}

/** One `JSON.parse` builds many small rows faster than the driver hands over their values. */
function listJoined(session: Session, selection: Selection): AnyRow[] {
  const { table, level } = selection;
  const { fromImage, width } = level;
  const { sql, params } = select(session, selection, `${level.imageSql} AS _image`);
  const joined = `SELECT concat('[', group_concat(_image), ']') FROM (${sql})`;
  const text = session.value<string>(joined, params);
  const cells: unknown[] = JSON.parse(text);
  const rows: AnyRow[] = [];
  for (let at = 0; at < cells.length; at += width) rows.push(fromImage(cells, at));
  if (rows.length) table.rowCharacters = text.length / rows.length;
  return rows;
}

export function count(session: Session, table: Table, predicate: Bound | undefined): number {
  const { sql, params } = where(session, table, predicate);
  return session.value(`SELECT count(*) FROM ${table.source} WHERE ${sql}`, params);
}

/** Gives the result that `run` has already fixed, and runs it again for each later loop. */
export function repeatable<T>(run: () => Iterator<T>): Iterable<T> {
  let first: Iterator<T> | undefined = run();
  return {
    [Symbol.iterator](): Iterator<T> {
      const iterator = first ?? run();
      first = undefined;
      return iterator;
    },
  };
}
