import type {
  ChangeEvent,
  Handler,
  JournalOptions,
  ParityEvent,
  Watch,
  WatchOptions,
} from "../journal/types.js";
import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import type { View } from "../read/types.js";
import type { Writer } from "../write/types.js";

/** The options of `open`. */
export interface OpenOptions {
  /**
   * `true` starts empty. `"on-mismatch"` does so only where migration is refused. A list of models'
   * names empties only those, and each only where its own migration is refused.
   */
  readonly reset?: boolean | "on-mismatch" | readonly string[];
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

/** Reads and writes that commit together. It sees its own writes, and all of it is synchronous. */
export interface Transaction extends View, Writer<false> {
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
export interface Store extends View, Writer<true>, AsyncDisposable {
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
  watch<M extends Model, const D extends Detail = 9>(
    models: M | readonly M[],
    handler: Handler<M, NoInfer<D>> | ((event: ChangeEvent<M, NoInfer<D>>) => unknown),
    options?: WatchOptions<M, D>,
  ): Watch;
  /** A watch as an async iterable. It starts at the call, and ends when the loop does. */
  changes<M extends Model, const D extends Detail = 9>(
    models: M | readonly M[],
    options?: WatchOptions<M, D>,
  ): AsyncIterableIterator<ChangeEvent<M, NoInfer<D>> | ParityEvent>;
  /** Copies the store as it is at the call, beside the writes, and replaces `path` atomically. */
  backup(path: string): Promise<void>;
  /** Gives the file's free pages back to the file system. Writes wait meanwhile; reads do not. */
  vacuum(): Promise<void>;
  /** Adds a listener, for metrics and logging. */
  on<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this;
  /** Removes a listener. */
  off<Name extends keyof StoreEvents>(event: Name, listener: StoreEvents[Name]): this;
  /** Finishes queued writes, lets watches catch up and ends them. `delete` removes the file. */
  close(options?: { readonly delete?: boolean }): Promise<void>;
}
