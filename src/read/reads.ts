import type { AnyRow } from "../model/projection.js";
import { encodeKey } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { type Scratch, Spool } from "../pool/spool.js";
import { bindOptional } from "../predicate/bind.js";
import { notFound, type Tables } from "../schema/table.js";
import type { Page } from "../store/types.js";
import { type PageArguments, page } from "./page.js";
import { RawQuery } from "./raw/query.js";
import { toStatement } from "./raw/statement.js";
import { count, type ListArguments, list, repeatable, scan, toListSelection } from "./select.js";

/** What every operation on one store shares. */
export interface Context {
  readonly tables: Tables;
  readonly scratch: Scratch;
}

/** Runs `work` on the session that the caller reads from, or throws where that has ended. */
export type Reading = <T>(work: (session: Session) => T) => T;

/** The reads of a store, a transaction and a read view, which differ only in their session. */
export class Reads {
  readonly #context: Context;
  readonly #reading: Reading;

  constructor(context: Context, reading: Reading) {
    this.#context = context;
    this.#reading = reading;
  }

  get(model: unknown, key: unknown): AnyRow | undefined {
    const table = this.#context.tables.of(model);
    const lookup = encodeKey(table.shape, key);
    const stored = this.#reading((session) => table.fetch(session, lookup));
    return stored && table.whole.projection.build(stored, 0);
  }

  getOrThrow(model: unknown, key: unknown): AnyRow {
    const row = this.get(model, key);
    if (row) return row;
    const table = this.#context.tables.of(model);
    throw notFound(table, encodeKey(table.shape, key), "Use get where a row may be missing.");
  }

  list(model: unknown, options?: ListArguments): AnyRow[] {
    const selection = toListSelection("list", this.#context.tables.of(model), options);
    return this.#reading((session) => list(session, selection));
  }

  find(model: unknown, options?: ListArguments): Iterable<AnyRow> {
    const selection = toListSelection("find", this.#context.tables.of(model), options);
    const { build } = selection.level.projection;
    return repeatable(() =>
      this.#reading((session) =>
        new Spool(this.#context.scratch).fill(scan(session, selection)),
      ).drain((row) => build(row, 0)),
    );
  }

  count(model: unknown, predicate?: unknown): number {
    const table = this.#context.tables.of(model);
    const bound = bindOptional(table.shape, predicate);
    return this.#reading((session) => count(session, table, bound));
  }

  page(model: unknown, options?: PageArguments): Page<AnyRow> {
    const table = this.#context.tables.of(model);
    return this.#reading((session) => page(session, table, options));
  }

  query(statement: unknown, params?: unknown): RawQuery {
    return new RawQuery(this.#context, this.#reading, toStatement(statement, params));
  }
}
