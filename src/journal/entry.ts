// How an entry holds a row. A large value is stored once: in its table while it is current, and in
// `_replaced` from the change that replaces or deletes it. The entry has 0 in its place.
import type { Column } from "../model/column.js";
import { limits } from "../model/limits.js";
import { image, inNameOrder, partOf } from "../model/projection.js";
import type { Shape } from "../model/shape.js";
import { literal } from "../model/sql-text.js";
import { SLOTS } from "./tables.js";

/** The most bytes of a value that an entry holds itself. A lookup costs about as much as that. */
const INLINE_BYTES = 512;
/** SQLite joins 500 selects at most. */
const SELECTS = 400;

/** What the `action` column holds. The words are those of format 1, whose entries an upgrade keeps. */
export const ACTIONS = ["created", "updated", "deleted", "migrated", "+", "~", "-"] as const;
export const CODES = { created: "+", updated: "~", deleted: "-" } as const;

/** The places in `ACTIONS` from here on are those of format 2. */
export const FIRST_CODE = ACTIONS.indexOf(CODES.created);

export function actionOf(code: number): "created" | "updated" | "deleted" | "migrated" {
  return ACTIONS[(code % FIRST_CODE) as 0 | 1 | 2 | 3];
}

function hasLength({ codec }: Column): boolean {
  return codec.sqlType === "TEXT" || codec.sqlType === "BLOB";
}

/** The primary key is always in the entry, since the other values are found by it. */
export function mayBeApart(shape: Shape, column: Column): boolean {
  return hasLength(column) && column !== shape.pk;
}

export function fieldName(shape: Shape, column: Column): string {
  return `${shape.name}:${column.name}`;
}

/** `octet_length` is newer than SQLite 3.40. */
function isOver(bytes: number, value: string): string {
  return `length(CAST(${value} AS BLOB)) > ${bytes}`;
}

function differs({ sql }: Column): string {
  return `OLD.${sql} IS NOT NEW.${sql}`;
}

/** A document is `[value]`, which leaves 0 and `[]` free to mean something else. */
function part(shape: Shape, prefix: string, column: Column, apart = "0"): string {
  const value = partOf(prefix, column);
  if (!mayBeApart(shape, column)) return value;
  const inline = column.codec.document ? `'[' || ${value} || ']'` : value;
  return `iif(${isOver(INLINE_BYTES, prefix + column.sql)}, ${apart}, ${inline})`;
}

/** The row that a change writes. Raw SQL meets the limit on a value's size here. */
export function newRow(shape: Shape, updating: boolean): string {
  return image(shape.columns).sql((column) => {
    const refusal = literal(
      `${column.at} is over the limit of ${limits.valueBytes} bytes. Split it over several rows.`,
    );
    const over = isOver(limits.valueBytes, `NEW.${column.sql}`);
    const checked = (value: string): string =>
      column.source === "user" && hasLength(column)
        ? `iif(${over}${updating ? ` AND ${differs(column)}` : ""}, RAISE(ABORT, ${refusal}), ${value})`
        : value;
    return column === shape.pk
      ? checked(partOf("NEW.", column))
      : part(shape, "NEW.", column, checked("0"));
  });
}

/** The row that a change removes. Before an update, a document that stays the same is `[]`. */
export function oldRow(shape: Shape, updating: boolean): string {
  return image(shape.columns).sql((column) => {
    const value = part(shape, "OLD.", column);
    return updating && column.codec.document ? `iif(${differs(column)}, ${value}, '[]')` : value;
  });
}

/** Statements that keep the large values which leave the table. They follow the entry's own. */
export function keepReplaced(shape: Shape, updating: boolean): string[] {
  const selects = inNameOrder(shape.columns).flatMap((column, slot) => {
    if (!mayBeApart(shape, column)) return [];
    const value = `OLD.${column.sql}`;
    return (
      `SELECT (SELECT max(id) FROM _changes) * ${SLOTS} + ${slot}, ` +
      `${literal(fieldName(shape, column))}, OLD.${shape.pk.sql}, ${value} ` +
      `WHERE ${updating ? `${differs(column)} AND ` : ""}${isOver(INLINE_BYTES, value)}`
    );
  });
  const statements: string[] = [];
  while (selects.length) {
    statements.push(`INSERT INTO _replaced ${selects.splice(0, SELECTS).join(" UNION ALL ")}`);
  }
  return statements;
}

/** SQL for the primary key of the row in an entry of `_changes`. */
export function keyInEntry({ columns, pk }: Shape): string {
  const { slot, member } = image(columns).place(pk);
  return `(('[' || _changes.row || ']') ->> '$[${slot}][${member}]')`;
}
