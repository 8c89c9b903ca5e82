// Rows that another store has written. They are stored as they are: no stamp moves, and no cascade fires.
import { ForeignKeyError } from "../errors.js";
import { MUTED } from "../journal/triggers.js";
import { type Column, columnList, isWritten } from "../model/column.js";
import { completeRow, type Values } from "../model/values.js";
import type { Call, Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import type { Table } from "../schema/table.js";
import { isSame, type Planner, type Upserted } from "./rows.js";

const inserts = new WeakMap<Table, { readonly columns: readonly Column[]; readonly sql: string }>();

/** What a copy must be told. A rowid that the model shows is among it, unless it is the key anyway. */
export function copied({ shape }: Table): Column[] {
  const rowid =
    shape.pk.type === "text" ? shape.columns.find((it) => it.source === "rowid") : undefined;
  return shape.columns.filter((column) => isWritten(column) || column === rowid);
}

/** Makes the rest of a transaction a copy. Each of its two measures has a cost, so it waits for a need. */
export class Copying {
  #muted = false;
  #deferred = false;

  constructor(private readonly session: Session) {}

  /** For a delete: the other store's cascades are among its changes. */
  mute(): void {
    if (!this.#muted) this.session.run(`INSERT INTO _spared VALUES (${MUTED}, 0)`);
    this.#muted = true;
  }

  /**
   * References held at the other store's commits, so they can be checked at this one's. Every
   * statement must be prepared again after this.
   */
  defer(): void {
    if (!this.#deferred) this.session.once("PRAGMA defer_foreign_keys = ON");
    this.#deferred = true;
  }

  /** Whether each statement found its row. */
  *write(calls: readonly Call[]): Steps<boolean> {
    const { results, failure } = yield* this.session.aside(calls);
    if (results.some(({ changes }) => !changes)) return false;
    if (!failure) return true;
    if (this.#deferred || !(failure instanceof ForeignKeyError)) throw failure;
    this.defer();
    return yield* this.write(calls.slice(results.length));
  }

  end(): void {
    if (this.#muted) this.session.run(`DELETE FROM _spared WHERE kind = ${MUTED}`);
  }
}

export function copyInsert(table: Table, values: Values): Upserted & { readonly write: Call } {
  let insert = inserts.get(table);
  if (!insert) {
    const columns = copied(table);
    const sql = `INSERT INTO ${table.shape.sql} (${columnList(columns)}) VALUES (${columns.map(() => "?")})`;
    insert = { columns, sql };
    inserts.set(table, insert);
  }
  const stored = completeRow(table.shape, values);
  const params = insert.columns.map(({ index }) => stored[index]);
  return { outcome: "created", stored, write: { sql: insert.sql, params } };
}

/** Sets the fields that have a value, if any has. */
export function copyUpdate(table: Table, values: Values): Call | undefined {
  const { columns, pk } = table.shape;
  const given = columns.filter((it) => it !== pk && values[it.index] !== undefined);
  if (!given.length) return undefined;
  return { sql: table.updateSql(given), params: [...given, pk].map(({ index }) => values[index]) };
}

export const planCopy: Planner = (table, stored, values) => {
  if (!stored) return copyInsert(table, values);
  const { columns, pk } = table.shape;
  const differing = columns.map((column) => {
    const value = values[column.index];
    if (value === undefined || column === pk) return value;
    const own = stored[column.index] ?? null;
    // Equal JSON in other spelling can give a computed field another value.
    const same = column.codec.document ? own === value : isSame(column, own, value);
    return same ? undefined : value;
  });
  const write = copyUpdate(table, differing);
  return { outcome: write ? "updated" : "unchanged", stored, write };
};
