import { checkOptions, show } from "../arguments.js";
import { PredicateError, ValidationError } from "../errors.js";
import { encodeKey, encodeRow, requireLookup } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { bind, bindOptional } from "../predicate/bind.js";
import { toStatement } from "../read/raw/statement.js";
import { type Context, type Reading, Reads } from "../read/reads.js";
import { deleteWhere, insertMany, updateWhere, upsertMany } from "./bulk.js";
import { planExecute } from "./execute.js";
import { reconcile } from "./reconcile.js";
import { deleteRow, insertRow, toRow, updateRow, upsertRow } from "./rows.js";

/** A write whose arguments have been checked and copied, waiting for the writer. */
export interface Job {
  /** It writes with one statement and can be run twice, so it needs no savepoint and can share a commit. */
  readonly single: boolean;
  /** That statement depends on no read, so by itself it needs no transaction around it. */
  readonly blind?: boolean;
  readonly run: (session: Session) => unknown;
}

/** Makes the job and runs it: at once in a transaction, and in its turn on a store. */
export type Writing = (plan: () => Job) => unknown;

const single = (run: Job["run"]): Job => ({ single: true, run });
const compound = (run: Job["run"]): Job => ({ single: false, run });

/** The writes of a store and a transaction, which differ only in when a job runs. */
export class Writes extends Reads {
  readonly #context: Context;
  readonly #writing: Writing;

  constructor(context: Context, reading: Reading, writing: Writing) {
    super(context, reading);
    this.#context = context;
    this.#writing = writing;
  }

  insert(model: unknown, row: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      return single((session) => {
        table.checkCurrent(session);
        return toRow(session, table, insertRow(session, table, values));
      });
    });
  }

  update(model: unknown, row: unknown, guard?: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      const lookup = requireLookup(table.shape, values);
      const bound = bindOptional(table.shape, guard);
      return single((session) =>
        toRow(session, table, updateRow(session, table, lookup, values, bound)),
      );
    });
  }

  upsert(model: unknown, row: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const values = encodeRow(table.shape, row);
      return single((session) => toRow(session, table, upsertRow(session, table, values).stored));
    });
  }

  delete(model: unknown, key: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const lookup = encodeKey(table.shape, key);
      return { ...single((session) => deleteRow(session, table, lookup)), blind: true };
    });
  }

  insertMany(model: unknown, rows: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      checkRows(rows);
      return compound((session) => insertMany(session, table, rows));
    });
  }

  upsertMany(model: unknown, rows: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      checkRows(rows);
      return compound((session) => upsertMany(session, table, rows));
    });
  }

  updateWhere(model: unknown, predicate: unknown, changes: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const bound = bind(table.shape, predicate);
      const values = encodeRow(table.shape, changes);
      return single((session) => updateWhere(session, table, bound, values));
    });
  }

  deleteWhere(model: unknown, predicate: unknown): unknown {
    return this.#writing(() => {
      const table = this.#context.tables.of(model);
      const bound = bind(table.shape, predicate);
      return single((session) => deleteWhere(session, table, bound));
    });
  }

  reconcile(model: unknown, rows: unknown, given?: { readonly predicate?: unknown }): unknown {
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

  execute(statement: unknown, params?: unknown): unknown {
    return this.#writing(() => compound(planExecute(toStatement(statement, params))));
  }
}

function checkRows(rows: unknown): asserts rows is Iterable<unknown> {
  if (typeof rows === "object" && rows !== null && Symbol.iterator in rows) return;
  throw new ValidationError(
    `The rows must be an array or another synchronous iterable, not ${show(rows)}.`,
  );
}
