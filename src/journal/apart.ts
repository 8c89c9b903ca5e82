import { StorageError } from "../errors.js";
import type { Column } from "../model/column.js";
import { freezeJson } from "../model/json.js";
import type { Shape } from "../model/shape.js";
import { literal } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { fieldName } from "./entry.js";
import { SLOTS } from "./tables.js";

/**
 * The query for the value that a field had before an entry: the first that was replaced from that
 * entry on, or else the one that the table still holds.
 */
export function valueBefore(shape: Shape, source: string, column: Column): string {
  const replaced =
    `SELECT value FROM _replaced WHERE field = ${literal(fieldName(shape, column))} ` +
    `AND key = ? AND id >= CAST(? AS INTEGER) * ${SLOTS} ORDER BY id`;
  const current = `SELECT ${column.sql} FROM ${source} WHERE ${shape.pk.sql} = ?`;
  const value = `coalesce((${replaced}), (${current}))`;
  return `SELECT ${column.type === "bytes" ? `nullif(hex(${value}), '')` : value}`;
}

/** Fetches the values that one batch's entries hold apart. */
export class Apart {
  /** How much has been fetched. */
  bytes = 0;
  /** What one change writes is what the next replaces, so a key's last document is kept. */
  readonly #parsed = new Map<unknown, { readonly text: string; readonly value: unknown }>();

  constructor(private readonly session: Session) {}

  /** The value as an entry would hold it, with a document parsed and frozen. */
  fetch(sql: string, document: boolean, key: unknown, before: number): unknown {
    const text = this.session.value<string | null>(sql, [key, before, key]);
    if (text === null) throw damaged(this.session.path);
    this.bytes += text.length;
    if (!document) return text;
    const last = this.#parsed.get(key);
    if (last?.text === text) return last.value;
    const value: unknown = freezeJson(JSON.parse(text));
    this.#parsed.set(key, { text, value });
    return value;
  }
}

export function damaged(path: string, cause?: unknown): StorageError {
  return new StorageError(`The journal of ${path} is damaged. Watch from a snapshot.`, { cause });
}
