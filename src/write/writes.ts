import { checkOptions } from "../arguments.js";
import { PredicateError } from "../errors.js";
import type { Shape } from "../model/shape.js";
import type { Changes, Key, Model, Patch, Row, Writable } from "../model/types.js";
import { encodeKey, encodeRow, requireLookup } from "../model/values.js";
import { bind, bindOptional } from "../predicate/bind.js";
import { callsFunction } from "../predicate/compile.js";
import type { Predicate } from "../predicate/types.js";
import type { Context, Reading } from "../read/context.js";
import { toStatement } from "../read/raw/statement.js";
import type { Params, Statement } from "../read/raw/types.js";
import { Reads } from "../read/reads.js";
import { insertMany, upsertMany } from "./bulk.js";
import { deleteRow } from "./cascade.js";
import { planExecute } from "./execute.js";
import type { BulkJob, Job, LaterJob, SingleJob } from "./job.js";
import { deleteWhere, updateWhere } from "./matching.js";
import { reconcile } from "./reconcile.js";
import { insertRow, toRow, updateRow, upsertRow } from "./rows.js";
import { overRows } from "./source.js";
import type { Outcome, Reconciled, Rows, Writer } from "./types.js";

/** Makes the job and runs it: at once in a transaction, and in its turn on a store. */
export type Writing<Queued> = <T>(plan: () => Job<T> | LaterJob<T>) => Outcome<T, Queued>;

const single = <T>(run: SingleJob<T>["run"]): Job<T> => ({ run });
const bulk = <T>(
  steps: BulkJob<T>["steps"],
  portable?: () => boolean,
  updates?: readonly Shape[],
): Job<T> => ({
  steps,
  repeatable: true,
  portable,
  updates,
});

/** The writes of a store and a transaction, which differ only in when a job runs. */
export class Writes<Queued extends boolean> extends Reads implements Writer<Queued> {
  readonly #context: Context;
  readonly #writing: Writing<Queued>;

  constructor(context: Context, reading: Reading, writing: Writing<Queued>) {
    super(context, reading);
    this.#context = context;
    this.#writing = writing;
  }

  insert<M extends Model>(model: M, row: Writable<M>): Outcome<Row<M>, Queued> {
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
    row: Patch<M> | Row<M> | Row<M, 0>,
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

  upsert<M extends Model>(model: M, row: Writable<M>): Outcome<Row<M>, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      return single((session) =>
        toRow<M>(session, table, upsertRow(session, table, values).stored),
      );
    });
  }

  delete<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Outcome<boolean, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const lookup = encodeKey(table.shape, key);
      return single((session) => deleteRow(session, table, lookup));
    });
  }

  insertMany<M extends Model>(model: M, rows: Rows<M, Queued>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      return overRows(this.#context.scratch, table.shape, rows, (session, all) =>
        insertMany(session, table, all),
      );
    });
  }

  upsertMany<M extends Model>(model: M, rows: Rows<M, Queued>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      return overRows(this.#context.scratch, table.shape, rows, (session, all) =>
        upsertMany(session, table, all),
      );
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
      // Documents are compared by a function of this thread too.
      const setsDocument = table.shape.columns.some(
        (it) => it.codec.document && it.index in values,
      );
      return bulk(
        (session) => updateWhere(session, table, bound, values),
        () => !setsDocument && !callsFunction(table.shape, bound),
        [table.shape],
      );
    });
  }

  deleteWhere<M extends Model>(model: M, predicate: Predicate<M>): Outcome<number, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const bound = bind(table.shape, predicate);
      return bulk(
        (session) => deleteWhere(session, table, bound),
        () => !callsFunction(table.shape, bound),
      );
    });
  }

  reconcile<M extends Model>(
    model: M,
    rows: Rows<M, Queued>,
    given?: { readonly predicate?: Predicate<M> },
  ): Outcome<Reconciled, Queued> {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const options = checkOptions("reconcile", given, ["predicate"]);
      if ("predicate" in options && options.predicate === undefined) {
        throw new PredicateError(
          "The predicate of reconcile is undefined. Leave the option out to reconcile the whole table.",
        );
      }
      const scope = bindOptional(table.shape, options.predicate);
      return overRows(
        this.#context.scratch,
        table.shape,
        rows,
        (session, all) => reconcile(session, table, all, scope),
        () => !scope || !callsFunction(table.shape, scope),
      );
    });
  }

  execute(statement: Statement, params?: Params): Outcome<{ changes: number }, Queued> {
    return this.#writing(() => {
      const run = planExecute(toStatement(statement, params));
      return bulk(function* (session) {
        const result = run(session);
        yield;
        return result;
      });
    });
  }
}
