import type {
  ChangeEvent,
  Handler,
  JournalOptions,
  ParityEvent,
  Watch,
  WatchOptions,
} from "../journal/types.js";
import type { Detail } from "../model/tag-types.js";
import type { Changes, Input, Key, Model, Patch, Row, ScalarName } from "../model/types.js";
import type { Predicate } from "../predicate/types.js";
import type { Params, Query, Statement } from "../read/raw/types.js";

// A row is a key and a patch, but generic code is told so only where `| Row<M>` says it.

/** The options of `open`. */
export interface OpenOptions {
  /** `true` starts empty. `"on-mismatch"` does so only where migration is refused. */
  readonly reset?: boolean | "on-mismatch";
  /** Consent to lose a field's values, `"VM.old"`, or a model's rows, `"OldModel"`. */
  readonly drop?: readonly string[];
  /** Reads and watches only. */
  readonly readonly?: boolean;
  /** The most sessions that `read` and snapshots hold at once. Default: 10. */
  readonly readers?: number;
  /** The longest wait for a session or a lock, in milliseconds. Default: 30,000. */
  readonly timeout?: number;
  /** Commits survive a killed process, the default, or with `"power"` a loss of power too. */
  readonly durability?: "process" | "power";
  readonly journal?: JournalOptions;
}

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
  readonly after?: string;
}

/** What `page` returns. */
export interface Page<Item> {
  items: Item[];
  /** Where the next page begins; `undefined` at the end. */
  next: string | undefined;
}

/** How many rows `reconcile` changed. */
export interface Reconciled {
  created: number;
  updated: number;
  deleted: number;
}

/** The reads that a store, a transaction and a read view have in common. All are synchronous. */
export interface View {
  /** The whole row, or `undefined`. */
  get<M extends Model>(model: M, key: Key<M> | Row<M>): Row<M> | undefined;
  /** The whole row, or a `NotFoundError`. */
  getOrThrow<M extends Model>(model: M, key: Key<M> | Row<M>): Row<M>;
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

type Outcome<T, Queued> = Queued extends true ? Promise<T> : T;

/** The writes. A store queues them and returns promises; a transaction runs them at once. */
interface Writes<Queued extends boolean> {
  /** Returns the stored row. A duplicate is a `ConflictError`. */
  insert<M extends Model>(model: M, row: Input<M>): Outcome<Row<M>, Queued>;
  /**
   * Changes the fields that `row` holds beside its key, and returns the stored row.
   * A missing row is a `NotFoundError`, and one that fails `guard` a `ConflictError`.
   */
  update<M extends Model>(
    model: M,
    row: Patch<M> | Row<M>,
    guard?: Predicate<M>,
  ): Outcome<Row<M>, Queued>;
  /** Inserts the row, or updates the one with its key. Returns the stored row. */
  upsert<M extends Model>(model: M, row: Input<M>): Outcome<Row<M>, Queued>;
  /** Deletes a row and what cascades from it. Returns whether there was one. */
  delete<M extends Model>(model: M, key: Key<M> | Row<M>): Outcome<boolean, Queued>;
  /** Inserts all the rows or none, and returns how many. */
  insertMany<M extends Model>(model: M, rows: Iterable<Input<M>>): Outcome<number, Queued>;
  /** Upserts all the rows or none, and returns how many changed. */
  upsertMany<M extends Model>(model: M, rows: Iterable<Input<M>>): Outcome<number, Queued>;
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
    rows: Iterable<Input<M>>,
    options?: { readonly predicate?: Predicate<M> },
  ): Outcome<Reconciled, Queued>;
  /** One raw statement that writes. Watches see its changes like any other. */
  execute(statement: Statement, params?: Params): Outcome<{ changes: number }, Queued>;
}

/** Reads and writes that commit together. It sees its own writes, and all of it is synchronous. */
export interface Transaction extends View, Writes<false> {
  /** A nested transaction: where `work` throws or rejects, only its writes are undone. */
  transaction<T>(work: (tx: Transaction) => T): T;
}

/** What `db.begin` gives. It holds the writer until `commit` or `end`. */
export interface OpenTransaction extends Transaction, Disposable {
  commit(): void;
  /** Rolls back. It is harmless after `commit`, and `using` calls it. */
  end(): void;
}

/** The options of `db.transaction` and `db.begin`. */
export interface TransactionOptions {
  /** Carried by each of the transaction's events, so that a handler can know its own echo. */
  readonly labels?: readonly string[];
}

/** What `db.on` reports. Durations are in milliseconds. */
export interface StoreEvents {
  /** A commit of this store that changed something. */
  commit(commit: {
    position: number;
    changes: number;
    labels: readonly string[];
    duration: number;
  }): void;
  /** Each SQL statement that the store ran on the file. */
  statement(statement: { sql: string; params: readonly unknown[]; duration: number }): void;
  /** An error of a watch or a listener that nothing else took. */
  error(error: Error): void;
}

/** An open store. Reads are synchronous and see what is committed; writes queue for the writer. */
export interface Store extends View, Writes<true>, AsyncDisposable {
  /** The models by name. */
  readonly models: Readonly<Record<string, Model>>;
  /** The position of the newest committed change, for a watch's `since`. */
  readonly position: number;
  /** Reads that all see one moment, across awaits. */
  read<T>(work: (view: View) => T): Promise<Awaited<T>>;
  /** Commits when `work` returns, and rolls back when it throws. */
  transaction<T>(work: (tx: Transaction) => T, options?: TransactionOptions): Promise<Awaited<T>>;
  /** A transaction that the caller commits or ends. */
  begin(options?: TransactionOptions): Promise<OpenTransaction>;
  /**
   * Delivers the rows there are, then parity, then every change in commit order.
   * @example db.watch(VM, { created: (e) => console.log("+", e.model.name) });
   */
  watch<M extends Model>(
    models: M | readonly M[],
    handler: Handler<M> | ((event: ChangeEvent<M>) => unknown),
    options?: WatchOptions<M>,
  ): Watch;
  /** A watch as an async iterable. It starts at the call, and ends when the loop does. */
  changes<M extends Model>(
    models: M | readonly M[],
    options?: WatchOptions<M>,
  ): AsyncIterableIterator<ChangeEvent<M> | ParityEvent>;
  /** Adds a listener, for metrics and logging. */
  on<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this;
  /** Removes a listener. */
  off<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this;
  /** Finishes queued writes, lets watches catch up and ends them. `delete` removes the file. */
  close(options?: { readonly delete?: boolean }): Promise<void>;
}
