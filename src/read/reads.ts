import type { Detail } from "../model/tag-types.js";
import type { Key, Model, Row } from "../model/types.js";
import { encodeKey } from "../model/values.js";
import { Spool } from "../pool/spool.js";
import { bindOptional } from "../predicate/bind.js";
import type { Predicate } from "../predicate/types.js";
import { notFound } from "../schema/table.js";
import type { Context, Reading } from "./context.js";
import { page } from "./page.js";
import { RawQuery } from "./raw/query.js";
import { toStatement } from "./raw/statement.js";
import type { Params, Query, Statement } from "./raw/types.js";
import { list, repeatable, spool, toListSelection } from "./select.js";
import { count } from "./statements.js";
import type { ListOptions, Page, PageOptions, View } from "./types.js";

/** The reads of a store, a transaction and a read view, which differ only in their session. */
export class Reads implements View {
  readonly #context: Context;
  readonly #reading: Reading;

  constructor(context: Context, reading: Reading) {
    this.#context = context;
    this.#reading = reading;
  }

  get<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Row<M> | undefined {
    const table = this.#context.tables.of(model);
    const lookup = encodeKey(table.shape, key);
    const stored = this.#reading((session) => table.fetch(session, lookup));
    return stored && (table.whole.projection.build(stored, 0) as Row<M>);
  }

  getOrThrow<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Row<M> {
    const row = this.get(model, key);
    if (row) return row;
    const table = this.#context.tables.of(model);
    throw notFound(table, encodeKey(table.shape, key), "Use get where a row may be missing.");
  }

  list<M extends Model, D extends Detail>(model: M, options?: ListOptions<M, D>): Row<M, D>[] {
    const selection = toListSelection("list", this.#context.tables.of(model), options);
    return this.#reading((session) => list(session, selection)) as Row<M, D>[];
  }

  find<M extends Model, D extends Detail>(
    model: M,
    options?: ListOptions<M, D>,
  ): Iterable<Row<M, D>> {
    const selection = toListSelection("find", this.#context.tables.of(model), options);
    const { build } = selection.level.projection;
    return repeatable(() =>
      this.#reading((session) => spool(session, selection, new Spool(this.#context.scratch))).drain(
        (row) => build(row, 0) as Row<M, D>,
      ),
    );
  }

  count<M extends Model>(model: M, predicate?: Predicate<M>): number {
    const table = this.#context.tables.of(model);
    const bound = bindOptional(table.shape, predicate);
    return this.#reading((session) => count(session, table, bound));
  }

  page<M extends Model, D extends Detail>(model: M, options?: PageOptions<M, D>): Page<Row<M, D>> {
    const table = this.#context.tables.of(model);
    return this.#reading((session) => page(session, table, options)) as Page<Row<M, D>>;
  }

  query<T>(statement: Statement, params?: Params): Query<T> {
    return new RawQuery(this.#context, this.#reading, toStatement(statement, params));
  }
}
