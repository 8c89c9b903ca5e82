import { deserialize, serialize } from "node:v8";
import { ConflictError, ValidationError } from "../errors.js";
import type { Stored } from "../model/sql-text.js";
import { describeLookup, encodeRows, lookupOf, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import type { Bound } from "../predicate/bind.js";
import { ROW } from "../predicate/compile.js";
import { where } from "../read/select.js";
import type { Table } from "../schema/table.js";
import { deleteMatching } from "./bulk.js";
import { type Attempt, inAnyOrder } from "./references.js";
import { byPrimaryKey, primaryKey, upsertRow } from "./rows.js";
import type { Reconciled } from "./types.js";

/** The keys that were given, and the rows that wait for a unique value. Both are on disk. */
export const reconcileDdl = [
  "CREATE TEMP TABLE _given (key PRIMARY KEY) WITHOUT ROWID",
  "CREATE TEMP TABLE _waiting (turn INTEGER PRIMARY KEY, stored INTEGER, row BLOB)",
];

type Waiting = [turn: number, stored: 0 | 1, row: Buffer];

const running = new WeakSet<Session>();

/**
 * Upserts come first, so that a child has moved to its new parent before the old one cascades.
 * A row that needs a unique value from another waits until that row is deleted or has changed.
 */
export function reconcile(
  session: Session,
  table: Table,
  rows: Iterable<unknown>,
  scope: Bound | undefined,
): Reconciled {
  if (running.has(session)) {
    throw new ValidationError("The rows of one reconcile cannot call another. Call them in turn.");
  }
  running.add(session);
  try {
    return inAnyOrder(session, table, (attempt) =>
      new Reconciler(session, table, scope, attempt).run(rows),
    );
  } finally {
    running.delete(session);
  }
}

class Reconciler {
  readonly #counts = { created: 0, updated: 0, unchanged: 0 };
  #waiting = 0;
  #conflict: ConflictError | undefined;

  constructor(
    private readonly session: Session,
    private readonly table: Table,
    private readonly scope: Bound | undefined,
    private readonly attempt: Attempt,
  ) {}

  run(rows: Iterable<unknown>): Reconciled {
    const { session, table } = this;
    for (const values of encodeRows(table.shape, rows)) {
      const key = this.#tryUpsert(values);
      if (key === undefined) this.#postpone(values);
      else this.#note(key);
    }
    const deleted = this.#deleteOthers();
    this.#writeWaiting();
    if (this.scope) this.#checkScope();
    session.run("DELETE FROM _given");
    return { created: this.#counts.created, updated: this.#counts.updated, deleted };
  }

  /** The row's primary key, or nothing where a unique value is taken. */
  #tryUpsert(values: Values): Stored | undefined {
    try {
      const { outcome, stored } = this.attempt(() => upsertRow(this.session, this.table, values));
      this.#counts[outcome]++;
      return primaryKey(this.table, stored);
    } catch (error) {
      if (!(error instanceof ConflictError)) throw error;
      this.#conflict = error;
      return undefined;
    }
  }

  #note(key: Stored): void {
    if (this.session.run("INSERT OR IGNORE INTO _given VALUES (?)", [key]).changes) return;
    throw this.#refusal(key, "twice. Give each row once.");
  }

  #postpone(values: Values): void {
    const { session, table } = this;
    const lookup = lookupOf(table.shape, values);
    const stored = lookup && table.fetch(session, lookup);
    if (stored) this.#note(primaryKey(table, stored));
    session.run("INSERT INTO _waiting VALUES (NULL, ?, ?)", [stored ? 1 : 0, serialize(values)]);
    this.#waiting++;
  }

  #deleteOthers(): number {
    const { session, table } = this;
    const { sql, params } = where(session, table.shape, this.scope);
    // The unary plus drops the column's affinity, which would keep SQLite from using _given's index.
    const others = `${sql} AND NOT EXISTS (SELECT 1 FROM _given WHERE key = +${this.#pk})`;
    const spare =
      table.cascadesIntoItself &&
      session.row(`SELECT 1 FROM ${table.source} WHERE ${others}`, params);
    if (spare) session.run("INSERT INTO _spared SELECT ?, key FROM _given", [table.shape.name]);
    const deleted = deleteMatching(session, table, { sql: others, params });
    if (spare) session.run("DELETE FROM _spared");
    return deleted;
  }

  /** Passes alternate in direction, so that values handed down a long list take two, not one a row. */
  #writeWaiting(): void {
    for (let forward = true; this.#waiting; forward = !forward) {
      const before = this.#waiting;
      for (const [turn, wasStored, row] of this.#waitingRows(forward)) {
        const key = this.#tryUpsert(deserialize(row));
        if (key === undefined) continue;
        if (!wasStored) this.#note(key);
        this.session.run("DELETE FROM _waiting WHERE turn = ?", [turn]);
        this.#waiting--;
      }
      if (this.#waiting === before) throw this.#conflict;
    }
  }

  *#waitingRows(forward: boolean): Generator<Waiting> {
    const next = forward ? "turn > ? ORDER BY turn" : "turn < ? ORDER BY turn DESC";
    const after = (turn: number): Waiting | undefined =>
      this.session.row(`SELECT turn, stored, row FROM _waiting WHERE ${next} LIMIT 1`, [turn]);
    for (let row = after(forward ? 0 : Infinity); row; row = after(row[0])) yield row;
  }

  /** Rows are judged as they are stored, with their computed fields and those that were left out. */
  #checkScope(): void {
    const { session, table, scope } = this;
    const { sql, params } = where(session, table.shape, scope && { op: "not", term: scope });
    const outside = session.row<Stored[]>(
      `SELECT ${table.whole.projection.sql} FROM (SELECT key AS _key FROM _given) ` +
        `CROSS JOIN ${table.source} ON ${this.#pk} = _key WHERE ${sql}`,
      params,
    );
    if (!outside) return;
    throw this.#refusal(
      primaryKey(table, outside),
      "though it does not match the predicate. Leave it out, or widen the predicate.",
    );
  }

  get #pk(): string {
    return `${ROW}.${this.table.shape.pk.sql}`;
  }

  #refusal(key: Stored, problem: string): ValidationError {
    const row = describeLookup(this.table.shape, byPrimaryKey(this.table, key));
    return new ValidationError(`reconcile was given the ${row} ${problem}`);
  }
}
