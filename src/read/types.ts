import type { Detail } from "../model/tag-types.js";
import type { Key, Model, Row, ScalarName } from "../model/types.js";
import type { Predicate } from "../predicate/types.js";
import type { Params, Query, Statement } from "./raw/types.js";

// A row is a key, a patch and an input, but generic code is told so only where `| Row<M>` says it.

interface Selection<M extends Model, D extends Detail> {
  readonly predicate?: Predicate<M>;
  /** Field names, each with `-` before it for descending order. The primary key breaks ties. */
  readonly sort?: readonly (ScalarName<M> | `-${ScalarName<M>}`)[];
  /** Fields above this level are left out. Default: 0. */
  readonly detail?: D;
}

/** The options of `list` and `find`. */
export interface ListOptions<M extends Model, D extends Detail = 0> extends Selection<M, D> {
  /** Rows to skip, and the most rows to give. */
  readonly page?: { readonly offset?: number; readonly limit?: number };
}

/** The options of `page`. */
export interface PageOptions<M extends Model, D extends Detail = 0> extends Selection<M, D> {
  /** The most rows in the page. Default: 100. */
  readonly limit?: number;
  /** The `next` of the page before. */
  readonly after?: string | { "for the first page pass undefined, not null": never };
}

/** What `page` returns. */
export interface Page<Item> {
  items: Item[];
  /** Where the next page begins; `undefined` at the end. */
  next: string | undefined;
}

/** The reads that a store, a transaction and a read view have in common. All are synchronous. */
export interface View {
  /** The whole row, or `undefined`. */
  get<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Row<M> | undefined;
  /** The whole row, or a `NotFoundError`. */
  getOrThrow<M extends Model>(model: M, key: Key<M> | Row<M> | Row<M, 0>): Row<M>;
  /**
   * The rows that match, in primary key order unless sorted otherwise.
   * @example db.list(VM, { predicate: Gt("cpu", 2), sort: ["-cpu"], page: { limit: 10 } })
   */
  list<M extends Model, const D extends Detail = 0>(
    model: M,
    options?: ListOptions<M, D>,
  ): Row<M, NoInfer<D>>[];
  /** As `list`, in bounded memory. The rows are those of the call, whatever is written meanwhile. */
  find<M extends Model, const D extends Detail = 0>(
    model: M,
    options?: ListOptions<M, D>,
  ): Iterable<Row<M, NoInfer<D>>>;
  /** How many rows match. */
  count<M extends Model>(model: M, predicate?: Predicate<M>): number;
  /** One page by keyset: rows that stay unchanged are neither skipped nor repeated. */
  page<M extends Model, const D extends Detail = 0>(
    model: M,
    options?: PageOptions<M, D>,
  ): Page<Row<M, NoInfer<D>>>;
  /** Raw SQL that only reads. It runs when its rows are asked for. */
  query<T = Record<string, unknown>>(statement: Statement, params?: Params): Query<T>;
}
