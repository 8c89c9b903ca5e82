import type { Detail } from "../model/tag-types.js";
import type { Model, Row } from "../model/types.js";
import type { SharedPredicate } from "../predicate/types.js";

interface Event<M extends Model, D extends Detail, Action extends string> {
  /** The change's position in the journal. It is 0 for a row of the snapshot. */
  readonly id: number;
  /** The model's name. */
  readonly kind: M["name"];
  readonly action: Action;
  /** The row, frozen, up to the watch's detail level. For an update, the row before it. */
  readonly model: Row<M, D>;
  /** The labels of the transaction that made the change. */
  readonly labels: readonly string[];
}

/** Ties `kind` to the rows where several models are watched. Apart, so that generic code sees rows. */
type ByKind<M extends Model, D extends Detail, Rows extends string> = M extends Model
  ? { readonly kind: M["name"] } & { readonly [K in Rows]: Row<M, D> }
  : never;

/** A row was inserted, is in the snapshot, or has come to match the watch's predicate. */
export type CreatedEvent<M extends Model = Model, D extends Detail = 9> = Event<M, D, "created"> &
  ByKind<M, D, "model">;

/** A row changed from `model` to `updated`. */
export type UpdatedEvent<M extends Model = Model, D extends Detail = 9> = Event<M, D, "updated"> & {
  readonly updated: Row<M, D>;
} & ByKind<M, D, "model" | "updated">;

/** A row was deleted, or has stopped matching the watch's predicate. */
export type DeletedEvent<M extends Model = Model, D extends Detail = 9> = Event<M, D, "deleted"> &
  ByKind<M, D, "model">;

/** Any change. Narrow it by `action`, and by `kind` where several models are watched. */
export type ChangeEvent<M extends Model = Model, D extends Detail = 9> =
  CreatedEvent<M, D> | UpdatedEvent<M, D> | DeletedEvent<M, D>;

/** Marks the end of the snapshot or backlog in `db.changes`. `id` is a position to resume from. */
export interface ParityEvent {
  readonly action: "parity";
  readonly id: number;
}

/** What a watch calls, one call at a time: a promise that a method returns is awaited. */
export interface Handler<M extends Model = Model, D extends Detail = 9> {
  started?(watchId: number): unknown;
  created?(event: CreatedEvent<M, D>): unknown;
  updated?(event: UpdatedEvent<M, D>): unknown;
  deleted?(event: DeletedEvent<M, D>): unknown;
  /** The handler now has what the table held when the watch began. */
  parity?(position: number): unknown;
  /** Gets what the other methods throw, and the reason where the watch cannot go on. */
  error?(error: Error): unknown;
  end?(): unknown;
}

/** The options of `db.watch` and `db.changes`. */
export interface WatchOptions<M extends Model = Model, D extends Detail = 9> {
  /** Whether to begin with a `created` event for each row. Default: true, unless `since` is given. */
  readonly snapshot?: boolean;
  /** Watches only the rows that match. */
  readonly predicate?: SharedPredicate<M>;
  /** Fields above this level are left out of the events, and large ones are not read. Default: all. */
  readonly detail?: D;
  /** Resumes after this event id, `watch.position` or `db.position`, with no snapshot. */
  readonly since?: number;
  /** Ends the watch when it aborts. */
  readonly signal?: AbortSignal;
}

/** A running watch. It keeps the process alive until it ends. */
export interface Watch extends Disposable {
  readonly id: number;
  readonly alive: boolean;
  /** All changes up to this one are handled. It is 0 until the snapshot is. */
  readonly position: number;
  /** How many committed changes, to any model, the watch has yet to pass. */
  readonly lag: number;
  /** Delivers no more events. The handler's `end` follows the call that is under way. */
  end(): void;
  /**
   * Resolves once parity, and all that was committed before this call, are handled.
   * Rejects where the watch ends short of that.
   */
  caughtUp(): Promise<void>;
}

/** How much of the journal is kept. */
export interface JournalOptions {
  /** The number of newest changes to keep. Default: 10,000. */
  readonly keep?: number;
  /** The most bytes that `keep` holds. Default: 64 MiB, or no bound where `keep` is given. */
  readonly keepBytes?: number;
  /** Changes younger than this many milliseconds are kept too. Default: 60,000. */
  readonly minAge?: number;
  /** The most changes to keep, for any reason. Default: 1,000,000. */
  readonly max?: number;
  /** The most bytes to keep, for any reason. Default: no bound. */
  readonly maxBytes?: number;
}
