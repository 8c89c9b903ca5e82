import type { Shape } from "../model/shape.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";

/** A write that is all or nothing by itself and can be run twice, so it can share a commit. */
export interface SingleJob<T = unknown> {
  readonly run: (session: Session) => T;
}

/** A write of many statements, which its caller must undo where it throws. */
export interface BulkJob<T = unknown> {
  readonly steps: (session: Session) => Steps<T>;
  /** False where a run uses up its rows. */
  readonly repeatable: boolean;
  /** It is a replica's own, and needs no lead. */
  readonly replicated?: boolean;
  /** Whether it can be done on another thread, if it is large. */
  readonly portable?: () => boolean;
  /**
   * About how many bytes it writes, as far as that is known before it begins. A portable job that
   * is weighed as small, or not at all, may be given up once it proves large, and run again.
   */
  readonly weigh?: () => Steps<number>;
  /** The bytes of the rows that it has taken since, where the weight was a guess. */
  readonly taken?: () => number;
  /** The models whose rows it may update, which can write far more than it was given. */
  readonly updates?: readonly Shape[];
  /** Frees what weighing has begun, however the job ended. */
  readonly end?: () => void;
}

/** A write whose arguments have been checked and copied, waiting for the writer. */
export type Job<T = unknown> = SingleJob<T> | BulkJob<T>;

/** A write whose rows must first arrive. */
export type LaterJob<T> = () => Promise<BulkJob<T>>;

/** The writer's own scratch tables. They are on disk, so a job of any size takes little memory. */
export function scratchDdl(schema: string): string[] {
  return [
    // The keys that a reconcile was given, and its rows that wait for another row's unique value.
    `CREATE TABLE ${schema}._given (key PRIMARY KEY) WITHOUT ROWID`,
    `CREATE TABLE ${schema}._waiting (turn INTEGER PRIMARY KEY, stored INTEGER, row BLOB, blocker)`,
    `CREATE INDEX ${schema}._blocked ON _waiting (blocker)`,
    // The rows that a write has yet to change.
    `CREATE TABLE ${schema}._chosen (id INTEGER PRIMARY KEY)`,
    // The rows that a cascade would reach.
    `CREATE TABLE ${schema}._reached (kind TEXT, key, depth INTEGER, PRIMARY KEY (kind, key)) WITHOUT ROWID`,
    `CREATE INDEX ${schema}._levels ON _reached (depth, kind)`,
  ];
}
