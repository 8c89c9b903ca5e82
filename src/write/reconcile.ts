import { deserialize, serialize } from "node:v8";
import {
  ConflictError,
  ForeignKeyError,
  LimitError,
  QueryError,
  ValidationError,
} from "../errors.js";
import { generateKey } from "../model/keys.js";
import type { Stored } from "../model/sql-text.js";
import { describeLookup, lookupOf, subjectOf, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import type { Bound } from "../predicate/bind.js";
import { ROW } from "../predicate/compile.js";
import { test, where } from "../read/statements.js";
import type { Table } from "../schema/table.js";
import { blockerOf } from "./blocker.js";
import { deleteRow } from "./cascade.js";
import { deleteMatching } from "./matching.js";
import { type Attempt, inAnyOrder } from "./references.js";
import { byPrimaryKey, type Planner, primaryKey, upsertRow } from "./rows.js";
import { inChunks, upsertTogether } from "./together.js";
import type { Reconciled } from "./types.js";

type Waiting = [turn: number, stored: 0 | 1, row: Buffer];

const WAITING = "SELECT turn, stored, row FROM _waiting WHERE";
const NOTE = "INSERT OR IGNORE INTO _given VALUES (?)";
const CHECKED_AT_ONCE = 500;

/** What a mirror and a replica do otherwise than a user's `reconcile`. */
export interface Variant {
  /** Hears of a row that cannot be stored, which then counts as not given. With it, rings are opened. */
  readonly leaveOut?: (values: Values, error: unknown) => void;
  readonly plan?: Planner;
}

/** Whether an error is about one row's values, and not about the store. */
export function isRowFault(error: unknown): boolean {
  return [ValidationError, LimitError, ForeignKeyError, QueryError].some(
    (it) => error instanceof it,
  );
}

const running = new WeakSet<Session>();

/**
 * Upserts come first, so that a child has moved to its new parent before the old one cascades.
 * A row that needs a unique value from another waits until that row is deleted or has changed.
 */
export function* reconcile(
  session: Session,
  table: Table,
  rows: Iterable<Values>,
  scope: Bound | undefined,
  variant: Variant = {},
): Steps<Reconciled> {
  if (running.has(session)) {
    throw new ValidationError("The rows of one reconcile cannot call another. Call them in turn.");
  }
  running.add(session);
  try {
    return yield* inAnyOrder(session, table, (attempt) =>
      new Reconciler(session, table, scope, attempt, variant).run(rows),
    );
  } finally {
    running.delete(session);
  }
}

class Reconciler {
  readonly #counts = { created: 0, updated: 0, deleted: 0, unchanged: 0 };
  #waiting = 0;
  #conflict: ConflictError | undefined;

  constructor(
    private readonly session: Session,
    private readonly table: Table,
    private readonly scope: Bound | undefined,
    private readonly attempt: Attempt,
    private readonly variant: Variant,
  ) {}

  *run(rows: Iterable<Values>): Steps<Reconciled> {
    const { session } = this;
    for (const chunk of inChunks(session, rows, (values) => values)) {
      for (const values of chunk.slice(yield* this.#writeTogether(chunk))) {
        this.#write(values);
        yield;
      }
    }
    this.#counts.deleted = yield* this.#deleteOthers();
    yield* this.#writeWaiting();
    if (this.scope) yield* this.#checkScope(this.scope);
    session.run("DELETE FROM _given");
    const { created, updated, deleted } = this.#counts;
    return { created, updated, deleted };
  }

  #write(values: Values): void {
    try {
      const key = this.#tryUpsert(values);
      if (key === undefined) this.#postpone(values);
      else this.#note(key);
    } catch (error) {
      this.#leaveOut(values, error);
    }
  }

  /** Returns how many of the rows it wrote. */
  *#writeTogether(chunk: readonly Values[]): Steps<number> {
    const { session, table } = this;
    const written = yield* upsertTogether(session, table, chunk, this.variant.plan);
    if (!written.length) return 0;
    const keys = written.map(({ stored }) => primaryKey(table, stored));
    const { results, failure } = yield* session.aside(
      keys.map((key) => ({ sql: NOTE, params: [key] })),
    );
    if (failure) throw failure;
    written.forEach(({ outcome }, at) => {
      this.#counts[outcome]++;
      if (!results[at]?.changes)
        this.#leaveOut(chunk[at] as Values, this.#twice(keys[at] as Stored));
    });
    return written.length;
  }

  /** The row's primary key, or nothing where a unique value is taken. */
  #tryUpsert(values: Values): Stored | undefined {
    const { session, table, variant } = this;
    try {
      const { outcome, stored } = this.attempt(() =>
        upsertRow(session, table, values, variant.plan),
      );
      this.#counts[outcome]++;
      return primaryKey(table, stored);
    } catch (error) {
      if (!(error instanceof ConflictError)) throw error;
      this.#conflict = error;
      return undefined;
    }
  }

  #leaveOut(values: Values, error: unknown): void {
    const { leaveOut } = this.variant;
    if (!leaveOut || !(isRowFault(error) || error instanceof ConflictError)) throw error;
    leaveOut(values, error);
  }

  #note(key: Stored): void {
    if (!this.session.run(NOTE, [key]).changes) throw this.#twice(key);
  }

  #twice(key: Stored): ValidationError {
    return this.#refusal(key, "twice. Give each row once.");
  }

  #postpone(values: Values): void {
    const { session, table } = this;
    const lookup = lookupOf(table.shape, values);
    const stored = lookup && table.fetch(session, lookup);
    if (stored) this.#note(primaryKey(table, stored));
    session.run("INSERT INTO _waiting VALUES (NULL, ?, ?, NULL)", [
      stored ? 1 : 0,
      serialize(values),
    ]);
    this.#waiting++;
  }

  *#deleteOthers(): Steps<number> {
    const { session, table } = this;
    const { sql, params } = where(session, table, this.scope);
    // The unary plus drops the column's affinity, which would keep SQLite from using _given's index.
    const others = `${sql} AND NOT EXISTS (SELECT 1 FROM _given WHERE _given.key = +${this.#pk})`;
    const spare =
      table.cascadesIntoItself &&
      session.row(`SELECT 1 FROM ${table.source} WHERE ${others}`, params);
    if (spare) session.run("INSERT INTO _spared SELECT ?, key FROM _given", [table.shape.name]);
    const deleted = yield* deleteMatching(session, table, { sql: others, params }, this.attempt);
    if (spare) session.run("DELETE FROM _spared WHERE kind = ?", [table.shape.name]);
    return deleted;
  }

  /**
   * A row that is still blocked is tried again as soon as its blocker is written. Where no blocker
   * can be named, as in an index of the user's own, passes in alternate directions find the order.
   */
  *#writeWaiting(): Steps<void> {
    for (let forward = true; this.#waiting; forward = !forward) {
      const before = this.#waiting;
      for (const row of this.#waitingRows(forward)) yield* this.#retryAll([row]);
      if (this.#waiting < before) continue;
      if (!this.variant.leaveOut) throw this.#conflict;
      yield* this.#giveWay();
    }
  }

  *#retryAll(due: Waiting[]): Steps<void> {
    for (let next = due.pop(); next; next = due.pop()) {
      const key = this.#retry(next);
      if (key !== undefined) due.push(...this.#blockedBy(key));
      yield;
    }
  }

  #blockedBy(key: Stored): Waiting[] {
    return this.session.rows(`${WAITING} blocker = ?`, [key]);
  }

  /** Deleting one row opens a ring. A row that is stuck with none left to delete must be left out. */
  *#giveWay(): Steps<void> {
    const { session, table } = this;
    const anyStored = session.row(`${WAITING} stored`);
    for (const waiting of this.#waitingRows(true)) {
      const [turn, wasStored, row] = waiting;
      const values: Values = deserialize(row);
      const lookup = wasStored ? lookupOf(table.shape, values) : undefined;
      const stored = lookup && table.fetch(session, lookup);
      session.run("UPDATE _waiting SET stored = 0 WHERE turn = ?", [turn]);
      if (stored) {
        const key = primaryKey(table, stored);
        this.#counts.deleted += Number(this.attempt(() => deleteRow(session, table, lookup), true));
        session.run("DELETE FROM _given WHERE key = ?", [key]);
        yield* this.#retryAll(this.#blockedBy(key));
      } else if (!anyStored && this.#retry(waiting) === undefined) {
        this.#leaveOut(values, this.#conflict);
        this.#settle(turn);
      }
    }
  }

  #retry([turn, wasStored, row]: Waiting): Stored | undefined {
    const values: Values = deserialize(row);
    try {
      const key = this.#tryUpsert(values);
      if (key === undefined) {
        const params = [blockerOf(this.session, this.table, values), turn];
        this.session.run("UPDATE _waiting SET blocker = ? WHERE turn = ?", params);
        return undefined;
      }
      if (!wasStored) this.#note(key);
      this.#settle(turn);
      return key;
    } catch (error) {
      this.#leaveOut(values, error);
      this.#settle(turn);
      return undefined;
    }
  }

  #settle(turn: number): void {
    this.#waiting -= this.session.run("DELETE FROM _waiting WHERE turn = ?", [turn]).changes;
  }

  *#waitingRows(forward: boolean): Generator<Waiting> {
    const next = forward ? "turn > ? ORDER BY turn" : "turn < ? ORDER BY turn DESC";
    const after = (turn: number): Waiting | undefined =>
      this.session.row(`${WAITING} ${next} LIMIT 1`, [turn]);
    for (let row = after(forward ? 0 : Infinity); row; row = after(row[0])) yield row;
  }

  /** Rows are judged as they are stored, with their computed fields and those that were left out. */
  *#checkScope(scope: Bound): Steps<void> {
    const { session, table } = this;
    const { sql, params } = test(table, { op: "not", term: scope });
    const some = `SELECT key AS _key FROM _given ORDER BY key LIMIT ${CHECKED_AT_ONCE}`;
    do {
      const outside = session.row<Stored[]>(
        `SELECT ${table.whole.projection.sql} FROM (${some}) CROSS JOIN ${table.source} ` +
          `WHERE ${this.#pk} = _key AND ${sql}`,
        params,
      );
      if (outside) {
        throw this.#refusal(
          primaryKey(table, outside),
          "though it does not match the predicate. Leave it out, or widen the predicate.",
        );
      }
      yield;
    } while (session.run(`DELETE FROM _given WHERE key IN (${some})`).changes === CHECKED_AT_ONCE);
  }

  get #pk(): string {
    return `${ROW}.${this.table.shape.pk.sql}`;
  }

  #refusal(key: Stored, problem: string): ValidationError {
    const { shape } = this.table;
    const lookup = byPrimaryKey(this.table, key);
    // A generated key would mean nothing to the caller.
    const stored = this.table.fetch(this.session, lookup);
    const params = shape.keyParts.map(({ index }) => stored?.[index] ?? null);
    const named = generateKey(params) === key ? { columns: shape.keyParts, params } : lookup;
    return new ValidationError(
      `reconcile was given the ${describeLookup(shape, named)} ${problem}`,
      subjectOf(shape, lookup),
    );
  }
}
