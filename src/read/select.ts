import { checkInteger, checkOptions, checkStrings, isObject } from "../arguments.js";
import { LimitError, ValidationError } from "../errors.js";
import { MaxDetail } from "../model/limits.js";
import type { AnyRow } from "../model/projection.js";
import { columnNamed, type Shape } from "../model/shape.js";
import type { Stored } from "../model/sql-text.js";
import { atOneMoment } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { type Spool, weigh } from "../pool/spool.js";
import { type Bound, bindOptional } from "../predicate/bind.js";
import type { Clause } from "../predicate/compile.js";
import type { Level, Table } from "../schema/table.js";
import { conditionBy, orderBy, type SortKey } from "./statements.js";
import { toTerms } from "./terms.js";
import { type Take, Walk } from "./walk.js";
import { rarestOf, waysFor } from "./ways.js";

/** The options of a read, checked. The order always ends with the primary key. */
export interface Selection {
  readonly table: Table;
  readonly level: Level;
  readonly predicate: Bound | undefined;
  readonly order: readonly SortKey[];
  readonly offset?: number;
  readonly limit?: number;
  /** The sort values of the row after which to begin. It needs a limit. */
  readonly after?: readonly Stored[];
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
  const { level, predicate, order } = selection;
  return {
    table,
    level,
    predicate,
    order,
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
        column.subject,
      );
    }
    const decided = order.some((it) => it.column === column || it.column === shape.pk);
    if (!decided) order.push({ column, descending });
  }
  return order;
}

/** The commonest read, one field held to one value, has the same statement for every value. */
const byValue = new WeakMap<Table, Map<string, string>>();

/** The one statement, from its FROM on, of a read that has no limit. */
function unlimited(session: Session, selection: Selection): Clause {
  const { table, predicate, order, offset } = selection;
  if (predicate?.op !== "value" || predicate.is !== "=" || predicate.value === null || offset) {
    return plan(session, selection);
  }
  let key = String(predicate.column.index);
  for (const { column, descending } of order) key += `${descending ? "-" : "+"}${column.index}`;
  const known = byValue.get(table) ?? new Map<string, string>();
  if (!known.has(key)) byValue.set(table, known.set(key, plan(session, selection).sql));
  return { sql: known.get(key) as string, params: [predicate.value] };
}

function plan(session: Session, { table, predicate, order, offset }: Selection): Clause {
  const terms = toTerms(table, predicate);
  const way = rarestOf(session, waysFor(table, terms));
  const { sql, params } = conditionBy(session, table, terms, way);
  const all = `FROM ${table.source} WHERE ${sql}${orderBy(order, way)}`;
  if (!offset) return { sql: all, params };
  return { sql: `${all} LIMIT -1 OFFSET CAST(? AS INTEGER)`, params: [...params, offset] };
}

/** Gives `take` the statements whose rows, one after another, are the selection's. */
export function select(session: Session, selection: Selection, take: Take): void {
  const { table, predicate, order, offset = 0, limit, after } = selection;
  if (limit === undefined) {
    take(unlimited(session, selection));
    return;
  }
  const walk = new Walk(session, table, take, offset, limit);
  atOneMoment(session, () => walk.run(toTerms(table, predicate), order, after));
  if (!walk.hasRead) table.checkCurrent(session);
}

/** For a selection that has no limit. */
export function scan(session: Session, selection: Selection): Iterable<unknown[]> {
  const { sql, params } = unlimited(session, selection);
  return session.iterate(`SELECT ${selection.level.projection.sql} ${sql}`, params);
}

export function spool(session: Session, selection: Selection, into: Spool): Spool {
  select(session, selection, ({ sql, params }) => {
    const statement = `SELECT ${selection.level.projection.sql} ${sql}`;
    let taken = 0;
    for (const row of session.iterate<unknown[]>(statement, params)) {
      into.push(row);
      taken++;
    }
    return taken;
  });
  return into;
}

/** Rows longer than this are read faster one by one than joined into one JSON text. */
const LONG_ROW = 1000;

export function list(session: Session, selection: Selection): AnyRow[] {
  const rows: AnyRow[] = [];
  select(session, selection, (statement) => {
    const before = rows.length;
    const joined = selection.level.rowCharacters < LONG_ROW;
    if (!joined || !addJoined(session, selection.level, statement, rows)) {
      addEach(session, selection.level, statement, rows);
    }
    return rows.length - before;
  });
  return rows;
}

function addEach(session: Session, level: Level, { sql, params }: Clause, rows: AnyRow[]): void {
  const found = session.rows(`SELECT ${level.projection.sql} ${sql}`, params);
  if (found[0]) level.rowCharacters = weigh(found[0]);
  for (const row of found) rows.push(level.projection.build(row, 0));
}

/** One `JSON.parse` builds many small rows faster than the driver hands over their values. */
function addJoined(
  session: Session,
  level: Level,
  { sql, params }: Clause,
  rows: AnyRow[],
): boolean {
  const { imageSql, fromImage, width } = level;
  let text: string;
  try {
    const joined = `SELECT concat('[', group_concat(_image), ']') FROM (SELECT ${imageSql} AS _image ${sql})`;
    text = session.value(joined, params);
  } catch (error) {
    if (error instanceof LimitError) return false;
    throw error;
  }
  const cells: unknown[] = JSON.parse(text);
  for (let at = 0; at < cells.length; at += width) rows.push(fromImage(cells, at));
  if (cells.length) level.rowCharacters = (text.length * width) / cells.length;
  return true;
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
