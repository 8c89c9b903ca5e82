import { checkOptions, show } from "../arguments.js";
import { PredicateError, ValidationError } from "../errors.js";
import type { Changes, Input, Key, Model, Patch, Row } from "../model/types.js";
import { encodeKey, encodeRow, requireLookup } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { bind, bindOptional } from "../predicate/bind.js";
import type { Predicate } from "../predicate/types.js";
import type { Context, Reading } from "../read/context.js";
import { toStatement } from "../read/raw/statement.js";
import type { Params, Statement } from "../read/raw/types.js";
import { Reads } from "../read/reads.js";
import { deleteWhere, insertMany, updateWhere, upsertMany } from "./bulk.js";
import { planExecute } from "./execute.js";
import { reconcile } from "./reconcile.js";
import { deleteRow, insertRow, toRow, updateRow, upsertRow } from "./rows.js";
import type { Outcome, Reconciled, Writer } from "./types.js";

/** A write whose arguments have been checked and copied, waiting for the writer. */
export interface Job<T = unknown> {
  /** It writes with one statement and can be run twice, so it needs no savepoint and can share a commit. */
  readonly single: boolean;
  /** That statement depends on no read, so by itself it needs no transaction around it. */
  readonly blind?: boolean;
  readonly run: (session: Session) => T;
}

/** Makes the job and runs it: at once in a transaction, and in its turn on a store. */
export type Writing<Queued> = <T>(plan: () => Job<T>) => Outcome<T, Queued>;

const single = <T>(run: Job<T>["run"]): Job<T> => ({ single: true, run });
const compound = <T>(run: Job<T>["run"]): Job<T> => ({ single: false, run });

/** The writes of a store and a transaction, which differ only in when a job runs. */
export class Writes<Queued extends boolean> extends Reads implements Writer<Queued> {
  readonly #context: Context;
  readonly #writing: Writing<Queued>;

  constructor(context: Context, reading: Reading, writing: Writing<Queued>) {
    super(context, reading);
    this.#context = context;
    this.#writing = writing;
  }

  insert<M extends Model>(model: M, row: Input<M>): Outcome<Row<M>, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      return single((session) => {
        table.checkCurrent(session);
        return toRow<M>(session, table, insertRow(session, table, values));
      });
    });
  }

  update<M extends Model>(
    model: M,
    row: Patch<M> | Row<M>,
    guard?: Predicate<M>,
  ): Outcome<Row<M>, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      const lookup = requireLookup(table.shape, values);
      const bound = bindOptional(table.shape, guard);
      return single((session) =>
        toRow<M>(session, table, updateRow(session, table, lookup, values, bound)),
      );
    });
  }

  upsert<M extends Model>(model: M, row: Input<M>): Outcome<Row<M>, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      return single((session) =>
        toRow<M>(session, table, upsertRow(session, table, values).stored),
      );
    });
  }

  delete<M extends Model>(model: M, key: Key<M> | Row<M>): Outcome<boolean, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const lookup = encodeKey(table.shape, key);
      return { ...single((session) => deleteRow(session, table, lookup)), blind: true };
    });
  }

  insertMany<M extends Model>(model: M, rows: Iterable<Input<M>>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      checkRows(rows);
      return compound((session) => insertMany(session, table, rows));
    });
  }

  upsertMany<M extends Model>(model: M, rows: Iterable<Input<M>>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      checkRows(rows);
      return compound((session) => upsertMany(session, table, rows));
    });
  }

  updateWhere<M extends Model>(
    model: M,
    predicate: Predicate<M>,
    changes: Changes<M>,
  ): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const bound = bind(table.shape, predicate);
      const values = encodeRow(table.shape, changes);
      return single((session) => updateWhere(session, table, bound, values));
    });
  }

  deleteWhere<M extends Model>(model: M, predicate: Predicate<M>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const bound = bind(table.shape, predicate);
      return single((session) => deleteWhere(session, table, bound));
    });
  }

  reconcile<M extends Model>(
    model: M,
    rows: Iterable<Input<M>>,
    given?: { readonly predicate?: Predicate<M> },
  ): Outcome<Reconciled, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      checkRows(rows);
      const options = checkOptions("reconcile", given, ["predicate"]);
      if ("predicate" in options && options.predicate === undefined) {
        throw new PredicateError(
          "The predicate of reconcile is undefined. Leave the option out to reconcile the whole table.",
        );
      }
      const scope = bindOptional(table.shape, options.predicate);
      return compound((session) => reconcile(session, table, rows, scope));
    });
  }

  execute(statement: Statement, params?: Params): Outcome<{ changes: number }, Queued> {
    return this.#writing(() => compound(planExecute(toStatement(statement, params))));
  }
}

function checkRows(rows: unknown): asserts rows is Iterable<unknown> {
  if (typeof rows === "object" && rows !== null && Symbol.iterator in rows) return;
  throw new ValidationError(
    `The rows must be an array or another synchronous iterable, not ${show(rows)}.`,
  );
}
