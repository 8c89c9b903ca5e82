import { checkInteger, checkOptions, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { fromCell, toCell } from "../model/codecs.js";
import { encodeValue } from "../model/column.js";
import { generateKey } from "../model/keys.js";
import { type AnyRow, storedList } from "../model/projection.js";
import type { Stored } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import type { Clause } from "../predicate/compile.js";
import type { Table } from "../schema/table.js";
import { type SelectionOptions, type SortKey, select, toSelection } from "./select.js";
import type { Page } from "./types.js";

export interface PageArguments extends SelectionOptions {
  readonly limit?: unknown;
  readonly after?: unknown;
}

const DEFAULT_LIMIT = 100;

export function page(session: Session, table: Table, given?: PageArguments): Page<AnyRow> {
  const options = checkOptions("page", given, ["predicate", "sort", "detail", "limit", "after"]);
  const limit = checkInteger("limit", options.limit ?? DEFAULT_LIMIT, 1);
  // One row more tells whether there is a next page.
  const selection = { ...toSelection(table, options), limit: limit + 1 };
  const { order, level } = selection;
  const from =
    options.after === undefined ? undefined : beyond(order, readCursor(order, options.after));

  const what = `${level.projection.sql}, ${storedList(order.map(({ column }) => column))}`;
  const { sql, params } = select(session, selection, what, from);
  const rows = session.rows<Stored[]>(sql, params);
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return {
    items: rows.slice(0, limit).map((row) => level.projection.build(row, 0)),
    next: last && writeCursor(order, last.slice(level.columns.length)),
  };
}

/** The rows that sort after these values. Nulls come first ascending, and last descending. */
function beyond([key, ...keys]: readonly SortKey[], [value = null, ...values]: Stored[]): Clause {
  if (!key) return { sql: "0", params: [] };
  const { sql, nullable } = key.column;
  const tie = beyond(keys, values);
  if (value === null) {
    const test = key.descending ? "IS NULL AND" : "IS NOT NULL OR";
    return { sql: `(${sql} ${test} ${tie.sql})`, params: tie.params };
  }
  // Leading with a range on one column lets SQLite seek in its index.
  const is = key.descending ? "<" : ">";
  const nulls = key.descending && nullable ? ` OR ${sql} IS NULL` : "";
  return {
    sql: `(${sql} ${is}= ? AND (${sql} ${is} ? OR ${tie.sql})${nulls})`,
    params: [value, value, ...tie.params],
  };
}

/** A check sum over the values and the sort that they belong to. */
function seal(order: readonly SortKey[], payload: string): string {
  const sort = order.map(({ column, descending }) => `${column.at} ${column.type} ${descending}`);
  return generateKey([...sort, payload]).slice(0, 12);
}

function writeCursor(order: readonly SortKey[], values: readonly Stored[]): string {
  const cells = order.map(({ column }, index) => toCell(column.codec, values[index] ?? null));
  const payload = Buffer.from(JSON.stringify(cells)).toString("base64url");
  return `${payload}.${seal(order, payload)}`;
}

function readCursor(order: readonly SortKey[], cursor: unknown): Stored[] {
  const [payload = ""] = typeof cursor === "string" ? cursor.split(".", 1) : [];
  if (cursor !== `${payload}.${seal(order, payload)}`) {
    throw new ValidationError(
      `The cursor ${show(cursor)} is damaged, or belongs to another model or sort. ` +
        "Pass the next of the page before, unchanged, with the same sort.",
    );
  }
  const cells: unknown[] = JSON.parse(Buffer.from(payload, "base64url").toString());
  return order.map(({ column }, index) =>
    encodeValue(column, fromCell(column.codec, cells[index])),
  );
}
