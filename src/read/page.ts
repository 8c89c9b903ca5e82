import { checkInteger, checkOptions, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { fromCell, toCell } from "../model/codecs.js";
import { encodeValue } from "../model/column.js";
import { generateKey } from "../model/keys.js";
import type { AnyRow } from "../model/projection.js";
import type { Stored } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { storedValue } from "../predicate/matcher.js";
import type { Table } from "../schema/table.js";
import { list, type SelectionOptions, toSelection } from "./select.js";
import type { SortKey } from "./statements.js";
import type { Page } from "./types.js";

export interface PageArguments extends SelectionOptions {
  readonly limit?: unknown;
  readonly after?: unknown;
}

const DEFAULT_LIMIT = 100;

export function page(session: Session, table: Table, given?: PageArguments): Page<AnyRow> {
  const options = checkOptions("page", given, ["predicate", "sort", "detail", "limit", "after"]);
  const limit = checkInteger("limit", options.limit ?? DEFAULT_LIMIT, 1);
  const { predicate, order, level } = toSelection(table, options);
  const after = options.after === undefined ? undefined : readCursor(order, options.after);

  // The cursor needs the sort's fields, whatever their level.
  const hidden = order.map(({ column }) => column).filter((it) => !level.columns.includes(it));
  const rows = list(session, {
    table,
    predicate,
    order,
    after,
    // One row more tells whether there is a next page.
    limit: limit + 1,
    level: hidden.length ? table.levelWith(level, hidden) : level,
  });
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  const next =
    last &&
    writeCursor(
      order,
      order.map(({ column }) => storedValue(last, column)),
    );
  rows.length = Math.min(rows.length, limit);
  const shown = (row: AnyRow): AnyRow =>
    Object.fromEntries(level.columns.map(({ name }) => [name, row[name]]));
  return { items: hidden.length ? rows.map(shown) : rows, next };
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
  if (cursor === null || cursor === "") {
    throw new ValidationError(
      `after is ${show(cursor)}. For the first page pass undefined, as in after: cursor || undefined.`,
    );
  }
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
