import type { Changes, Key, Model, Patch, Row, Writable } from "../model/types.js";
import type { Predicate } from "../predicate/types.js";
import type { Params, Statement } from "../read/raw/types.js";

/** How many rows `reconcile` changed. */
export interface Reconciled {
  created: number;
  updated: number;
  deleted: number;
}

export type Outcome<T, Queued> = Queued extends true ? Promise<T> : T;

/** A store can wait for rows to arrive. A transaction, whose calls are synchronous, cannot. */
export type Rows<M extends Model, Queued> =
  Iterable<Writable<M>> | (Queued extends true ? AsyncIterable<Writable<M>> : never);

/** The writes. A store queues them and returns promises; a transaction runs them at once. */
export interface Writer<Queued extends boolean> {
  /** Returns the stored row. A duplicate is a `ConflictError`. */
  insert<M extends Model>(model: M, row: Writable<M>): Outcome<Row<M>, Queued>;
  /**
   * Changes the fields that `row` holds beside its key, and returns the stored row.
   * A missing row is a `NotFoundError`, and one that fails `guard` a `ConflictError`.
   */
  update<M extends Model>(
    model: M,
    row: Patch<M> | Row<M> | Row<M, 0>,
    guard?: Predicate<M>,
  ): Outcome<Row<M>, Queued>;
  /**
   * Inserts the row, or updates the one with its key. Returns the stored row.
   * A row that is found by its primary key takes the natural key that is given.
   */
  upsert<M extends Model>(model: M, row: Writable<M>): Outcome<Row<M>, Queued>;
  /** Deletes a row and what cascades from it. Returns whether there was one. */
  delete<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Outcome<boolean, Queued>;
  /** Inserts all the rows or none, and returns how many. */
  insertMany<M extends Model>(model: M, rows: Rows<M, Queued>): Outcome<number, Queued>;
  /** Upserts all the rows or none, and returns how many changed. */
  upsertMany<M extends Model>(model: M, rows: Rows<M, Queued>): Outcome<number, Queued>;
  /** Sets fields on the rows that match, and returns how many changed. */
  updateWhere<M extends Model>(
    model: M,
    predicate: Predicate<M>,
    changes: Changes<M>,
  ): Outcome<number, Queued>;
  /** Deletes the rows that match, and returns how many did. */
  deleteWhere<M extends Model>(model: M, predicate: Predicate<M>): Outcome<number, Queued>;
  /** Makes the table, or the part of it that matches, hold just `rows`, by deletes and upserts. */
  reconcile<M extends Model>(
    model: M,
    rows: Rows<M, Queued>,
    options?: { readonly predicate?: Predicate<M> },
  ): Outcome<Reconciled, Queued>;
  /** One raw statement that writes. Watches see its changes like any other. */
  execute(statement: Statement, params?: Params): Outcome<{ changes: number }, Queued>;
}
