import type { UpdatedEvent } from "../journal/types.js";
import type { Detail } from "../model/tag-types.js";
import type { Key, Model, Row } from "../model/types.js";
import type { Predicate } from "../predicate/types.js";

/** A primary key's value. */
type Primary<M extends Model> = Exclude<Key<M>, object>;

/** What one run of a controller's work gets. */
export interface Work<M extends Model = Model, D extends Detail = 0> {
  /** The row's primary key. */
  readonly key: Primary<M>;
  /** The whole row as the run starts, or `undefined` where it is gone or no longer matches. */
  readonly row: Row<M> | undefined;
  /** Where there is no `row`, its last values, if the controller saw it go. */
  readonly last: Row<M, D> | undefined;
  /** How many runs for this key have failed in a row. */
  readonly failures: number;
  /** Aborts when the controller stops. */
  readonly signal: AbortSignal;
}

/** What `relate` returns, for a controller whose model has keys of the type `K`. */
export interface Relation<K = unknown> {
  readonly model: Model;
  /** For the compiler alone; absent at run time. */
  readonly "~keys"?: K;
}

/** The options of `control`. */
export interface ControlOptions<M extends Model = Model, D extends Detail = 0> {
  /** Works only on the rows that match. */
  readonly predicate?: Predicate<M>;
  /** How many keys may have a run at once. Default: 1. */
  readonly concurrency?: number;
  /** Other models whose changes queue keys, each made by `relate`. */
  readonly related?: readonly Relation<Key<M>>[];
  /** Passes over an update of the model itself where it gives false. */
  readonly when?: (event: UpdatedEvent<M, NoInfer<D>>) => unknown;
  /** The level of `when`'s events, and of `last`. Default: 0. */
  readonly detail?: D;
  /** No run begins before this resolves. Changes are gathered meanwhile. */
  readonly after?: PromiseLike<unknown>;
  /** The first and the longest delay before a retry, in milliseconds. Default: 50, and 5 minutes. */
  readonly backoff?: { readonly min?: number; readonly max?: number };
  /** Gets each failure, with the key where it has one. Default: the store's `"error"` event. */
  readonly error?: (error: Error, key: Primary<M> | undefined) => unknown;
  /** Stops the controller when it aborts. */
  readonly signal?: AbortSignal;
}

/** A running controller. It keeps the process alive until it stops. */
export interface Controller<M extends Model = Model> extends AsyncDisposable {
  /** How many keys are due a run, have one, and failed in their last. */
  readonly stats: { waiting: number; running: number; failing: number };
  /** Queues a key as a change to its row would. */
  enqueue(key: Key<M>): void;
  /** Resolves once all that was committed before the call has had a run, and none is under way. */
  idle(): Promise<void>;
  /** Aborts the work's `signal`, and waits for the runs that are under way. They may still write. */
  stop(): Promise<void>;
}
